//! A domain that an account loses is withheld, comes back whole, and brings its next holder nothing.

use std::net::SocketAddr;
use std::path::Path;

use data_encoding::BASE64;
use serde_json::{Value, json};
use wire::Rtype;

use super::browser::{Browser, ENTER};
use super::filling::Form;
use super::world::*;
use crate::edge::world::{Origin, response};
use crate::support::dns::ask;
use crate::support::node::{AUTHORITY, Folder, ZONE, addresses};
use crate::support::wait_until;
use crate::zones::world::{APEX, KEYS, SECRET, answer, update};

const SHOP: &str = "www.shop.test";
pub const TOKEN: &str = "the-encoders-token";

pub fn set_terms(admin: &Api, account: i64, state: &str, domains: &[&str]) -> Value {
    let terms = json!({ "state": state, "domains": domains, "private_networks": true });
    admin.ok(&format!("PUT /accounts/{account}/terms"), json!({ "terms": terms }))
}

pub fn customer(world: &World, name: &str, domain: &str) -> (i64, Api) {
    world.customer(name, json!({ "domains": [domain], "private_networks": true }))
}

pub fn publish(api: &Api, host: &str, text: &str) -> Value {
    let files = json!([{ "path": "a", "base64": BASE64.encode(text.as_bytes()) }]);
    api.ok("POST /published", json!({ "url": format!("{host}/files/"), "files": files }))
}

/// Gives the status of the reply.
pub fn push_segment(edge: SocketAddr, host: &str, text: &str) -> String {
    send(edge, "PUT /live/final/1.ts", &format!("Host: {host}\nAuthorization: Bearer {TOKEN}"), text).word().into()
}

pub fn edge_of(world: &World) -> SocketAddr {
    addresses(&world.node.process.log, "delivering HTTP on ")[0]
}

/// A zone, and in it a service and an origin with a live event.
pub fn shop(host: &str, origin: &Origin) -> Value {
    let delivery = json!({ "url": format!("http://{}", origin.address), "live": { "final": { "token": TOKEN } } });
    let servers = json!({ "a": { "address": "127.0.0.7" }, "b": { "address": "127.0.0.8" } });
    json!([
        { "kind": "zone", "name": host.split_once('.').unwrap().1, "settings": { "file": "z" }, "files": { "z": ZONE } },
        { "kind": "service", "name": host, "settings": { "answers": 2, "server": servers } },
        { "kind": "origin", "name": host, "settings": delivery },
    ])
}

pub fn origin_saying(text: &'static str) -> Origin {
    Origin::new(move |_, _| response(200, "Cache-Control: max-age=600", text))
}

/// Leaves something of every kind at the host. All the content has the word "private".
fn move_in(world: &World, api: &Api, host: &str, origin: &Origin) {
    assert_eq!(api.put_all(shop(host, origin)).0, 200);
    publish(api, host, "private 1");
    publish(api, host, "private 2");
    assert_eq!(push_segment(edge_of(world), host, "private segment"), "201");
    api.ok("POST /prefills", json!({ "url": format!("http://{host}/private") }));
    api.ok("POST /drain", json!({ "service": host, "server": "a" }));
    assert_eq!(served(world, host), ["private page", "private 2", "private segment", "127.0.0.8"]);
}

/// The cached page, the published file, the live segment, and the service's addresses.
fn served(world: &World, host: &str) -> [String; 4] {
    let text = |path| {
        let reply = world.fetch(host, path);
        if reply.word() == "200" { reply.text() } else { reply.word() }.to_owned()
    };
    [text("/page"), text("/files/a"), text("/live/final/1.ts"), ask(world.node.dns, host, None)]
}

pub fn has_on_disk(folder: &Path, text: &str) -> bool {
    std::fs::read_dir(folder).into_iter().flatten().flatten().any(|entry| match std::fs::read(entry.path()) {
        Ok(bytes) => String::from_utf8_lossy(&bytes).contains(text),
        Err(_) => has_on_disk(&entry.path(), text),
    })
}

#[track_caller]
fn assert_inherits_nothing(world: &World, api: &Api, host: &str) {
    for folder in ["data/published", "data/live"] {
        assert!(!has_on_disk(&world.folder.0.path().join(folder), "private"), "{folder}");
    }
    for list in ["/published", "/prefills", "/plan", "/revisions", "/hosts", "/live-events", "/events"] {
        assert_eq!(api.get(list)["total"], 0, "{list}");
    }
    let origin = origin_saying("new");
    assert_eq!(api.put_all(shop(host, &origin)).0, 200);
    assert_eq!(api.call("POST /published/rollback", json!({ "url": format!("{host}/files/"), "version": 1 })).0, 422);
    assert_eq!(served(world, host), ["new", "new", "404", "127.0.0.7 127.0.0.8"]);
    assert_eq!(publish(api, host, "own")["version"], 1);
    assert!(!api.get(&format!("/access-log?host={host}")).to_string().contains("private"));
}

#[test]
fn the_next_holder_of_a_domain_or_of_a_part_or_parent_of_it_inherits_nothing() {
    let origin = origin_saying("private page");
    let host = "www.eu.shop.test";
    for (last, next) in [("eu.shop.test", "eu.shop.test"), ("shop.test", "eu.shop.test"), ("eu.shop.test", "shop.test")]
    {
        let world = World::with(EDGE);
        let (account, first) = customer(&world, "First", last);
        move_in(&world, &first, host, &origin);
        set_terms(&world.admin, account, "closed", &[last]);
        let (_, second) = customer(&world, "Second", next);
        assert_inherits_nothing(&world, &second, host);
        // Not even the provider can roll the last holder's entries into it.
        assert_eq!(world.admin.call("POST /revisions/2/rollback", json!({ "base": 3 })).0, 409);
    }
}

#[test]
fn a_closed_account_is_out_of_service_across_a_restart_and_is_whole_once_reopened() {
    let origin = origin_saying("private page");
    let world = World::with(EDGE);
    let (account, first) = customer(&world, "First", "shop.test");
    move_in(&world, &first, SHOP, &origin);
    let before = served(&world, SHOP);
    set_terms(&world.admin, account, "closed", &["shop.test"]);
    assert_eq!(served(&world, SHOP)[..3], ["421"; 3]);

    let world = World::start(world.crash());
    assert_eq!(served(&world, SHOP)[..3], ["421"; 3]);
    assert!(set_terms(&world.admin, account, "active", &["shop.test"])["warnings"].is_null());
    assert_eq!(served(&world, SHOP), before);
    let first = Api { address: world.admin.address, ..first };
    first.ok("POST /published/rollback", json!({ "url": format!("{SHOP}/files/") }));
    assert_eq!(world.fetch(SHOP, "/files/a").text(), "private 1");

    // Once another account has had the domain, there is nothing to come back.
    set_terms(&world.admin, account, "closed", &["shop.test"]);
    let world = World::start(world.crash());
    let (second_account, second) = customer(&world, "Second", "shop.test");
    assert_inherits_nothing(&world, &second, SHOP);
    set_terms(&world.admin, second_account, "closed", &["shop.test"]);
    set_terms(&world.admin, account, "active", &["shop.test"]);
    let first = Api { address: world.admin.address, ..first };
    assert_eq!([&first.get("/plan")["total"], &first.get("/published")["total"]], [0, 0]);
}

#[test]
fn a_mistyped_domain_is_reviewed_and_its_names_come_back_when_it_is_corrected() {
    let origin = origin_saying("private page");
    let world = World::with(EDGE);
    let (_, acme) = world.customer("Acme", json!({ "domains": ["acme.test", "shop.test"], "private_networks": true }));
    move_in(&world, &acme, SHOP, &origin);
    assert_eq!(acme.put("origin", "cdn.acme.test", json!({ "aliases": ["img.shop.test"] })).0, 200);
    let before = served(&world, SHOP);

    let mut admin = world.visitor();
    let form = Form::open(&mut admin, "/accounts/1", "terms.domains");
    let closing = form.with("terms.state", "closed").send(&mut admin);
    let typo = form.with("terms.domains", "acme.test\nshpo.test").send(&mut admin);
    for review in [&closing, &typo] {
        for name in ["zone shop.test", "service www.shop.test", "origin www.shop.test", "www.shop.test/files/"] {
            assert!(review.text().contains(name), "{name} in {}", review.text());
        }
    }
    assert!(closing.text().contains("is closed") && typo.text().contains("img.shop.test in the aliases"));
    // What was accepted for one change does not pass for another.
    let confirming = Form::within(&typo, "/accounts/1", "terms.domains");
    assert_eq!(confirming.with("terms.state", "closed").send(&mut admin).word(), "409");
    assert_eq!(served(&world, SHOP), before);

    assert_eq!(confirming.send(&mut admin).word(), "303");
    assert_eq!(world.fetch(SHOP, "/files/a").word(), "421");
    set_terms(&world.admin, 1, "active", &["acme.test", "shop.test"]);
    assert_eq!(served(&world, SHOP), before);
    assert_eq!(acme.get("/plan/origin/cdn.acme.test")["settings"]["aliases"], json!(["img.shop.test"]));
}

#[test]
fn an_entry_that_no_longer_fits_stays_withheld_with_a_warning_and_the_rest_come_back() {
    let world = World::with(EDGE);
    let (account, acme) = customer(&world, "Acme", "acme.example.test");
    assert_eq!(world.admin.put("site", "nyc", json!({})).0, 200);
    let in_nyc = json!({ "server": { "a": { "address": "127.0.0.9", "site": "nyc" } } });
    assert_eq!(acme.put("service", "nyc.acme.example.test", in_nyc).0, 200);
    assert_eq!(acme.put("service", "fra.acme.example.test", service("127.0.0.7")).0, 200);
    set_terms(&world.admin, account, "closed", &[]);
    world.admin.ok("POST /revisions", json!({ "base": 4, "remove": [{ "kind": "site", "name": "nyc" }] }));

    let reopened = set_terms(&world.admin, account, "active", &["acme.example.test"]);
    assert!(reopened["warnings"][0].as_str().unwrap().contains("nyc.acme.example.test is still withheld"));
    assert_eq!(ask(world.node.dns, "fra.acme.example.test", None), "127.0.0.7");
    assert_eq!(world.admin.put("site", "nyc", json!({})).0, 200);
    set_terms(&world.admin, account, "active", &["acme.example.test"]);
    assert_eq!(ask(world.node.dns, "nyc.acme.example.test", None), "127.0.0.9");
}

#[test]
fn what_the_provider_has_left_is_erased_and_what_it_still_serves_passes_without_its_past() {
    let origin = origin_saying("private page");
    let world = World::with(EDGE);
    move_in(&world, &world.admin, SHOP, &origin);
    world.admin.ok("POST /published/remove", json!({ "url": format!("{SHOP}/files/") }));
    world.admin.ok("POST /revisions/1/rollback", json!({}));
    wait_until("it is recorded", || world.admin.total(&format!("edge_requests&subject={SHOP}")) > 0.0);
    publish(&world.admin, "www.blog.test", "private draft");
    publish(&world.admin, "www.blog.test", "public");

    let details = json!({ "name": "Acme", "delivery": true, "invoice_email": "pay@example.test" });
    let terms = json!({ "state": "active", "domains": ["blog.test", "shop.test"] });
    let (status, review) =
        world.admin.call("POST /accounts", json!({ "details": details, "terms": terms, "reviewed": "?" }));
    let named = |at: usize| &review["consequences"]["items"][at]["names"];
    assert_eq!(status, 409);
    assert_eq!(
        named(0),
        &json!(["the kept versions of www.shop.test/files/", "the other versions of www.blog.test/files/"])
    );
    assert_eq!(named(1), &json!(["server `a` in service `www.shop.test`"]));
    assert_eq!(named(2), &json!(["the files at www.blog.test/files/"]));

    let (_, blogger) = customer(&world, "Blogger", "blog.test");
    assert_eq!(world.fetch("www.blog.test", "/files/a").text(), "public");
    assert_eq!(blogger.get("/published")["total"], 1);
    let (_, second) = customer(&world, "Second", "shop.test");
    assert_eq!(second.total(&format!("edge_requests&subject={SHOP}")), 0.0);
    assert_inherits_nothing(&world, &second, SHOP);
}

#[test]
fn the_log_of_an_alias_and_the_path_to_another_host_stay_with_their_holders() {
    let world = World::with(EDGE);
    let (account, first) = customer(&world, "First", "shop.test");
    let (second_account, second) = customer(&world, "Second", "acme.test");
    assert_eq!(first.put("origin", SHOP, json!({})).0, 200);
    assert_eq!(world.admin.put("origin", "cdn.acme.test", json!({ "path_hosts": [SHOP] })).0, 200);
    let through = json!({ "url": format!("cdn.acme.test/{SHOP}/"), "files": [{ "path": "a", "base64": "" }] });
    assert_eq!(second.call("POST /published", through).0, 403);

    assert_eq!(world.fetch(SHOP, "/private").word(), "404");
    assert_eq!(second.put("origin", "cdn.acme.test", json!({})).0, 200);
    set_terms(&world.admin, account, "closed", &[]);
    set_terms(&world.admin, second_account, "active", &["acme.test", "shop.test"]);
    assert_eq!(second.put("origin", "cdn.acme.test", json!({ "aliases": [SHOP] })).0, 200);
    assert_eq!(second.get("/access-log?host=cdn.acme.test"), "");
}

/// A node whose own files have no zone, and a key for dynamic updates.
pub fn world_with_update_key() -> World {
    let folder = Folder::with(&format!("{KEYS}{AUTHORITY}{EDGE}[console]\nlisten = '127.0.0.1:0'\n"));
    folder.write("secret", SECRET);
    World::start(folder)
}

pub fn add_signed_zone(admin: &Api) {
    let settings = json!({ "file": "z", "sign": true, "update": "one" });
    assert_eq!(
        admin.put_all(json!([{ "kind": "zone", "name": APEX, "settings": settings, "files": { "z": ZONE } }])).0,
        200
    );
}

#[test]
fn a_zones_keys_and_updates_pass_from_the_provider_return_to_their_account_and_reach_no_other() {
    let world = world_with_update_key();
    add_signed_zone(&world.admin);
    assert_eq!(update(world.node.dns, "add added TXT private"), "NOERROR");
    let state = || (world.folder.run("ds").stdout, answer(world.node.dns, "added", Rtype::TXT));
    let before = state();

    let (account, _) = customer(&world, "First", APEX);
    assert_eq!(state(), before);
    set_terms(&world.admin, account, "closed", &[]);
    set_terms(&world.admin, account, "active", &[APEX]);
    assert_eq!(state(), before);

    set_terms(&world.admin, account, "closed", &[]);
    customer(&world, "Second", APEX);
    let data = world.folder.0.path().join("data");
    assert!(!data.join("keys/example.test.json").exists() && !data.join("zones/example.test/updates.json").exists());
    add_signed_zone(&world.admin);
    let (ds, added) = state();
    assert!(ds.contains("DS") && ds != before.0 && added == "NXDOMAIN", "{ds} {added}");
}

#[test]
fn a_zone_that_the_provider_makes_anew_passes_on_without_its_last_holders_updates() {
    let world = world_with_update_key();
    let (account, _) = customer(&world, "First", APEX);
    add_signed_zone(&world.admin);
    assert_eq!(update(world.node.dns, "add added TXT private"), "NOERROR");
    set_terms(&world.admin, account, "closed", &[]);
    assert_eq!(world.admin.get("/accounts/1")["withheld"], json!(["zone example.test"]));
    let settings = json!({ "file": "new", "update": "one" });
    let anew = json!([{ "kind": "zone", "name": APEX, "settings": settings, "files": { "new": ZONE } }]);
    assert_eq!(world.admin.put_all(anew).0, 200);
    customer(&world, "Second", APEX);
    assert_eq!(answer(world.node.dns, "added", Rtype::TXT), "NXDOMAIN");
}

#[test]
fn the_next_holders_service_has_neither_the_pins_nor_the_queries_of_the_last_ones() {
    let world = World::with("[traffic]\n");
    let sticky = json!({ "sticky": true, "server": { "a": { "address": "127.0.0.7" } } });
    let is_pinned =
        |api: &Api| api.get(&format!("/services/{WWW}/explain?client=127.0.0.1")).to_string().contains("is pinned");
    let replay_is_simulated = |api: &Api| {
        let put = json!([{ "kind": "service", "name": WWW, "settings": service("127.0.0.8") }]);
        api.ok("POST /plan/review", json!({ "base": api.get("/plan")["revision"], "put": put }))["replay_is_simulated"]
            == true
    };
    let (account, first) = customer(&world, "First", WWW);
    assert_eq!(first.put("service", WWW, sticky.clone()).0, 200);
    assert_eq!(ask(world.node.dns, WWW, None), "127.0.0.7");
    wait_until("the query is noted", || is_pinned(&first) && !replay_is_simulated(&first));
    set_terms(&world.admin, account, "closed", &[]);
    set_terms(&world.admin, account, "active", &[WWW]);
    assert!(is_pinned(&first));

    set_terms(&world.admin, account, "closed", &[]);
    let (_, second) = customer(&world, "Second", WWW);
    assert_eq!(second.put("service", WWW, sticky).0, 200);
    assert!(!is_pinned(&second) && replay_is_simulated(&second));
}

#[test]
fn accounts_from_before_there_were_tenures_keep_their_own_files_and_are_not_shown_a_last_holders() {
    let world = World::with(EDGE);
    publish(&world.admin, SHOP, "private");
    world.admin.ok("POST /published/remove", json!({ "url": format!("{SHOP}/files/") }));
    publish(&world.admin, "www.acme.test", "own");
    let folder = world.crash();
    let database = rusqlite::Connection::open(folder.0.path().join("data/console/console.sqlite")).unwrap();
    let accounts = r#"INSERT INTO accounts (created, details, terms) VALUES
        (0, '{"name": "First"}', '{"state": "closed", "domains": ["shop.test"]}'),
        (0, '{"name": "Second", "delivery": true}', '{"state": "active", "domains": ["acme.test", "shop.test"]}');
        INSERT INTO former VALUES ('shop.test', 1, unixepoch())"#;
    database.execute_batch(accounts).unwrap();

    let world = World::start(folder);
    let second = world.admin.token_for(json!({ "name": "a", "role": "customer", "account": 2 }));
    set_terms(&world.admin, 2, "suspended", &["acme.test", "shop.test"]);
    set_terms(&world.admin, 2, "active", &["acme.test", "shop.test"]);
    assert_eq!(world.fetch("www.acme.test", "/files/a").text(), "own");
    assert_eq!(second.get(&format!("/published?host={SHOP}"))["items"][0]["files"], 0);
    for version in [json!(1), Value::Null] {
        let rollback = json!({ "url": format!("{SHOP}/files/"), "version": version });
        assert_eq!(second.call("POST /published/rollback", rollback).0, 422);
    }
    set_terms(&world.admin, 2, "closed", &[]);
    assert_eq!(world.fetch("www.acme.test", "/files/a").word(), "421");
}

#[test]
#[ignore = "needs Chromium and chromedriver"]
fn closing_an_account_in_a_browser_shows_its_review_and_reopening_it_brings_all_back() {
    let origin = origin_saying("private page");
    let world = World::with(EDGE);
    let (_, acme) = customer(&world, "Acme", "shop.test");
    move_in(&world, &acme, SHOP, &origin);
    let before = served(&world, SHOP);
    let browser = Browser::at(world.admin.address);
    browser.open(&world.setup_path());
    browser.act("//*[@name='email']", "value", json!({ "text": "admin@example.test" }));
    browser.act("//*[@name='password']", "value", json!({ "text": format!("{PASSWORD}{ENTER}") }));
    browser.see("Overview");
    let choose = |state: &str| {
        browser.act(&format!("//option[@value='{state}']"), "click", json!({}));
        browser.act("//form[@id='set_terms']//button", "click", json!({}));
    };

    browser.open("/accounts/1");
    choose("closed");
    browser.see("origin www.shop.test");
    assert_eq!(browser.run("document.querySelector('.consequences').getBoundingClientRect().top < innerHeight"), true);
    assert_eq!(served(&world, SHOP), before);
    browser.press("Confirm");
    browser.see("These went offline");
    assert_eq!(world.fetch(SHOP, "/files/a").word(), "421");
    choose("active");
    wait_until("all is back", || world.fetch(SHOP, "/page").word() == "200" && served(&world, SHOP) == before);
}

#[test]
fn the_provider_can_serve_what_is_withheld_again_and_the_next_holder_still_gets_none_of_its_entries() {
    let origin = origin_saying("private page");
    let world = World::with(EDGE);
    let (account, _) = customer(&world, "Acme", "acme.test");
    assert_eq!(world.admin.put_all(shop(SHOP, &origin)).0, 200);
    publish(&world.admin, SHOP, "public");
    let before = served(&world, SHOP);
    let mistake = set_terms(&world.admin, account, "active", &["acme.test", "shop.test"]);
    assert!(mistake["warnings"][0].as_str().unwrap().contains("zone shop.test"), "{mistake}");
    set_terms(&world.admin, account, "active", &["acme.test"]);

    world.admin.ok("POST /revisions/2/rollback", json!({}));
    world.admin.ok("POST /published/rollback", json!({ "url": format!("{SHOP}/files/") }));
    assert_eq!(served(&world, SHOP), before);
    wait_until("it is recorded", || world.admin.total(&format!("edge_requests&subject={SHOP}")) > 0.0);
    let (_, second) = customer(&world, "Second", "shop.test");
    assert_eq!([&second.get("/plan")["total"], &second.get("/published")["total"]], [0, 0]);
    assert_eq!(world.fetch(SHOP, "/files/a").word(), "421");
    assert_eq!(second.total(&format!("edge_requests&subject={SHOP}")), 0.0);
    let erasing = world.admin.get("/plan")["revision"].take();
    assert_eq!(world.admin.call(&format!("POST /revisions/{erasing}/rollback"), json!({})).0, 409);
}

#[test]
fn a_zone_that_its_holder_removed_leaves_no_updates_for_the_next() {
    let world = world_with_update_key();
    let (account, first) = customer(&world, "First", APEX);
    add_signed_zone(&world.admin);
    assert_eq!(update(world.node.dns, "add added TXT private"), "NOERROR");
    first.ok("POST /revisions", json!({ "base": 1, "remove": [{ "kind": "zone", "name": APEX }] }));
    set_terms(&world.admin, account, "closed", &[]);
    add_signed_zone(&world.admin);
    customer(&world, "Second", APEX);
    assert_eq!(answer(world.node.dns, "added", Rtype::TXT), "NXDOMAIN");
}

#[test]
fn terms_that_cannot_be_saved_let_no_check_reach_private_networks() {
    let world = World::with("");
    let (account, acme) = world.customer("Acme", json!({ "domains": [WWW] }));
    assert_eq!(acme.put("service", WWW, service("127.0.0.7")).0, 200);
    let is_confined = || world.admin.get(&format!("/plan/service/{WWW}"))["settings"]["public_only"] == true;
    let database = rusqlite::Connection::open(world.folder.0.path().join("data/console/console.sqlite")).unwrap();
    let refuse = "CREATE TRIGGER refuse BEFORE UPDATE ON accounts BEGIN SELECT raise(FAIL, 'no'); END";
    database.execute_batch(refuse).unwrap();
    let terms = json!({ "state": "active", "domains": [WWW], "private_networks": true });
    assert_eq!(world.admin.call(&format!("PUT /accounts/{account}/terms"), json!({ "terms": terms })).0, 500);
    assert!(is_confined());
    database.execute_batch("DROP TRIGGER refuse").unwrap();
    set_terms(&world.admin, account, "active", &[WWW]);
    assert!(!is_confined());
}

#[test]
fn the_name_that_an_account_is_given_is_reviewed_like_one_that_was_chosen() {
    let world = World::with("");
    let name = "www.acme-1.example.test";
    assert_eq!(world.admin.put("service", name, service("127.0.0.7")).0, 200);
    world.customer("Acme", json!({}));
    assert_eq!(world.admin.get(&format!("/plan/service/{name}"))["settings"]["public_only"], true);
}
