//! Forms that are repeated, stale or destructive, or that outlive their session. No script runs here.

use serde_json::{Value, json};

use super::audit::deeds;
use super::filling::{Form, follow, secret};
use super::world::*;
use crate::edge::world::{FRESH, Origin, response};
use crate::support::dns::ask;
use crate::support::wait_until;

const EDITOR: &str = "/plan/service/www.example.test";
const ADDRESS: &str = "r.server.0.address";

fn world_with_a_service() -> World {
    let world = World::with("");
    assert_eq!(world.admin.put("service", WWW, service("127.0.0.1")).0, 200);
    world
}

fn publish(world: &World, name: &str) {
    world.admin.ok("POST /published", json!({ "url": "files.test/a", "files": [{ "path": name, "base64": "MQ==" }] }));
}

#[test]
fn a_repeated_post_makes_one_token_and_one_link_and_neither_is_stored_in_the_clear() {
    let world = World::with("");
    let mut admin = world.visitor();
    let form = Form::open(&mut admin, "/access", "Make a token").with("name", "deploy");
    let replies = form.send_at_once(&mut vec![admin.clone(); 4]);
    let token = secret(&replies[0]);
    assert!(replies.iter().all(|reply| secret(reply) == token));
    assert_eq!(world.admin.get("/tokens")["total"], 2);

    // The page that shows the token has a new form, which makes another, be it of the same name.
    let next = Form::within(&replies[0], "/access", "Make a token").with("name", "deploy");
    assert_ne!(secret(&next.send(&mut admin)), token);

    let invite = Form::open(&mut admin, "/access", ">Invite<").with("email", "bob@example.test");
    let invited = invite.send(&mut admin);
    let link = secret(&invited);
    assert_eq!(secret(&invite.send(&mut admin)), link);
    let path = &link[link.find("/join/").unwrap()..];
    assert_eq!(Visitor::new(admin.address).get(path).word(), "200");

    let files = ["", "-wal"].map(|end| world.folder.0.path().join(format!("data/console/console.sqlite{end}")));
    let stored = String::from_utf8_lossy(&files.map(|file| std::fs::read(file).unwrap()).concat()).into_owned();
    assert!(!stored.contains(token) && !stored.contains(&path["/join/".len()..]));
}

#[test]
fn a_double_click_opens_bills_mails_publishes_and_prefills_once() {
    let origin = Origin::new(|_, _| response(200, FRESH, "page"));
    let mail = Mailbox::new(0);
    let world = World::with(&format!("{}{EDGE}", mail.table()));
    assert_eq!(world.admin.put("origin", WWW, json!({ "url": format!("http://{}", origin.address) })).0, 200);
    world.admin.ok("PUT /price-lists/a", json!({ "prices": { "currency": "EUR", "fee": "10" } }));
    let mut admin = world.visitor();
    let clicks = [admin.clone(), admin.clone()];
    let double_click = |form: Form| {
        // An invoice has an entry of its own, beside that of the click that asked for it.
        let changes = || deeds(&world.admin).iter().filter(|deed| !deed.starts_with("issue_invoice")).count();
        let before = changes();
        let replies = form.send_at_once(&mut clicks.clone());
        assert_eq!([replies[0].word(), replies[1].word()], ["303"; 2], "{form:?}");
        assert_eq!(replies[0].field("location"), replies[1].field("location"));
        assert_eq!(changes(), before + 1, "{form:?}");
    };

    let account = Form::open(&mut admin, "/accounts", "create_account").with("details.name", "Acme");
    double_click(account.with("details.invoice_email", "pay@acme.test").with("terms.price_list", "a"));
    wait_until("there is a second to bill", || {
        let draft = world.admin.get("/accounts/1/draft")["draft"].take();
        draft["issued"] != draft["from"]
    });
    double_click(Form::open(&mut admin, "/accounts/1", "invoice_now").then(&mut admin, "Cancel"));
    double_click(Form::open(&mut admin, "/invoices/1", "send_invoice"));
    double_click(Form::open(&mut admin, "/delivery", "Prefill").with("url", &format!("http://{WWW}/page")));
    let files = json!([{ "path": "a.txt", "base64": "MQ==" }]).to_string();
    double_click(Form::open(&mut admin, "/delivery", "chosen").with("url", "files.test/").with("files", &files));
    for list in ["/accounts", "/invoices", "/prefills", "/published"] {
        assert_eq!(world.admin.get(list)["total"], 1, "{list}");
    }
}

#[test]
fn a_post_that_failed_can_be_sent_again() {
    let world = World::with("");
    world.admin.ok("PUT /price-lists/a", json!({ "prices": { "currency": "EUR" } }));
    let mut admin = world.visitor();
    let form = Form::open(&mut admin, "/billing", "set_price_list").with("name", "a").with("prices.currency", "USD");
    assert_eq!(form.send(&mut admin).word(), "422");
    world.admin.ok("DELETE /price-lists/a", Value::Null);
    assert_eq!(form.send(&mut admin).word(), "303");
    assert_eq!(world.admin.get("/price-lists")["items"][0]["prices"]["currency"], "USD");
}

#[test]
fn making_it_live_twice_or_going_back_is_no_conflict_with_oneself() {
    let world = world_with_a_service();
    let mut admin = world.visitor();
    let review = Form::open(&mut admin, EDITOR, "Review").with(ADDRESS, "127.0.0.2").with("step", "review");
    let apply = review.then(&mut admin, "Make it live").with("step", "apply");
    let mut replies = apply.send_at_once(&mut vec![admin.clone(); 3]);
    replies.push(review.send(&mut admin));
    for reply in &replies {
        assert!(follow(&mut admin, reply).contains("The change is live."));
        assert_eq!(reply.field("location"), replies[0].field("location"));
    }
    assert_eq!(world.admin.get("/revisions")["total"], 2);

    // An edit that goes on from the old page starts from the revision that it has made.
    let further = apply.with(ADDRESS, "127.0.0.3").with("step", "review").then(&mut admin, "Make it live");
    assert_eq!(further.with("step", "apply").send(&mut admin).word(), "303");
    assert_eq!(ask(world.node.dns, WWW, None), "127.0.0.3");

    let rollback = Form::open(&mut admin, "/revisions/3?rollback=review", "Roll back");
    for reply in rollback.send_at_once(&mut vec![admin.clone(); 2]) {
        assert!(follow(&mut admin, &reply).contains("Rolled back."));
    }
    assert_eq!(world.admin.get("/revisions")["total"], 4);
}

#[test]
fn each_form_of_the_door_opens_one_session_however_often_it_is_sent() {
    let world = World::with("");
    let enter = |path: &str, fields: &[(&str, &str)]| {
        let mut visitor = Visitor::new(world.admin.address);
        let form = Form::open(&mut visitor, path, "password").with("password", PASSWORD);
        let form = fields.iter().fold(form, |form, (name, value)| form.with(name, value));
        let mut clicks = vec![visitor; 2];
        let replies = form.send_at_once(&mut clicks);
        assert_eq!([replies[0].word(), replies[1].word()], ["303"; 2], "{path}");
        assert_eq!(clicks[0].cookie, clicks[1].cookie, "{path}");
        // Back sends it once more, with the cookie that it has set.
        assert_eq!(form.send(&mut clicks[0]).word(), "303", "{path}");
        assert_eq!(clicks[0].get("/").word(), "200", "{path}");
    };
    enter(&world.setup_path(), &[("email", "admin@example.test")]);
    enter("/login", &[("email", "admin@example.test")]);
    enter("/signup", &[("email", "ann@acme.test"), ("details.name", "Acme")]);
    let link = world.folder.run("invite bob@example.test").stdout;
    enter(link[link.find("/join").unwrap()..].trim(), &[]);
    assert_eq!(world.admin.get("/accounts")["total"], 1);
}

#[test]
fn a_form_that_was_opened_before_another_change_is_a_conflict_that_keeps_what_was_typed() {
    let world = World::with("");
    let (account, _) = world.customer("Acme", json!({ "domains": ["acme.test"] }));
    world.admin.ok("PUT /price-lists/a", json!({ "prices": { "currency": "EUR" } }));
    let mut admin = world.visitor();
    let page = format!("/accounts/{account}");
    let terms = Form::open(&mut admin, &page, "terms.state").with("terms.private_networks", "true");
    let details = Form::open(&mut admin, &page, "details.name").with("details.reference", "typed");
    let prices = Form::open(&mut admin, "/billing?edit=a", "set_price_list").with("prices.fee", "7");

    let suspended = json!({ "terms": { "state": "suspended", "domains": ["acme.test"] } });
    world.admin.ok(&format!("PUT {page}/terms"), suspended);
    let refused = terms.send(&mut admin);
    assert_eq!(refused.word(), "409");
    assert!(refused.text().contains("Saved now: Suspended"), "{}", refused.text());
    assert_eq!(world.admin.get(&page)["terms"]["state"], "suspended");
    let kept = Form::within(&refused, &page, "terms.state");
    assert_eq!(kept.get("terms.private_networks"), "true");
    assert_eq!(kept.with("terms.state", "suspended").send(&mut admin).word(), "303");

    let mut renamed = world.admin.get(&page)["details"].take();
    renamed["name"] = "Acme Ltd".into();
    world.admin.ok(&format!("PUT {page}/details"), json!({ "details": renamed }));
    let refused = details.send(&mut admin);
    assert_eq!([refused.word(), value(refused.text(), "details.reference")], ["409", "typed"]);
    assert_eq!(world.admin.get(&page)["details"]["name"], "Acme Ltd");

    world.admin.ok("PUT /price-lists/a", json!({ "prices": { "currency": "EUR", "per_gigabyte": "2" } }));
    let refused = prices.send(&mut admin);
    assert_eq!([refused.word(), value(refused.text(), "prices.fee")], ["409", "7"]);
}

#[test]
fn a_folder_that_has_changed_since_it_was_shown_is_not_replaced() {
    let world = World::with(EDGE);
    publish(&world, "one");
    publish(&world, "two");
    let mut admin = world.visitor();
    let serve = Form::open(&mut admin, "/published?url=files.test/a/", "serve_version").then(&mut admin, "Cancel");
    publish(&world, "three");
    assert_eq!(serve.send(&mut admin).word(), "409");
    let files = json!([{ "path": "four", "base64": "" }]);
    let replace = |base| json!({ "url": "files.test/a", "files": files, "replace": true, "base": base });
    assert_eq!(world.admin.call("POST /published", replace(2)).0, 409);
    assert_eq!(world.fetch("files.test", "/a/three").word(), "200");
    world.admin.ok("POST /published", replace(3));
}

#[test]
fn a_destructive_button_asks_first_and_names_what_goes() {
    let world = World::with(EDGE);
    assert_eq!(world.admin.put("service", WWW, service("127.0.0.1")).0, 200);
    world.admin.token_for(json!({ "name": "nightly build", "role": "viewer" }));
    world.admin.ok("PUT /price-lists/Gold", json!({ "prices": { "currency": "EUR" } }));
    publish(&world, "one.txt");
    publish(&world, "two.txt");
    let mut admin = world.visitor();
    world.folder.run("invite bob@example.test");
    let purge = Form::open(&mut admin, "/delivery", "Purge").with("url", "files.test/a/").with("prefix", "true");
    let buttons = [
        ("/access", "revoke_token", "nightly build"),
        ("/access", "remove_user", "bob@example.test"),
        ("/billing", "remove_price_list", "Gold"),
        ("/services/www.example.test", "Drain", "Take a out"),
        ("/published?url=files.test/a/", "serve_version", "version 1 of files.test/a/"),
        ("/published?url=files.test/a/", "unpublish", "files.test/a/one.txt"),
    ];
    let forms = buttons.map(|(path, button, named)| (Form::open(&mut admin, path, button), named));
    for (form, named) in forms.into_iter().chain([(purge, "files.test/a/")]) {
        let changes = || world.admin.get("/audit")["total"].as_u64().unwrap();
        let before = changes();
        let question = form.send(&mut admin);
        let (_, asked) = question.text().split_once("Are you sure?</h1>").expect(named);
        assert!(asked.rsplit("<input").next().unwrap().contains(named), "{named}: {asked}");
        assert_eq!(changes(), before, "{named}");
        let agreed = Form::within(&question, &form.target, "Cancel");
        for reply in [agreed.send(&mut admin), agreed.send(&mut admin), form.send(&mut admin)] {
            assert_eq!(reply.word(), "303", "{named}: {}", reply.text());
        }
        assert_eq!(changes(), before + 1, "{named}");
    }
}

#[test]
fn the_next_page_tells_the_outcome_and_its_warnings_and_no_link_can_forge_them() {
    let world = world_with_a_service();
    let mut admin = world.visitor();
    let page = "/services/www.example.test";
    world.admin.ok("POST /drain", json!({ "site": "fra" }));
    let rule = json!({ "service": WWW, "server": "a" });
    world.admin.ok("POST /drain", rule.clone());
    let undrain = Form::open(&mut admin, page, "undrain").with("service", WWW).with("server", "a").with("site", "");
    let expected = world.admin.ok("POST /undrain", rule.clone());
    world.admin.ok("POST /drain", rule);

    let reply = undrain.send(&mut admin);
    let told = follow(&mut admin, &reply).replace("<code>", "`").replace("</code>", "`");
    let outcome = expected["outcome"].as_str().unwrap();
    assert!(told.contains(outcome) && !told.contains("Undrained."), "{told}");
    assert!(told.contains(&expected["warnings"][0].as_str().unwrap()[1..]), "{told}");

    let mut other = Visitor::new(admin.address);
    other.post("/login", &[("email", "admin@example.test"), ("password", PASSWORD)]);
    assert!(!follow(&mut other, &reply).contains(outcome));
    assert!(!admin.get(&format!("{page}?done=drain")).text().contains("Drained."));
}

#[test]
fn an_edit_outlasts_its_session() {
    let world = world_with_a_service();
    let mut admin = world.visitor();
    let review = Form::open(&mut admin, EDITOR, "Review").with(ADDRESS, "127.0.0.2").with("step", "review");
    let apply = review.then(&mut admin, "Make it live").with("step", "apply").with("note", "Move it");

    // The browser drops its cookie when the session expires.
    admin.cookie.clear();
    let login = apply.then(&mut admin, "Log in").with("email", "admin@example.test");
    let login = login.with("password", "a slip of the hand").then(&mut admin, "Log in").with("password", PASSWORD);
    let entered = login.send(&mut admin);
    assert_eq!([entered.word(), entered.field("location")], ["307", EDITOR]);
    let mut again = login;
    again.target = EDITOR.into();
    let page = again.send(&mut admin);
    assert!(page.text().contains("nothing was done") && !page.text().contains(PASSWORD));
    assert_eq!(ask(world.node.dns, WWW, None), "127.0.0.1");

    let kept = Form::within(&page, EDITOR, "Review").with("step", "review").then(&mut admin, "Make it live");
    assert_eq!(kept.with("step", "apply").send(&mut admin).word(), "303");
    assert_eq!(ask(world.node.dns, WWW, None), "127.0.0.2");
    assert_eq!(world.admin.get("/revisions/2")["note"], "Move it");
}

#[test]
fn a_form_of_any_size_is_kept_when_its_user_has_logged_in_again_elsewhere() {
    let world = World::with("");
    let mut admin = world.visitor();
    let records = "; a long zone\n".repeat(10_000);
    let form = Form::open(&mut admin, "/plan/zone", "Review").with("records", &records).with("step", "review");
    Form::open(&mut admin, "/", "Log out").send(&mut admin);
    assert!(form.send(&mut admin).text().contains("Log in, in a new tab"));
    admin.post("/login", &[("email", "admin@example.test"), ("password", PASSWORD)]);
    assert_eq!(form.then(&mut admin, "Review").get("records"), records);
}

#[test]
fn a_second_tab_makes_no_second_invoice_and_removes_no_newer_file() {
    let world = World::with(EDGE);
    world.admin.ok("PUT /price-lists/a", json!({ "prices": { "currency": "EUR", "fee": "10" } }));
    world.customer("Acme", json!({ "price_list": "a" }));
    let mut admin = world.visitor();
    let billing = Form::open(&mut admin, "/accounts/1", "Invoice now").then(&mut admin, "Invoice now");
    let first_tab = json!({ "base": billing.get("base") });
    wait_until("there is a second to bill", || {
        world.admin.call("POST /accounts/1/invoices", first_tab.clone()).0 == 200
    });
    let refusal = billing.send(&mut admin);
    assert!(refusal.word() == "409" && refusal.text().contains("invoices meanwhile"), "{}", refusal.text());

    let file = format!("{WWW}/files/a");
    let hash = || world.admin.get(&format!("/published/files?url={file}"))["items"][0]["hash"].take();
    super::handover::publish(&world.admin, WWW, "old");
    let old = hash();
    super::handover::publish(&world.admin, WWW, "new");
    assert_eq!(world.admin.call("POST /published/remove", json!({ "url": file, "base": old })).0, 409);
    world.admin.ok("POST /published/remove", json!({ "url": file, "base": hash() }));
}
