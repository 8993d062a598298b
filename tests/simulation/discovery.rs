//! Every node has the members of a source that only some can read.

use crate::cluster::{Cluster, NODES, SERVERS, simulate, wait_seconds};

const POOL: &str =
    "[service.'found.example.test']\npools = ['web']\n[pool.web]\ndiscover = { kind = 'file', path = 'targets.json' }";

/// Gives a node's file one target, whose address ends in `last`.
fn list(cluster: &Cluster, node: &str, last: u8) {
    write(cluster, node, &format!("[{{\"targets\": [\"192.0.2.{last}\"]}}]"));
}

/// Each version has a length of its own, since the simulated clock does not move the times of files.
fn write(cluster: &Cluster, node: &str, text: &str) {
    let path = cluster.data_dir(node).join("targets.json");
    let old_len = std::fs::metadata(&path).map_or(0, |metadata| metadata.len() as usize);
    std::fs::create_dir_all(cluster.data_dir(node)).unwrap();
    std::fs::write(path, format!("{text}{}", " ".repeat(old_len))).unwrap();
}

/// After a while every node that runs has just this member, and says that the source fails or that it does not.
async fn assert_everywhere(cluster: &Cluster, last: u8, is_failing: bool) {
    wait_seconds(6).await;
    for node in NODES.into_iter().filter(|node| cluster.is_running(node)) {
        let status = cluster.status(node).await;
        let members = status.servers.iter().filter(|server| server.service == "found.example.test");
        assert_eq!(members.map(|server| &*server.server).collect::<Vec<_>>(), [format!("192.0.2.{last}")], "at {node}");
        assert_eq!(
            status.pools[0].sources[0].reading.fault.is_some(),
            is_failing,
            "at {node}: {:?}",
            status.pools[0].sources
        );
    }
}

#[test]
fn members_are_alike_everywhere_whichever_authority_can_read_their_source() {
    for seed in 0..3 {
        simulate(seed, async |cluster| {
            cluster.add_to_own_files(POOL);
            list(cluster, "nyc", 1);
            cluster.start_all().await;
            assert_everywhere(cluster, 1, false).await;

            // The latest change wins, and the other file does not win back.
            list(cluster, "sin", 2);
            assert_everywhere(cluster, 2, false).await;
            cluster.crash("nyc").await;
            cluster.start("nyc").await;
            assert_everywhere(cluster, 2, false).await;

            cluster.crash("sin").await;
            wait_seconds(65).await;
            assert_everywhere(cluster, 1, false).await;
            write(cluster, "nyc", "[{");
            assert_everywhere(cluster, 1, true).await;

            // A node that has missed a list, and cannot read the source, does not bring back the one before.
            cluster.network.cut_off("fra");
            list(cluster, "nyc", 3);
            wait_seconds(3).await;
            write(cluster, "nyc", "[]");
            wait_seconds(3).await;
            cluster.network.lose_store();
            cluster.network.reconnect("fra");
            assert_everywhere(cluster, 3, true).await;
        });
    }
}

#[test]
fn the_latest_change_of_a_file_wins_whichever_nodes_restart() {
    for seed in 0..2 {
        simulate(seed, async |cluster| {
            cluster.add_to_own_files(POOL);
            cluster.skew_clock("fra", -600);
            SERVERS.iter().for_each(|node| list(cluster, node, 1));
            cluster.start_all().await;
            assert_everywhere(cluster, 1, false).await;
            list(cluster, "nyc", 2);
            assert_everywhere(cluster, 2, false).await;

            // A short absence changes nothing, not even a minute later.
            cluster.crash("nyc").await;
            assert_everywhere(cluster, 2, false).await;
            cluster.start("nyc").await;
            wait_seconds(65).await;
            assert_everywhere(cluster, 2, false).await;

            // After a long one, the later file wins again.
            cluster.crash("nyc").await;
            wait_seconds(65).await;
            assert_everywhere(cluster, 1, false).await;
            cluster.start("nyc").await;
            assert_everywhere(cluster, 2, false).await;

            // A change counts even if the node is stopped when it is made, and its clock is behind.
            cluster.crash("fra").await;
            list(cluster, "fra", 3);
            cluster.start("fra").await;
            assert_everywhere(cluster, 3, false).await;
        });
    }
}
