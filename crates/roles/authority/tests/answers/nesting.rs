//! Servers that are other services, and an apex that is an alias of one.

use std::collections::BTreeMap;

use hickory_proto::rr::RecordType::*;
use protocol::Asked;
use wire::Rtype;

use crate::world::{WWW, World, from, query};

/// Place, then weight, then failover.
const PLAN: &str = "[service.'www.example.test']\nttl = 300
    server.eu = { service = 'eu.example.test', clients = { networks = ['30.0.0.0/8'] } }
    server.rest = { address = '192.0.2.9' }
    [service.'eu.example.test'.server]
    blue = { service = 'blue.example.test', weight = 3 }
    green = { address = '192.0.2.3', check = { kind = 'tcp', port = 80, every = '1s', rise = 1, fall = 1 } }
    [service.'blue.example.test']\nttl = 10\ncheck = { kind = 'tcp', port = 80, every = '1s', rise = 1, fall = 1 }
    server.main = { address = '192.0.2.1' }
    server.spare = { address = '192.0.2.2', tier = 2 }";
const EUROPE: &str = "30.1.0.0/24";

#[test]
fn a_failure_is_met_at_the_innermost_level_that_has_a_server_left() {
    let mut world = World::with(PLAN);
    for (lost, left) in [
        ("", &["192.0.2.1", "192.0.2.3"][..]),
        ("192.0.2.1", &["192.0.2.2", "192.0.2.3"]),
        ("192.0.2.2", &["192.0.2.3"]),
        ("192.0.2.3", &["192.0.2.9"]),
    ] {
        world.unplug(lost);
        world.advance(1);
        assert_eq!(world.www_from(EUROPE), left);
    }
    world.plug_in("192.0.2.1");
    world.advance(1);
    let reply = world.send(&from(EUROPE, query(WWW, A)));
    assert_eq!((reply.answers[0].data.to_string(), reply.answers[0].ttl), ("192.0.2.1".into(), 10));
}

#[test]
fn drains_and_reloads_of_an_inner_service_reach_the_outer_ones() {
    let mut world = World::with(PLAN);
    world.set_drained("server main", true).unwrap();
    world.set_drained("server green", true).unwrap();
    assert_eq!(world.www_from(EUROPE), ["192.0.2.2"]);
    // The new service comes first, so every other has a new position.
    let moved = PLAN.replace("192.0.2.2", "192.0.2.22");
    world.reload(&format!("[service.'a.example.test']\nserver.a.address = '192.0.2.50'\n{moved}"));
    world.advance(1);
    assert_eq!(world.www_from(EUROPE), ["192.0.2.22"]);
    world.set_drained("server spare", true).unwrap();
    assert_eq!(world.www_from(EUROPE), ["192.0.2.9"]);
}

#[test]
fn explain_and_replay_follow_every_level() {
    let world = World::with(PLAN);
    let outer = world.steering.explain(WWW, [30, 1, 0, 1].into(), None, Rtype::A).unwrap();
    let [eu] = &outer.nested[..] else { panic!("{outer:?}") };
    assert_eq!((&*eu.service, &*eu.nested[0].service), ("eu.example.test", "blue.example.test"));
    assert_eq!(eu.nested[0].answer, ["192.0.2.1"]);
    assert_eq!((&outer.answer, outer.scope), (&eu.answer, 8));

    let asked = Asked { name: WWW.into(), rtype: 1, source: [30, 1, 0, 1].into(), subnet: None };
    let spread = world.steering.preview(&[asked]).remove(0).unwrap();
    let shares: BTreeMap<_, _> =
        spread.parts.into_iter().map(|part| (part.server.unwrap().target, part.share)).collect();
    assert_eq!(shares, [("192.0.2.1".into(), 0.75), ("192.0.2.3".into(), 0.25)].into());
}

#[test]
fn an_apex_that_is_an_alias_of_a_service_is_steered_for_each_client() {
    let mut world = World::with(&format!("{PLAN}\n[zone.'other.test']\nfile = 'child'\nalias = 'www.example.test'"));
    assert_eq!(world.answers(&from(EUROPE, query("other.test.", A))), ["192.0.2.1", "192.0.2.3"]);
    let reply = world.send(&from("40.0.0.0/24", query("other.test.", A)));
    assert_eq!((reply.answers[0].data.to_string(), reply.answers[0].ttl), ("192.0.2.9".into(), 60));
    assert_eq!(world.ask("other.test.", SOA).answers.len(), 1);
}

#[test]
fn services_of_cnames_nest_too_and_a_sticky_inner_service_keeps_its_clients() {
    let mut world = World::with(
        "[service.'www.example.test']\nserver.cdn.service = 'cdn.example.test'
        [service.'cdn.example.test']\nsticky = true\nserver.a.cname = 'a.cdn.test'\nserver.b.cname = 'b.cdn.test'",
    );
    let mut given: Vec<_> = (0..20).map(|network| world.www_from(&format!("30.0.{network}.0/24")).join("+")).collect();
    given.sort();
    given.dedup();
    assert_eq!(given, ["a.cdn.test.", "b.cdn.test."]);
    assert_eq!(world.scope(WWW, A, EUROPE), 24);
}
