//! A deploy token changes what lies in its domains and its pools, and nothing else.

use serde_json::{Value, json};

use super::access::routes;
use super::filling::{Form, secret};
use super::world::*;
use crate::support::dns::ask;
use crate::support::node::ZONE;

const OWN: &str = "www.app.example.test";
const OTHER: &str = "hidden.example.test";

pub fn deploy_token(world: &World, flags: &str) -> Api {
    let made = world.folder.run(&format!("token create --role deploy {flags}"));
    assert_eq!(made.code, 0, "{}", made.stderr);
    Api { token: made.stdout.trim().into(), address: world.admin.address }
}

#[test]
fn it_changes_its_own_names_and_no_others() {
    let world = World::with(EDGE);
    assert_eq!(world.admin.put("service", OTHER, service("127.0.0.9")).0, 200);
    let deploy = deploy_token(&world, "--domain App.Example.test. --domain second.test");
    assert_eq!(deploy.put("service", OWN, service("127.0.0.1")).0, 200);
    assert_eq!(deploy.put("service", OWN, service("127.0.0.2")).0, 200);
    deploy.ok("POST /revisions/3/rollback", Value::Null);
    assert_eq!(ask(world.node.dns, OWN, None), "127.0.0.1");
    let zone =
        |settings| json!([{ "kind": "zone", "name": "second.test", "settings": settings, "files": { "z": ZONE } }]);
    assert_eq!(deploy.put_all(zone(json!({ "file": "z" }))).0, 200);
    assert_eq!(deploy.put("origin", OWN, json!({ "public_only": true })).0, 200);
    deploy.ok("POST /purge", json!({ "url": format!("http://{OWN}/") }));
    let rule = json!({ "service": OWN, "server": "a" });
    deploy.ok("POST /drain", rule.clone());
    assert_eq!([ask(world.node.dns, OWN, None), ask(world.node.dns, OTHER, None)], ["", "127.0.0.9"]);
    deploy.ok("POST /undrain", rule);
    assert_eq!(deploy.put("origin", OWN, json!({})).0, 200);
    assert_eq!(deploy.get(&format!("/plan/origin/{OWN}"))["settings"]["public_only"], true);

    let both = [OWN, OTHER].map(|name| json!({ "kind": "service", "name": name, "settings": service("127.0.0.3") }));
    let mixed = world.admin.put_all(json!(both)).1["revision"].take();
    let servers = service("127.0.0.4")["server"].take();
    for (kind, name, settings) in [
        ("service", OTHER, service("127.0.0.4")),
        ("service", "myapp.example.test", service("127.0.0.4")),
        ("site", "app.example.test", json!({})),
        ("class", "app.example.test", json!({})),
        ("pool", "app.example.test", json!({ "server": servers })),
        ("service", OWN, json!({ "pools": ["web"] })),
        ("service", OWN, json!({ "server": { "a": { "service": OTHER } } })),
        ("service", OWN, json!({ "server": servers, "via": "near.example.test" })),
        ("service", OWN, json!({ "server": servers, "include": "more" })),
        ("origin", OWN, json!({ "aliases": [OTHER] })),
        ("zone", "second.test", json!({ "forward": "127.0.0.1" })),
    ] {
        assert_eq!(deploy.put(kind, name, settings.clone()).0, 403, "{kind} {name} {settings}");
    }
    for (route, body, status) in [
        ("POST /revisions/1/rollback".into(), Value::Null, 403),
        (format!("POST /revisions/{mixed}/rollback"), Value::Null, 403),
        ("POST /revisions".into(), json!({ "base": mixed, "remove": [{ "kind": "service", "name": OTHER }] }), 403),
        ("POST /drain".into(), json!({ "server": "a" }), 403),
        ("POST /drain".into(), json!({ "site": "fra" }), 403),
        ("POST /drain".into(), json!({ "service": OTHER, "server": "a" }), 404),
        ("POST /purge".into(), json!({ "url": format!("http://{OTHER}/") }), 403),
        ("POST /tokens".into(), json!({ "name": "a", "role": "deploy", "domains": [OWN] }), 403),
        ("POST /users".into(), json!({ "email": "a@example.test" }), 403),
    ] {
        assert_eq!(deploy.call(&route, body).0, status, "{route}");
    }
    assert_eq!(deploy.get("/plan")["revision"], mixed);

    assert_eq!(deploy.get(&format!("/revisions/{mixed}"))["changed"], 1);
    assert_eq!(deploy.call("GET /revisions/1", Value::Null).0, 404);
    for (_, route) in routes(&deploy).iter().filter(|(_, route)| route.starts_with("GET")) {
        let route = route.replace("{number}", &mixed.to_string()).replace("{service}", OWN).replace(['{', '}'], "");
        let (_, result) = deploy.call(&route, Value::Null);
        assert!(!result.to_string().contains(OTHER), "{route}: {result}");
    }
}

#[test]
fn a_scope_is_for_deploy_tokens_only_and_stays_within_its_account() {
    let world = World::with("");
    assert_eq!(
        ["deploy", "admin --domain a.test"].map(|rest| world.folder.run(&format!("token create --role {rest}")).code),
        [2; 2]
    );
    let (account, customer) = world.customer("Acme", json!({ "domains": ["acme.test", "more.test"] }));
    for (mut wanted, field) in [
        (json!({ "role": "deploy" }), "domains"),
        (json!({ "role": "viewer", "pools": ["web.acme.test"] }), "pools"),
        (json!({ "role": "deploy", "domains": ["*.acme.test"] }), "domains"),
        (json!({ "role": "deploy", "domains": ["test"] }), "domains"),
        (json!({ "role": "deploy", "pools": ["web"] }), "pools"),
    ] {
        wanted["name"] = "ci".into();
        assert_eq!(customer.call("POST /tokens", wanted.clone()).1["field"], field, "{wanted}");
    }
    assert_eq!(world.admin.call("POST /users", json!({ "email": "a@example.test", "role": "deploy" })).0, 422);

    let deploy = customer.token_for(json!({ "name": "ci", "role": "deploy", "domains": ["more.test"] }));
    assert_eq!(deploy.put("origin", "acme.test", json!({})).0, 403);
    assert_eq!(deploy.put("origin", "more.test", json!({})).0, 200);
    assert_eq!(deploy.get("/plan/origin/more.test")["settings"]["public_only"], true);
    let terms = json!({ "terms": { "state": "active", "domains": ["acme.test"] } });
    world.admin.ok(&format!("PUT /accounts/{account}/terms"), terms);
    assert_eq!(deploy.put("origin", "more.test", json!({})).0, 403);

    let mut admin = world.visitor();
    let form = Form::open(&mut admin, "/access", "Make a token").with("name", "page").with("role", "deploy");
    let page = form.with("domains", "a.test, b.test").with("pools", "web").send(&mut admin);
    assert!(secret(&page).starts_with("waypost_") && page.text().contains("a.test, b.test, pool web"));
    assert!(world.folder.run("token list").stdout.contains("a.test b.test"));
}
