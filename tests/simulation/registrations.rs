//! Servers that are registered at the console, and served by every authority.

use std::time::Duration;

use protocol::pools::{Deregister, Register};
use serde_json::json;

use crate::cluster::{CONSOLE, Cluster, SERVERS, simulate, wait_seconds};

impl Cluster {
    /// The server's address ends in its `number`.
    pub async fn register(&self, number: u8, lifetime: Option<Duration>) {
        let keys = serde_json::from_value(json!({ "address": format!("192.0.2.{number}") })).unwrap();
        let call =
            Register { pool: "web".into(), server: format!("s{number}"), keys, lifetime, customer_domains: None };
        self.node(CONSOLE).bus.call(call).await.unwrap().unwrap();
    }

    async fn deregister(&self, number: u8) {
        let call = Deregister { pool: "web".into(), server: format!("s{number}") };
        self.node(CONSOLE).bus.call(call).await.unwrap().unwrap();
    }

    #[track_caller]
    fn assert_members(&self, expected: &[u8]) {
        for node in SERVERS.into_iter().filter(|node| self.is_running(node)) {
            let mut given = self.look_up(node, "pooled");
            given.sort_unstable();
            assert_eq!(given, expected, "at {node}");
        }
    }
}

#[test]
fn a_registration_spreads_at_once_outlasts_restarts_and_expires_without_the_console_or_the_bus() {
    simulate(0, async |cluster| {
        cluster.start_all().await;
        cluster.register(1, None).await;
        cluster.register(2, Some(Duration::from_secs(20))).await;
        tokio::time::sleep(Duration::from_millis(150)).await;
        cluster.assert_members(&[1, 2]);

        wait_seconds(10).await;
        cluster.register(2, Some(Duration::from_secs(20))).await;
        wait_seconds(3).await;
        cluster.crash(CONSOLE).await;
        cluster.stop_bus();
        cluster.crash("fra").await;
        cluster.start("fra").await;
        wait_seconds(10).await;
        cluster.assert_members(&[1, 2]);
        wait_seconds(8).await;
        cluster.assert_members(&[1]);
    });
}

#[test]
fn changes_that_a_node_or_the_bus_has_missed_reach_it_later_and_no_removed_server_comes_back() {
    for seed in 0..3 {
        simulate(seed, async |cluster| {
            cluster.start_all().await;
            cluster.register(1, None).await;
            cluster.register(2, None).await;
            wait_seconds(3).await;
            cluster.crash("sin").await;

            cluster.stop_bus();
            cluster.deregister(1).await;
            cluster.register(3, None).await;
            cluster.crash(CONSOLE).await;
            cluster.network.lose_store();
            cluster.start_bus();
            cluster.start("sin").await;
            wait_seconds(3).await;
            cluster.assert_members(&[1, 2]);

            cluster.start(CONSOLE).await;
            wait_seconds(5).await;
            cluster.assert_members(&[2, 3]);
            cluster.assert_healthy().await;
        });
    }
}
