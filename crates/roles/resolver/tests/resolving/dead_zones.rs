//! Floods of random names for zones that do not answer, and what they cost everyone else.
//!
//! The resolver has few sockets here, so that a small flood is enough to fill them.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};
use wire::Rcode;

use crate::servers::{Answer, Asked, zone};
use crate::world::{LEAF, TLD, WWW, World};

const FORWARDER: &str = "1.0.0.9";
const OTHER_FORWARDER: &str = "1.0.0.8";
const DEAD_SERVER: &str = "1.0.0.7";
const SOCKETS: usize = 200;

fn is_silent_for_dead_names(asked: &Asked, answer: &mut Answer) {
    if asked.name.contains("dead") {
        answer.withhold();
    }
}

fn forwarding(config: &str) -> Arc<World> {
    let world = World::with(if config.contains("forward =") { config } else { "forward = '1.0.0.9'" });
    for address in [FORWARDER, OTHER_FORWARDER] {
        world.serve(address, zone(".", "www.example.test A 9.0.0.1 | www.dead.test 1 A 9.0.0.2"));
        world.script(address, is_silent_for_dead_names);
    }
    world.servers.max_sockets.store(SOCKETS, Relaxed);
    world.into()
}

/// The zone `dead.test` is delegated to `server`.
fn iterating(server: &str) -> Arc<World> {
    let world = World::with("");
    world.add(TLD, &format!("dead.test 1d NS ns.dead.test | ns.dead.test 1d A {server}"));
    world.serve(DEAD_SERVER, zone("dead.test", "www.dead.test A 9.0.0.2"));
    world.script(server, is_silent_for_dead_names);
    world.servers.max_sockets.store(SOCKETS, Relaxed);
    world.into()
}

/// For some seconds, one client asks `rate` times a second for what `flooded` gives, and ten times a second for a new
/// name in `healthy`. Returns how many of the latter failed.
async fn flood(
    world: &Arc<World>,
    seconds: usize,
    rate: usize,
    flooded: impl Fn(u64) -> String,
    healthy: &str,
) -> usize {
    let ask = |tasks: &mut JoinSet<String>, question: String| {
        let world = world.clone();
        tasks.spawn(async move { world.ask(&question).await });
    };
    let mut flood = JoinSet::new();
    let mut others = JoinSet::new();
    for _ in 0..10 * seconds {
        for _ in 0..rate / 10 {
            ask(&mut flood, flooded(fastrand::u64(..)));
        }
        ask(&mut others, format!("n{}.{healthy}", fastrand::u64(..)));
        sleep(Duration::from_millis(100)).await;
    }
    flood.detach_all();
    others.join_all().await.iter().filter(|reply| *reply != "NXDOMAIN").count()
}

fn in_dead_zone(random: u64) -> String {
    format!("r{random}.dead.test")
}

fn held_back(world: &World) -> Vec<String> {
    let mut domains: Vec<String> = world.engine.status(&[]).held_back.into_iter().map(|held| held.domain).collect();
    domains.sort();
    domains
}

#[tokio::test(start_paused = true)]
async fn behind_a_forwarder_only_the_dead_domain_fails_wherever_it_lies() {
    for (dead, healthy) in
        [("dead.test", "example.test"), ("dead.co.uk", "example.co.uk"), ("dead.a.b.example.test", "a.b.example.test")]
    {
        let world = forwarding("");
        let in_dead_domain = |random| format!("x.r{random}.{dead}");
        assert_eq!(flood(&world, 7, 100, in_dead_domain, healthy).await, 0, "{dead}");
        assert_eq!(held_back(&world), [dead]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_dead_zone_spares_the_others_whether_or_not_they_share_its_server() {
    for server in [DEAD_SERVER, LEAF] {
        let world = iterating(server);
        assert_eq!(flood(&world, 7, 200, in_dead_zone, "example.test").await, 0, "{server}");
        assert_eq!(held_back(&world), ["dead.test"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_burst_fills_neither_its_clients_limit_nor_the_queries_to_a_shared_server() {
    let world = iterating(LEAF);
    world.servers.max_sockets.store(10_000, Relaxed);
    let from_two_clients = |random| format!("{} @23.0.0.{}", in_dead_zone(random), 1 + random % 2);
    assert_eq!(flood(&world, 1, 4000, from_two_clients, "example.test").await, 0);
    assert!(world.engine.status(&[]).events["limited"] > 0);
}

#[tokio::test(start_paused = true)]
async fn a_flood_that_finds_no_sockets_is_soon_refused_without_being_resolved() {
    let world = forwarding("");
    world.servers.max_sockets.store(0, Relaxed);
    let mut resolved = 0;
    while world.ask(&in_dead_zone(resolved)).await == "SERVFAIL ede=22" {
        resolved += 1;
        assert!(resolved < 10_000);
    }
    world.servers.max_sockets.store(SOCKETS, Relaxed);
    assert_eq!(world.ask(WWW).await, "9.0.0.1");
    world.advance(3).await;
    world.script(FORWARDER, |_, _| {});
    assert_eq!(world.ask("www.dead.test").await, "9.0.0.2");
}

#[tokio::test(start_paused = true)]
async fn several_dead_zones_are_each_held_back_and_their_registry_is_not() {
    let world = forwarding("");
    let in_five_zones = |random| format!("r{random}.dead{}.test", random % 5);
    assert_eq!(flood(&world, 10, 200, in_five_zones, "example.test").await, 0);
    assert_eq!(held_back(&world), ["dead0.test", "dead1.test", "dead2.test", "dead3.test", "dead4.test"]);
}

#[tokio::test(start_paused = true)]
async fn many_dead_zones_that_are_each_too_quiet_for_a_hold_leave_room_together() {
    let world = forwarding("");
    world.script(FORWARDER, |asked, answer| {
        answer.delay = Duration::from_millis(500);
        is_silent_for_dead_names(asked, answer);
    });
    let in_zone = |number: u64, random: u64| format!("r{random}.dead{}.test", number % 100);
    let first_names: Vec<String> = (0..100).map(|number| in_zone(number, 0)).collect();
    join_all(first_names.iter().map(|name| world.ask(name))).await;
    world.advance(2).await;
    assert_eq!(flood(&world, 6, 100, |random| in_zone(random, random), "example.test").await, 0);
}

#[tokio::test(start_paused = true)]
async fn one_clients_names_in_countless_dead_domains_leave_room_for_another_client() {
    let world = forwarding("");
    let in_new_domain = |random| format!("dead{random}.test @23.0.0.2");
    assert_eq!(flood(&world, 7, 100, in_new_domain, "example.test").await, 0);
    assert_eq!(held_back(&world), [""; 0]);
}

#[tokio::test(start_paused = true)]
async fn a_zone_with_its_own_route_is_spared_by_a_flood_above_it() {
    let in_countless_domains: fn(u64) -> String = |random| format!("dead{random}");
    for flooded in [in_dead_zone, in_countless_domains] {
        let world = forwarding("forward = '1.0.0.9'\nzone.'own.dead.test'.stub = '1.0.0.6'");
        world.serve("1.0.0.6", zone("own.dead.test", "www.own.dead.test A 9.0.0.3"));
        assert_eq!(flood(&world, 7, 60, flooded, "own.dead.test").await, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_held_zone_gets_only_trials_and_is_back_within_a_second_of_its_servers() {
    for (world, server) in [(forwarding(""), FORWARDER), (iterating(DEAD_SERVER), DEAD_SERVER)] {
        flood(&world, 12, 50, in_dead_zone, "example.test").await;
        world.sent();
        flood(&world, 5, 50, in_dead_zone, "example.test").await;
        let trials = world.sent_to(server).iter().filter(|line| line.contains("dead")).count();
        assert!((10..=22).contains(&trials), "two a second, each sent twice: {trials}");
        assert!(world.engine.status(&[]).events["held_back"] > 400);

        world.script(server, |_, _| {});
        flood(&world, 1, 50, in_dead_zone, "example.test").await;
        // The trials that were under way time out meanwhile, and must not bring the hold back.
        assert_eq!(flood(&world, 7, 50, in_dead_zone, "dead.test").await, 0);
    }
}

#[tokio::test(start_paused = true)]
async fn a_hold_spares_known_names_and_zones_below_that_have_their_own_servers() {
    let world = iterating(DEAD_SERVER);
    world.add(DEAD_SERVER, "live.dead.test 1d NS ns.live.dead.test | ns.live.dead.test 1d A 1.0.0.6");
    world.serve("1.0.0.6", zone("live.dead.test", "www.live.dead.test A 9.0.0.3"));
    world.script(DEAD_SERVER, |asked, answer| {
        if asked.name.starts_with('r') {
            answer.withhold();
        }
    });
    assert_eq!([world.ask("www.dead.test").await, world.ask("www.live.dead.test").await], ["9.0.0.2", "9.0.0.3"]);
    world.advance(400).await;
    flood(&world, 7, 50, in_dead_zone, "example.test").await;
    assert_eq!(flood(&world, 2, 50, in_dead_zone, "live.dead.test").await, 0);
    assert_eq!(held_back(&world), ["dead.test"]);
    assert_eq!(world.ask("www.dead.test").await, "9.0.0.2");
}

#[tokio::test(start_paused = true)]
async fn a_busy_zone_that_answers_slowly_and_loses_some_queries_is_not_held_back() {
    let world = forwarding("");
    world.servers.max_sockets.store(10_000, Relaxed);
    world.script(FORWARDER, |asked, answer| {
        answer.delay = Duration::from_millis(1200);
        if asked.name.starts_with('r') && asked.name.contains("7.") {
            answer.withhold();
        }
    });
    assert_eq!(flood(&world, 8, 400, |random| format!("r{random}.example.test"), "example.test").await, 0);
    let events = world.engine.status(&[]).events;
    assert_eq!([events["limited"], events["held_back"]], [0, 0]);
}

#[tokio::test(start_paused = true)]
async fn a_forwarder_keeps_its_rank_through_one_zones_failures() {
    let fails_late = |asked: &Asked, answer: &mut Answer| {
        if asked.name.contains("dead") {
            answer.fail(Rcode::ServFail);
            answer.delay = Duration::from_secs(3);
        }
    };
    for script in [is_silent_for_dead_names, fails_late] {
        let world = forwarding("forward = ['1.0.0.8', '1.0.0.9']");
        world.script(FORWARDER, script);
        world.script(OTHER_FORWARDER, |_, answer| answer.withhold());
        flood(&world, 2, 0, in_dead_zone, "example.test").await;
        for number in 0..20 {
            world.ask(&in_dead_zone(number)).await;
            world.advance(2).await;
            let asked = Instant::now();
            assert_eq!(world.ask(&format!("{number}.example.test")).await, "NXDOMAIN");
            assert_eq!(asked.elapsed().as_millis(), 10, "the forwarder that is really dead was asked first");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_query_that_finds_no_socket_is_not_remembered_as_a_failure() {
    let world = forwarding("");
    world.servers.max_sockets.store(0, Relaxed);
    assert_eq!(world.ask(WWW).await, "SERVFAIL ede=22");
    world.servers.max_sockets.store(1, Relaxed);
    assert_eq!(world.ask(WWW).await, "9.0.0.1");
}

#[tokio::test(start_paused = true)]
async fn random_names_leave_most_of_what_others_have_cached() {
    const NAMES: usize = 1500;
    let in_one_domain: fn(usize) -> String = |number| format!("r{number}.wildcard.test");
    let absent_in_many: fn(usize) -> String = |number| format!("absent{number}.test");
    for flooded in [in_one_domain, absent_in_many] {
        let world = forwarding("forward = '1.0.0.9'\nmemory = '1 MiB'");
        let address = crate::servers::sets("name 1d A 9.0.0.1");
        world.script(FORWARDER, move |asked, answer| {
            if !asked.name.starts_with("absent") {
                answer.fail(Rcode::NoError);
                answer.sections[0].clone_from(&address);
                answer.sections[0][0].owner = wire::Name::parse(&asked.name).unwrap();
            } else {
                answer.sections[1][0].ttl = 3600;
                answer.sections[1][0].data[0].last_chunk_mut::<4>().unwrap().copy_from_slice(&3600_u32.to_be_bytes());
            }
        });
        let others = || (0..NAMES).map(|number| format!("www.site{number}.test"));
        for name in others().chain((0..12_000).map(flooded)) {
            world.ask(&name).await;
        }
        assert!(world.engine.status(&[]).cache_evicted > 7000);
        world.sent();
        for name in others() {
            world.ask(&name).await;
        }
        assert!(world.sent().len() < NAMES / 10);
    }
}
