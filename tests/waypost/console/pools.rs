//! Servers that are registered by the API and the pages.

use serde_json::{Value, json};

use super::world::*;
use crate::support::dns::ask;
use crate::support::wait_until;

const POOL: &str = "[pool.web]\nregister = true\nserver.written = { address = '192.0.2.1', tier = 2 }\n";
const REST: &str = "[pool.fixed]\nserver.a.address = '192.0.2.2'\n\
    [service.'www.example.test']\npools = ['web']\nanswers = 64\nserver.own = { address = '192.0.2.3', tier = 3 }\n";

fn world() -> World {
    World::with(&format!("[metrics]\nlisten = '127.0.0.1:0'\n{POOL}{REST}"))
}

fn register(api: &Api, server: &str, keys: Value) -> (u16, Value) {
    api.call(&format!("PUT /pools/web/servers/{server}"), keys)
}

fn answer(world: &World) -> String {
    ask(world.node.dns, WWW, None)
}

#[test]
fn a_server_is_answered_at_once_and_stays_through_a_crash_until_it_is_removed_or_expires() {
    let world = world();
    let keys = json!({ "address": "192.0.2.10", "site": "fra", "expires": "1h" });
    let effects = [0; 2].map(|_| register(&world.admin, "a", keys.clone()).1["effect"].take());
    assert_eq!(effects, ["added", "renewed"]);
    assert_eq!(answer(&world), "192.0.2.10");
    assert_eq!(register(&world.admin, "a", json!({ "address": ["192.0.2.11", "2001:db8::1"] })).1["effect"], "changed");
    let audit = world.admin.get("/audit")["items"].take();
    assert_eq!(audit.as_array().unwrap().iter().filter(|entry| entry["action"] == "register_server").count(), 2);

    let world = World::start(world.crash());
    assert_eq!(answer(&world), "192.0.2.11");
    let members = world.admin.get("/pools/web")["members"].take();
    assert_eq!([&members[0]["origin"], &members[1]["origin"]], ["written", "registered"]);
    assert_eq!(world.folder.json("status")["pools"].as_array().unwrap().len(), 2);
    assert!(world.folder.run("status").stdout.contains("registered"));
    assert!(world.node.metrics().contains("waypost_pool_members{pool=\"web\",origin=\"registered\"} 1"));

    assert_eq!([0; 2].map(|_| world.admin.call("DELETE /pools/web/servers/a", Value::Null).0), [200, 404]);
    assert_eq!(answer(&world), "192.0.2.1");
    assert!(register(&world.admin, "b", json!({ "address": "192.0.2.12", "expires": "1s" })).1["expires"].is_string());
    wait_until("it expires", || answer(&world) == "192.0.2.1");
}

#[test]
fn a_service_without_any_server_is_a_concern_and_raises_an_alert() {
    let mailbox = Mailbox::new(0);
    let alerts = "alerts = { mail = ['noc@example.test'], wait = '0s' }";
    let plan = format!("[pool.web]\nregister = true\n[service.'{WWW}']\npools = ['web']");
    let world = World::with(&format!("{}{alerts}\n{plan}", mailbox.table()));
    let concern = &world.admin.get("/overview")["concerns"][0];
    assert!(concern["subject"] == WWW && concern["state"] == "down", "{concern}");
    wait_until("the alert is sent", || mailbox.letters().iter().any(|letter| letter.contains("it has no server")));
    register(&world.admin, "a", json!({ "address": "192.0.2.10" }));
    assert_eq!(world.admin.get("/overview")["concerns_total"], 0);
}

#[test]
fn a_refusal_names_its_field_and_changes_nothing() {
    let world = world();
    let refusal = |route: &str, body: Value| {
        let (status, problem) = world.admin.call(route, body);
        format!("{status} {}", problem["field"].as_str().unwrap_or("-"))
    };
    let good = json!({ "address": "192.0.2.10" });
    assert_eq!(refusal("PUT /pools/absent/servers/a", good.clone()), "404 -");
    assert_eq!(refusal("PUT /pools/fixed/servers/b", good.clone()), "409 -");
    assert_eq!(refusal("PUT /pools/web/servers/written", good.clone()), "409 server");
    assert_eq!(refusal("PUT /pools/web/servers/own", good.clone()), "409 server");
    assert_eq!(refusal("DELETE /pools/web/servers/written", Value::Null), "409 server");
    assert_eq!(refusal("PUT /pools/web/servers/%0Aa", good.clone()), "422 server");
    assert_eq!(refusal("PUT /pools/web/servers/a", json!({})), "422 -");
    assert_eq!(refusal("PUT /pools/web/servers/a", json!({ "cname": "a.example.net" })), "422 cname");
    assert_eq!(refusal("PUT /pools/web/servers/a", json!({ "service": WWW })), "422 service");
    for (key, value, field) in [
        ("address", json!("192.0.2.1:80"), "address"),
        ("weight", json!(-1), "weight"),
        ("site", json!("mars"), "site"),
        ("expires", json!(60), "expires"),
        ("adress", json!("192.0.2.1"), "adress"),
        ("clients", json!({ "networks": ["everyone"] }), "clients.networks"),
        ("check", json!({ "kind": "https", "ca": "example.zone" }), "check.ca"),
    ] {
        let mut keys = good.clone();
        keys[key] = value;
        assert_eq!(refusal("PUT /pools/web/servers/a", keys), format!("422 {field}"));
    }
    assert_eq!(answer(&world), "192.0.2.1");
}

#[test]
fn many_registrations_at_once_all_succeed() {
    let world = world();
    std::thread::scope(|scope| {
        for number in 100..160 {
            let api = &world.admin;
            let keys = json!({ "address": format!("192.0.2.{number}") });
            scope.spawn(move || assert_eq!(register(api, &format!("s{number}"), keys).0, 200));
        }
    });
    assert_eq!(World::start(world.crash()).admin.get("/pools/web")["registered"], 60);
}

#[test]
fn registrations_outlast_other_changes_of_the_plan_but_not_the_end_of_registering() {
    let world = World::with("");
    let put_pool = |settings: Value| assert_eq!(world.admin.put("pool", "web", settings).0, 200);
    let written = json!({ "w": { "address": "192.0.2.1", "tier": 2 } });
    put_pool(json!({ "register": true }));
    assert_eq!(register(&world.admin, "a", json!({ "address": "192.0.2.10" })).0, 200);
    assert_eq!(world.admin.put("service", WWW, json!({ "pools": ["web"] })).0, 200);
    put_pool(json!({ "register": true, "server": written }));
    assert_eq!(answer(&world), "192.0.2.10");

    put_pool(json!({ "server": written }));
    assert_eq!(answer(&world), "192.0.2.1");
    put_pool(json!({ "register": true, "server": written }));
    wait_until("it is erased", || answer(&world) == "192.0.2.1");
}

#[test]
fn customers_and_deploy_tokens_register_only_in_their_own_pools_and_by_their_own_rules() {
    let world = world();
    let deploy = world.admin.token_for(json!({ "name": "ci", "role": "deploy", "pools": ["web"] }));
    let public = json!({ "address": "8.8.8.8" });
    assert_eq!(register(&deploy, "a", public.clone()).0, 200);
    assert_eq!(deploy.call("PUT /pools/fixed/servers/b", public.clone()).0, 403);

    let (_, customer) = world.customer("Acme", json!({ "domains": ["acme.test"] }));
    assert_eq!(register(&customer, "b", public.clone()).0, 403);
    assert_eq!(customer.put("pool", "web.acme.test", json!({ "register": true })).0, 200);
    let private = json!({ "address": "127.0.0.1", "check": { "kind": "tcp", "port": 1 } });
    let statuses = [public, private, json!({ "service": WWW })]
        .map(|keys| customer.call("PUT /pools/web.acme.test/servers/a", keys).0);
    assert_eq!(statuses, [200, 422, 422]);
    assert_eq!(customer.get("/pools")["total"], 1);
}

#[test]
fn an_operator_registers_and_removes_a_server_on_the_pools_page() {
    let world = world();
    let mut visitor = world.visitor();
    let form = [("_action", "register_server"), ("server", "<b>"), ("address", "192.0.2.10, 192.0.2.11")];
    let refused = visitor.post("/pools/web", &[&form[..], &[("site", "mars")]].concat());
    assert!(refused.word() == "422" && refused.text().contains("aria-invalid"), "{}", refused.text());
    assert_eq!(visitor.post("/pools/web", &[&form[..], &[("weight", "2")]].concat()).word(), "303");
    assert_eq!(answer(&world), "192.0.2.10 192.0.2.11");
    assert!(visitor.get("/pools/web").text().contains("<b>&lt;b&gt;</b>"));
    assert_eq!(visitor.post("/pools/web", &[("_action", "deregister_server"), ("server", "<b>")]).word(), "303");
    assert_eq!(answer(&world), "192.0.2.1");
}
