//! Commands and faults drawn from a seed. After healing, all nodes must agree with what was acknowledged.
//!
//! `WAYPOST_SEEDS=17..18 cargo test --test simulation after_healing` replays seed 17, and a wider range tries more.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use fastrand::Rng;
use tokio::time::sleep;

use crate::cluster::{CONSOLE, Cluster, NODES, SERVERS, simulate, wait_seconds};

const USUAL_SEEDS: &str = "0..24";
const STEPS: u8 = 50;
const CLIENT_GROUPS: u8 = 3;
/// Two commands are at least this far apart. Closer ones are within the uncertainty of reading the bus's clock.
const LEAST_PAUSE: Duration = Duration::from_millis(100);

/// What the cluster has acknowledged.
#[derive(Default)]
struct Promises {
    drained: BTreeSet<&'static str>,
    purged: Vec<String>,
    /// The values that each name may have: the last acknowledged one, and any later whose update was in doubt.
    records: BTreeMap<String, Vec<Option<u8>>>,
    pushed: Option<u8>,
}

fn pick<T: Copy>(rng: &mut Rng, items: &[T]) -> T {
    items[rng.usize(..items.len())]
}

async fn give_command(cluster: &mut Cluster, promises: &mut Promises, rng: &mut Rng, step: u8) {
    let node = pick(rng, &NODES);
    if !cluster.is_running(node) {
        return;
    }
    match rng.u8(..5) {
        0 => {
            let server = pick(rng, &["a", "b"]);
            if rng.bool() {
                println!("{step}: drain {server} at {node}");
                cluster.drain(node, server).await;
                promises.drained.insert(server);
            } else {
                println!("{step}: undrain {server} at {node}");
                cluster.undrain(node, server).await;
                promises.drained.remove(server);
            }
        }
        1 => {
            let url = format!("/{step}");
            cluster.fill_caches(&url);
            let is_promised = cluster.purge(node, &url).await;
            println!("{step}: purge at {node}: {is_promised}");
            promises.purged.extend(is_promised.then_some(url));
        }
        _ if node == CONSOLE => {
            let pushed = cluster.push(step).await;
            println!("{step}: push: {pushed:?}");
            promises.pushed = pushed.map_or(promises.pushed, |()| Some(step));
        }
        2 | 3 => {
            // Nodes contend for two names. The others are written once, so that no later update can hide a lost one.
            let label = if rng.bool() { pick(rng, &["x", "y"]).into() } else { format!("n{step}") };
            // Deleting a name that the node does not have changes nothing, and so is no command that could win.
            let deletes = rng.u8(..3) == 0 && !cluster.look_up(node, &label).is_empty();
            let value = (!deletes).then_some(step);
            let is_acknowledged = cluster.update(node, &label, value).await;
            println!("{step}: set {label} to {value:?} at {node}: {is_acknowledged}");
            let allowed = promises.records.entry(label).or_insert(vec![None]);
            if is_acknowledged {
                allowed.clear();
            }
            allowed.push(value);
        }
        _ => {
            let group = rng.u8(..CLIENT_GROUPS);
            println!("{step}: clients of group {group} ask {node}");
            cluster.ask_as_clients(node, group);
        }
    }
}

async fn befall(cluster: &mut Cluster, rng: &mut Rng, step: u8) {
    let node = pick(rng, &NODES);
    match rng.u8(..20) {
        0 | 1 => {
            println!("{step}: {node} crashes");
            cluster.crash(node).await;
        }
        2 => {
            println!("{step}: the bus stops");
            cluster.stop_bus();
        }
        3 => {
            println!("{step}: the bus loses its store");
            cluster.network.lose_store();
        }
        4..=6 => {
            println!("{step}: every node can reach the bus");
            cluster.start_bus();
        }
        7..=14 => {
            println!("{step}: {node} is running and can reach the bus");
            cluster.network.reconnect(node);
            cluster.start(node).await;
        }
        15 | 16 => {
            println!("{step}: the bus comes back empty, and only {node} can reach it");
            cluster.stop_bus();
            cluster.network.lose_store();
            cluster.network.reconnect(node);
        }
        _ => {}
    }
}

async fn mix(cluster: &mut Cluster, seed: u64) -> Promises {
    let mut rng = Rng::with_seed(seed);
    let mut promises = Promises::default();
    for node in NODES {
        cluster.skew_clock(node, pick(&mut rng, &[0, 0, 2, -2, 3600, -3600]));
    }
    cluster.start_all().await;
    for step in 1..=STEPS {
        // A partition may begin in the middle of a command.
        let network = cluster.network.clone();
        let victim = (rng.u8(..6) == 0).then(|| pick(&mut rng, &NODES));
        let delay = Duration::from_millis(rng.u64(..200));
        let partition = async {
            if let Some(victim) = victim {
                sleep(delay).await;
                println!("{step}: {victim} is cut off");
                network.cut_off(victim);
            }
        };
        tokio::join!(biased; give_command(cluster, &mut promises, &mut rng, step), partition);
        befall(cluster, &mut rng, step).await;
        sleep(LEAST_PAUSE * pick(&mut rng, &[1, 1, 5, 20])).await;
    }
    promises
}

async fn heal(cluster: &mut Cluster) {
    cluster.start_bus();
    cluster.start_all().await;
    if cluster.recorded.number > 0 {
        cluster.commit_recorded().await.unwrap();
    }
    // A pin that the bus has lost is shared again when its client renews it, which takes up to five minutes. That is
    // also long enough for a trial whose coordinator was lost to end by itself.
    for pause in [310, 3] {
        for group in 0..CLIENT_GROUPS {
            for node in SERVERS {
                cluster.ask_as_clients(node, group);
            }
        }
        wait_seconds(pause).await;
    }
}

async fn check(cluster: &Cluster, promises: &Promises) {
    cluster.assert_healthy().await;
    for node in NODES {
        assert_eq!(cluster.drained(node).await, String::from_iter(promises.drained.clone()), "the drains at {node}");
        assert_eq!(cluster.status(node).await.nodes[0].revision, cluster.recorded.number, "the revision at {node}");
    }
    for url in &promises.purged {
        assert_eq!(cluster.edges_with(url), [""; 0], "these edges still have {url}");
    }
    for node in SERVERS {
        assert_eq!(cluster.look_up(node, "pushed"), Vec::from_iter(promises.pushed), "the pushed service at {node}");
        assert_eq!(cluster.serial(node).await, cluster.serial("fra").await, "the serial at {node}");
        for (label, allowed) in &promises.records {
            let served = cluster.look_up(node, label);
            assert_eq!(served, cluster.look_up("fra", label), "{label} at {node}");
            assert!(
                allowed.iter().any(|value| value.as_slice() == served),
                "{label} is {served:?}, not one of {allowed:?}"
            );
        }
    }
    for group in 0..CLIENT_GROUPS {
        for node in SERVERS {
            assert_eq!(
                cluster.ask_as_clients(node, group),
                cluster.ask_as_clients("fra", group),
                "group {group} at {node}"
            );
        }
    }
}

/// Returns a digest of every message and its time.
fn run(seed: u64) -> blake3::Hash {
    println!("seed {seed}");
    simulate(seed, async |cluster| {
        let promises = mix(cluster, seed).await;
        heal(cluster).await;
        check(cluster, &promises).await;
        cluster.network.trace().unwrap()
    })
}

#[test]
fn after_healing_all_nodes_agree_and_nothing_acknowledged_is_missing() {
    let seeds = std::env::var("WAYPOST_SEEDS").unwrap_or(USUAL_SEEDS.into());
    let (first, end) = seeds.split_once("..").expect("WAYPOST_SEEDS is a range, such as 0..100");
    let seeds = first.parse().unwrap()..end.parse().unwrap();
    let failed: Vec<u64> = seeds.filter(|&seed| std::panic::catch_unwind(|| run(seed)).is_err()).collect();
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
}

#[test]
fn a_seed_replays_message_for_message() {
    let first = run(100);
    assert_eq!(run(100), first);
    assert_ne!(run(101), first);
}
