//! Accepting connections, on a TCP listener or a Unix one.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};

use crate::descriptors::{self, Use};

/// The most connections that [`accept_each`] keeps open.
pub const MAX_CONNECTIONS: usize = 256;
/// A failed accept mostly means that no file descriptor is free. Trying again at once would only keep a core busy.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

static EVICTIONS: Mutex<BTreeMap<Use, u64>> = Mutex::new(BTreeMap::new());

/// The network that counts as one client: an IPv4 address, or the /64 that an IPv6 host has to itself.
pub fn client_network(address: IpAddr) -> IpAddr {
    match address.to_canonical() {
        IpAddr::V6(address) => Ipv6Addr::from(address.to_bits() >> 64 << 64).into(),
        ipv4 => ipv4,
    }
}

/// How many connections each kind of [`OpenConnections`] has closed to make room, of those that have.
pub fn evictions() -> BTreeMap<String, u64> {
    EVICTIONS.lock().iter().map(|(part, count)| (part.name().into(), *count)).collect()
}

/// The tasks that serve one listener's connections.
///
/// When there are too many, the oldest connection of the client that has the most is closed. So idle connections lock
/// nobody out, and a client that hoards them only displaces itself.
pub struct OpenConnections {
    part: Use,
    limit: usize,
    oldest_first: Vec<OpenConnection>,
}

struct OpenConnection {
    /// As [`client_network`] gives it. The clients of a Unix socket have none.
    client: Option<IpAddr>,
    task: AbortHandle,
}

impl OpenConnections {
    /// The limit is `wanted`, or the part's share of the descriptors if that is less.
    pub fn new(part: Use, wanted: usize) -> Self {
        Self { part, limit: wanted.min(descriptors::share(part)), oldest_first: Vec::new() }
    }

    /// How many connections the client at `peer` has open.
    pub fn count_from(&self, peer: IpAddr) -> usize {
        let client = Some(client_network(peer));
        self.oldest_first.iter().filter(|open| open.client == client && !open.task.is_finished()).count()
    }

    /// Counts a new connection, and makes room for it if need be.
    pub async fn add(&mut self, peer: Option<IpAddr>, task: AbortHandle) {
        self.oldest_first.retain(|open| !open.task.is_finished());
        self.oldest_first.push(OpenConnection { client: peer.map(client_network), task });
        if self.oldest_first.len() > self.limit {
            self.evict();
            // The evicted task closes its socket only when it next runs, which must be before many more are accepted.
            tokio::task::yield_now().await;
        }
    }

    fn evict(&mut self) {
        let mut counts = HashMap::<Option<IpAddr>, usize>::new();
        for open in &self.oldest_first {
            *counts.entry(open.client).or_default() += 1;
        }
        let most = counts.values().max();
        if let Some(oldest) = self.oldest_first.iter().position(|open| counts.get(&open.client) == most) {
            self.oldest_first.remove(oldest).task.abort();
            *EVICTIONS.lock().entry(self.part).or_default() += 1;
        }
    }
}

/// The address of a connection's other end.
pub trait Peer {
    fn ip(&self) -> Option<IpAddr>;
}

impl Peer for std::net::SocketAddr {
    fn ip(&self) -> Option<IpAddr> {
        Some(Self::ip(self))
    }
}

impl Peer for tokio::net::unix::SocketAddr {
    fn ip(&self) -> Option<IpAddr> {
        None
    }
}

/// Waits for a connection, through any failures to accept one. `poll_accept` calls the listener's method of that name.
pub async fn next_connection<C>(poll_accept: impl Fn(&mut Context<'_>) -> Poll<io::Result<C>>) -> C {
    loop {
        match std::future::poll_fn(&poll_accept).await {
            Ok(connection) => return connection,
            Err(_) => sleep(PAUSE_AFTER_ERROR).await,
        }
    }
}

/// Runs `serve` for each connection, for at most `time_limit`. Dropping the future closes them all.
pub async fn accept_each<S, A: Peer, F>(
    poll_accept: impl Fn(&mut Context<'_>) -> Poll<io::Result<(S, A)>>,
    part: Use,
    time_limit: Duration,
    serve: impl Fn(S) -> F,
) where
    F: Future<Output: Send> + Send + 'static,
{
    let mut tasks = JoinSet::new();
    let mut open = OpenConnections::new(part, MAX_CONNECTIONS);
    loop {
        let (stream, peer) = next_connection(&poll_accept).await;
        // How a connection ended concerns only its client.
        while tasks.try_join_next().is_some() {}
        open.add(peer.ip(), tasks.spawn(timeout(time_limit, serve(stream)))).await;
    }
}
