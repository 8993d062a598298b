//! Steering by signals, on a simulated clock.

use std::net::IpAddr;

use authority::PinKind;
use hickory_proto::rr::RecordType::{A, NS};
use protocol::{Signal, TaskKind};

use crate::world::{WWW, World, from, lines, query};

const A_SITE: &str = "192.0.2.1";
const B_SITE: &str = "192.0.2.2";

/// Sites a, b and c, and a service with a server at each of the first two.
fn world(service: &str, more: &str) -> World {
    World::with(&plan(service, more))
}

fn plan(service: &str, more: &str) -> String {
    format!(
        "{more}\n[site.a]\nping = '192.0.2.11'\n[site.b]\nping = '192.0.2.12'\n[site.c]\n[service.'www.example.test']\n{service}\n\
         server.a = {{ address = '{A_SITE}', site = 'a' }}\nserver.b = {{ address = '{B_SITE}', site = 'b' }}"
    )
}

fn address(text: &str) -> IpAddr {
    text.parse().unwrap()
}

fn subnet(number: u32) -> String {
    format!("20.{}.{}.0/24", number >> 8, number & 0xff)
}

impl World {
    fn measure(&mut self, site: &str, to: &str, ms: f64, partial: bool) {
        self.signal(Signal::Latency { site: site.into(), address: address(to), ms, partial, at: self.now() });
    }

    fn lose(&mut self, from: &str, site: &str, lost: u32) {
        self.signal(Signal::Loss { from: from.into(), site: site.into(), sent: 100, lost, at: self.now() });
    }

    fn ask_from(&mut self, subnet: &str) -> String {
        self.send(&from(subnet, query(WWW, A))).answers[0].data.to_string()
    }

    /// The probes and addresses of the latencies that a query from `source` has asked for.
    fn asked_after(&mut self, source: &str) -> Vec<String> {
        self.source = address(source);
        self.ask_from("20.9.9.0/24");
        self.advance(1);
        let tasks =
            self.steering.take_output().tasks.into_iter().filter(|task| matches!(task.kind, TaskKind::Latency { .. }));
        tasks.map(|task| format!("{} {}", task.probe, task.address)).collect()
    }
}

#[test]
fn latency_is_the_stated_then_the_clients_then_the_resolvers_until_it_is_stale() {
    let mut world = world(
        "",
        "measure = { refresh = '1m', stale = '2m' }\n[class.c]\nnetworks = '20.0.2.0/24'\nlatency = { a = '1ms', b = '90ms' }",
    );
    for (network, a, b) in [("20.0.1.1", 80.0, 20.0), ("20.0.2.1", 80.0, 20.0), ("30.0.0.1", 10.0, 70.0)] {
        world.measure("a", network, a, false);
        world.measure("b", network, b, false);
    }
    world.source = address("30.0.0.53");
    assert_eq!(
        ["20.0.1.0/24", "20.0.2.0/24", "20.0.3.0/24"].map(|subnet| world.www_from(subnet)),
        [[B_SITE], [A_SITE], [A_SITE]]
    );
    world.advance(120);
    assert_eq!(world.www_from("20.0.1.0/24"), [A_SITE, B_SITE]);
}

#[test]
fn a_scope_narrows_only_around_what_is_measured() {
    let mut world = world("", "");
    assert_eq!(world.scope(WWW, A, "20.0.1.0/24"), 0);
    world.measure("a", "20.0.1.1", 10.0, false);
    let scopes =
        ["20.0.1.0/24", "20.0.2.0/24", "20.200.0.0/24", "90.0.0.0/24"].map(|subnet| world.scope(WWW, A, subnet));
    assert_eq!(scopes, [24, 24, 12, 4]);

    let mut by_cost = self::world("score.latency = 0", "");
    by_cost.measure("a", "20.0.1.1", 10.0, false);
    assert_eq!(by_cost.scope(WWW, A, "20.0.1.0/24"), 0);
}

#[test]
fn a_partial_figure_does_not_beat_a_full_one_and_noise_moves_nothing() {
    let mut world = world("", "");
    world.measure("a", "20.0.1.1", 50.0, false);
    world.measure("b", "20.0.1.1", 3.0, true);
    assert_eq!(world.www_from("20.0.1.0/24"), [A_SITE]);

    world.measure("b", "20.0.1.1", 61.0, false);
    for round in 0..40 {
        world.measure("b", "20.0.1.1", [55.0, 66.0][round % 2], false);
        assert_eq!(world.ask_from("20.0.1.0/24"), A_SITE);
    }
    (0..10).for_each(|_| world.measure("b", "20.0.1.1", 20.0, false));
    assert_eq!(world.www_from("20.0.1.0/24"), [B_SITE]);
}

#[test]
fn a_route_is_the_last_resort_and_loses_to_a_measurement_that_shows_it_too_kind() {
    let table = |systems: u8| {
        let path: Vec<u8> =
            [0x40, 2, 2 + 4 * systems, 2, systems].into_iter().chain((0..systems).flat_map(|n| [0, 0, 1, n])).collect();
        let route = [&[0, 0, 0, 0, 16, 20, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, path.len() as u8], &path[..]].concat();
        [&[0, 0, 0, 0, 0, 13, 0, 2, 0, 0, 0, route.len() as u8], &route[..]].concat()
    };
    let plan = format!(
        "[site.a]\nroutes = 'near'\n[site.b]\nroutes = 'far'\n[service.'www.example.test'.server]\na = {{ address = '{A_SITE}', site = 'a' }}\nb = {{ address = '{B_SITE}', site = 'b' }}"
    );
    let mut world = World::of(crate::world::compile_with(&plan, "", &[("near", table(1)), ("far", table(2))]), &[]);
    assert_eq!((world.www_from("20.0.1.0/24"), world.scope(WWW, A, "20.0.1.0/24")), (vec![A_SITE.into()], 16));
    assert_eq!(world.www_from("21.0.1.0/24"), [A_SITE, B_SITE]);
    world.measure("b", "20.0.1.1", 50.0, false);
    assert_eq!(world.www_from("20.0.1.0/24"), [B_SITE]);
}

#[test]
fn only_sources_that_may_be_touched_are_asked_for_and_only_when_a_figure_is_due() {
    let classes = "[class.shy]\nnetworks = '30.1.0.0/16'\nprobe = 'never'\n[class.spare]\nnetworks = '30.2.0.0/16'\nprobe = 'after_failure'";
    let mut world = world(
        "check = { kind = 'tcp', port = 80, fall = 1, every = '1s' }\nserver.c = { address = '192.0.2.3', site = 'c' }",
        classes,
    );
    assert_eq!(world.asked_after("30.0.0.1"), [""; 0]);
    world.probes = vec!["a", "b"];
    world.advance(1);
    assert_eq!(world.asked_after("30.0.0.1"), ["a 30.0.0.1", "b 30.0.0.1"]);
    assert!(["30.0.0.1", "30.1.0.1", "30.2.0.1", "40.0.0.1"].iter().all(|source| world.asked_after(source).is_empty()));

    world.measure("a", "30.0.0.1", 10.0, false);
    world.measure("b", "30.0.0.1", 10.0, true);
    assert_eq!(world.asked_after("30.0.0.2"), ["b 30.0.0.2"]);
    world.unplug("192.0.2.3");
    world.advance(1);
    assert_eq!(world.asked_after("30.2.0.1").len(), 2);
}

#[test]
fn a_site_whose_probe_falls_silent_is_checked_from_here_and_keeps_its_traffic() {
    let mut world = world("check = { kind = 'tcp', port = 80 }", "");
    world.probes = vec!["a", "b"];
    world.advance(1);
    assert_eq!(world.steering.checks().count(), 0);
    world.probes = vec!["a"];
    world.advance(6);
    assert_eq!(world.steering.checks().map(|check| check.host()).collect::<Vec<_>>(), [B_SITE]);
    world.measure("a", "20.0.1.1", 90.0, false);
    assert_eq!(world.www_from("20.0.1.0/24"), [A_SITE, B_SITE]);
}

#[test]
fn a_site_can_borrow_anothers_figures() {
    let mut world = world("server.d = { address = '192.0.2.4', site = 'd' }", "[site.d]\nborrow = 'b'");
    world.measure("a", "20.0.1.1", 90.0, false);
    world.measure("b", "20.0.1.1", 10.0, false);
    assert_eq!(world.www_from("20.0.1.0/24"), [B_SITE, "192.0.2.4"]);
}

#[test]
fn a_share_of_answers_tries_the_runner_up_until_it_has_a_figure() {
    let mut world = world("", "measure = { passive = true, explore = 0.1 }");
    world.measure("a", "20.0.1.1", 30.0, false);
    assert!((140..260).contains(&world.tally(&from("20.0.1.0/24", query(WWW, A)))[B_SITE]));
    world.measure("b", "20.0.1.1", 90.0, false);
    assert_eq!(world.www_from("20.0.1.0/24"), [A_SITE]);
}

#[test]
fn a_site_that_no_latency_could_make_win_is_not_tried() {
    let mut world = world(
        "server.d = { address = '192.0.2.4', site = 'd' }",
        "measure = { passive = true, explore = 0.5 }\n[site.d]\ncost = 500",
    );
    world.measure("a", "20.0.1.1", 30.0, false);
    world.measure("b", "20.0.1.1", 90.0, false);
    assert_eq!(world.www_from("20.0.1.0/24"), [A_SITE]);
}

#[test]
fn a_scope_outlasts_a_failure_and_fits_the_subnets_family() {
    let mut world = world("check = { kind = 'tcp', port = 80, fall = 1, every = '1s' }", "");
    world.measure("a", "20.0.1.1", 30.0, false);
    world.unplug(B_SITE);
    world.advance(2);
    assert_eq!(world.scope(WWW, A, "20.0.1.0/24"), 24);

    world.source = address("2a00:1::53");
    world.measure("a", "2a00:1::53", 30.0, false);
    assert!(world.scope(WWW, A, "10.0.1.0/24") <= 32);
}

#[test]
fn a_sites_loss_is_forgotten_when_its_ping_address_changes() {
    let mut world = world("", "");
    ["a", "c"].into_iter().for_each(|from| world.lose(from, "b", 10));
    world.advance(1);
    assert_eq!(world.www(), [A_SITE]);
    world.reload(&plan("", "").replace("192.0.2.12", "192.0.2.13"));
    world.advance(1);
    assert_eq!(world.www(), [A_SITE, B_SITE]);
}

#[test]
fn loss_counts_against_the_site_that_all_others_see_it_at() {
    let mut world = world("", "");
    let round = |world: &mut World, lost| {
        [("a", "b", lost), ("c", "b", lost), ("b", "a", lost), ("c", "a", 0)]
            .into_iter()
            .for_each(|(from, site, lost)| world.lose(from, site, lost));
        world.advance(10);
        world.www()
    };
    assert!([0, 1, 0, 0].into_iter().all(|lost| round(&mut world, lost).len() == 2));
    assert_eq!(round(&mut world, 10), [A_SITE]);
    assert_eq!((0..12).map(|_| round(&mut world, 0)).last().unwrap(), [A_SITE, B_SITE]);
}

#[test]
fn load_and_link_use_are_priced_and_a_stale_load_counts_as_the_worst() {
    let switch = |site: &str, last| {
        format!(
            "[site.{site}]\nlink = '1 Gbit/s'\nswitches = {{ address = '192.0.2.{last}', community = 'c', interfaces = 1, every = '1s' }}\n"
        )
    };
    let service = format!(
        "[service.'www.example.test']\nscore = {{ load = 1, link = 1 }}\ncheck = {{ kind = 'agent', every = '1s' }}\nserver.a = {{ address = '{A_SITE}', site = 'a' }}\nserver.b = {{ address = '{B_SITE}', site = 'b' }}"
    );
    let mut world = World::with(&(switch("a", 101) + &switch("b", 102) + &service));
    let mut answers = |figures: &[(&str, f64)]| {
        world.figures = figures.iter().map(|(target, figure)| (target.to_string(), *figure)).collect();
        world.advance(20);
        world.www()
    };
    assert_eq!(answers(&[(A_SITE, 60.0), (B_SITE, 20.0)]), [B_SITE]);
    assert_eq!(answers(&[(A_SITE, 60.0), (B_SITE, 20.0), ("192.0.2.101", 1e8), ("192.0.2.102", 8e8)]), [A_SITE]);
    assert_eq!(answers(&[(A_SITE, 60.0)]), [A_SITE, B_SITE]);
}

#[test]
fn a_full_server_sheds_those_that_lose_least_and_takes_them_back_slowly() {
    let plan = format!(
        "[site.a]\n[site.b]\n[service.'www.example.test']\nttl = 10\ncheck = {{ kind = 'agent', every = '1s' }}\nserver.a = {{ address = '{A_SITE}', site = 'a', capacity = 100 }}\nserver.b = {{ address = '{B_SITE}', site = 'b' }}"
    );
    let mut world = World::with(&plan);
    for number in 0..200 {
        world.measure("a", &format!("20.0.{number}.1"), 10.0, false);
        world.measure("b", &format!("20.0.{number}.1"), 30.0 + 5.0 * f64::from(number), false);
    }
    // Each network's resolver asks once in ten seconds. Returns the networks at the first site after each second.
    let mut cached = [true; 200];
    let mut second = 0;
    let mut run = |world: &mut World, demand: f64, seconds| {
        let step = |_| {
            second += 1;
            (0..200)
                .filter(|number| number % 10 == second % 10)
                .for_each(|number| cached[number] = world.ask_from(&subnet(number as u32)) == A_SITE);
            let kept = cached.iter().filter(|kept| **kept).count();
            world.figures = [(A_SITE.into(), demand * kept as f64)].into();
            world.advance(1);
            kept
        };
        (0..seconds).map(step).collect::<Vec<_>>()
    };
    assert!(run(&mut world, 0.25, 30).iter().all(|kept| *kept == 200));
    let surge = run(&mut world, 1.0, 200);
    assert!(surge[30..].iter().all(|kept| (80..=100).contains(kept)), "{surge:?}");
    assert_eq!([0, 90, 130, 199].map(|number| world.ask_from(&subnet(number))), [B_SITE, B_SITE, A_SITE, A_SITE]);
    let explanation = world.steering.explain(WWW, address("20.0.0.1"), None, wire::Rtype::A).unwrap();
    assert_eq!((explanation.servers[0].lost_at, explanation.scope), (Some(steer::StepName::Shed), 24));

    let calm = run(&mut world, 0.25, 150);
    assert!(calm[20] < 130 && calm[149] == 200, "{calm:?}");
}

#[test]
fn sticky_draws_follow_weights_agree_between_nodes_and_move_only_a_lost_servers_clients() {
    let service = "sticky = true\ncheck = { kind = 'tcp', port = 80, fall = 1, rise = 1 }\nserver.c = { address = '192.0.2.3', site = 'a', weight = 2 }";
    let mut one = world(service, "");
    let mut other = world(service, "");
    let all = |world: &mut World| {
        let answers: Vec<String> = (0..1000).map(|number| world.ask_from(&subnet(number))).collect();
        world.advance(5);
        answers
    };
    let first = all(&mut one);
    assert!(
        first == all(&mut other) && (450..550).contains(&first.iter().filter(|answer| *answer == "192.0.2.3").count())
    );

    one.unplug(A_SITE);
    one.advance(5);
    let second = all(&mut one);
    assert!(first.iter().zip(&second).all(|(before, after)| (before == after) == (before != A_SITE)));
    one.plug_in(A_SITE);
    one.advance(5);
    assert!(all(&mut one) == second);
}

#[test]
fn a_pin_outlasts_a_better_score_until_it_is_idle_or_old() {
    for (asks_every, kept_for) in [(50, 300), (80, 80)] {
        let mut world = world("sticky = { idle = '1m', max = '5m' }", "");
        world.measure("a", "20.0.1.1", 50.0, false);
        assert_eq!((world.ask_from("20.0.1.0/24"), world.scope(WWW, A, "20.0.1.0/24")), (A_SITE.into(), 24));
        world.advance(1);
        world.measure("b", "20.0.1.1", 5.0, false);
        let moved = (1..20).find(|_| {
            world.advance(asks_every);
            world.ask_from("20.0.1.0/24") == B_SITE
        });
        assert_eq!(moved.map(|asks| asks * asks_every), Some(kept_for));
    }
}

/// Only its pin keeps 20.200.0.0/24 at site a, since site b has become much nearer.
fn small_table_with_a_pin_in_use() -> World {
    let mut world = world("sticky = true", "measure.max_pins = 64");
    world.measure("a", "20.200.0.1", 50.0, false);
    for _ in 0..2 {
        world.ask_from("20.200.0.0/24");
        world.advance(2);
    }
    world.measure("b", "20.200.0.1", 5.0, false);
    world
}

#[test]
fn forged_sources_grow_no_table_and_push_out_no_pin_in_use() {
    let mut world = small_table_with_a_pin_in_use();
    (0..3000).for_each(|number| _ = world.ask_from(&subnet(number)));
    world.advance(1);
    assert!((48..=64).contains(&world.steering.measured().pins.count()));
    assert_eq!((world.ask_from("20.200.0.0/24"), world.steering.measured().latencies.networks()), (A_SITE.into(), 1));
}

#[test]
fn a_source_that_asks_twice_for_made_up_subnets_pushes_out_no_pin_in_use() {
    let mut world = small_table_with_a_pin_in_use();
    for first in (0..200).step_by(4) {
        for _ in 0..2 {
            (first..first + 4).for_each(|number| _ = world.ask_from(&subnet(number)));
            world.advance(1);
        }
    }
    assert_eq!(world.ask_from("20.200.0.0/24"), A_SITE);
}

#[test]
fn a_pin_in_use_does_not_lapse_although_its_provider_is_past_its_allowance() {
    // The table is over two thirds full, and one provider may protect only eight of these pins.
    let mut world = world("sticky = { idle = '1m', max = '1h' }", "measure.max_pins = 64");
    let networks = 0..48;
    for number in networks.clone() {
        world.measure("a", &format!("20.0.{number}.1"), 50.0, false);
        assert_eq!(world.ask_from(&subnet(number)), A_SITE);
    }
    world.advance(1);
    for number in networks.clone() {
        world.measure("b", &format!("20.0.{number}.1"), 5.0, false);
    }
    for _ in 0..12 {
        world.advance(10);
        assert!(networks.clone().all(|number| world.ask_from(&subnet(number)) == A_SITE));
    }
}

#[test]
fn a_delegation_gives_each_resolver_its_nearest_name_servers_and_a_service_can_go_through_it() {
    let plan = "[site.a]\n[site.b]\n[site.c]\n[service.'near.example.test'.server]\na = { ns = 'a.example.test', site = 'a' }\n\
                b = { ns = 'b.near.example.test', site = 'b' }\nc = { ns = 'c.example.test', site = 'c' }\n\
                [service.'www.example.test']\nvia = 'near.example.test'\nserver.x.address = '192.0.2.9'\n";
    let start = |plan: &str| {
        let mut world = World::starting(plan, "a A 192.0.2.1\nb.near A 192.0.2.2\nc A 192.0.2.3", &[]);
        [("a", 90.0), ("b", 10.0), ("c", 40.0)]
            .into_iter()
            .for_each(|(site, ms)| world.measure(site, "127.0.0.1", ms, false));
        world
    };
    let mut parent = start(plan);
    let servers = ["near NS b.near", "near NS c"];
    assert_eq!(lines(&parent.ask(WWW, A).answers), ["www CNAME www.near"]);
    let referral = parent.send(&from("20.0.0.0/24", query("www.near.example.test.", A)));
    assert_eq!(
        (lines(&referral.authorities), lines(&referral.additionals)),
        (servers.map(String::from).into(), vec!["b.near A 192.0.2.2".into(), "c A 192.0.2.3".into()])
    );
    assert_eq!((referral.authoritative, crate::world::subnet_of(&referral).scope_prefix()), (false, 0));

    let mut both = start(&format!("{plan}[zone.'near.example.test']\nfile = 'child'"));
    let answer = both.ask("www.near.example.test.", A);
    assert_eq!(
        (lines(&answer.answers), lines(&answer.authorities)),
        (vec!["www.near A 192.0.2.9".into()], servers.map(String::from).into())
    );
    assert_eq!(lines(&both.ask("near.example.test.", NS).answers), servers);
    assert_eq!(
        both.steering.explain(WWW, address("20.0.0.1"), None, wire::Rtype::A).unwrap().then.unwrap().answer,
        ["192.0.2.9"]
    );
}

#[test]
fn a_dead_server_adds_no_load_to_its_site() {
    let mut world = World::with(&format!(
        "[site.a]\ncapacity = 150\n[site.b]\ncost = 50\n[service.'www.example.test']\nttl = 10\ncheck = {{ kind = 'agent', every = '1s' }}\n\
         server.a = {{ address = '{A_SITE}', site = 'a' }}\nserver.dead = {{ address = '192.0.2.3', site = 'a' }}\nserver.b = {{ address = '{B_SITE}', site = 'b' }}"
    ));
    world.figures = [(A_SITE.into(), 10.0), ("192.0.2.3".into(), 1000.0)].into();
    world.unplug("192.0.2.3");
    world.advance(10);
    for _ in 0..30 {
        assert!((0..20).all(|number| world.ask_from(&subnet(number)) == A_SITE));
        world.advance(1);
    }
}

#[test]
fn a_replacement_that_the_cluster_never_confirmed_ends_whenever_the_old_server_is_back() {
    let mut world = world("sticky = true", "");
    world.steering.share_pins();
    let settled = |world: &mut World| {
        world.ask_from("20.0.1.0/24");
        world.advance(2);
        world.ask_from("20.0.1.0/24")
    };
    let first = settled(&mut world);
    let site = if first == A_SITE { "site a" } else { "site b" };
    world.set_drained(site, true).unwrap();
    assert_ne!(settled(&mut world), first);
    // No check changes its state here.
    world.set_drained(site, false).unwrap();
    assert_eq!(settled(&mut world), first);
}

/// A cluster in which one client is pinned, and the cluster has confirmed that. Returns the client's server too.
fn cluster_with_a_pin(service: &str) -> (World, String) {
    let mut world = world(service, "");
    world.steering.share_pins();
    let server = world.ask_from("20.0.1.0/24");
    world.advance(1);
    assert!(world.confirm_pins() == [PinKind::Certain]);
    (world, server)
}

impl World {
    /// Passes the node's pins back to it, as a cluster without doubts does, and returns their kinds.
    fn confirm_pins(&mut self) -> Vec<PinKind> {
        let shared = self.steering.take_output().shared;
        self.steering.take_shared_pins(shared.iter().map(|pin| pin.record).collect());
        shared.iter().map(|pin| pin.kind).collect()
    }
}

#[test]
fn a_client_that_leaves_a_drained_server_is_pinned_for_certain_and_stays_where_it_went() {
    let (mut world, first) = cluster_with_a_pin("sticky = true");
    let site = if first == A_SITE { "site a" } else { "site b" };
    world.set_drained(site, true).unwrap();
    let second = world.ask_from("20.0.1.0/24");
    assert_ne!(second, first);
    world.advance(1);
    assert!(world.confirm_pins() == [PinKind::Certain]);

    world.set_drained(site, false).unwrap();
    world.advance(2);
    assert_eq!(world.ask_from("20.0.1.0/24"), second);
}

#[test]
fn a_client_that_leaves_a_server_that_seems_down_is_pinned_in_doubt() {
    let (mut world, first) =
        cluster_with_a_pin("sticky = true\ncheck = { kind = 'tcp', port = 80, fall = 1, every = '1s' }");
    // A drain that has been lifted makes nothing certain.
    let site = if first == A_SITE { "site a" } else { "site b" };
    world.set_drained(site, true).unwrap();
    world.set_drained(site, false).unwrap();
    world.unplug(&first);
    world.advance(2);
    assert_ne!(world.ask_from("20.0.1.0/24"), first);
    world.advance(1);
    assert!(world.confirm_pins() == [PinKind::InDoubt]);
}

/// On the real clock they would have lapsed.
#[test]
fn latencies_and_pins_that_an_earlier_release_stored_are_restored() {
    let mut world = World::with("[site.fra]");
    for name in ["1-alone", "1-measured"] {
        let folder = format!("{}/../../../tests/stored/{name}/data", env!("CARGO_MANIFEST_DIR"));
        assert_eq!(world.steering.restore(folder.as_ref()).unwrap(), [""; 0]);
    }
    let steer::Measured { latencies, pins, .. } = world.steering.measured();
    assert_eq!((latencies.networks(), latencies.column("fra").is_some(), pins.count()), (1, true, 1));
}
