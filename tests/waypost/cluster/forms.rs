//! Forms and pushes, with two consoles.

use serde_json::json;

use super::world::*;
use crate::console::filling::{Form, follow, secret};
use crate::console::world::{Mailbox, PASSWORD, Visitor};

#[test]
#[ignore = "needs nats-server"]
fn a_form_that_reaches_two_consoles_at_once_takes_effect_once() {
    let mut nats = Server::nats();
    let [first, second] = ["fra-console", "nyc-console"].map(|name| Member::join(&nats, name, CONSOLE));
    let _dns = Member::join(&nats, "fra-dns", AUTHORITY);
    first.push(&service("server.a.address = '127.0.0.1'"));
    let api = first.api();
    let link = first.run("invite ops@example.test --role admin");
    let mut here = Visitor::new(api.address);
    here.post(link[link.find("/join").unwrap()..].trim(), &[("password", PASSWORD)]);
    let mut there = Visitor { address: second.address("console on http://"), cookie: String::new() };
    // The two have no common `url`, so each has a cookie of its own name.
    there.get("/login");
    there.cookie = format!("{}={}", there.cookie.split_once('=').unwrap().0, here.cookie.split_once('=').unwrap().1);
    wait_until("the other knows the session", || there.get("/access").word() == "200");

    for round in 0..5 {
        let form = Form::open(&mut here, "/access", "Make a token").with("name", "deploy");
        let replies = form.send_at_once(&mut [here.clone(), there.clone()]);
        assert_eq!(secret(&replies[0]), secret(&replies[1]));
        wait_until("there is one more", || api.get("/tokens")["total"] == 2 + round);
    }
    let revoked = Form::open(&mut here, "/access", "revoke_token").then(&mut here, "Cancel").send(&mut here);
    assert!(follow(&mut there, &revoked).contains("Revoked."));

    // Without the bus, a login still happens once.
    nats.kill();
    let mut visitor = Visitor::new(api.address);
    let login = Form::open(&mut visitor, "/login", "Log in").with("email", "ops@example.test");
    let mut clicks = vec![visitor; 2];
    login.with("password", PASSWORD).send_at_once(&mut clicks);
    assert_eq!(clicks[0].cookie, clicks[1].cookie);
    assert_eq!(clicks[0].get("/access").word(), "200");
}

#[test]
#[ignore = "needs nats-server"]
fn a_push_that_empties_the_cluster_is_guarded_from_any_node_and_alerted_once() {
    let nats = Server::nats();
    let mail = Mailbox::new(0);
    let alerts = "alerts = { mail = 'noc@example.test', wait = '0s', every = '0s' }";
    let roles = format!("{CONSOLE}guard_removals = true\n{}{alerts}\n", mail.table());
    let consoles = ["fra-console", "nyc-console"].map(|name| Member::join(&nats, name, &roles));
    let dns = Member::join(&nats, "fra-dns", AUTHORITY);
    consoles[0].push(&service("server.a.address = '127.0.0.1'"));
    dns.folder.write("none.toml", "");
    assert!(dns.fail("push none.toml").contains("1 of 1 zone (example.test) and 1 of 1 service"));
    assert_eq!(dns.answer(None), "127.0.0.1");

    assert_eq!(dns.folder.json("push none.toml --allow-removals")["revision"], json!(2));
    let alerted = || mail.letters().iter().filter(|letter| letter.contains("1 of 1 zone (example.test)")).count();
    wait_until("it is alerted", || alerted() > 0);
    assert_eq!(alerted(), 1);
}
