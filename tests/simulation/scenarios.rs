//! One story for each rule of the cluster.

use std::time::Duration;

use protocol::RefusalKind;

use crate::cluster::{CONSOLE, Cluster, NODES, SERVERS, simulate, wait_seconds};

/// Each story is told with several timings of the messages.
fn for_several_seeds(story: impl AsyncFn(&mut Cluster)) {
    for seed in 0..3 {
        simulate(seed, &story);
    }
}

#[test]
fn the_later_of_two_drain_commands_wins_although_both_were_given_without_the_bus() {
    for skew in [0, 3600, -3600] {
        for_several_seeds(async |cluster| {
            cluster.skew_clock("fra", skew);
            cluster.start_all().await;
            cluster.drain(CONSOLE, "a").await;
            cluster.stop_bus();
            cluster.undrain("fra", "a").await;
            wait_seconds(1).await;
            cluster.drain("nyc", "a").await;
            wait_seconds(5).await;
            cluster.start_bus();
            wait_seconds(3).await;
            for node in NODES {
                assert_eq!(cluster.drained(node).await, "a", "at {node}, with a skew of {skew} s");
            }
        });
    }
}

#[test]
fn a_drain_command_keeps_its_time_through_a_crash_of_its_node() {
    for_several_seeds(async |cluster| {
        cluster.skew_clock("fra", 3600);
        cluster.start_all().await;
        cluster.network.cut_off("fra");
        cluster.drain("fra", "a").await;
        cluster.drain("fra", "b").await;
        cluster.crash("fra").await;
        wait_seconds(1).await;
        cluster.undrain("nyc", "a").await;
        cluster.start_bus();
        cluster.start_all().await;
        for node in NODES {
            assert_eq!(cluster.drained(node).await, "b", "at {node}");
        }
    });
}

#[test]
fn updates_on_both_sides_of_a_lost_store_are_all_kept_under_one_serial() {
    for_several_seeds(async |cluster| {
        cluster.start_all().await;
        assert!(cluster.update("fra", "old", Some(9)).await);
        cluster.crash("nyc").await;
        cluster.crash("sin").await;
        assert!(cluster.update("fra", "first", Some(1)).await);
        cluster.crash("fra").await;
        cluster.network.lose_store();
        cluster.start("nyc").await;
        cluster.start("sin").await;
        assert!(cluster.update("nyc", "second", Some(2)).await);
        assert!(cluster.update("sin", "old", None).await);
        let serial_apart = cluster.serial("nyc").await;
        cluster.start("fra").await;
        wait_seconds(5).await;
        assert!(cluster.serial("fra").await > serial_apart);
        assert!(cluster.update("sin", "third", Some(3)).await);
        wait_seconds(5).await;
        for node in SERVERS {
            let records = ["old", "first", "second", "third"].map(|label| cluster.look_up(node, label));
            assert_eq!(records, [vec![], vec![1], vec![2], vec![3]], "at {node}");
            assert_eq!(cluster.serial(node).await, cluster.serial("fra").await, "at {node}");
        }
        cluster.assert_healthy().await;
    });
}

#[test]
fn forks_of_any_lengths_are_joined_although_their_batches_have_gone_round_the_slots() {
    for (seed, (at_fra, at_nyc)) in (0..).zip([(1, 12), (12, 1), (5, 5), (20, 11)]) {
        simulate(seed, async |cluster: &mut Cluster| {
            cluster.start_all().await;
            assert!(cluster.update("fra", "common", Some(9)).await);
            cluster.crash("nyc").await;
            cluster.crash("sin").await;
            for number in 0..at_fra {
                assert!(cluster.update("fra", &format!("fra{number}"), Some(1)).await);
            }
            cluster.crash("fra").await;
            cluster.network.lose_store();
            cluster.start("nyc").await;
            for number in 0..at_nyc {
                assert!(cluster.update("nyc", &format!("nyc{number}"), Some(2)).await);
            }
            cluster.start_all().await;
            wait_seconds(5).await;
            for number in 0..10 {
                assert!(cluster.update(SERVERS[number % 3], &format!("later{number}"), Some(3)).await);
            }
            for node in SERVERS {
                for (prefix, count, value) in [("fra", at_fra, 1), ("nyc", at_nyc, 2), ("later", 10, 3)] {
                    assert!(
                        (0..count).all(|number| cluster.look_up(node, &format!("{prefix}{number}")) == [value]),
                        "{prefix} at {node}"
                    );
                }
            }
            cluster.assert_healthy().await;
        });
    }
}

#[test]
fn an_update_is_at_every_authority_once_it_is_acknowledged_and_is_refused_without_the_bus() {
    for_several_seeds(async |cluster| {
        cluster.start_all().await;
        assert!(cluster.update("fra", "host", Some(1)).await);
        assert_eq!(SERVERS.map(|node| cluster.look_up(node, "host")), [[1], [1], [1]]);
        cluster.stop_bus();
        assert!(!cluster.update("fra", "host", Some(2)).await);
        assert_eq!(cluster.look_up("fra", "host"), [1]);
    });
}

#[test]
fn clients_that_a_drain_moves_in_the_first_seconds_stay_where_they_went() {
    for_several_seeds(async |cluster| {
        let pause = || tokio::time::sleep(Duration::from_millis(400));
        cluster.start("fra").await;
        cluster.start("nyc").await;
        let first = cluster.ask_as_clients("fra", 0);
        assert!(first.contains(&1));
        pause().await;
        assert_eq!(cluster.ask_as_clients("nyc", 0), first);
        cluster.drain("fra", "a").await;
        let moved = cluster.ask_as_clients("fra", 0);
        assert!(!moved.contains(&1));
        pause().await;
        cluster.undrain("fra", "a").await;
        for _ in 0..25 {
            assert_eq!(cluster.ask_as_clients("nyc", 0), moved);
            assert_eq!(cluster.ask_as_clients("fra", 0), moved);
            pause().await;
        }
    });
}

#[test]
fn pins_reach_an_authority_that_joins_later() {
    for_several_seeds(async |cluster| {
        cluster.start("fra").await;
        let first = cluster.ask_as_clients("fra", 0);
        wait_seconds(1).await;
        cluster.start("nyc").await;
        assert_eq!(cluster.ask_as_clients("nyc", 0), first);
        assert_ne!(cluster.ask_as_clients("nyc", 1), cluster.ask_as_clients("fra", 1));
    });
}

#[test]
fn pins_that_were_made_apart_come_to_agree() {
    for_several_seeds(async |cluster| {
        cluster.start_all().await;
        cluster.stop_bus();
        assert_ne!(cluster.ask_as_clients("fra", 0), cluster.ask_as_clients("nyc", 0));
        wait_seconds(5).await;
        cluster.start_bus();
        wait_seconds(3).await;
        let at_fra = cluster.ask_as_clients("fra", 0);
        assert_eq!(cluster.ask_as_clients("nyc", 0), at_fra);
        assert_eq!(cluster.ask_as_clients("sin", 0), at_fra);
    });
}

#[test]
fn a_node_whose_pins_the_bus_has_lost_is_corrected_when_it_makes_others() {
    for_several_seeds(async |cluster| {
        cluster.start("fra").await;
        let first = cluster.ask_as_clients("fra", 0);
        wait_seconds(2).await;
        cluster.network.lose_store();
        cluster.start("nyc").await;
        assert_ne!(cluster.ask_as_clients("nyc", 0), first);
        wait_seconds(1).await;
        assert_eq!(cluster.ask_as_clients("nyc", 0), first);
    });
}

#[test]
fn a_pin_made_alone_yields_to_one_that_is_shared_later() {
    for_several_seeds(async |cluster| {
        cluster.start_all().await;
        cluster.network.cut_off("nyc");
        let alone = cluster.ask_as_clients("nyc", 0);
        wait_seconds(2).await;
        let shared = cluster.ask_as_clients("fra", 0);
        assert_ne!(alone, shared);
        wait_seconds(1).await;
        cluster.start_bus();
        wait_seconds(3).await;
        for node in SERVERS {
            assert_eq!(cluster.ask_as_clients(node, 0), shared, "at {node}");
        }
    });
}

#[test]
fn an_edge_that_was_away_makes_the_purges_that_it_missed_and_no_others() {
    for_several_seeds(async |cluster| {
        cluster.start_all().await;
        wait_seconds(5).await;
        for url in ["/missed", "/without-bus", "/kept"] {
            cluster.fill_caches(url);
        }
        cluster.crash("nyc").await;
        assert!(cluster.purge(CONSOLE, "/missed").await);
        assert_eq!(cluster.edges_with("/missed"), ["nyc"]);
        cluster.start("nyc").await;
        assert!(cluster.edges_with("/missed").is_empty());

        // A purge that is made without the bus outlasts a crash of its node.
        cluster.stop_bus();
        assert!(cluster.purge("fra", "/without-bus").await);
        assert_eq!(cluster.edges_with("/without-bus"), ["nyc", "sin"]);
        cluster.crash("fra").await;
        cluster.start("fra").await;
        cluster.start_bus();
        wait_seconds(3).await;
        assert!(cluster.edges_with("/without-bus").is_empty());
        assert_eq!(cluster.edges_with("/kept"), SERVERS);

        // Once the log is lost, nobody can say what was in it.
        cluster.network.lose_store();
        wait_seconds(3).await;
        assert!(cluster.edges_with("/kept").is_empty());
    });
}

#[test]
fn a_push_passes_over_a_node_that_is_away_and_that_takes_it_up_when_it_is_back() {
    for_several_seeds(async |cluster| {
        cluster.start_all().await;
        cluster.push(1).await.unwrap();
        assert_eq!(SERVERS.map(|node| cluster.look_up(node, "pushed")), [[1], [1], [1]]);
        cluster.crash("sin").await;
        cluster.push(2).await.unwrap();
        cluster.start("sin").await;
        assert_eq!(cluster.look_up("sin", "pushed"), [2]);

        // The nodes put back what the bus has lost, for one that has lost its own copy too.
        cluster.drain("fra", "a").await;
        cluster.crash("sin").await;
        std::fs::remove_dir_all(cluster.data_dir("sin")).unwrap();
        cluster.network.lose_store();
        wait_seconds(3).await;
        cluster.start("sin").await;
        assert_eq!(cluster.look_up("sin", "pushed"), [2]);
        assert_eq!(cluster.drained("sin").await, "a");
    });
}

#[test]
fn a_large_revision_goes_as_its_changes_and_reaches_a_node_that_is_behind_or_has_nothing() {
    for_several_seeds(async |cluster| {
        let records = format!("@ 300 SOA ns hostmaster 1 3600 600 86400 300\n@ NS ns.test.\n{}", ";\n".repeat(100_000));
        let zone = serde_json::json!({ "kind": "zone", "name": "b.test", "settings": { "file": "b" }, "files": { "b": records } });
        cluster.other_entries.push(serde_json::from_value(zone).unwrap());
        cluster.start_all().await;
        cluster.push(1).await.unwrap();
        cluster.crash("sin").await;
        cluster.push(2).await.unwrap();
        cluster.start("sin").await;
        assert_eq!(SERVERS.map(|node| cluster.look_up(node, "pushed")), [[2], [2], [2]]);
        for file in ["plan-changes.json", "cluster/plan.json"] {
            assert!(std::fs::metadata(cluster.data_dir("fra").join(file)).unwrap().len() < 2000, "{file}");
        }

        // A node that is back, but has not caught up yet, is sent the whole revision.
        cluster.network.cut_off("nyc");
        cluster.push(3).await.unwrap();
        cluster.network.reconnect("nyc");
        cluster.push(4).await.unwrap();
        cluster.crash("sin").await;
        std::fs::remove_dir_all(cluster.data_dir("sin")).unwrap();
        cluster.start("sin").await;
        assert_eq!(SERVERS.map(|node| cluster.look_up(node, "pushed")), [[4], [4], [4]]);
    });
}

#[test]
fn a_push_whose_coordinator_is_cut_off_is_taken_back_by_the_canary_itself() {
    for_several_seeds(async |cluster| {
        cluster.start_all().await;
        cluster.push(1).await.unwrap();
        let network = cluster.network.clone();
        let cut_off_during_the_soak = async {
            tokio::time::sleep(Duration::from_millis(800)).await;
            network.cut_off(CONSOLE);
        };
        let (pushed, ()) = tokio::join!(cluster.push(2), cut_off_during_the_soak);
        assert!(pushed.unwrap_err().is_refusal(RefusalKind::Conflict));
        assert_eq!(SERVERS.map(|node| cluster.look_up(node, "pushed")), [[2], [1], [1]]);
        wait_seconds(95).await;
        assert_eq!(SERVERS.map(|node| cluster.look_up(node, "pushed")), [[1], [1], [1]]);
    });
}
