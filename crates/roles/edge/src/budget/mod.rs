//! The connections, buffers and file descriptors that the edge's clients share.
//!
//! Many visitors may stand behind one address, so a client has no small quota. It may use most of a resource while
//! nobody else needs it, and the heaviest client gives way when that changes. For memory this happens in steps:
//!
//! | `buffers` in use | What happens |
//! |---|---|
//! | over half | files are read in small blocks, and a heavy client's HTTP/2 streams take turns |
//! | over three quarters | a heavy client's new requests wait, and its stalled connections are closed |
//! | all | the heaviest client's connections are closed, stalled or not. An ordinary visitor's are closed only after a long stall |
//!
//! Each connection has an [`Account`], to which all that is held on its behalf is charged. A reply of HTTP/1.1 that is
//! written at once is never charged, so the usual hit only reads two counters.

mod account;
mod clients;
mod limits;
mod shedding;

use std::collections::BTreeMap;
use std::collections::hash_map::Entry;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use account::{Account, Charge, Resource};
use clients::{Clients, Gauges};
use foldhash::HashMap;
pub use limits::Limits;
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tokio::time::Instant;

/// Each client that holds any memory raises the limit by this much, which is about what one slow download of a file
/// takes. A client that holds no more is never closed for want of buffers.
const ALLOWANCE_BYTES: u64 = 128 << 10;

/// What the edge has done because something that its clients share ran short.
#[derive(Clone, Copy)]
pub enum Shed {
    ClosedForConnections,
    ClosedForDescriptors,
    ClosedForMemory,
    FillPassed,
    FtpRefused,
    RequestDelayed,
    RequestRefused,
    StreamRefused,
}

impl Shed {
    /// In the order of the variants.
    const NAMES: [&str; 8] = [
        "closed_for_connections",
        "closed_for_descriptors",
        "closed_for_memory",
        "fill_passed",
        "ftp_refused",
        "request_delayed",
        "request_refused",
        "stream_refused",
    ];
}

pub struct Budget {
    pub limits: Limits,
    /// Has a permit for each connection to an origin that may wait for another request.
    pub idle_origin_connections: Arc<Semaphore>,
    used: Gauges,
    /// How many clients hold any memory.
    busy_clients: AtomicU64,
    clients: Mutex<Clients>,
    /// The buffers that may be on their way to several clients, by the address at which each ends.
    shared_buffers: Mutex<HashMap<usize, SharedBuffer>>,
    /// Wakes the task that closes connections.
    pressure: Notify,
    shed: [AtomicU64; Shed::NAMES.len()],
    started: Instant,
}

struct SharedBuffer {
    bytes: u64,
    holders: usize,
}

impl Budget {
    pub fn new(limits: Limits) -> Arc<Self> {
        Arc::new(Self {
            limits,
            idle_origin_connections: Arc::new(Semaphore::new(limits.idle_origin_connections)),
            used: Gauges::default(),
            busy_clients: AtomicU64::new(0),
            clients: Mutex::default(),
            shared_buffers: Mutex::default(),
            pressure: Notify::new(),
            shed: Default::default(),
            started: Instant::now(),
        })
    }

    pub fn count(&self, action: Shed) {
        self.shed[action as usize].fetch_add(1, Relaxed);
    }

    /// How often each kind of [`Shed`] has happened.
    pub fn shed_counts(&self) -> BTreeMap<String, u64> {
        Shed::NAMES.iter().zip(&self.shed).map(|(name, count)| (name.to_string(), count.load(Relaxed))).collect()
    }

    pub fn open_connections(&self) -> usize {
        self.clients.lock().open
    }

    #[inline]
    pub fn memory_used(&self) -> u64 {
        self.used.memory.load(Relaxed)
    }

    /// The bytes in use that the clients' allowances do not cover.
    #[inline]
    fn memory_beyond_allowances(&self) -> u64 {
        self.memory_used().saturating_sub(self.busy_clients.load(Relaxed).saturating_mul(ALLOWANCE_BYTES))
    }

    /// This mark alone also counts what is [`Resource::Expected`].
    pub fn is_memory_over_half(&self) -> bool {
        self.memory_beyond_allowances() + self.used.expected.load(Relaxed) > self.limits.buffers / 2
    }

    #[inline]
    fn is_memory_over_three_quarters(&self) -> bool {
        self.memory_beyond_allowances() > self.limits.buffers / 4 * 3
    }

    /// A client that holds more memory than this is heavy.
    fn heavy_above(&self) -> u64 {
        self.limits.buffers / 16
    }

    pub fn descriptors_used(&self) -> u64 {
        self.used.descriptors.load(Relaxed)
    }

    pub fn descriptors_free(&self) -> u64 {
        self.limits.descriptors.saturating_sub(self.descriptors_used())
    }

    /// How many more descriptors must be free before no stalled connection is closed for them.
    fn descriptors_lacking(&self) -> u64 {
        (self.limits.descriptors / 8).saturating_sub(self.descriptors_free())
    }

    fn is_under_pressure(&self) -> bool {
        self.is_memory_over_three_quarters() || self.descriptors_lacking() > 0
    }

    /// A time as a number that an atomic can hold.
    #[inline]
    fn millis(&self, time: Instant) -> u64 {
        (time - self.started).as_millis() as u64
    }

    fn time_since(&self, millis: u64) -> Duration {
        self.started.elapsed().saturating_sub(Duration::from_millis(millis))
    }

    /// Counts a buffer once, however many hold it.
    fn share_buffer(&self, end: usize, bytes: u64) {
        let mut buffers = self.shared_buffers.lock();
        let buffer = buffers.entry(end).or_insert(SharedBuffer { bytes: 0, holders: 0 });
        self.used.add(Resource::Bodies, bytes.saturating_sub(buffer.bytes));
        buffer.bytes = buffer.bytes.max(bytes);
        buffer.holders += 1;
    }

    fn release_buffer(&self, end: usize) {
        if let Entry::Occupied(mut buffer) = self.shared_buffers.lock().entry(end) {
            buffer.get_mut().holders -= 1;
            if buffer.get().holders == 0 {
                self.used.subtract(Resource::Bodies, buffer.remove().bytes);
            }
        }
    }
}
