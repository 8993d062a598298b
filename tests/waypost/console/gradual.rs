//! Timed drains, shifts and `rollback`, with a console.

use serde_json::{Value, json};

use super::audit::deeds;
use super::deploy::deploy_token;
use super::filling::{Form, follow};
use super::world::*;
use crate::gradual::with_canary;
use crate::support::dns::ask;
use crate::support::{ports, wait_until};

const ACME: &str = "www.acme.example.test";

fn with_idle_server() -> Value {
    json!({ "server": { "a": { "address": "127.0.0.1", "site": "fra" }, "new": { "address": "127.0.0.2", "weight": 0 } } })
}

#[test]
fn a_shift_is_made_by_a_form_is_replayed_and_raises_an_alert_when_it_goes_back() {
    let listener = ports::listener();
    let mailbox = Mailbox::new(0);
    let alerts = "alerts = { mail = ['noc@example.test'], wait = '0s' }";
    let world = World::with(&format!("{}{alerts}\n{}", mailbox.table(), with_canary(WWW, &listener)));
    let mut visitor = world.visitor();
    let form = Form::open(&mut visitor, &format!("/services/{WWW}"), "Start the shift");
    assert_eq!(form.get("server"), "canary");
    assert!(form.with("to", "lots").send(&mut visitor).text().contains("from 0% to 100%"));
    let reply = form.with("to", "100%").send(&mut visitor);
    assert!(follow(&mut visitor, &reply).contains("shifted to 100% of the answers"));
    assert_eq!(deeds(&world.admin)[0], format!("shift: Shifted 100% of {WWW} to server canary, at once"));

    let site = json!({ "kind": "site", "name": "nyc", "settings": {} });
    let replay = &world.admin.ok("POST /plan/review", json!({ "base": 0, "put": [site] }))["replay"];
    assert!(replay["queries"] != 0 && replay["moved_share"] == 0.0, "{replay}");

    drop(listener);
    let subject = format!("shift {WWW} (canary): reverted");
    wait_until("the alert is sent", || mailbox.letters().iter().any(|letter| letter.contains(&subject)));
    Form::open(&mut visitor, "/services", "Dismiss").send(&mut visitor);
    assert_eq!(world.admin.get("/shifts")["total"], 0);
}

#[test]
fn customers_and_deploy_tokens_shift_and_schedule_only_within_their_domains() {
    let world = World::with("");
    let (_, acme) = world.customer("acme", json!({ "domains": ["acme.example.test"], "private_networks": true }));
    assert_eq!(acme.put("service", ACME, with_idle_server()).0, 200);
    assert_eq!(world.admin.put("service", WWW, with_idle_server()).0, 200);
    let shift = |service| json!({ "service": service, "server": "new", "to": "100%" });
    world.admin.ok("POST /shift", shift(WWW));
    for api in [&acme, &deploy_token(&world, "--domain acme.example.test")] {
        assert_eq!(api.call("POST /shift", shift(WWW)).0, 404);
        assert_eq!(api.call("POST /shift/cancel", json!({ "service": WWW })).0, 404);
        api.ok("POST /shift", shift(ACME));
        assert_eq!(ask(world.node.dns, ACME, None), "127.0.0.2");
        assert_eq!(api.get("/shifts")["total"], 1);
        api.ok("POST /shift/cancel", json!({ "service": ACME }));
        assert_eq!([ACME, WWW].map(|name| ask(world.node.dns, name, None)), ["127.0.0.1", "127.0.0.2"]);
    }

    let own = json!({ "service": ACME, "server": "a" });
    acme.ok("POST /drain", json!({ "service": ACME, "server": "a", "at": "22:00", "for": "1h", "reason": "ours" }));
    assert_eq!(acme.get("/drains")["items"][0]["reason"], "ours");
    world.admin.ok("POST /drain", json!({ "server": "a", "for": "1h", "reason": "for-globex" }));
    assert_eq!(acme.call("POST /undrain", own).0, 403);
    assert!(world.admin.get(&format!("/services/{WWW}")).to_string().contains("for-globex"));
    for path in [
        "/drains",
        "/audit",
        "/overview",
        &format!("/services/{ACME}"),
        &format!("/services/{ACME}/explain?client=10.0.0.1"),
    ] {
        assert!(!acme.get(path).to_string().contains("for-globex"), "{path}");
    }
}

#[test]
fn a_token_for_a_pool_drains_its_server_in_the_pools_services_and_no_namesake() {
    let world = World::with(
        "[pool.web.server]\na.address = '127.0.0.1'\nb = { address = '127.0.0.2', tier = 2 }
        [service]\n'www.example.test'.pools = ['web']\n'shop.example.test'.pools = ['web']
        'own.example.test'.server.a.address = '127.0.0.3'",
    );
    let deploy = deploy_token(&world, "--pool web");
    let answers = || ["www", "shop", "own"].map(|label| ask(world.node.dns, &format!("{label}.example.test"), None));
    let drained = deploy.ok("POST /pools/web/servers/a/drain", json!({ "for": "1h", "reason": "deploy" }));
    assert!(!drained.to_string().contains("example.test") && drained["unlisted_services"] == 2, "{drained}");
    assert_eq!(answers(), ["127.0.0.2", "127.0.0.2", "127.0.0.3"]);
    assert_eq!(deeds(&world.admin)[0], "drain_member: Drained server a of pool web for 1h; reason: deploy");
    assert_eq!(deploy.call("POST /pools/web/servers/c/drain", Value::Null).0, 404);
    deploy.ok("POST /pools/web/servers/a/undrain", Value::Null);
    assert_eq!(answers(), ["127.0.0.1", "127.0.0.1", "127.0.0.3"]);
}

#[test]
fn a_registered_server_starts_slowly_and_its_shift_ends_when_it_leaves() {
    let world = World::with(&format!(
        "[pool.web]\nregister = true\nslow_start = '1h'\nserver.a.address = '127.0.0.1'\n[service.'{WWW}']\npools = ['web']"
    ));
    world.admin.ok("PUT /pools/web/servers/new", json!({ "address": "127.0.0.2" }));
    assert!(world.folder.run("status").stdout.contains("`new` in service `www.example.test` has 2% of its weight"));
    world.admin.ok("POST /shift", json!({ "service": WWW, "server": "new", "to": "100%" }));
    let world = World::start(world.crash());
    assert_eq!(ask(world.node.dns, WWW, None), "127.0.0.2");
    assert_eq!(world.admin.get("/status")["slow_starts"], json!([]));
    world.admin.ok("DELETE /pools/web/servers/new", Value::Null);
    wait_until("the shift has ended", || world.folder.json("status")["shifts"] == json!([]));
}

#[test]
fn a_shift_ends_if_its_server_has_left_while_the_node_was_stopped() {
    let world = World::with(&format!("[pool.web]\nregister = true\n[service.'{WWW}']\npools = ['web']"));
    world.admin.ok("PUT /pools/web/servers/new", json!({ "address": "127.0.0.2" }));
    world.admin.ok("POST /shift", json!({ "service": WWW, "server": "new", "to": "100%" }));
    let folder = world.crash();
    folder.write(
        "waypost.toml",
        folder.read("waypost.toml").replace("register = true", "server.a.address = '127.0.0.1'"),
    );
    let world = World::start(folder);
    wait_until("the shift has ended", || world.folder.json("status")["shifts"] == json!([]));
}

#[test]
fn a_drain_of_their_own_lets_nobody_lift_the_providers() {
    let world = World::with("");
    let (_, acme) = world.customer("acme", json!({ "domains": ["acme.example.test"], "private_networks": true }));
    assert_eq!(acme.put("pool", "web.acme.example.test", with_idle_server()).0, 200);
    assert_eq!(acme.put("service", ACME, json!({ "pools": ["web.acme.example.test"] })).0, 200);
    let own = json!({ "service": ACME, "server": "a" });
    let pool_undrain = "POST /pools/web.acme.example.test/servers/a/undrain";
    world.admin.ok("POST /drain", json!({ "server": "a" }));
    acme.ok("POST /drain", own.clone());
    assert_eq!(acme.call("POST /undrain", own.clone()).0, 403);
    assert_eq!(deploy_token(&world, "--pool web.acme.example.test").call(pool_undrain, Value::Null).0, 403);

    world.admin.ok("POST /undrain", json!({ "server": "a" }));
    acme.ok("POST /drain", own.clone());
    assert_eq!(acme.ok("POST /undrain", own)["servers"][0]["drained"], false);
}

#[test]
fn a_pools_drain_counts_each_service_against_the_allowance_and_says_how_far_it_got() {
    let world = World::with("");
    let (_, acme) = world.customer("acme", json!({ "domains": ["acme.example.test"], "private_networks": true }));
    let pool = "web.acme.example.test";
    assert_eq!(acme.put("pool", pool, with_idle_server()).0, 200);
    let name = |number: u32| format!("s{number:03}.acme.example.test");
    let entry = |number| json!({ "kind": "service", "name": name(number), "settings": { "pools": [pool] } });
    assert_eq!(acme.put_all((0..100).map(entry).collect()).0, 200);
    let in_hours = |hours: u64| input::time_text(net::Clock::SYSTEM.unix_seconds() + hours * 3600);
    for hours in 1..=100 {
        acme.ok("POST /drain", json!({ "service": name(1), "server": "a", "at": in_hours(hours) }));
    }
    let drain_pool = || acme.call(&format!("POST /pools/{pool}/servers/a/drain"), json!({ "at": in_hours(200) })).1;

    let partly = drain_pool().to_string();
    assert!(
        partly.contains("drained in 1 of the pool's 100 services (s000.acme.example.test), but 100 drains"),
        "{partly}"
    );
    acme.ok("POST /drain", json!({ "service": name(2), "server": "a", "for": "1h" }));
    let refused = drain_pool().to_string();
    assert!(refused.contains("an account may have 200 drains"), "{refused}");
}

#[test]
fn a_site_is_drained_for_later_by_a_form_and_that_is_cancelled_by_a_button() {
    let world = World::with("");
    assert_eq!(world.admin.put("service", WWW, service("127.0.0.1")).0, 200);
    let mut visitor = world.visitor();
    let at = input::time_text(net::Clock::SYSTEM.unix_seconds() + 3600);
    let form = Form::open(&mut visitor, "/map", "Set the drain").with("at", &at).with("for", "2h");
    let reply = form.with("reason", "<b>switches").send(&mut visitor);
    assert!(follow(&mut visitor, &reply).contains("The drain is scheduled."));
    assert!(visitor.get(&format!("/services/{WWW}")).text().contains("&lt;b&gt;switches"));
    assert_eq!(
        deeds(&world.admin)[0],
        format!("drain: Drained site fra in {WWW} from {at} for 2h; reason: <b>switches")
    );
    Form::open(&mut visitor, "/services", "Cancel drain").send(&mut visitor);
    assert_eq!(world.admin.get("/drains")["total"], 0);
}

#[test]
fn rollback_undoes_one_revision_keeps_the_others_and_says_when_it_cannot() {
    const SHOP: &str = "shop.example.test";
    let world = World::with("guard_removals = true");
    let answers = || [WWW, SHOP].map(|name| ask(world.node.dns, name, None));
    let assert_ran = |arguments: &str, code, expected: &str| {
        let ran = world.folder.run(arguments);
        let printed = ran.stdout + &ran.stderr;
        assert!(ran.code == code && printed.contains(expected), "{arguments}: {} {printed}", ran.code);
    };
    assert_ran("rollback", 1, "there is no revision to undo");
    assert_eq!(world.admin.put("service", WWW, service("127.0.0.1")).0, 200);
    assert_ran("rollback", 1, "--allow-removals");
    for (name, address) in [(WWW, "127.0.0.2"), (SHOP, "127.0.0.9"), (WWW, "127.0.0.3")] {
        assert_eq!(world.admin.put("service", name, service(address)).0, 200);
    }
    assert_ran("rollback 9", 1, "there is no revision 9; the last is 4");
    assert_ran("rollback 2", 1, "service www.example.test changed again in revision 4");
    assert_ran("rollback --dry-run", 0, "+server.a.address = \"127.0.0.2\"");
    assert_eq!(answers(), ["127.0.0.3", "127.0.0.9"]);

    assert_ran("rollback", 0, "revision 5 is live, with 1 change; it undoes revision 4");
    assert_ran("rollback 2", 0, "revision 6 is live");
    assert_eq!(answers(), ["127.0.0.1", "127.0.0.9"]);
    assert!(deeds(&world.admin)[0].starts_with("roll_back: Made revision 6"));
    assert_ran("rollback 2", 0, "nothing differs from revision 6");
    assert_ran("rollback 4 --force", 0, "which is undone too");
    assert_eq!(answers(), ["127.0.0.2", "127.0.0.9"]);

    assert_eq!(world.admin.put("site", "nyc", json!({})).0, 200);
    assert_eq!(
        world.admin.put("service", SHOP, json!({ "server": { "a": { "address": "127.0.0.9", "site": "nyc" } } })).0,
        200
    );
    assert_ran("rollback 8", 2, "the plan would be invalid without revision 8");
}

#[test]
fn a_review_takes_a_slow_start_as_it_stands_and_a_place_that_is_shifted_away_falls_back() {
    let world = World::with(
        "[service.'app.example.test']\nslow_start = '1h'\nserver.a.address = '192.0.2.1'\nserver.b.address = '192.0.2.2'
        server.lab = { address = '192.0.2.3', clients.networks = '30.0.0.0/8' }",
    );
    for command in ["drain b", "undrain b", "shift app.example.test lab --to 0%"] {
        assert_eq!(world.folder.run(command).code, 0, "{command}");
    }
    let site = json!({ "kind": "site", "name": "nyc", "settings": {} });
    let replay = &world.admin.ok("POST /plan/review", json!({ "base": 0, "put": [site] }))["replay"];
    // The ramp may take one step between the two sides.
    assert!(replay["queries"] != 0 && replay["moved_share"].as_f64() < Some(0.03), "{replay}");
    assert_ne!(world.folder.json("explain app.example.test --client 30.0.0.1")["answer"][0], "192.0.2.3");
}
