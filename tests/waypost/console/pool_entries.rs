//! Pools and nested services in revisions: pushed, edited, and kept apart between accounts.

use serde_json::{Value, json};

use super::deploy::deploy_token;
use super::filling::Form;
use super::world::*;
use crate::support::dns::ask;
use crate::support::node::ZONE;

fn pool(address: &str) -> Value {
    json!({ "server": { "p": { "address": address } } })
}

fn nesting(service: &str) -> Value {
    json!({ "server": { "inner": { "service": service } } })
}

fn remove(api: &Api, kind: &str, name: &str) -> (u16, Value) {
    api.call(
        "POST /revisions",
        json!({ "base": api.get("/plan")["revision"], "remove": [{ "kind": kind, "name": name }] }),
    )
}

/// An active account with a zone for each of its domains.
fn customer(world: &World, domains: &[&str]) -> (i64, Api) {
    let (account, api) = world.customer(domains[0], json!({ "domains": domains }));
    let zone = |name| json!({ "kind": "zone", "name": name, "settings": { "file": "z" }, "files": { "z": ZONE } });
    assert_eq!(api.put_all(domains.iter().map(zone).collect()).0, 200);
    (account, api)
}

#[track_caller]
fn accept(api: &Api, kind: &str, name: &str, settings: Value) {
    let (status, result) = api.put(kind, name, settings);
    assert_eq!(status, 200, "{result}");
}

#[test]
fn a_pool_is_pushed_reviewed_rolled_back_and_kept_across_a_restart() {
    let world = World::with("guard_removals = true");
    let push = |address: &str, flags: &str| {
        let pool = format!("[pool.web.server]\np = {{ address = '{address}' }}\n");
        world.folder.write("next.toml", format!("{pool}[service.'{WWW}']\npools = ['web']"));
        world.folder.json(format!("push next.toml {flags}").trim())
    };
    push("127.0.0.1", "");
    let review = push("127.0.0.2", "--dry-run");
    assert_eq!([&review["changes"][0]["kind"], &review["replay"]["moved_share"]], [&json!("pool"), &json!(1.0)]);
    assert!(review["changes"][0]["diff"].as_str().unwrap().contains("+server.p.address = \"127.0.0.2\""));
    push("127.0.0.2", "");
    assert_eq!(ask(world.node.dns, WWW, None), "127.0.0.2");
    world.admin.ok("POST /revisions/2/rollback", Value::Null);

    let removal = json!({ "base": 3, "remove": [{ "kind": "pool", "name": "web" }], "allow_removals": true });
    let detail = world.admin.call("POST /revisions", removal).1["detail"].take();
    assert!(
        detail.as_str().unwrap().contains("cannot be removed while service `www.example.test` uses it"),
        "{detail}"
    );
    world.folder.write("next.toml", format!("[service.'{WWW}'.server]\na = {{ address = '127.0.0.3' }}"));
    assert!(world.folder.run("push next.toml").stderr.contains("1 of 1 pool (web)"));

    let world = World::start(world.crash());
    assert_eq!(ask(world.node.dns, WWW, None), "127.0.0.1");
    let stored: Value = serde_json::from_str(&world.folder.read("data/plan.json")).unwrap();
    assert_eq!(stored["version"], 3, "a release without pools must refuse the file");
}

#[test]
fn a_customer_can_use_no_pool_or_service_but_their_own_and_learns_of_none() {
    let world = World::with("[class.office]\nnetworks = ['10.1.0.0/16']");
    let (_, victim) = customer(&world, &["victim.test"]);
    let (_, other) = customer(&world, &["victin.test"]);
    accept(&world.admin, "pool", "web", pool("127.0.0.9"));
    accept(&victim, "pool", "web.victim.test", pool("127.0.0.7"));
    accept(&victim, "service", "app.victim.test", json!({ "pools": ["web.victim.test"] }));
    assert_eq!(ask(world.node.dns, "app.victim.test", None), "127.0.0.7");
    assert_eq!(victim.get("/plan/pool/web.victim.test")["settings"]["public_only"], true);

    let own = "app.victin.test";
    for name in ["web", "web.victim.test"] {
        assert_eq!([other.put("pool", name, pool("127.0.0.1")).0, remove(&other, "pool", name).0], [403; 2]);
        assert_eq!(other.call(&format!("GET /plan/pool/{name}"), Value::Null).0, 404);
    }
    let refusal = |kind, settings| {
        let (status, problem) = other.put(kind, own, settings);
        assert_eq!(status, 422, "{problem}");
        problem.to_string()
    };
    let of_pool = |name: &str| refusal("service", json!({ "pools": [name] })).replace(name, "NAME");
    assert_eq!(of_pool("web.victim.test"), of_pool("none.victim.test"));
    assert!(refusal("service", json!({ "pools": "web" })).contains("such as `web.victin.test`"));
    for kind in ["service", "pool"] {
        assert!(refusal(kind, nesting(" App.Victim.test.")).contains("not within the account's domains"));
    }
    for slip in [json!({ "pools": ["web.victin.test"] }), nesting("www.app.victin.test")] {
        assert!(!refusal("service", slip).contains("victim"));
    }
    assert!(!(other.get("/plan").to_string() + &other.get("/revisions").to_string()).contains("victim"));

    let checked = |check| json!({ "server": { "a": { "address": "127.0.0.1", "check": check } } });
    for (settings, why) in [
        (checked(json!({ "kind": "tcp", "port": 1 })), "not public"),
        (
            json!({ "server": { "a": { "cname": "a.test", "check": { "kind": "tcp", "port": 1, "address": "::1" } } } }),
            "not public",
        ),
        (checked(json!({ "kind": "snmp" })), "kind must be one of"),
        (checked(json!({ "kind": "tcp", "port": 1, "every": "10ms" })), "1s or more"),
        (json!({ "server": { "a": { "address": "127.0.0.1", "clients": { "classes": "office" } } } }), "provider's"),
    ] {
        for kind in ["service", "pool"] {
            assert!(refusal(kind, settings.clone()).contains(why), "{kind} {settings}");
        }
    }
    for kind in ["file", " Kubernetes"] {
        assert!(refusal("pool", json!({ "discover": [{ "kind": kind }] })).contains("only by `dns` or `http`"));
    }

    // What the provider has put in a customer's service stays usable there, and is no way to look further.
    accept(&world.admin, "service", WWW, json!({ "server": { "providers-own": { "address": "127.0.0.8" } } }));
    accept(&world.admin, "service", own, nesting(WWW));
    accept(&other, "service", own, json!({ "ttl": 5, "server": nesting(WWW)["server"] }));
    for path in [format!("/services/{own}"), format!("/services/{own}/explain?client=10.0.0.1")] {
        assert!(!other.get(&path).to_string().contains("providers-own"), "{path}");
    }
    accept(&world.admin, "service", "hidden.example.test", json!({ "pools": ["web.victim.test"] }));
    assert_eq!(remove(&victim, "service", "app.victim.test").0, 200);
    let (status, problem) = remove(&victim, "pool", "web.victim.test");
    assert!(status == 422 && !problem.to_string().contains("hidden"), "{problem}");
}

#[test]
fn a_pool_goes_with_its_domain_and_the_services_that_used_it_go_on_without_it() {
    let world = World::with("");
    let (account, first) = customer(&world, &["a.test", "m.test"]);
    accept(&first, "pool", "web.m.test", pool("127.0.0.1"));
    accept(&first, "service", "only.a.test", json!({ "pools": "web.m.test" }));
    let spare = json!({ "address": "127.0.0.2", "tier": 2 });
    accept(
        &first,
        "service",
        "outer.a.test",
        json!({ "server": { "inner": { "service": "only.a.test" }, "spare": spare } }),
    );
    let set_domains = |domains: &[&str]| {
        let terms = json!({ "terms": { "state": "active", "domains": domains } });
        let saved = world.admin.ok(&format!("PUT /accounts/{account}/terms"), terms);
        assert!(saved["warnings"].is_null(), "{saved}");
    };
    let answers = || ["only.a.test", "outer.a.test"].map(|name| ask(world.node.dns, name, None));

    set_domains(&["a.test"]);
    assert_eq!(answers(), ["", "127.0.0.2"]);
    assert_eq!(world.admin.get("/plan?kind=pool")["total"], 0);
    set_domains(&["a.test", "m.test"]);
    assert_eq!(answers(), ["127.0.0.1"; 2]);
    assert!(world.admin.get(&format!("/accounts/{account}"))["withheld"].is_null());

    set_domains(&["a.test"]);
    let (_, second) = customer(&world, &["m.test"]);
    assert_eq!(second.get("/plan?kind=pool")["total"], 0);
    accept(&second, "pool", "web.m.test", pool("127.0.0.3"));
    set_domains(&["a.test"]);
    assert_eq!(answers(), ["", "127.0.0.2"]);
}

#[test]
fn a_deploy_token_uses_its_own_pools_and_keeps_those_that_it_was_given() {
    let world = World::with("");
    let deploy = deploy_token(&world, &format!("--domain {WWW} --pool web"));
    accept(&world.admin, "pool", "shared", json!({ "server": { "s": { "address": "127.0.0.9", "tier": 2 } } }));
    accept(&deploy, "pool", "web", pool("127.0.0.1"));
    accept(&world.admin, "service", WWW, json!({ "pools": ["shared"] }));
    accept(&deploy, "service", WWW, json!({ "pools": ["shared", "web"] }));
    assert_eq!(ask(world.node.dns, WWW, None), "127.0.0.1");
    assert_eq!(deploy.put("pool", "shared", pool("127.0.0.2")).0, 403);
    assert_eq!(deploy.put("service", &format!("new.{WWW}"), json!({ "pools": ["shared"] })).0, 403);
    assert_eq!(deploy.put("pool", "web", json!({ "discover": { "kind": "file", "path": "/etc/hosts" } })).0, 403);

    accept(&world.admin, "service", WWW, json!({ "pools": ["web"] }));
    assert_eq!(deploy.call("POST /revisions/5/rollback", Value::Null).0, 403);
    assert_eq!(deploy.get("/plan?kind=pool")["total"], 1);
}

#[test]
fn the_forms_write_each_part_of_the_model_and_keep_what_they_do_not_show() {
    let world = World::with("");
    let mut admin = world.visitor();
    let mut make_live = |path: &str, fields: &[(&str, &str)]| {
        let form = Form::open(&mut admin, path, "Review");
        let form = fields.iter().fold(form, |form, (name, text)| form.with(name, text));
        let apply = form.with("step", "review").then(&mut admin, "Make it live").with("step", "apply");
        assert_eq!(apply.send(&mut admin).word(), "303");
    };
    make_live(
        "/plan/pool",
        &[
            ("name", "web"),
            ("f.slow_start", "2m"),
            ("r.server.0.name", "both"),
            ("r.server.0.address", "127.0.0.1, ::1"),
            ("r.server.1.name", "office"),
            ("r.server.1.address", "127.0.0.2"),
            ("r.server.1.weight", "0"),
            ("r.server.1.clients.networks", "10.1.0.0/16"),
            ("file.0.name", "note"),
            ("file.0.text", "kept\n"),
        ],
    );
    let office = json!({ "address": "127.0.0.2", "weight": 0, "clients": { "networks": ["10.1.0.0/16"] } });
    let servers = json!({ "both": { "address": ["127.0.0.1", "::1"] }, "office": office });
    assert_eq!(world.admin.get("/plan/pool/web")["settings"], json!({ "slow_start": "2m", "server": servers }));
    make_live("/plan/pool/web", &[("f.slow_start", "")]);
    let stored = world.admin.get("/plan/pool/web");
    assert_eq!([&stored["settings"], &stored["files"]], [&json!({ "server": servers }), &json!({ "note": "kept\n" })]);

    make_live("/plan/service", &[("name", "eu.example.test"), ("f.pools", "web"), ("f.prefer", "true")]);
    assert_eq!(
        world.admin.get("/plan/service/eu.example.test")["settings"],
        json!({ "pools": ["web"], "prefer": false })
    );
    make_live("/plan/service", &[("name", WWW), ("r.server.0.name", "eu"), ("r.server.0.service", "eu.example.test")]);
    assert_eq!(ask(world.node.dns, WWW, Some("11.1.0.0/24")), "127.0.0.1");

    let page = admin.get(&format!("/services/{WWW}?client=10.1.2.3"));
    for text in ["href=\"/services/eu.example.test\"", "<h3>Match</h3>", "127.0.0.2"] {
        assert!(page.text().contains(text), "{text}");
    }
    let page = admin.get("/services/eu.example.test");
    assert!(["10.1.0.0/16", "::1"].iter().all(|text| page.text().contains(text)), "{}", page.text());

    let wrong = Form::open(&mut admin, "/plan/pool/web", "Review").with("r.server.1.clients.networks", "nowhere");
    let page = wrong.with("step", "review").send(&mut admin);
    let (_, field) = page.text().split_once("name=\"r.server.1.clients.networks\"").unwrap();
    assert!(field.split('>').next().unwrap().contains("aria-invalid"), "{}", page.text());
}

#[test]
fn a_service_whose_pool_is_empty_is_listed_as_down() {
    let world = World::with(&format!("[pool.web]\nregister = true\n[service.'{WWW}']\npools = ['web']"));
    assert_eq!(world.admin.get("/services")["items"][0]["state"], "down");
    assert!(world.visitor().get(&format!("/services/{WWW}?client=10.0.0.1")).text().contains("no member yet"));
}

#[test]
fn a_pushed_source_brings_its_files_and_outlasts_a_deploy_tokens_edit_unseen() {
    let world = World::with("");
    world.folder.write("targets.json", r#"[{ "targets": ["127.0.0.5:80"] }]"#);
    let pool = "[pool.web]\ndiscover = { kind = 'file', path = 'targets.json' }\n";
    world.folder.write("next.toml", format!("{pool}[service.'{WWW}']\npools = ['web']"));
    world.folder.json("push next.toml");
    crate::support::wait_until("it is discovered", || ask(world.node.dns, WWW, None) == "127.0.0.5");

    let deploy = deploy_token(&world, "--pool web");
    assert_eq!(deploy.get("/plan/pool/web")["files"], json!({}));
    assert_eq!(deploy.put("pool", "web", json!({ "discover": { "kind": "dns", "name": WWW } })).0, 403);
    let edit =
        json!({ "kind": "pool", "name": "web", "settings": { "register": true }, "files": { "targets.json": "[]" } });
    assert_eq!(deploy.put_all(json!([edit])).0, 200);
    let stored = world.admin.get("/plan/pool/web");
    assert_eq!(stored["settings"]["discover"]["kind"], "file");
    assert_eq!(stored["files"]["targets.json"], world.folder.read("targets.json"));
}
