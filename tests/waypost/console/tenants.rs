//! One customer cannot see or change what is another's, or reach the node's networks.

use serde_json::{Value, json};

use super::access::{PAGES, routes};
use super::world::*;
use crate::edge::world::{FRESH, Origin, response};
use crate::support::dns::ask;
use crate::support::node::ZONE;
use crate::support::wait_until;

const THEIRS: &str = "www.victim.test";

/// For each operation, a request that aims at the victim's account 1, and what it must get. A 200 is of a list, or of the
/// caller's own.
fn attempts() -> Value {
    let url = format!("http://{THEIRS}/pub/");
    let details = json!({ "name": "x", "steering": true, "invoice_email": "a@b.test" });
    let drain = json!({ "service": THEIRS, "server": "a" });
    let entry = json!({ "kind": "service", "name": THEIRS, "settings": service("127.0.0.9") });
    let reads = json!({
        "overview": [200], "status": [403], "list_sites": [404, format!("?subject={THEIRS}")], "list_services": [200],
        "history": [404, format!("?metric=answers&subject={THEIRS}")], "list_events": [200, format!("?subject={THEIRS}")],
        "get_service": [404], "explain": [404, "?client=10.0.0.1"], "list_hosts": [200], "get_host": [404],
        "access_log": [404, format!("?host={THEIRS}")], "list_live_events": [200], "list_prefills": [200], "list_versions": [200],
        "list_files": [403, format!("?url={url}")], "traffic": [403], "traffic_tree": [403, "?tree=domains"], "list_queries": [403],
        "resolver": [403], "ranking": [403], "domain_ranking": [403], "census": [403], "list_entries": [200], "get_entry": [404],
        "list_drains": [200], "list_shifts": [200],
        "list_revisions": [200], "get_revision": [404], "review_rollback": [404], "list_accounts": [200], "get_account": [404],
        "list_users": [404, "?account=1"], "list_tokens": [404, "?account=1"], "list_audit": [404, "?account=1"],
        "list_links": [404, "?account=1"], "list_price_lists": [200], "get_draft": [404], "list_invoices": [404, "?account=1"], "get_invoice": [404],
    });
    let mut writes = json!({
        "shift": [404, { "service": THEIRS, "server": "a", "to": "5%" }], "cancel_shift": [404, drain],
        "drain": [404, drain], "undrain": [404, drain], "purge": [403, { "url": url }], "prefill": [403, { "url": url }],
        "publish": [403, { "url": url, "files": [{ "path": "a", "base64": "" }] }], "unpublish": [403, { "url": url }],
        "serve_version": [403, { "url": url }], "check_page": [403, { "url": url }], "roll_back": [404],
        "review_change": [403, { "base": 1, "put": [entry] }], "apply_change": [403, { "base": 1, "remove": [{ "kind": "zone", "name": "victim.test" }] }],
        "create_account": [403, { "details": details, "terms": {} }], "set_details": [404, { "details": details }],
        "set_terms": [403, { "terms": {} }], "reject_account": [403], "invite": [422, { "email": "user@victim.test", "role": "customer" }],
        "set_role": [404, { "role": "viewer" }], "cancel_link": [404],
        "remove_user": [404], "set_password": [403, { "old_password": "", "password": PASSWORD }], "revoke_token": [404],
        "create_token": [404, { "name": "a", "role": "customer", "account": 1 }], "set_price_list": [403, { "prices": { "currency": "EUR" } }],
        "remove_price_list": [403], "list_nodes": [403], "forget_node": [403], "invoice_now": [403], "mark_paid": [403], "send_invoice": [403],
    });
    let pools = json!({
        "list_pools": [200], "get_pool": [404], "register_server": [403, { "address": "8.8.8.8" }], "deregister_server": [403],
        "drain_member": [403], "undrain_member": [403],
    });
    writes.as_object_mut().unwrap().extend(pools.as_object().unwrap().clone());
    writes.as_object_mut().unwrap().extend(reads.as_object().unwrap().clone());
    writes
}

#[test]
fn every_route_keeps_a_customer_from_anothers_objects() {
    let world = World::with(&format!("[traffic]\n{EDGE}"));
    let origin = Origin::new(|_, _| response(200, FRESH, "a"));
    world.admin.ok("PUT /price-lists/victims", json!({ "prices": { "currency": "EUR", "fee": "1" } }));
    let (_, victim) = world
        .customer("victim", json!({ "domains": ["victim.test"], "price_list": "victims", "private_networks": true }));
    let (_, other) = world.customer("other", json!({ "domains": ["tim.test"] }));
    let live =
        json!({ "url": format!("http://{}", origin.address), "live": { "victims": { "token": "a-victims-secret" } } });
    let entries = json!([
        { "kind": "zone", "name": "victim.test", "settings": { "file": "z" }, "files": { "z": ZONE } },
        { "kind": "service", "name": THEIRS, "settings": service("127.0.0.7") },
        { "kind": "pool", "name": THEIRS, "settings": { "register": true } },
        { "kind": "origin", "name": THEIRS, "settings": live },
    ]);
    assert_eq!(victim.put_all(entries), (200, json!({ "revision": 1 })));
    victim
        .ok("POST /published", json!({ "url": format!("{THEIRS}/pub"), "files": [{ "path": "a", "base64": "YQ==" }] }));
    victim.ok("POST /prefills", json!({ "url": format!("http://{THEIRS}/a") }));
    victim.ok("POST /drain", json!({ "service": THEIRS, "server": "a", "for": "1h" }));
    victim.ok("POST /shift", json!({ "service": THEIRS, "server": "a", "to": "5%" }));
    victim.ok("POST /users", json!({ "email": "user@victim.test", "role": "customer" }));
    assert_eq!([world.fetch(THEIRS, "/pub/a").text(), &ask(world.node.dns, THEIRS, None)], ["a", ""]);
    wait_until("there is an invoice", || world.admin.call("POST /accounts/1/invoices", Value::Null).0 == 200);
    wait_until("there is an event", || victim.get("/events")["total"] != 0);
    let link = victim.get("/links")["items"][0]["id"].take();
    let deeds = world.admin.get("/audit")["total"].clone();

    let attempts = attempts();
    let routes = routes(&other);
    assert_eq!(attempts.as_object().unwrap().len(), routes.len());
    for (id, mut route) in routes {
        let name = if id == "get_entry" { THEIRS } else { "victims" };
        for (part, value) in [
            ("service", THEIRS),
            ("host", THEIRS),
            ("pool", THEIRS),
            ("server", "a"),
            ("node", "victims"),
            ("domain", THEIRS),
            ("kind", "origin"),
            ("name", name),
            ("token", "2"),
            ("link", link.as_str().unwrap()),
        ] {
            route = route.replace(&format!("{{{part}}}"), value);
        }
        let route = route.replace("{account}", "1").replace("{number}", "1").replace("{user}", "1");
        let input = &attempts[&id][1];
        let (route, body) = input.as_str().map_or((route.clone(), input.clone()), |query| (route + query, Value::Null));
        let (status, result) = other.call(&route, body);
        assert_eq!(status, attempts[&id][0], "{route}: {result}");
        assert!(!result.to_string().contains("victim"), "{route}: {result}");
        // The control: its owner does get there.
        if route.starts_with("GET") && [200, 404].contains(&status) && id != "list_sites" && id != "history" {
            assert!(victim.ok(&route, Value::Null).to_string().contains("victim"), "{route}");
        }
    }
    assert_eq!(world.admin.get("/audit")["total"], deeds);
    assert_eq!(other.total("edge_bytes") + other.total("queries"), 0.0);
    assert_eq!(other.call("GET /history?metric=edge_bytes&subject=@1", Value::Null).0, 404);
    assert_eq!(other.call("POST /tokens", json!({ "name": "a", "role": "admin" })).0, 403);
    assert_eq!(
        world
            .admin
            .call("PUT /accounts/2/terms", json!({ "terms": { "state": "active", "domains": ["a.victim.test"] } }))
            .0,
        422
    );

    let link = other.ok("POST /users", json!({ "email": "user@tim.test", "role": "customer" }))["link"].take();
    let mut visitor = Visitor::new(other.address);
    let link = link.as_str().unwrap();
    visitor.post(&link[link.find("/join").unwrap()..], &[("password", PASSWORD)]);
    let more = format!(
        "/services/{THEIRS} /pools/{THEIRS} /delivery/{THEIRS} /plan/origin/{THEIRS} /revisions/1 /accounts/1 /invoices/1 /download/list_users?account=1"
    );
    for path in PAGES.split(' ').chain(more.split(' ')) {
        let page = visitor.get(path);
        assert!(page.text().contains("user@tim.test") && !page.text().contains("victim"), "{path}");
    }
    let viewer = world.admin.token_for(json!({ "name": "v", "role": "viewer" }));
    assert!(!(viewer.get("/revisions/1").to_string() + &viewer.get("/plan").to_string()).contains("a-victims-secret"));
    assert_eq!(viewer.call("POST /purge", json!({ "url": THEIRS })).0, 403);
}

#[test]
fn a_customers_edit_keeps_what_the_provider_has_set_for_the_zone() {
    let world = World::with("");
    let (_, customer) = world.customer("Acme", json!({ "domains": ["acme.test"] }));
    let zone =
        |settings| json!([{ "kind": "zone", "name": "acme.test", "settings": settings, "files": { "z": ZONE } }]);
    let signed = json!({ "file": "z", "sign": true });
    assert_eq!(customer.put_all(zone(signed.clone())).0, 422);
    assert_eq!(world.admin.put_all(zone(signed.clone())).0, 200);
    for (settings, status) in
        [(json!({ "file": "z" }), 200), (signed.clone(), 200), (json!({ "file": "z", "sign": false }), 422)]
    {
        let mut entries = zone(settings);
        entries[0]["files"]["z"] = format!("{ZONE}n{} TXT a", fastrand::u32(..)).into();
        assert_eq!((customer.put_all(entries).0, &customer.get("/plan/zone/acme.test")["settings"]), (status, &signed));
    }
}

#[test]
fn a_customer_reaches_no_private_network_or_file_unless_allowed() {
    let world = World::with(EDGE);
    let origin = Origin::new(|_, _| response(200, "", "inside"));
    let (account, customer) = world.customer("Acme", json!({}));
    let port = origin.address.port();
    let own = "acme-1.example.test";
    let refusal =
        |kind, settings| customer.put(kind, own, settings).1["detail"].as_str().unwrap_or("accepted").to_owned();
    for url in ["127.0.0.1", "[::1]", "[::ffff:127.0.0.1]", "2130706433", "0.0.0.0"] {
        assert!(
            refusal("origin", json!({ "url": format!("http://{url}:{port}"), "public_only": false }))
                .contains("public address"),
            "{url}"
        );
    }
    let check = json!({ "kind": "http", "port": port });
    assert!(
        refusal("service", json!({ "check": check, "server": { "a": { "address": "127.0.0.1" } } }))
            .contains("not public")
    );
    world.folder.write("secret", "the-operators-secret");
    for path in [world.folder.0.path().join("secret").to_str().unwrap(), "../../../secret"] {
        assert!(
            refusal("origin", json!({ "live": { "a": { "token_file": path } } })).contains("cannot read"),
            "{path}"
        );
    }
    assert!(refusal("origin", json!({ "aliases": ["www.example.test"] })).contains("within the account"));
    assert!(refusal("zone", json!({ "forward": "127.0.0.1" })).contains("not a key"));
    assert!(refusal("origin", json!({ "include": "more" })).contains("not a key"));

    // A name tells nothing until it is looked up.
    assert_eq!(refusal("origin", json!({ "url": format!("http://localhost:{port}") })), "accepted");
    assert_eq!(refusal("service", json!({ "check": check, "server": { "a": { "cname": "localhost" } } })), "accepted");
    assert!(
        world.fetch(own, "/").text().contains("not public")
            && customer.get(&format!("/services/{own}")).to_string().contains("not public")
    );
    assert_eq!(customer.put("service", &format!("page.{own}"), service("127.0.0.1")).0, 200);
    let page = || {
        customer.ok("POST /page-check", json!({ "url": format!("http://page.{own}:{port}/") }))["sites"][0]["loads"][0]
            ["parts"][0]
            .take()
    };
    assert_eq!((&page()["error"], origin.connections()), (&json!("its address is not public"), 0));

    let terms = json!({ "state": "active", "domains": [own], "private_networks": true });
    world.admin.ok(&format!("PUT /accounts/{account}/terms"), json!({ "terms": terms }));
    assert_eq!((world.fetch(own, "/").text(), &page()["status"]), ("inside", &json!(200)));
}

#[test]
fn a_domain_that_moves_brings_nothing_of_its_last_owner() {
    let world = World::with(EDGE);
    let origin = Origin::new(|_, _| response(200, "Cache-Control: max-age=600", "first"));
    let (account, first) = world.customer("A", json!({ "domains": ["a.test", "m.test"], "private_networks": true }));
    let url = format!("http://localhost:{}", origin.address.port());
    assert_eq!(first.put("origin", "www.m.test", json!({ "url": url })).0, 200);
    let hosts = json!({ "url": url, "aliases": ["img.m.test", "img.a.test"], "path_hosts": "www.m.test" });
    assert_eq!(first.put("origin", "cdn.a.test", hosts).0, 200);
    first.ok("POST /published", json!({ "url": "www.m.test/a b/", "files": [{ "path": "x", "base64": "MQ==" }] }));
    assert_eq!(["/secret", "/a%20b/x"].map(|path| world.fetch("www.m.test", path).text().to_owned()), ["first", "1"]);

    world.admin.ok(
        &format!("PUT /accounts/{account}/terms"),
        json!({ "terms": { "state": "active", "domains": ["a.test"] } }),
    );
    let kept = json!({ "url": url, "aliases": ["img.a.test"], "public_only": true });
    assert_eq!(first.get("/plan/origin/cdn.a.test")["settings"], kept);
    let (_, second) = world.customer("B", json!({ "domains": ["m.test"] }));
    assert_eq!(second.get("/plan")["total"], 0);
    assert_eq!(second.put("origin", "www.m.test", json!({})).0, 200);
    crate::support::wait_until("it is recorded", || world.admin.total("edge_requests&subject=www.m.test") > 0.0);
    assert_eq!(
        (second.total("edge_requests&subject=www.m.test"), second.get("/access-log?host=www.m.test")),
        (0.0, json!(""))
    );
    assert_eq!(["/secret", "/a%20b/x"].map(|path| world.fetch("www.m.test", path).word().to_owned()), ["404"; 2]);

    world.folder.write("next.toml", "[origin.'www.m.test']");
    assert!(world.folder.run("push next.toml").stderr.contains("is a customer's"));
}
