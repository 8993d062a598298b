//! Who holds what: the table of clients and their connections.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock};

use foldhash::HashMap;
use tokio::task::AbortHandle;
use tokio::time::Instant;

use super::Resource;

/// How much of each resource a connection, a client or the whole edge holds.
#[derive(Default)]
pub struct Gauges {
    /// The bytes of heads and bodies.
    pub memory: AtomicU64,
    /// The part of `memory` that is bodies.
    pub bodies: AtomicU64,
    pub expected: AtomicU64,
    pub descriptors: AtomicU64,
}

impl Gauges {
    /// Returns what the resource's gauge showed before. For heads and bodies, that is `memory`.
    pub fn add(&self, resource: Resource, amount: u64) -> u64 {
        if resource == Resource::Bodies {
            self.bodies.fetch_add(amount, Relaxed);
        }
        self.of(resource).fetch_add(amount, Relaxed)
    }

    /// Returns the same as [`Self::add`].
    pub fn subtract(&self, resource: Resource, amount: u64) -> u64 {
        if resource == Resource::Bodies {
            self.bodies.fetch_sub(amount, Relaxed);
        }
        self.of(resource).fetch_sub(amount, Relaxed)
    }

    pub fn of(&self, resource: Resource) -> &AtomicU64 {
        match resource {
            Resource::Heads | Resource::Bodies => &self.memory,
            Resource::Expected => &self.expected,
            Resource::Descriptors => &self.descriptors,
        }
    }
}

/// What is known of one connection. It outlasts the connection while anything is still held on its behalf.
pub struct Usage {
    pub id: u64,
    pub held: Gauges,
    /// When it last got anywhere, as [`super::Budget::millis`] gives a time.
    pub last_progress: AtomicU64,
    /// Whether it counts against the limits on connections. This changes only while the table is locked.
    is_open: AtomicBool,
    evicted_at: OnceLock<Instant>,
    task: OnceLock<AbortHandle>,
}

impl Usage {
    pub fn evicted_at(&self) -> Option<Instant> {
        self.evicted_at.get().copied()
    }

    /// This is so while a request waits for its origin, or a reply for its client.
    fn holds_anything(&self) -> bool {
        self.held.descriptors.load(Relaxed) > 0 || self.held.memory.load(Relaxed) > 0
    }

    /// Names the task that is ended if the connection is evicted, which may have happened already.
    pub fn set_task(&self, task: AbortHandle) {
        let task = self.task.get_or_init(|| task);
        std::sync::atomic::fence(SeqCst);
        if self.evicted_at().is_some() {
            task.abort();
        }
    }
}

#[derive(Default)]
pub struct Client {
    pub held: Arc<Gauges>,
    /// How many of its connections are open.
    pub open: usize,
    pub connections: HashMap<u64, Arc<Usage>>,
}

#[derive(Default)]
pub struct Clients {
    /// By the networks that [`net::accept::client_network`] gives.
    pub by_network: HashMap<IpAddr, Client>,
    pub open: usize,
    /// The clients that have several connections open, since only they can be made to give one up.
    ranking: BTreeSet<Rank>,
    last_id: u64,
}

/// Orders clients by how many connections they have open.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    open: usize,
    network: IpAddr,
}

/// A new connection's entries in the table.
pub struct Opened {
    pub usage: Arc<Usage>,
    pub of_client: Arc<Gauges>,
}

/// A connection that is to be closed.
pub struct Victim {
    pub network: IpAddr,
    pub usage: Arc<Usage>,
}

impl Clients {
    pub fn open_from(&self, network: IpAddr) -> usize {
        self.by_network.get(&network).map_or(0, |client| client.open)
    }

    pub fn open(&mut self, network: IpAddr, now: u64) -> Opened {
        self.last_id += 1;
        self.open += 1;
        let usage = Arc::new(Usage {
            id: self.last_id,
            held: Gauges::default(),
            last_progress: now.into(),
            is_open: true.into(),
            evicted_at: OnceLock::new(),
            task: OnceLock::new(),
        });
        let client = self.by_network.entry(network).or_default();
        client.open += 1;
        client.connections.insert(usage.id, usage.clone());
        let of_client = client.held.clone();
        let open = client.open;
        self.change_rank(network, open - 1, open);
        Opened { usage, of_client }
    }

    /// Frees the connection's place. A second call does nothing.
    pub fn close(&mut self, network: IpAddr, usage: &Usage) {
        if usage.is_open.swap(false, Relaxed)
            && let Some(client) = self.by_network.get_mut(&network)
        {
            client.open -= 1;
            self.open -= 1;
            let open = client.open;
            self.change_rank(network, open + 1, open);
        }
    }

    fn change_rank(&mut self, network: IpAddr, open_before: usize, open: usize) {
        if open_before > 1 {
            self.ranking.remove(&Rank { open: open_before, network });
        }
        if open > 1 {
            self.ranking.insert(Rank { open, network });
        }
    }

    /// For when nothing is held on the connection's behalf any more.
    pub fn forget(&mut self, network: IpAddr, usage: &Usage) {
        self.close(network, usage);
        let Some(client) = self.by_network.get_mut(&network) else { return };
        client.connections.remove(&usage.id);
        if client.connections.is_empty() {
            self.by_network.remove(&network);
        }
    }

    /// The connection that has been still for longest, of the client that has the most. One with a request under way is
    /// chosen only if all have one. There is none unless that client has more than `count` open.
    pub fn idlest_of_heaviest(&self, count: usize) -> Option<Victim> {
        let network = self.ranking.last().filter(|heaviest| heaviest.open > count)?.network;
        let open = self.by_network.get(&network)?.connections.values().filter(|usage| usage.is_open.load(Relaxed));
        let idlest = open.min_by_key(|usage| (usage.holds_anything(), usage.last_progress.load(Relaxed), usage.id))?;
        Some(Victim { network, usage: idlest.clone() })
    }
}

impl Victim {
    /// Ends the connection's task. The table must not be locked, since a task that is dropped takes that lock.
    pub fn evict(&self) {
        self.usage.evicted_at.get_or_init(Instant::now);
        std::sync::atomic::fence(SeqCst);
        if let Some(task) = self.usage.task.get() {
            task.abort();
        }
    }
}
