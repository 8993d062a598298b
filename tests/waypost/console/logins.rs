//! What someone keeps of their access once it is taken away: nothing.

use std::io::{BufReader, Write};

use serde_json::{Value, json};

use super::world::*;
use crate::edge::world::{Call, head};
use crate::support::dns::connect;
use crate::support::wait_until;

const NEW_PASSWORD: &str = "another long one";

/// Someone with a password, who is logged in.
pub struct Person {
    pub id: i64,
    pub browser: Visitor,
}

/// The path of the first password link in a page or a reply.
pub fn link_in(text: &str) -> String {
    let start = text.find("/join/").unwrap_or_else(|| panic!("no link in {text}"));
    text[start..].chars().take_while(|letter| !"<\"\n".contains(*letter)).collect()
}

pub fn link_for(api: &Api, email: &str, role: &str, account: Option<i64>) -> String {
    link_in(&api.ok("POST /users", json!({ "email": email, "role": role, "account": account })).to_string())
}

pub fn is_open(api: &Api, link: &str) -> bool {
    let page = Visitor::new(api.address).get(link);
    assert!(["200", "410"].contains(&page.word()), "{}", page.text());
    page.word() == "200"
}

pub fn user(api: &Api, email: &str) -> Value {
    let users = api.get("/users");
    users["items"].as_array().unwrap().iter().find(|user| user["email"] == email).unwrap().clone()
}

impl Person {
    pub fn join(api: &Api, email: &str, role: &str, account: Option<i64>) -> Self {
        let mut browser = Visitor::new(api.address);
        assert_eq!(browser.post(&link_for(api, email, role, account), &[("password", PASSWORD)]).word(), "303");
        Self { id: user(api, email)["id"].as_i64().unwrap(), browser }
    }

    /// Sends a form of the Access page, and returns the page that the browser ends at.
    fn submit(&mut self, form: &[(&str, &str)]) -> String {
        let reply = self.browser.post("/access", form);
        match reply.word() {
            "303" => self.browser.get(reply.field("location")).text().into(),
            _ => reply.text().into(),
        }
    }

    fn make_link(&mut self, email: &str, role: &str) -> String {
        link_in(&self.submit(&[("_action", "invite"), ("email", email), ("role", role)]))
    }

    fn make_token(&mut self, name: &str, role: &str) -> Api {
        let page = self.submit(&[("_action", "create_token"), ("name", name), ("role", role)]);
        let token = page[page.find("waypost_").unwrap()..].split('<').next().unwrap();
        Api { address: self.browser.address, token: token.into() }
    }
}

fn administrator(world: &World, name: &str) -> Person {
    Person::join(&world.admin, &format!("{name}@example.test"), "admin", None)
}

fn works(token: &Api) -> bool {
    token.call("GET /overview", Value::Null).0 != 401
}

#[test]
fn a_removed_users_links_die_however_they_were_made() {
    let world = World::with("");
    let [mut ann, _, _] = ["ann", "bob", "cy"].map(|name| administrator(&world, name));
    let token = ann.make_token("first", "admin");
    let grandchild = token.token_for(json!({ "name": "second", "role": "admin" }));
    let links = [
        ann.make_link("bob@example.test", "admin"),
        link_for(&token, "new@example.test", "admin", None),
        link_for(&grandchild, "cy@example.test", "admin", None),
    ];
    let unrelated = link_for(&world.admin, "dee@example.test", "viewer", None);
    assert!(links.iter().all(|link| is_open(&world.admin, link)));

    world.admin.ok(&format!("DELETE /users/{}", ann.id), Value::Null);
    assert_eq!(links.map(|link| is_open(&world.admin, &link)), [false; 3]);
    assert!(is_open(&world.admin, &unrelated));
    assert!(!works(&token) && !works(&grandchild));
    assert_eq!(ann.browser.get("/").field("location"), "/login");
}

#[test]
fn a_link_dies_when_the_colleague_changes_their_password_or_gets_a_newer_one() {
    let world = World::with("");
    let [mut ann, mut bob] = ["ann", "bob"].map(|name| administrator(&world, name));
    let older = ann.make_link("bob@example.test", "admin");
    let newer = link_for(&world.admin, "bob@example.test", "admin", None);
    assert!(!is_open(&world.admin, &older) && is_open(&world.admin, &newer));

    bob.submit(&[("_action", "set_password"), ("old_password", PASSWORD), ("password", NEW_PASSWORD)]);
    assert!(!is_open(&world.admin, &newer));
    assert_eq!(bob.browser.get("/").word(), "200");
}

#[test]
fn revoking_a_token_ends_its_links_and_names_the_tokens_that_it_made() {
    let world = World::with("");
    let leaked = world.admin.token_for(json!({ "name": "leaked", "role": "admin" }));
    let successor = leaked.token_for(json!({ "name": "successor", "role": "admin" }));
    let link = link_for(&leaked, "new@example.test", "admin", None);

    let revoked = world.folder.run("token revoke 2");
    assert!(!is_open(&world.admin, &link));
    assert!(works(&successor) && revoked.stderr.contains("successor"), "{}", revoked.stderr);
    assert_eq!(world.admin.get("/tokens")["items"][0]["made_by"], "token 2 (leaked)");
}

#[test]
fn open_links_are_listed_and_cancelled_by_page_api_and_command() {
    let world = World::with("");
    let setup = world.admin.get("/links")["items"][0].take();
    assert_eq!(setup["email"], Value::Null);
    world.admin.ok(&format!("DELETE /links/{}", setup["id"].as_str().unwrap()), Value::Null);
    assert!(!is_open(&world.admin, &world.setup_path()));

    let mut ann = administrator(&world, "ann");
    let bobs = ann.make_link("bob@example.test", "viewer");
    let listed = world.folder.json("link list")["links"].take();
    assert_eq!([&listed[0]["email"], &listed[0]["made_by"]], ["bob@example.test", "ann@example.test"]);
    assert_eq!(listed.as_array().unwrap().len(), 1);
    let id = listed[0]["id"].as_str().unwrap();
    assert_eq!(world.folder.run(&format!("link cancel {id}")).code, 0);
    assert!(!is_open(&world.admin, &bobs));
    assert_eq!(world.folder.run(&format!("link cancel {id}")).code, 1);

    let again = link_for(&world.admin, "bob@example.test", "viewer", None);
    let page = ann.browser.get("/access");
    ann.submit(&[("_action", "cancel_link"), ("link", value(page.text(), "link"))]);
    assert!(!is_open(&world.admin, &again));
}

#[test]
fn the_colleague_is_told_of_a_link_and_can_cancel_it() {
    let mail = Mailbox::new(0);
    let world = World::with(&mail.table());
    let (acme, _) = world.customer("Acme", json!({}));
    let (_, stranger) = world.customer("Globex", json!({}));
    let mut ann = Person::join(&world.admin, "ann@acme.test", "customer", Some(acme));
    let mut bob = Person::join(&world.admin, "bob@acme.test", "viewer", Some(acme));
    let await_letter = |words: &str| {
        let is_wanted = |letter: &String| letter.contains("To: bob@acme.test") && letter.contains(words);
        wait_until(words, || mail.letters().iter().any(is_wanted));
    };

    let link = ann.make_link("bob@acme.test", "viewer");
    await_letter("ann@acme.test has made a link");
    let page = bob.browser.get("/");
    assert!(page.text().contains("ann@acme.test") && !page.text().contains(&link), "{}", page.text());
    let id = value(page.text(), "link");
    assert_eq!(stranger.get("/links")["total"], 0);
    assert_eq!(stranger.call(&format!("DELETE /links/{id}"), Value::Null).0, 404);
    bob.submit(&[("_action", "cancel_link"), ("link", id)]);
    assert!(!is_open(&world.admin, &link));

    let link = ann.make_link("bob@acme.test", "viewer");
    assert_eq!(Visitor::new(world.admin.address).post(&link, &[("password", NEW_PASSWORD)]).word(), "303");
    await_letter("was changed through a link that ann@acme.test made");
    assert_eq!(bob.browser.get("/").field("location"), "/login");
}

#[test]
fn a_cancelled_link_is_not_mailed_when_the_server_comes_back() {
    let mail = Mailbox::new(1);
    let mut world = World::with(&mail.table());
    link_for(&world.admin, "ann@example.test", "viewer", None);
    world.node.process.expect("work on mail fails");
    world.admin.ok("DELETE /users/1", Value::Null);
    world.node.process.expect("work on mail goes on");
    assert_eq!(mail.letters(), [""; 0]);
}

#[test]
fn inviting_a_known_user_with_another_role_or_account_is_refused() {
    let world = World::with("");
    let (acme, customer) = world.customer("Acme", json!({}));
    let (globex, _) = world.customer("Globex", json!({}));
    link_for(&world.admin, "ops@example.test", "admin", None);
    link_for(&world.admin, "eye@example.test", "viewer", None);
    link_for(&world.admin, "ann@acme.test", "viewer", Some(acme));
    link_for(&world.admin, "gil@globex.test", "customer", Some(globex));
    let refusal = |api: &Api, email: &str, role: &str, account: Option<i64>| {
        let (status, problem) = api.call("POST /users", json!({ "email": email, "role": role, "account": account }));
        format!("{status} {}", problem["field"].as_str().unwrap_or("-"))
    };
    assert_eq!(refusal(&world.admin, "eye@example.test", "admin", None), "422 role");
    assert_eq!(refusal(&world.admin, "ops@example.test", "viewer", None), "422 role");
    assert_eq!(refusal(&world.admin, "ops@example.test", "payments", None), "422 role");
    assert_eq!(refusal(&customer, "ann@acme.test", "customer", None), "422 role");
    assert_eq!(refusal(&world.admin, "ann@acme.test", "viewer", None), "422 email");
    assert_eq!(refusal(&world.admin, "ann@acme.test", "viewer", Some(globex)), "422 email");
    for email in ["gil@globex.test", "OPS@example.test", "eye@example.test"] {
        assert_eq!(refusal(&customer, email, "viewer", None), "422 email");
        assert_eq!(customer.call("POST /users", json!({ "email": email })).0, 422);
    }
    assert_eq!(world.folder.run("invite eye@example.test --role admin").code, 1);

    // With the user's own role or with none, it is a link for a lost password.
    link_for(&world.admin, "gil@globex.test", "customer", None);
    assert_eq!(world.folder.run("invite ops@example.test").code, 0);
    assert_eq!(world.folder.run("invite gil@globex.test").code, 0);
    assert_eq!(user(&world.admin, "ops@example.test")["role"], "admin");
}

#[test]
fn a_demoted_user_keeps_only_what_a_viewer_has_and_one_administrator_stays() {
    let world = World::with("");
    let [mut ann, bob] = ["ann", "bob"].map(|name| administrator(&world, name));
    let tokens = ["admin", "payments", "viewer"].map(|role| ann.make_token(role, role));
    let link = ann.make_link("bob@example.test", "admin");
    let set_role = |id: i64, role: &str| world.admin.call(&format!("PUT /users/{id}/role"), json!({ "role": role })).0;

    assert_eq!(set_role(ann.id, "viewer"), 200);
    assert_eq!(tokens.each_ref().map(works), [false, false, true]);
    assert!(!is_open(&world.admin, &link));
    assert_eq!(ann.browser.get("/audit").word(), "403");

    // An administrator who has yet to choose a password does not count.
    link_for(&world.admin, "new@example.test", "admin", None);
    assert_eq!(
        [set_role(bob.id, "viewer"), set_role(bob.id, "customer"), set_role(bob.id, "payments")],
        [409, 422, 422]
    );
    assert_eq!([set_role(ann.id, "admin"), set_role(bob.id, "viewer")], [200, 200]);
    assert!(!is_open(&world.admin, &world.setup_path()));
}

#[test]
fn the_question_before_a_removal_lists_the_users_tokens() {
    let world = World::with("");
    let [mut ann, mut bob] = ["ann", "bob"].map(|name| administrator(&world, name));
    ann.make_token("card processor", "payments");
    let page = bob.browser.get("/access");
    let question = page.text().split("Remove ann@example.test?").nth(1).unwrap().split('"').next().unwrap();
    assert!(question.contains("card processor"), "{question}");

    // A token that the question did not list is not revoked by it.
    let seen = user(&world.admin, "ann@example.test")["version"].take();
    ann.make_token("deploy", "admin");
    let route = format!("DELETE /users/{}", ann.id);
    assert_eq!(world.admin.call(&route, json!({ "base": seen })).0, 409);
    let warnings = world.admin.ok(&route, Value::Null)["warnings"].to_string();
    assert!(warnings.contains("card processor") && warnings.contains("deploy"), "{warnings}");
}

#[test]
fn a_removed_user_gets_no_more_alerts_and_is_named_if_invoices_go_to_them() {
    let world = World::with("");
    let (acme, customer) = world.customer("Acme", json!({}));
    let email = "ann@acme.test";
    link_for(&customer, email, "customer", None);
    let details = json!({ "name": "Acme", "steering": true, "invoice_email": email, "alert_email": email });
    customer.ok(&format!("PUT /accounts/{acme}/details"), json!({ "details": details }));

    let removed = customer.ok("DELETE /users/1", Value::Null);
    assert_eq!(customer.get(&format!("/accounts/{acme}"))["details"]["alert_email"], "");
    assert!(removed["warnings"].to_string().contains("invoices"), "{removed}");
}

#[test]
fn no_link_of_a_closed_or_rejected_account_works() {
    let world = World::with("");
    let (closed, _) = world.customer("Acme", json!({}));
    let details = json!({ "name": "Globex", "steering": true, "invoice_email": "pay@globex.test" });
    let rejected = world.admin.ok("POST /accounts", json!({ "details": details, "terms": {} }))["id"].as_i64().unwrap();
    let links = [closed, rejected].map(|id| link_for(&world.admin, &format!("{id}@a.test"), "customer", Some(id)));

    world.admin.ok(&format!("PUT /accounts/{closed}/terms"), json!({ "terms": { "state": "closed" } }));
    world.admin.ok(&format!("DELETE /accounts/{rejected}"), Value::Null);
    assert_eq!(links.map(|link| is_open(&world.admin, &link)), [false; 2]);
    let invitation = json!({ "email": "new@a.test", "role": "customer", "account": closed });
    assert_eq!(world.admin.call("POST /users", invitation).0, 409);

    // Nor do the next account and user inherit anything by having the same number.
    let (next, _) = world.customer("Initech", json!({}));
    link_for(&world.admin, "new@a.test", "customer", Some(next));
    assert_eq!([next, user(&world.admin, "new@a.test")["id"].as_i64().unwrap()], [3, 3]);
}

#[test]
fn a_token_that_an_administrator_hands_out_does_not_stand_for_them() {
    let world = World::with("");
    let mut ann = administrator(&world, "ann");
    let viewer = ann.make_token("dashboard", "viewer");
    link_for(&world.admin, "ann@example.test", "admin", None);
    let change = json!({ "old_password": PASSWORD, "password": NEW_PASSWORD });
    assert_eq!(viewer.call("PUT /password", change).0, 403);
    assert_eq!(viewer.call("GET /links", Value::Null).0, 403);
}

#[test]
fn a_request_that_began_before_its_token_was_revoked_changes_nothing() {
    let world = World::with("");
    let slow = world.admin.token_for(json!({ "name": "slow", "role": "admin" }));
    let body = json!({ "name": "late", "role": "admin" }).to_string();
    let fields = format!(
        "Host: console\nAuthorization: Bearer {}\nContent-Length: {}\nExpect: 100-continue",
        slow.token,
        body.len()
    );
    let mut stream = BufReader::new(connect(slow.address));
    stream.get_mut().write_all(&head("POST /api/v1/tokens HTTP/1.1", &fields)).unwrap();
    // The console asks for the body once it has accepted the token.
    assert_eq!(crate::edge::world::Message::read_head(&mut stream).unwrap().word(), "100");

    world.admin.ok("DELETE /tokens/2", Value::Null);
    stream.get_mut().write_all(body.as_bytes()).unwrap();
    assert_eq!(Call(stream).finish().word(), "401");
    assert_eq!(world.admin.get("/tokens")["total"], 1);
}

#[test]
fn a_stale_new_link_button_does_not_bring_a_removed_user_back() {
    let world = World::with("");
    let (acme, _) = world.customer("Acme", json!({}));
    link_for(&world.admin, "gil@acme.test", "customer", Some(acme));
    let mut admin = world.visitor();
    let page = super::filling::Form::open(&mut admin, "/access", "New link");
    let id = user(&world.admin, "gil@acme.test")["id"].take();
    world.admin.ok(&format!("DELETE /users/{id}"), Value::Null);
    assert_eq!(page.send(&mut admin).word(), "200", "it asks first");
    let answered = page.then(&mut admin, "New link");
    assert_eq!(answered.send(&mut admin).word(), "409");
    assert!(!world.admin.get("/users").to_string().contains("gil@acme.test"));
    assert!(world.folder.run("invite typo@acme.test").stderr.contains("a viewer of the whole network"));
}

#[test]
fn a_reset_password_ends_the_users_links_and_its_link_names_their_tokens() {
    let world = World::with("");
    let mut ann = administrator(&world, "ann");
    ann.make_token("left behind", "admin");
    ann.make_link("thief@example.test", "admin");
    let reset = world.folder.run("invite ann@example.test");
    assert!(reset.stderr.contains("left behind"), "{}", reset.stderr);
    let path = reset.stdout[reset.stdout.find("/join").unwrap()..].trim();
    assert_eq!(Visitor::new(world.admin.address).post(path, &[("password", PASSWORD)]).word(), "303");
    assert_eq!(world.admin.get("/links")["total"], 0);
}
