//! The audit log has every change, in words, for all whom it concerns.

use serde_json::{Value, json};

use super::logins::{Person, link_for};
use super::world::*;
use crate::edge::world::{FRESH, Origin, response};
use crate::support::wait_until;

/// Each entry as "action: detail", the newest first.
pub fn deeds(api: &Api) -> Vec<String> {
    let line = |deed: &Value| format!("{}: {}", deed["action"].as_str().unwrap(), deed["detail"].as_str().unwrap());
    api.get("/audit?limit=1000")["items"].as_array().unwrap().iter().map(line).collect()
}

#[track_caller]
fn assert_has(api: &Api, action: &str, words: &[&str]) {
    let all = deeds(api);
    let is_wanted =
        |deed: &String| deed.starts_with(&format!("{action}: ")) && words.iter().all(|it| deed.contains(it));
    assert!(all.iter().any(is_wanted), "no {action} with {words:?} in {all:#?}");
}

#[track_caller]
fn run(world: &World, arguments: &str) {
    let ran = world.folder.run(arguments);
    assert_eq!(ran.code, 0, "{arguments}: {}", ran.stderr);
}

/// An account with the domain NAME.test, and a service in it.
fn customer_with_service(world: &World, name: &str) -> (i64, Api) {
    let domain = format!("{name}.example.test");
    let (id, api) = world.customer(name, json!({ "domains": [domain], "private_networks": true }));
    assert_eq!(api.put("service", &format!("www.{domain}"), service("127.0.0.1")).0, 200);
    (id, api)
}

#[test]
fn each_command_that_changes_something_is_there_for_the_customer_too() {
    let mut world = World::with(EDGE);
    let origin = Origin::new(|_, _| response(200, FRESH, "a"));
    let (_, acme) = customer_with_service(&world, "acme");
    let host = "cdn.acme.example.test";
    assert_eq!(acme.put("origin", host, json!({ "url": format!("http://{}", origin.address) })).0, 200);
    world.folder.write("site/index.html", "hello");
    let url = format!("http://{host}/a");
    let folder = format!("http://{host}/site/");

    for (command, action, words) in [
        ("drain a --service www.acme.example.test".into(), "drain", "www.acme.example.test"),
        ("undrain a --service www.acme.example.test".into(), "undrain", "server a"),
        (format!("prefill {url}"), "prefill", &*url),
        (format!("purge {url}"), "purge", &url),
        (format!("publish site {folder}"), "publish", "/site/"),
        (format!("published remove {folder}index.html"), "unpublish", "/site/index.html"),
        (format!("published rollback {folder}"), "serve_version", "/site/"),
    ] {
        let before = deeds(&world.admin).len();
        run(&world, &command);
        wait_until(&command, || deeds(&world.admin).len() > before);
        assert_eq!(deeds(&world.admin).len(), before + 1, "{command}");
        assert_has(&world.admin, action, &[words]);
        assert_has(&acme, action, &[words]);
        assert!(world.admin.get("/audit")["items"][0]["actor"].as_str().unwrap().ends_with("(command line)"));
    }

    let before = deeds(&world.admin);
    for command in ["status", "published versions", "token list", "drain nothing", "purge http://unknown.test/"] {
        world.folder.run(command);
    }
    assert_eq!(deeds(&world.admin), before);

    world.folder.write("waypost.toml", world.folder.read("waypost.toml") + "[site.nyc]\n");
    world.node.reload();
    wait_until("the reload is there", || deeds(&world.admin)[0].starts_with("reload: "));
    assert_has(&world.admin, "reload", &["site nyc"]);

    world.folder.write("plan.toml", "[site.sin]\n");
    run(&world, "push plan.toml --note Singapore");
    assert_has(&world.admin, "push", &["site sin", "Singapore"]);
    assert!(!deeds(&acme).iter().any(|deed| deed.starts_with("push") || deed.starts_with("reload")));
}

#[test]
fn flushing_the_resolvers_cache_is_there() {
    let world = World::with("[resolver]\nlisten = '127.0.0.1:0'\nforward = '127.0.0.1:1'\n");
    run(&world, "cache flush example.com --below");
    wait_until("it is there", || deeds(&world.admin)[0].starts_with("flush_cache"));
    assert_has(&world.admin, "flush_cache", &["example.com"]);
}

#[test]
fn a_change_to_several_accounts_shows_each_only_its_own_names() {
    let world = World::with("");
    let [acme, globex] = ["acme", "globex"].map(|name| customer_with_service(&world, name).1);
    let (_, bystander) = world.customer("initech", json!({}));
    let migration = world.admin.token_for(json!({ "name": "for acme and globex", "role": "admin" }));
    let entry = |name| json!({ "kind": "service", "name": format!("api.{name}.example.test"), "settings": service("127.0.0.2") });
    let change = json!({ "base": 2, "note": "acme and globex", "put": [entry("acme"), entry("globex")] });
    migration.ok("POST /revisions", change);
    run(&world, "drain --site fra");
    wait_until("the drain is there", || deeds(&world.admin)[0].starts_with("drain"));
    migration.ok("POST /undrain", json!({ "server": "a" }));

    for action in ["apply_change", "drain", "undrain"] {
        assert_has(&world.admin, action, &["api.acme.example.test", "api.globex.example.test"]);
        assert_has(&acme, action, &["api.acme.example.test"]);
        assert_has(&globex, action, &["api.globex.example.test"]);
    }
    assert!(!acme.get("/audit").to_string().contains("globex") && !globex.get("/audit").to_string().contains("acme"));
    assert_eq!(deeds(&bystander).len(), 2, "only its opening, and its token");
    assert_eq!(acme.get("/audit")["total"], deeds(&acme).len());

    // What changes nothing is not passed off as the last revision.
    migration.ok("POST /revisions", json!({ "base": 3, "put": [entry("acme")] }));
    assert!(deeds(&acme)[0].starts_with("undrain"));

    let removal = json!([{ "kind": "service", "name": "api.acme.example.test" }]);
    acme.ok("POST /revisions", json!({ "base": 3, "note": "unused", "remove": removal }));
    assert_eq!(
        deeds(&acme)[0],
        "apply_change: Made revision 4, which removed service api.acme.example.test; note: unused"
    );
}

#[test]
fn what_the_provider_does_for_a_customer_is_in_the_customers_log_by_name() {
    let world = World::with("");
    let prices = |fee| json!({ "prices": { "currency": "EUR", "fee": fee } });
    world.admin.ok("PUT /price-lists/basic", prices("10"));
    let (id, acme) = world.customer("Acme", json!({ "domains": ["acme.test"], "price_list": "basic" }));
    assert_has(&acme, "create_account", &["Acme", "acme.test"]);

    let ann = Person::join(&world.admin, "ann@acme.test", "viewer", Some(id));
    assert_has(&acme, "choose_password", &["ann@acme.test"]);
    run(&world, "invite ann@acme.test");
    assert_has(&acme, "invite", &["password link", "ann@acme.test"]);
    world.admin.ok(&format!("PUT /users/{}/role", ann.id), json!({ "role": "customer" }));
    assert_has(&acme, "set_role", &["ann@acme.test", "customer"]);
    world.admin.ok(&format!("DELETE /users/{}", ann.id), Value::Null);
    assert_has(&acme, "remove_user", &["ann@acme.test"]);

    let token = acme.ok("POST /tokens", json!({ "name": "deploy", "role": "viewer" }));
    run(&world, &format!("token revoke {}", token["id"]));
    assert_has(&acme, "revoke_token", &["deploy"]);

    wait_until("there is an invoice", || world.admin.call("POST /accounts/1/invoices", Value::Null).0 == 200);
    assert_has(&acme, "issue_invoice", &["invoice 1", "Acme", "EUR"]);
    let payments = world.admin.token_for(json!({ "name": "cards", "role": "payments" }));
    for _ in 0..2 {
        payments.ok("POST /invoices/1/payment", json!({ "reference": "ch_1" }));
    }
    assert_has(&acme, "mark_paid", &["invoice 1", "Acme", "ch_1"]);
    assert_eq!(deeds(&acme).iter().filter(|deed| deed.starts_with("mark_paid")).count(), 1);

    world.admin.ok("PUT /price-lists/basic", prices("12"));
    assert_has(&acme, "set_price_list", &["basic", "fee from 10 to 12"]);
    let terms = json!({ "state": "suspended", "domains": ["acme.test"], "price_list": "basic" });
    world.admin.ok("PUT /accounts/1/terms", json!({ "terms": terms }));
    assert_has(&acme, "set_terms", &["Acme", "state from active to suspended"]);

    let all = world.admin.get("/audit?limit=1000").to_string();
    assert!(!all.contains(" = ") && !all.contains("/join/") && !all.contains("waypost_"), "{all}");
}

#[test]
fn the_ways_in_and_out_are_there() {
    let world = World::with("");
    let mut admin = world.visitor();
    assert_has(&world.admin, "choose_password", &["admin@example.test", "first administrator"]);
    let form = [
        ("email", "ann@acme.test"),
        ("password", PASSWORD),
        ("details.name", "Acme Ltd"),
        ("details.steering", "true"),
        ("terms.domains", "acme.test"),
    ];
    assert_eq!(Visitor::new(world.admin.address).post("/signup", &form).word(), "303");
    assert_has(&world.admin, "sign_up", &["Acme Ltd", "acme.test"]);

    link_for(&world.admin, "bob@acme.test", "viewer", Some(1));
    world.admin.ok("DELETE /accounts/1", Value::Null);
    assert_has(&world.admin, "reject_account", &["Acme Ltd"]);

    let page = admin.get("/audit");
    assert!(page.text().contains("Acme Ltd"));
    admin.send("POST /logout", "", &[("_csrf", value(page.text(), "_csrf"))]);
    assert_has(&world.admin, "log_out", &[]);
}

#[test]
fn a_purge_on_a_node_without_an_edge_is_not_there() {
    let world = World::with("");
    assert_eq!(world.admin.call("POST /purge", json!({ "url": format!("http://{WWW}/a") })).0, 503);
    assert!(!world.admin.get("/audit").to_string().contains("Purged"));
}

#[test]
fn a_customers_revisions_do_not_name_the_providers_token() {
    let world = World::with("");
    let (_, acme) = world.customer("Acme", json!({ "domains": [WWW] }));
    let script = world.admin.token_for(json!({ "name": "Globex migration", "role": "admin" }));
    assert_eq!(script.put("service", WWW, service("127.0.0.7")).0, 200);
    assert_eq!(
        [&acme.get("/revisions")["items"][0]["author"], &acme.get("/revisions/1")["author"]],
        ["the provider"; 2]
    );
    assert!(world.admin.get("/revisions/1")["author"].as_str().unwrap().contains("Globex"));
}
