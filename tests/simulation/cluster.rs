//! Four simulated nodes, what an operator can ask of them, and what can befall them.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use bus::memory::Network;
use net::Clock;
use plan::revision::{PackedEntry, Revision};
use protocol::authority::{Drain, Undrain};
use protocol::edge::PurgeEverywhere;
use protocol::node::{CommitRevision, GetOwnStatus, RollOut, TrialOutcome};
use protocol::{CallError, DrainRule, Role, Status};
use serde_json::json;
use tempfile::TempDir;
use wire::message::{Entry, Message};
use wire::{CLASS_ANY, CLASS_IN, Name, Rtype, client};

use crate::node::{Machine, RunningNode};

pub const CONSOLE: &str = "console";
/// Each is an authority and an edge.
pub const SERVERS: [&str; 3] = ["fra", "nyc", "sin"];
pub const NODES: [&str; 4] = [CONSOLE, "fra", "nyc", "sin"];
const MAX_MESSAGE_DELAY: Duration = Duration::from_millis(20);
/// 2030-01-01, by the bus's clock.
const START: Duration = Duration::from_secs(1_893_456_000);

/// Runs a story on a paused clock. With one seed it takes the same course each time.
pub fn simulate<T>(seed: u64, story: impl AsyncFnOnce(&mut Cluster) -> T) -> T {
    net::run_blocking_work_inline();
    fastrand::seed(seed);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async { story(&mut Cluster::new(seed)).await })
}

pub async fn wait_seconds(seconds: u64) {
    tokio::time::sleep(Duration::from_secs(seconds)).await;
}

pub struct Cluster {
    pub network: Network,
    machines: BTreeMap<&'static str, Machine>,
    running: BTreeMap<&'static str, RunningNode>,
    /// The last revision in the console's database.
    pub recorded: Arc<Revision>,
    /// What each push has before the service that it changes.
    pub other_entries: Vec<PackedEntry>,
    _folder: TempDir,
}

impl Cluster {
    fn new(seed: u64) -> Self {
        // The nodes sync every file that they write, which is slow on a real disk.
        let folder = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
        let clock = Clock::simulated(UNIX_EPOCH + START);
        let machine = |(name, favourite)| {
            let roles = if name == CONSOLE { vec![Role::Console] } else { vec![Role::Authority, Role::Edge] };
            (
                name,
                Machine {
                    name,
                    roles,
                    data_dir: folder.path().join(name),
                    clock,
                    cache: Default::default(),
                    favourite,
                    more_tables: "",
                },
            )
        };
        Self {
            network: Network::simulated(clock, MAX_MESSAGE_DELAY, seed),
            machines: NODES.into_iter().zip(["a", "a", "b", "c"]).map(machine).collect(),
            running: BTreeMap::new(),
            recorded: Arc::default(),
            other_entries: Vec::new(),
            _folder: folder,
        }
    }

    /// For a node that is not running. A negative number puts its clock behind.
    pub fn skew_clock(&mut self, node: &str, seconds: i64) {
        let clock = &mut self.machines.get_mut(node).unwrap().clock;
        let skew = Duration::from_secs(seconds.unsigned_abs());
        *clock = Clock::simulated(if seconds < 0 { clock.now() - skew } else { clock.now() + skew });
    }

    /// For nodes that are not running.
    pub fn add_to_own_files(&mut self, tables: &'static str) {
        self.machines.values_mut().for_each(|machine| machine.more_tables = tables);
    }

    pub fn is_running(&self, node: &str) -> bool {
        self.running.contains_key(node)
    }

    pub fn node(&self, name: &str) -> &RunningNode {
        &self.running[name]
    }

    pub async fn start(&mut self, node: &'static str) {
        if !self.is_running(node) {
            self.running.insert(node, RunningNode::start(&self.machines[node], &self.network).await);
        }
    }

    /// Returns once the nodes know of each other.
    pub async fn start_all(&mut self) {
        for node in NODES {
            self.start(node).await;
        }
        wait_seconds(1).await;
    }

    pub async fn crash(&mut self, node: &str) {
        self.running.remove(node);
        // Its tasks end when the runtime next has a turn.
        tokio::time::sleep(Duration::from_millis(1)).await;
    }

    pub fn stop_bus(&self) {
        NODES.iter().for_each(|node| self.network.cut_off(node));
    }

    pub fn start_bus(&self) {
        NODES.iter().for_each(|node| self.network.reconnect(node));
    }

    pub async fn status(&self, node: &str) -> Status {
        self.node(node).bus.call(GetOwnStatus::WHOLE).await.unwrap()
    }

    pub async fn drain(&self, node: &str, server: &str) {
        self.node(node).bus.call(Drain(rule_for(server))).await.unwrap();
    }

    pub async fn undrain(&self, node: &str, server: &str) {
        self.node(node).bus.call(Undrain(rule_for(server))).await.unwrap();
    }

    /// The names of the servers that a node has drained, as one word.
    pub async fn drained(&self, node: &str) -> String {
        self.status(node).await.servers.iter().filter(|server| server.drained).map(|server| &*server.server).collect()
    }

    /// Puts an object in every edge's cache.
    pub fn fill_caches(&self, url: &str) {
        for node in SERVERS {
            self.machines[node].cache.0.lock().unwrap().insert(url.into());
        }
    }

    pub fn edges_with(&self, url: &str) -> Vec<&'static str> {
        SERVERS.into_iter().filter(|node| self.machines[node].cache.0.lock().unwrap().contains(url)).collect()
    }

    /// Says whether the node has promised that every edge makes the purge, now or when it is back.
    pub async fn purge(&self, node: &str, url: &str) -> bool {
        let purged = self.node(node).bus.call(PurgeEverywhere { url: url.into(), prefix: false }).await;
        matches!(purged, Ok(_) | Err(CallError::Postponed(_)))
    }

    /// Makes a name's address end in `value`, or with `None` deletes the name. Says whether that was acknowledged.
    pub async fn update(&self, node: &str, label: &str, value: Option<u8>) -> bool {
        let zone = Name::parse("example.test").unwrap();
        let owner = Name::parse(&format!("{label}.example.test")).unwrap();
        let delete = Entry { owner: owner.clone(), rtype: Rtype::A, class: CLASS_ANY, ttl: 0, data: Vec::new() };
        let add = value.map(|value| Entry {
            owner,
            rtype: Rtype::A,
            class: CLASS_IN,
            ttl: 60,
            data: vec![198, 51, 100, value],
        });
        let mut message = Message::parse(&client::address_query(1, &zone, None)).unwrap();
        message.question = Some((zone.clone(), Rtype::SOA, CLASS_IN));
        message.sections = [Vec::new(), [delete].into_iter().chain(add).collect(), Vec::new()];
        let zones = self.node(node).authority.zones().unwrap();
        zones.apply_update(&zone, message, &Name::parse("updater").unwrap()).await.is_ok()
    }

    /// The last byte of each of a name's addresses.
    pub fn look_up(&self, node: &str, label: &str) -> Vec<u8> {
        self.node(node).answer(label, Ipv4Addr::new(203, 0, 113, 1))
    }

    pub async fn serial(&self, node: &str) -> u32 {
        self.status(node).await.zones[0].serial
    }

    /// Asks for the sticky service from forty networks, and returns the number of the server that each is given.
    pub fn ask_as_clients(&self, node: &str, group: u8) -> Vec<u8> {
        (0..40).flat_map(|network| self.node(node).answer("www", Ipv4Addr::new(20, group, network, 1))).collect()
    }

    /// Does what the console does for a push that makes the address of `pushed` end in `value`.
    pub async fn push(&mut self, value: u8) -> Result<(), CallError> {
        let server = json!({ "only": { "address": format!("192.0.2.{value}") } });
        let entry = json!({ "kind": "service", "name": "pushed.example.test", "settings": { "server": server } });
        let mut entries = self.other_entries.clone();
        entries.push(serde_json::from_value(entry).unwrap());
        let revision = Arc::new(Revision { number: self.recorded.number + 1, entries, ..Revision::default() });
        let outcome = self.node(CONSOLE).bus.call(RollOut { revision: revision.clone() }).await?;
        assert_eq!(outcome, TrialOutcome::Serving { warnings: Vec::new() });
        self.recorded = revision;
        // The console acknowledges what it has recorded. If the commit fails, its periodic job makes it later.
        let _committed_or_not = self.commit_recorded().await;
        Ok(())
    }

    pub async fn commit_recorded(&self) -> Result<(), CallError> {
        self.node(CONSOLE).bus.call(CommitRevision { revision: self.recorded.clone() }).await
    }

    /// Fails if any node has a fault, or if any of its tasks has failed.
    pub async fn assert_healthy(&self) {
        for name in self.running.keys() {
            let node = self.status(name).await.nodes.remove(0);
            let faults = [node.faults, node.job_faults, node.zone_faults];
            assert!(faults.iter().all(BTreeMap::is_empty), "{name} has faults: {faults:?}");
            assert_eq!(node.counters.task_failures, BTreeMap::new(), "at {name}");
        }
    }

    pub fn data_dir(&self, node: &str) -> &Path {
        &self.machines[node].data_dir
    }
}

fn rule_for(server: &str) -> DrainRule {
    DrainRule { server: Some(server.into()), ..DrainRule::default() }
}
