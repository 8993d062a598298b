//! The Match step: servers that are for certain clients.

use hickory_proto::rr::RecordType::*;
use steer::StepName;
use wire::Rtype;

use crate::world::{WWW, World, from, query};

const PLAN: &str = "[class.office]\nnetworks = ['30.0.0.0/16']
    [service.'www.example.test']\ncheck = { kind = 'tcp', port = 80, every = '1s', rise = 1, fall = 1 }
    server.lab = { address = '192.0.2.1', clients = { networks = ['30.0.5.0/24', '10.7.0.0/16'] } }
    server.office = { address = '192.0.2.2', clients = { classes = ['office'] } }
    server.office-spare = { address = '192.0.2.3', clients = { classes = ['office'] }, tier = 2 }
    server.rest = { address = ['192.0.2.4', '2001:db8::4'] }";

fn lose(world: &mut World, address: &str) {
    world.unplug(address);
    world.advance(1);
}

#[test]
fn the_narrowest_rule_wins_and_a_client_falls_back_through_tiers_and_then_wider_rules() {
    let mut world = World::with(PLAN);
    assert_eq!(world.www_from("40.0.0.0/24"), ["192.0.2.4"]);
    assert_eq!(world.www_from("30.0.6.0/24"), ["192.0.2.2"]);
    for (given, next) in [("192.0.2.1", "192.0.2.2"), ("192.0.2.2", "192.0.2.3"), ("192.0.2.3", "192.0.2.4")] {
        assert_eq!(world.www_from("30.0.5.0/24"), [given]);
        lose(&mut world, given);
        assert_eq!(world.www_from("30.0.5.0/24"), [next]);
    }
}

#[test]
fn a_client_whose_servers_are_all_down_gets_its_own_and_never_anothers() {
    let mut world = World::with(PLAN);
    for address in ["192.0.2.2", "192.0.2.3", "192.0.2.4", "2001:db8::4"] {
        lose(&mut world, address);
    }
    assert_eq!(world.www_from("30.0.6.0/24"), ["192.0.2.2"]);
    assert_eq!(world.www_from("40.0.0.0/24"), ["192.0.2.4"]);

    let mut world =
        World::starting(&PLAN.replace("\ncheck", "\nall_down = 'empty'\ncheck"), "", &["192.0.2.4", "2001:db8::4"]);
    assert_eq!(world.www_from("40.0.0.0/24"), [""]);
    assert_eq!(world.www_from("30.0.6.0/24"), ["192.0.2.2"]);
}

#[test]
fn a_private_subnet_counts_if_a_rule_names_it_and_otherwise_yields_to_the_source() {
    let mut world = World::with(PLAN);
    world.source = [30, 0, 9, 9].into();
    assert_eq!(world.www_from("10.7.1.0/24"), ["192.0.2.1"]);
    assert_eq!(world.www_from("10.8.1.0/24"), ["192.0.2.2"]);
    assert_eq!(world.www(), ["192.0.2.2"]);
}

#[test]
fn the_scope_is_the_widest_that_has_one_answer_and_an_empty_answer_has_one_too() {
    let mut world = World::with(PLAN);
    for (subnet, scope) in [("30.0.5.0/24", 24), ("30.0.6.0/24", 23), ("30.0.200.0/24", 17), ("200.0.0.0/24", 1)] {
        assert_eq!(world.scope(WWW, A, subnet), scope, "{subnet}");
    }
    // The office never had IPv6, so its clients are not sent to the server for the rest.
    let reply = world.send(&from("30.0.200.0/24", query(WWW, AAAA)));
    assert_eq!((reply.answers.len(), reply.authorities[0].ttl), (0, 30));
    assert_eq!(world.scope(WWW, AAAA, "30.0.200.0/24"), 17);

    lose(&mut world, "192.0.2.1");
    assert_eq!(world.scope(WWW, A, "30.0.5.0/24"), 16);
}

#[test]
fn explain_names_the_rule_and_what_was_passed_over() {
    let mut world = World::with(PLAN);
    lose(&mut world, "192.0.2.1");
    let explanation = world.steering.explain(WWW, [30, 0, 5, 1].into(), None, Rtype::A).unwrap();
    let step = &explanation.steps[1];
    assert_eq!((step.step, step.kept.join(" ")), (StepName::Match, "office office-spare".into()));
    assert_eq!(step.note, "the servers for class office, since none for network 30.0.5.0/24 is left");
    let lost_at: Vec<_> = explanation.servers.iter().map(|server| server.lost_at).collect();
    assert_eq!(lost_at, [Some(StepName::Eligible), None, Some(StepName::Tier), Some(StepName::Match)]);
    assert_eq!(explanation.answer, ["192.0.2.2"]);
}

#[test]
fn a_service_without_prefer_keeps_its_weights_and_its_wide_scope() {
    let plan = |prefer| {
        format!(
            "[site.fra]\n[site.nyc]\n[class.europe]\nnetworks = ['30.0.0.0/8']\nprefer = ['fra']
            [service.'www.example.test']\nprefer = {prefer}
            server.canary = {{ address = '192.0.2.1', site = 'fra' }}
            server.stable = {{ address = '192.0.2.2', site = 'nyc', weight = 1000000000 }}"
        )
    };
    assert_eq!(World::with(&plan(true)).www_from("30.0.0.0/24"), ["192.0.2.1"]);
    let mut world = World::with(&plan(false));
    assert_eq!(world.www_from("30.0.0.0/24"), ["192.0.2.2"]);
    assert_eq!(world.scope(WWW, A, "30.0.0.0/24"), 0);
}

#[test]
fn a_canary_of_weight_zero_does_not_send_a_places_other_family_elsewhere() {
    let canary = "server.canary = { address = '2001:db8::9', weight = 0, clients = { classes = ['office'] } }";
    let mut world = World::with(&format!("{PLAN}\n{canary}"));
    assert_eq!(world.answers(&from("30.0.200.0/24", query(WWW, AAAA))), [""]);
}

#[test]
fn explain_gives_a_private_client_that_a_rule_names_the_scope_of_that_rule() {
    let explanation = World::with(PLAN).steering.explain(WWW, [10, 7, 1, 1].into(), None, Rtype::A).unwrap();
    assert_eq!((explanation.scope, explanation.private), (16, false));
}

#[test]
fn a_server_that_is_down_is_not_in_use_while_its_clients_have_a_wider_one() {
    let mut world = World::with(PLAN);
    lose(&mut world, "192.0.2.1");
    let warnings = world.set_drained("server office", true).unwrap();
    assert_eq!(warnings, [""; 0]);
    let rule = protocol::DrainRule { server: Some("lab".into()), ..Default::default() };
    let drains = world.steering.drains_after(&rule, authority::DrainChange::Undrain).unwrap();
    assert!(!world.steering.set_drains(drains, &rule, authority::DrainChange::Undrain).servers[0].in_use);
}
