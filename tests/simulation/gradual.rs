//! Timed drains and shifts in a cluster.

use std::sync::Arc;
use std::time::Duration;

use bus::Table;
use plan::revision::{PackedEntry, Revision};
use protocol::authority::{Drain, Undrain};
use protocol::gradual::{CancelDrain, CancelShift, DrainFor, ShiftState, StartShift, UndrainOwn};
use protocol::node::{AbandonRollout, RollOut};
use protocol::{DrainRule, Outcome, Signal, streams};
use serde_json::json;

use crate::cluster::{CONSOLE, Cluster, NODES, SERVERS, simulate, wait_seconds};

const SHIFTED: &str = "shifted.example.test";
/// The last bytes of its servers' addresses.
const CANARY: u8 = 1;
const OLD: u8 = 2;

fn rule(server: &str, service: Option<&str>) -> DrainRule {
    DrainRule { server: Some(server.into()), site: None, service: service.map(String::from) }
}

/// Returns the start, if the drain is to begin in so many seconds.
async fn drain_for(cluster: &Cluster, node: &str, rule: DrainRule, after: Option<u64>, seconds: u64) -> Option<u64> {
    let bus = &cluster.node(node).bus;
    let start = after.map(|after| bus.clock().unix_millis() + 1000 * after);
    bus.call(DrainFor { rule, start, length: Some(Duration::from_secs(seconds)), reason: None }).await.unwrap();
    start
}

async fn assert_drained(cluster: &Cluster, expected: &str) {
    for node in NODES.into_iter().filter(|node| cluster.is_running(node)) {
        assert_eq!(cluster.drained(node).await, expected, "at {node}");
    }
}

#[test]
fn a_timed_drain_starts_and_ends_at_every_node_without_the_bus_and_through_a_crash() {
    simulate(0, async |cluster: &mut Cluster| {
        cluster.start_all().await;
        drain_for(cluster, CONSOLE, rule("a", None), Some(20), 20).await;
        drain_for(cluster, CONSOLE, rule("b", None), None, 10).await;
        assert_drained(cluster, "b").await;
        cluster.crash(CONSOLE).await;
        cluster.stop_bus();
        cluster.crash("fra").await;
        cluster.start("fra").await;
        for (seconds, expected) in [(0, "b"), (12, ""), (12, "a"), (20, "")] {
            wait_seconds(seconds).await;
            assert_drained(cluster, expected).await;
        }
        assert!(cluster.status("fra").await.timed_drains.is_empty());
    });
}

#[test]
fn each_node_ends_a_drain_by_its_own_clock_and_one_that_is_ahead_ends_no_others() {
    simulate(0, async |cluster: &mut Cluster| {
        cluster.skew_clock("fra", 3600);
        cluster.skew_clock("sin", -3600);
        cluster.start_all().await;
        drain_for(cluster, "nyc", rule("a", None), None, 60).await;
        cluster.drain("fra", "b").await;
        for (node, expected) in [("fra", "b"), ("nyc", "ab"), ("sin", "ab")] {
            assert_eq!(cluster.drained(node).await, expected, "at {node}");
        }
    });
}

#[test]
fn an_undrain_cancels_an_earlier_schedule_that_its_node_had_not_heard_of() {
    simulate(0, async |cluster: &mut Cluster| {
        cluster.start_all().await;
        cluster.stop_bus();
        drain_for(cluster, "fra", rule("a", None), Some(30), 60).await;
        wait_seconds(1).await;
        cluster.undrain("nyc", "a").await;
        cluster.undrain("nyc", "b").await;
        wait_seconds(1).await;
        drain_for(cluster, "fra", rule("b", None), Some(30), 60).await;
        cluster.start_bus();
        wait_seconds(40).await;
        assert_drained(cluster, "b").await;
    });
}

#[test]
fn the_later_command_decides_when_a_drain_ends_and_leaves_the_other_drains_alone() {
    simulate(0, async |cluster: &mut Cluster| {
        cluster.start_all().await;
        let in_www = rule("b", Some("www.example.test"));
        cluster.node("sin").bus.call(Drain(in_www.clone())).await.unwrap();
        let cancelled = drain_for(cluster, "fra", rule("a", None), Some(20), 60).await.unwrap();
        drain_for(cluster, "fra", rule("a", None), Some(40), 60).await;
        for server in ["a", "b"] {
            cluster.drain("fra", server).await;
            drain_for(cluster, "nyc", rule(server, None), None, 10).await;
        }
        drain_for(cluster, "fra", rule("c", None), None, 5).await;
        cluster.drain("nyc", "c").await;
        cluster.node("sin").bus.call(CancelDrain { rule: rule("a", None), start: cancelled }).await.unwrap();
        assert_drained(cluster, "abc").await;
        wait_seconds(25).await;
        assert_drained(cluster, "bc").await;
        wait_seconds(20).await;
        assert_drained(cluster, "abc").await;

        cluster.node("sin").bus.call(Undrain(rule("a", Some("www.example.test")))).await.unwrap();
        assert_drained(cluster, "bc").await;
    });
}

#[test]
fn scheduling_again_and_again_takes_no_more_keys() {
    simulate(0, async |cluster: &mut Cluster| {
        cluster.start_all().await;
        let key_count = |cluster: &Cluster| {
            Table::<serde_json::Value>::open(&cluster.node("nyc").bus, streams::DRAINS).unwrap().rows().len()
        };
        for _ in 0..10 {
            drain_for(cluster, "fra", rule("a", None), Some(1), 1).await;
            drain_for(cluster, "fra", rule("b", None), Some(60), 60).await;
            cluster.undrain("sin", "b").await;
            wait_seconds(3).await;
        }
        assert_eq!(key_count(cluster), 3);
    });
}

#[test]
fn drains_that_are_scheduled_apart_all_hold_but_of_two_with_one_start_the_later() {
    simulate(0, async |cluster: &mut Cluster| {
        cluster.start_all().await;
        cluster.stop_bus();
        let start = drain_for(cluster, "fra", rule("a", None), Some(100), 500).await;
        drain_for(cluster, "nyc", rule("a", None), Some(200), 10).await;
        wait_seconds(1).await;
        let shorter = DrainFor { rule: rule("a", None), start, length: Some(Duration::from_secs(20)), reason: None };
        cluster.node("sin").bus.call(shorter).await.unwrap();
        cluster.start_bus();
        for (seconds, expected) in [(104, "a"), (50, ""), (50, "a")] {
            wait_seconds(seconds).await;
            assert_drained(cluster, expected).await;
        }
    });
}

#[test]
fn lifting_a_services_own_drain_leaves_a_wider_one_whole() {
    simulate(0, async |cluster: &mut Cluster| {
        cluster.start_all().await;
        cluster.drain("fra", "a").await;
        drain_for(cluster, "fra", rule("b", None), None, 60).await;
        for server in ["a", "b", "c"] {
            let own = rule(server, Some("www.example.test"));
            cluster.node("nyc").bus.call(Drain(own.clone())).await.unwrap();
            cluster.node("sin").bus.call(UndrainOwn(own)).await.unwrap();
        }
        assert_drained(cluster, "ab").await;
    });
}

/// An older release reads only the rows `drain` and `except`, and takes any that has a value to hold for ever.
#[test]
fn an_older_node_finds_no_row_of_a_timed_drain_or_a_shift_but_does_find_a_drain_with_a_reason() {
    simulate(0, async |cluster: &mut Cluster| {
        start_with_canary(cluster).await;
        cluster.drain("fra", "a").await;
        drain_for(cluster, "fra", rule("a", None), None, 60).await;
        drain_for(cluster, "fra", rule("b", None), Some(60), 60).await;
        shift(cluster, "fra", 50.0, 0).await;
        let with_reason = DrainFor { rule: rule("c", None), start: None, length: None, reason: Some("disks".into()) };
        cluster.node("fra").bus.call(with_reason).await.unwrap();

        let table = Table::<serde_json::Value>::open(&cluster.node("nyc").bus, streams::DRAINS).unwrap();
        let known = table.rows_where(|key, _| key.starts_with("drain ") || key.starts_with("except "));
        let values: Vec<_> = known.into_iter().filter_map(|row| row.value).collect();
        assert_eq!(values, [json!({ "server": "c", "site": null, "service": null })]);
    });
}

fn shifted_service(canary: serde_json::Value) -> PackedEntry {
    let servers = json!({ "old": { "address": "127.0.0.2" }, "canary": canary });
    serde_json::from_value(json!({ "kind": "service", "name": SHIFTED, "settings": { "server": servers } })).unwrap()
}

async fn push_canary(cluster: &mut Cluster, weight: u32) {
    cluster.other_entries = vec![shifted_service(json!({ "address": "127.0.0.1", "weight": weight }))];
    cluster.push(1).await.unwrap();
}

async fn start_with_canary(cluster: &mut Cluster) {
    cluster.start_all().await;
    push_canary(cluster, 0).await;
}

async fn shift(cluster: &Cluster, node: &str, to_percent: f64, seconds: u64) {
    let over = Duration::from_secs(seconds);
    let shift = StartShift { service: SHIFTED.into(), server: "canary".into(), to_percent, over };
    cluster.node(node).bus.call(shift).await.unwrap();
}

/// Of 400 answers at each node, the canary's share must be within six standard deviations of `percent`.
#[track_caller]
fn assert_share(cluster: &Cluster, percent: f64) {
    let allowed = 6.0 * (percent * (100.0 - percent) / 400.0).sqrt();
    for node in SERVERS.into_iter().filter(|node| cluster.is_running(node)) {
        let share = (0..400).filter(|_| cluster.look_up(node, "shifted") == [CANARY]).count() as f64 / 4.0;
        assert!((share - percent).abs() <= allowed, "{share}% at {node}, and not {percent}%");
    }
}

#[test]
fn a_shift_goes_on_without_the_node_that_began_it_and_holds_until_it_is_cancelled() {
    simulate(0, async |cluster: &mut Cluster| {
        start_with_canary(cluster).await;
        cluster.crash("sin").await;
        assert_share(cluster, 0.0);
        shift(cluster, "fra", 100.0, 40).await;
        cluster.crash("fra").await;
        wait_seconds(10).await;
        cluster.start("sin").await;
        assert_share(cluster, 25.0);

        cluster.stop_bus();
        cluster.crash("nyc").await;
        cluster.start("nyc").await;
        wait_seconds(20).await;
        assert_share(cluster, 75.0);
        wait_seconds(15).await;
        assert_share(cluster, 100.0);

        cluster.start_bus();
        shift(cluster, "sin", 0.0, 20).await;
        wait_seconds(10).await;
        assert_share(cluster, 50.0);
        cluster.node("nyc").bus.call(CancelShift { service: SHIFTED.into(), server: None }).await.unwrap();
        cluster.start("fra").await;
        assert_share(cluster, 0.0);
        cluster.assert_healthy().await;
    });
}

#[test]
fn a_new_weight_ends_a_shift_for_good_and_another_change_of_the_plan_does_not() {
    simulate(0, async |cluster: &mut Cluster| {
        start_with_canary(cluster).await;
        shift(cluster, CONSOLE, 100.0, 0).await;
        cluster.push(2).await.unwrap();
        wait_seconds(1).await;
        assert_share(cluster, 100.0);
        cluster.crash("sin").await;
        push_canary(cluster, 1).await;
        wait_seconds(1).await;
        assert_share(cluster, 50.0);
        push_canary(cluster, 0).await;
        cluster.start("sin").await;
        assert_share(cluster, 0.0);
        assert!(cluster.status("sin").await.shifts.is_empty());
    });
}

#[test]
fn a_trial_of_a_new_weight_that_is_taken_back_leaves_a_shift_as_it_was() {
    simulate(0, async |cluster: &mut Cluster| {
        start_with_canary(cluster).await;
        shift(cluster, CONSOLE, 100.0, 0).await;
        let entries = vec![shifted_service(json!({ "address": "127.0.0.1", "weight": 1 }))];
        let revision = Arc::new(Revision { number: cluster.recorded.number + 1, entries, ..Revision::default() });
        cluster.node(CONSOLE).bus.call(RollOut { revision }).await.unwrap();
        wait_seconds(2).await;
        assert_share(cluster, 50.0);
        cluster.node(CONSOLE).bus.call(AbandonRollout).await.unwrap();
        wait_seconds(2).await;
        assert_share(cluster, 100.0);
        cluster.assert_healthy().await;
    });
}

#[test]
fn a_shift_outlasts_its_servers_expiry_at_a_node_that_is_cut_off_but_not_its_expiry_everywhere() {
    simulate(0, async |cluster: &mut Cluster| {
        cluster.start_all().await;
        let lifetime = Some(Duration::from_secs(20));
        cluster.register(1, lifetime).await;
        wait_seconds(1).await;
        let service = "pooled.example.test".into();
        let shift = StartShift { service, server: "s1".into(), to_percent: 100.0, over: Duration::ZERO };
        cluster.node("nyc").bus.call(shift).await.unwrap();

        cluster.network.cut_off("fra");
        for round in 0..10 {
            cluster.register(1, lifetime).await;
            if round == 6 {
                assert!(cluster.look_up("fra", "pooled").is_empty());
                cluster.start_bus();
            }
            wait_seconds(10).await;
        }
        for node in NODES {
            assert_eq!(cluster.status(node).await.shifts.len(), 1, "at {node}");
        }
        wait_seconds(45).await;
        for node in NODES {
            assert!(cluster.status(node).await.shifts.is_empty(), "at {node}");
        }
    });
}

/// Gives a node a result of the canary's check, as a probe would.
async fn report(cluster: &Cluster, node: &str, outcome: Outcome) {
    let known = serde_json::to_value(cluster.node(node).authority.health().await).unwrap();
    let key = known[0]["check"][0].as_u64().unwrap();
    let result = Signal::Checked { key, took: Duration::ZERO, outcome, figure: None };
    cluster.node(node).bus.signals().publish(vec![result]).await;
    wait_seconds(1).await;
}

#[test]
fn a_failure_that_one_node_sees_takes_a_shift_back_everywhere_and_for_good_but_spares_a_later_one() {
    for shifts_again_meanwhile in [false, true] {
        simulate(0, async |cluster: &mut Cluster| {
            // Checks run on the real clock. So this one passes once, and the story gives all its later results.
            let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
            let port = listener.local_addr().unwrap().port();
            let check = json!({ "kind": "tcp", "port": port, "every": "1h", "rise": 1, "fall": 1 });
            let entries = vec![shifted_service(json!({ "address": "127.0.0.1", "weight": 0, "check": check }))];
            // A check that began later would wait until the real clock had caught up with the simulated one.
            let revision = Revision { number: 1, entries, ..Revision::default() };
            for node in NODES {
                std::fs::create_dir_all(cluster.data_dir(node)).unwrap();
                node::revision_file::prepare(cluster.data_dir(node), &revision).unwrap().commit().unwrap();
            }
            cluster.start_all().await;
            for node in SERVERS {
                while cluster.status(node).await.signals.is_empty() {
                    std::thread::yield_now();
                }
            }
            shift(cluster, CONSOLE, 100.0, 0).await;
            wait_seconds(1).await;

            cluster.network.cut_off("fra");
            report(cluster, "fra", Outcome::Failed("refused".into())).await;
            report(cluster, "fra", Outcome::Passed).await;
            assert_eq!([cluster.look_up("fra", "shifted"), cluster.look_up("nyc", "shifted")], [[OLD], [CANARY]]);
            cluster.crash("fra").await;
            if shifts_again_meanwhile {
                shift(cluster, "nyc", 100.0, 0).await;
            }
            cluster.start_bus();
            cluster.start("fra").await;
            wait_seconds(3).await;

            let expected = if shifts_again_meanwhile { ShiftState::Holding } else { ShiftState::Reverted };
            for node in NODES {
                assert_eq!(cluster.status(node).await.shifts[0].state, expected, "at {node}");
            }
            assert_share(cluster, if shifts_again_meanwhile { 100.0 } else { 0.0 });
        });
    }
}
