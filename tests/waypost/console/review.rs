//! What a review and `replay` say of where queries would go.

use serde_json::{Value, json};

use super::world::*;
use crate::support::node::Folder;

fn review(api: &Api, name: &str, settings: Value) -> Value {
    let put = json!([{ "kind": "service", "name": name, "settings": settings }]);
    api.ok("POST /plan/review", json!({ "base": api.get("/plan")["revision"], "put": put }))["replay"].take()
}

/// A line for each server: its name, its target, and its percentage now and after.
fn shares(replay: &Value) -> Vec<String> {
    let line = |server: &Value| {
        let [name, target] = ["server", "target"].map(|key| server[key].as_str().unwrap());
        format!("{name} {target} {} {}", percent(&server["live_share"]), percent(&server["candidate_share"]))
    };
    replay["servers"].as_array().unwrap().iter().map(line).collect()
}

fn percent(share: &Value) -> u32 {
    (100.0 * share.as_f64().unwrap()).round() as u32
}

fn at_fra(address: &str, weight: u32) -> Value {
    json!({ "address": address, "site": "fra", "weight": weight })
}

#[test]
fn a_change_of_weight_address_or_membership_within_one_site_shows_each_servers_share() {
    let world = World::with("");
    let even = json!({ "server": { "a": at_fra("127.0.0.1", 1), "b": at_fra("127.0.0.2", 1) } });
    assert_eq!(world.admin.put("service", WWW, even).0, 200);
    let with = |servers: Value| review(&world.admin, WWW, json!({ "server": servers }));

    let reweighted = with(json!({ "a": at_fra("127.0.0.1", 1), "b": at_fra("127.0.0.2", 9) }));
    assert_eq!(percent(&reweighted["moved_share"]), 40);
    assert_eq!(shares(&reweighted), ["a 127.0.0.1 50 10", "b 127.0.0.2 50 90"]);
    assert_eq!(reweighted["moves"][0]["to"], "a (127.0.0.1) 10%, b (127.0.0.2) 90%");

    let readdressed = with(json!({ "a": at_fra("127.0.0.1", 1), "b": at_fra("127.0.0.3", 1) }));
    assert_eq!(percent(&readdressed["moved_share"]), 50);
    assert_eq!(shares(&readdressed), ["a 127.0.0.1 50 50", "b 127.0.0.2 50 0", "b 127.0.0.3 0 50"]);

    let reduced = with(json!({ "a": at_fra("127.0.0.1", 1) }));
    assert_eq!(shares(&reduced), ["a 127.0.0.1 50 100", "b 127.0.0.2 50 0"]);

    let renamed = with(json!({ "a": at_fra("127.0.0.1", 1), "c": at_fra("127.0.0.2", 1) }));
    assert_eq!(renamed["moved_share"], 0.0);
}

#[test]
fn made_up_queries_cover_ipv6_name_servers_and_sticky_services() {
    let world = World::with("");
    let moved = |name: &str, before: Value, after: Value| {
        let (status, reply) = world.admin.put("service", name, before);
        assert_eq!(status, 200, "{reply}");
        percent(&review(&world.admin, name, after)["moved_share"])
    };
    let both_families = |v6: &str| json!({ "server": { "a": at_fra("127.0.0.1", 1), "b": at_fra(v6, 1) } });
    assert_eq!(moved(WWW, both_families("2001:db8::1"), both_families("2001:db8::2")), 50);

    let delegation = |host: &str| json!({ "server": { "a": { "ns": host } } });
    assert_eq!(moved("sub.example.test", delegation("one.example.net"), delegation("two.example.net")), 100);

    let sticky =
        |weight| json!({ "sticky": true, "server": { "a": at_fra("127.0.0.1", 1), "b": at_fra("127.0.0.2", weight) } });
    let percent_moved = moved("app.example.test", sticky(1), sticky(9));
    assert!((30..50).contains(&percent_moved), "{percent_moved}");
}

#[test]
fn every_branch_of_an_alias_is_followed_and_another_accounts_servers_stay_unnamed() {
    let world = World::with("");
    let (_, customer) = world.customer("Shop", json!({ "domains": ["shop.example.test"] }));
    assert_eq!(world.admin.put("service", WWW, service("127.0.0.7")).0, 200);
    let split = |weight: u32| json!({ "server": { "inside": { "cname": WWW }, "rented": { "cname": "cdn.example.net", "weight": weight } } });
    let (status, reply) = customer.put("service", "shop.example.test", split(1));
    assert_eq!(status, 200, "{reply}");

    let seen_by_provider = review(&world.admin, "shop.example.test", split(3));
    assert_eq!(percent(&seen_by_provider["moved_share"]), 25);
    assert_eq!(shares(&seen_by_provider), ["rented cdn.example.net 50 75", "a of www.example.test 127.0.0.7 50 25"]);

    let seen_by_customer = review(&customer, "shop.example.test", split(3));
    assert_eq!(percent(&seen_by_customer["moved_share"]), 25);
    assert!(!seen_by_customer.to_string().contains("127.0.0.7"), "{seen_by_customer}");
}

#[test]
fn push_lists_each_servers_share() {
    let world = World::with("");
    let push = |weight: u32| {
        let servers = format!("a.address = '127.0.0.1'\nb = {{ address = '127.0.0.2', weight = {weight} }}");
        world.folder.write("plan.toml", format!("[service.'{WWW}'.server]\n{servers}"));
        world.folder.run("push plan.toml").stdout.split_whitespace().collect::<Vec<_>>().join(" ")
    };
    push(1);
    let text = push(9);
    assert!(text.contains("replay: 40.0% of 1 simulated query would go elsewhere"), "{text}");
    assert!(text.contains(&format!("{WWW} b 127.0.0.2 50.0% 90.0%")), "{text}");
}

#[test]
fn replay_lists_each_servers_share() {
    let plan = |weight: u32| {
        format!(
            "[site.fra]\n[service.'{WWW}'.server]\na = {{ address = '127.0.0.1', site = 'fra' }}\n\
             b = {{ address = '127.0.0.2', site = 'fra', weight = {weight} }}\n"
        )
    };
    let folder = Folder::with_plan(&plan(1));
    folder.write("log", format!("client,name,count\n20.1.0.1,{WWW},10\n"));
    let _node = folder.serve();
    folder.write("waypost.toml", folder.read("waypost.toml").replace(&plan(1), &plan(9)));

    assert_eq!(shares(&folder.json("replay log")), ["a 127.0.0.1 50 10", "b 127.0.0.2 50 90"]);
    let text = folder.run("replay log").stdout.split_whitespace().collect::<Vec<_>>().join(" ");
    assert!(text.contains("40.0% of those would go elsewhere"), "{text}");
    assert!(text.contains("b 127.0.0.2 fra 50.0% 90.0%"), "{text}");
}

#[test]
fn a_new_alias_that_has_published_files_is_warned_of() {
    let world = World::with(EDGE);
    super::handover::publish(&world.admin, "old.example.test", "old");
    let put = json!([{ "kind": "origin", "name": WWW, "settings": { "aliases": ["old.example.test"] } }]);
    let review = world.admin.ok("POST /plan/review", json!({ "base": 0, "put": put }));
    assert!(review["warnings"].to_string().contains("old.example.test/files/"), "{review}");
}

#[test]
fn a_review_and_a_replay_have_the_nodes_registered_servers() {
    let world = World::with("[pool.web]\nregister = true\n");
    assert_eq!(world.admin.put("service", WWW, json!({ "pools": ["web"] })).0, 200);
    world.admin.ok("PUT /pools/web/servers/a", at_fra("127.0.0.1", 3));

    let with_own = review(&world.admin, WWW, json!({ "pools": ["web"], "server": { "b": at_fra("127.0.0.2", 1) } }));
    assert_eq!(shares(&with_own), ["a 127.0.0.1 100 75", "b 127.0.0.2 0 25"]);
    world.folder.write("log.csv", format!("time,client,name,type\n2027-01-01T00:00:00Z,198.51.100.7,{WWW},A\n"));
    assert_eq!(shares(&world.folder.json("replay log.csv")), ["a 127.0.0.1 100 100"]);
}
