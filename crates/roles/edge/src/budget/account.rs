//! One connection's dealings with the [`Budget`].

use std::net::{IpAddr, Ipv6Addr};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use shares::is_within_share;
use tokio::sync::{Mutex, Notify};
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout};

use super::clients::{Gauges, Opened, Usage};
use super::{Budget, Limits, Shed};

/// A connection that holds less than this of bodies may start another stream, however heavy its client is. So a visitor
/// who shares an address with a hoarder is still served.
const CONNECTION_FLOOR_BYTES: u64 = 256 << 10;
/// How long a request waits for a descriptor or for memory, while its connection gets nowhere. This is longer than it
/// takes for stalled connections to be closed.
const PATIENCE: Duration = Duration::from_secs(3);
/// How long a stream waits for memory before it takes its next slice. It is below `STALLED_AFTER`, so that waiting is not
/// mistaken for a stall.
const SLICE_PATIENCE: Duration = Duration::from_millis(100);
/// Only what the connection itself releases wakes a waiting request. It looks for other room after pauses that grow.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Resource {
    /// Bytes of requests' heads and tasks.
    Heads,
    /// Bytes of bodies, in either direction.
    Bodies,
    /// Bytes that streams which have just started may soon hold. They hold up further streams, but close nothing.
    Expected,
    /// Connections to origins, and open files.
    Descriptors,
}

/// All that is held on behalf of one connection.
pub struct Account {
    pub budget: Arc<Budget>,
    /// The client, as [`net::accept::client_network`] gives it.
    pub network: IpAddr,
    usage: Arc<Usage>,
    of_client: Arc<Gauges>,
    released: Notify,
    /// The connection's streams wait in these queues, so that only the first of each looks for room.
    stream_queue: Mutex<()>,
    descriptor_queue: Mutex<()>,
}

/// An amount that counts against an account until this is dropped.
pub struct Charge {
    account: Arc<Account>,
    resource: Resource,
    amount: u64,
    /// The address at which the buffer ends, if it is one that other accounts may hold too.
    shared_buffer: Option<usize>,
}

impl Account {
    /// The account of a new connection, if there is room for it. At the limit on all connections, a client that has
    /// more than this one would have gives one up.
    pub fn admit(budget: &Arc<Budget>, client: IpAddr) -> Option<Arc<Self>> {
        let network = net::accept::client_network(client);
        let mut clients = budget.clients.lock();
        let count = clients.open_from(network);
        if count >= budget.limits.connections_per_client {
            return None;
        }
        let mut victim = None;
        if clients.open >= budget.limits.connections {
            let victim = victim.insert(clients.idlest_of_heaviest(count + 1)?);
            clients.close(victim.network, &victim.usage);
        }
        let opened = clients.open(network, budget.millis(Instant::now()));
        drop(clients);
        if let Some(victim) = victim {
            victim.evict();
            budget.count(Shed::ClosedForConnections);
        }
        Some(Self::new(budget, network, opened))
    }

    /// An account for work that the edge does by itself. It takes no connection's place.
    pub fn of_edge(budget: &Arc<Budget>) -> Arc<Self> {
        let network = Ipv6Addr::UNSPECIFIED.into();
        let mut clients = budget.clients.lock();
        let opened = clients.open(network, budget.millis(Instant::now()));
        clients.close(network, &opened.usage);
        drop(clients);
        Self::new(budget, network, opened)
    }

    /// An account outside the edge's budget, for what is bounded in another way.
    pub fn unlimited() -> &'static Arc<Self> {
        static UNLIMITED: LazyLock<Arc<Account>> = LazyLock::new(|| {
            Account::of_edge(&Budget::new(Limits {
                connections: 0,
                connections_per_client: 0,
                buffers: u64::MAX,
                descriptors: u64::MAX,
                idle_origin_connections: 0,
                hot_files: 0,
                disk_threads: 0,
            }))
        });
        &UNLIMITED
    }

    fn new(budget: &Arc<Budget>, network: IpAddr, Opened { usage, of_client }: Opened) -> Arc<Self> {
        Arc::new(Self {
            budget: budget.clone(),
            network,
            usage,
            of_client,
            released: Notify::new(),
            stream_queue: Mutex::default(),
            descriptor_queue: Mutex::default(),
        })
    }

    /// Names the task that serves the connection, which is ended if the connection must make room.
    pub fn set_task(&self, task: AbortHandle) {
        self.usage.set_task(task);
    }

    /// Frees the connection's place. What is still charged to the account goes on counting.
    pub fn close(&self) {
        self.budget.clients.lock().close(self.network, &self.usage);
    }

    pub fn is_evicted(&self) -> bool {
        self.usage.evicted_at().is_some()
    }

    /// Notes that the connection is not stalled.
    #[inline]
    pub fn note_progress(&self, now: Instant) {
        self.usage.last_progress.store(self.budget.millis(now), Relaxed);
    }

    /// Counts what is in use already, so this cannot fail. If it is too much, connections are closed.
    pub fn charge(self: &Arc<Self>, resource: Resource, amount: u64) -> Charge {
        let mut charge = Charge { account: self.clone(), resource, amount: 0, shared_buffer: None };
        charge.resize(amount);
        charge
    }

    /// Counts bytes that wait for the client. They may be the cache's own, and be waiting for other clients too.
    pub fn hold(self: &Arc<Self>, bytes: &Bytes) -> Charge {
        let amount = bytes.len() as u64;
        // While there is plenty, counting a buffer twice does no harm, and saves a lock.
        if !self.budget.is_memory_over_half() {
            return self.charge(Resource::Bodies, amount);
        }
        let end = bytes.as_ptr_range().end.addr();
        self.budget.share_buffer(end, amount);
        self.add(Resource::Bodies, amount);
        Charge { account: self.clone(), resource: Resource::Bodies, amount, shared_buffer: Some(end) }
    }

    fn is_heavy(&self) -> bool {
        self.of_client.memory.load(Relaxed) + self.of_client.expected.load(Relaxed) > self.budget.heavy_above()
    }

    /// Whether over half of `buffers` is in use, and this client is a cause of that.
    pub fn is_heavy_while_over_half(&self) -> bool {
        self.budget.is_memory_over_half() && self.is_heavy()
    }

    /// Whether over three quarters of `buffers` are in use, and this client is a cause of that.
    #[inline]
    pub fn is_heavy_while_over_three_quarters(&self) -> bool {
        self.budget.is_memory_over_three_quarters() && self.is_heavy()
    }

    /// Gives the closing of stalled connections a moment to make room. The request then goes on either way.
    pub async fn wait_for_memory(&self) {
        self.budget.count(Shed::RequestDelayed);
        self.wait_for(Instant::now(), PATIENCE, || (!self.is_heavy_while_over_three_quarters()).then_some(())).await;
    }

    /// Lets the connection's other streams send what they hold, before one takes a further slice.
    pub async fn wait_for_other_streams(&self) {
        self.wait_for(Instant::now(), SLICE_PATIENCE, || (!self.is_heavy_while_over_three_quarters()).then_some(()))
            .await;
    }

    pub fn may_start_stream(&self) -> bool {
        let held = &self.usage.held;
        !self.is_heavy_while_over_half()
            || held.bodies.load(Relaxed) + held.expected.load(Relaxed) < CONNECTION_FLOOR_BYTES
    }

    /// Waits until another stream may start, and says whether it may. It gives up once the connection has got nowhere
    /// for `patience`.
    pub async fn wait_to_start_stream(&self, patience: Duration) -> bool {
        self.budget.count(Shed::RequestDelayed);
        let began = Instant::now();
        let _first_in_queue = self.stream_queue.lock().await;
        self.wait_for(began, patience, || self.may_start_stream().then_some(())).await.is_some()
    }

    /// A connection that has no descriptor may have one although its client has its share, but not one of the last few.
    pub fn has_room_for_descriptor(&self) -> bool {
        let free = self.budget.descriptors_free();
        is_within_share(self.of_client.descriptors.load(Relaxed), free)
            || self.usage.held.descriptors.load(Relaxed) == 0 && free > self.budget.limits.descriptors / 16
    }

    /// Whether this client may have another connection to a server that has `leased` of them in use.
    ///
    /// What the client holds is added to what the server holds, so that one client cannot use up the server's share. A
    /// server that has very few is spared that, so that a visitor who shares an address with a hoarder still reaches it.
    pub fn is_within_share_of_server(&self, leased: u64) -> bool {
        let has_very_few = leased <= self.budget.limits.descriptors / 32;
        let of_client = if has_very_few { 0 } else { self.of_client.descriptors.load(Relaxed) };
        is_within_share(leased + of_client, self.budget.descriptors_free())
    }

    pub fn try_descriptor(self: &Arc<Self>) -> Option<Charge> {
        self.has_room_for_descriptor().then(|| self.charge(Resource::Descriptors, 1))
    }

    /// Waits for a descriptor. If none comes, the request is to be refused, and has been counted as that.
    pub async fn descriptor(self: &Arc<Self>) -> Option<Charge> {
        self.descriptor_when(|| true).await
    }

    /// As [`Self::descriptor`], but it also waits until `is_allowed`.
    pub async fn descriptor_when(self: &Arc<Self>, is_allowed: impl Fn() -> bool) -> Option<Charge> {
        let attempt = || if is_allowed() { self.try_descriptor() } else { None };
        if let Some(descriptor) = attempt() {
            return Some(descriptor);
        }
        self.budget.count(Shed::RequestDelayed);
        let began = Instant::now();
        // A request that waits for its own reason must not hold up the connection's others.
        let _first_in_queue = if is_allowed() { Some(self.descriptor_queue.lock().await) } else { None };
        let descriptor = self.wait_for(began, PATIENCE, attempt).await;
        if descriptor.is_none() {
            self.budget.count(Shed::RequestRefused);
        }
        descriptor
    }

    /// Repeats `attempt` until it succeeds, or both the wait and the connection's stall have lasted for `patience`.
    async fn wait_for<T>(&self, began: Instant, patience: Duration, attempt: impl Fn() -> Option<T>) -> Option<T> {
        let mut pause = FIRST_PAUSE;
        loop {
            if let Some(found) = attempt() {
                return Some(found);
            }
            if began.elapsed().min(self.budget.time_since(self.usage.last_progress.load(Relaxed))) >= patience {
                return None;
            }
            let _woken_or_not = timeout(pause, self.released.notified()).await;
            pause = LONGEST_PAUSE.min(2 * pause);
        }
    }

    /// Adds to the gauges of the connection and its client. The caller has added to those of the whole edge.
    fn add(&self, resource: Resource, amount: u64) {
        self.usage.held.add(resource, amount);
        let before = self.of_client.add(resource, amount);
        if resource.is_memory() && before == 0 && amount > 0 {
            self.budget.busy_clients.fetch_add(1, Relaxed);
        }
        self.note_change(resource);
        if self.budget.is_under_pressure() {
            self.budget.pressure.notify_one();
        }
    }

    fn subtract(&self, resource: Resource, amount: u64) {
        self.usage.held.subtract(resource, amount);
        let before = self.of_client.subtract(resource, amount);
        if resource.is_memory() && before == amount && amount > 0 {
            self.budget.busy_clients.fetch_sub(1, Relaxed);
        }
        self.note_change(resource);
        self.released.notify_one();
    }

    /// Streams that only come and go are no progress, since a client that reads nothing can cause that.
    fn note_change(&self, resource: Resource) {
        if matches!(resource, Resource::Bodies | Resource::Descriptors) {
            self.note_progress(Instant::now());
        }
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.budget.clients.lock().forget(self.network, &self.usage);
    }
}

impl Resource {
    fn is_memory(self) -> bool {
        matches!(self, Self::Heads | Self::Bodies)
    }
}

impl Charge {
    pub fn amount(&self) -> u64 {
        self.amount
    }

    /// Changes the amount of a charge that [`Account::charge`] has made.
    pub fn resize(&mut self, amount: u64) {
        let account = &self.account;
        if amount > self.amount {
            account.budget.used.add(self.resource, amount - self.amount);
            account.add(self.resource, amount - self.amount);
        } else if amount < self.amount {
            account.budget.used.subtract(self.resource, self.amount - amount);
            account.subtract(self.resource, self.amount - amount);
        }
        self.amount = amount;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        match self.shared_buffer {
            Some(end) => {
                self.account.budget.release_buffer(end);
                self.account.subtract(self.resource, self.amount);
            }
            None => self.resize(0),
        }
    }
}
