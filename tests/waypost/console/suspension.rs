//! What a suspended account, or one that has not chosen a product, can still change.

use serde_json::{Value, json};
use wire::Rtype;

use super::handover::*;
use super::world::*;
use crate::zones::world::{APEX, answer, update};

fn choose(customer: &Api, steering: bool, delivery: bool) {
    let details = json!({ "name": "Acme", "steering": steering, "delivery": delivery, "invoice_email": "a@b.test" });
    customer.ok("PUT /accounts/1/details", json!({ "details": details }));
}

#[test]
fn a_suspended_account_is_served_but_changes_nothing_by_any_way_even_after_a_restart() {
    let world = world_with_update_key();
    let origin = origin_saying("page");
    let (account, acme) = customer(&world, "Acme", APEX);
    assert_eq!(acme.put_all(shop(WWW, &origin)).0, 200);
    add_signed_zone(&world.admin);
    publish(&acme, WWW, "file");
    assert_eq!(push_segment(edge_of(&world), WWW, "before"), "201");

    set_terms(&world.admin, account, "suspended", &[APEX]);
    assert_eq!(push_segment(edge_of(&world), WWW, "after"), "403");
    let world = World::start(world.crash());
    assert_eq!(push_segment(edge_of(&world), WWW, "after"), "403");
    assert_eq!(update(world.node.dns, "add added TXT after"), "REFUSED");
    let acme = Api { address: world.admin.address, ..acme };
    let url = json!({ "url": format!("http://{WWW}/files/") });
    let drain = json!({ "service": WWW, "server": "a" });
    for (route, body) in [
        ("/purge", url.clone()),
        ("/prefills", url.clone()),
        ("/published/remove", url.clone()),
        ("/published/rollback", url),
        ("/published", json!({ "url": WWW, "files": [{ "path": "a", "base64": "" }] })),
        ("/drain", drain.clone()),
        ("/undrain", drain),
        ("/revisions", json!({ "base": 2, "remove": [{ "kind": "origin", "name": WWW }] })),
        ("/revisions/1/rollback", Value::Null),
    ] {
        assert_eq!(acme.call(&format!("POST {route}"), body).0, 403, "{route}");
    }
    assert_eq!(
        ["/live/final/1.ts", "/files/a"].map(|path| world.fetch(WWW, path).text().to_owned()),
        ["before", "file"]
    );
    assert_eq!(answer(world.node.dns, "added", Rtype::TXT), "NXDOMAIN");

    set_terms(&world.admin, account, "active", &[APEX]);
    assert_eq!(push_segment(edge_of(&world), WWW, "after"), "201");
    assert_eq!(update(world.node.dns, "add added TXT after"), "NOERROR");
}

#[test]
fn what_belongs_to_a_product_that_is_unticked_can_be_removed_but_not_changed() {
    let world = world_with_update_key();
    let origin = origin_saying("page");
    let (_, acme) = customer(&world, "Acme", APEX);
    assert_eq!(acme.put_all(shop(WWW, &origin)).0, 200);
    add_signed_zone(&world.admin);
    publish(&acme, WWW, "file");
    let remove = |kind: &str| {
        let change = json!({ "base": acme.get("/plan")["revision"], "remove": [{ "kind": kind, "name": WWW }] });
        acme.call("POST /revisions", change).0
    };
    let link = acme.ok("POST /users", json!({ "email": "user@acme.test", "role": "customer" }))["link"].take();
    let link = link.as_str().unwrap();
    let mut visitor = Visitor::new(acme.address);
    visitor.post(&link[link.find("/join").unwrap()..], &[("password", PASSWORD)]);

    choose(&acme, true, false);
    let url = json!({ "url": format!("http://{WWW}/files/") });
    assert_eq!(push_segment(edge_of(&world), WWW, "segment"), "403");
    assert_eq!(acme.put("origin", WWW, json!({})).0, 403);
    assert_eq!(acme.call("POST /prefills", url.clone()).0, 403);
    acme.ok("POST /purge", url.clone());
    acme.ok("POST /published/remove", url.clone());
    assert_eq!(acme.call("POST /published/rollback", url).0, 403);
    assert!(visitor.get(&format!("/plan/origin/{WWW}")).text().contains(">Remove"));
    assert_eq!(remove("origin"), 200);
    assert_eq!(update(world.node.dns, "add added TXT a"), "NOERROR");

    choose(&acme, false, true);
    assert_eq!(update(world.node.dns, "add added TXT b"), "REFUSED");
    assert_eq!(acme.put("service", WWW, json!({ "server": { "a": { "address": "127.0.0.9" } } })).0, 403);
    assert_eq!(remove("service"), 200);
}
