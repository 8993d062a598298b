//! The open TCP connections, and which to close when there are too many.
//!
//! A newcomer is never refused. The longest-idle connection of the source that holds the most makes room for it, so a
//! client that hoards connections only ever displaces itself (RFC 7766, section 6.2.2).

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use net::descriptors::{self, Use};
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::TcpLimits;

pub struct Connections {
    pub limits: TcpLimits,
    started: Instant,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    by_source: HashMap<IpAddr, Vec<Arc<Connection>>>,
    open: usize,
    evicted: u64,
}

#[derive(Debug, PartialEq, Eq)]
pub struct TcpCounts {
    pub open: u64,
    /// How many connections have been closed to make room.
    pub evicted: u64,
}

pub struct Connection {
    source: IpAddr,
    /// Nanoseconds from `started` to its opening or its last whole query.
    last_active: AtomicU64,
    /// Notified when the connection must close, to make room for another.
    pub evicted: Notify,
}

impl Connections {
    pub fn new(mut limits: TcpLimits) -> Self {
        limits.connections = limits.connections.min(descriptors::share(Use::DnsConnections));
        Self { limits, started: Instant::now(), table: Mutex::default() }
    }

    pub fn open(&self, peer: IpAddr) -> Arc<Connection> {
        let source = net::accept::client_network(peer);
        let connection = Arc::new(Connection { source, last_active: AtomicU64::new(0), evicted: Notify::new() });
        self.touch(&connection);
        let mut table = self.table.lock();
        if table.open >= self.limits.connections {
            table.evict();
        }
        table.by_source.entry(source).or_default().push(connection.clone());
        table.open += 1;
        connection
    }

    /// Notes that `connection` is not idle now.
    pub fn touch(&self, connection: &Connection) {
        connection.last_active.store(self.started.elapsed().as_nanos() as u64, Relaxed);
    }

    pub fn close(&self, connection: &Arc<Connection>) {
        self.table.lock().remove(connection);
    }

    pub fn counts(&self) -> TcpCounts {
        let table = self.table.lock();
        TcpCounts { open: table.open as u64, evicted: table.evicted }
    }
}

impl Table {
    fn evict(&mut self) {
        let most_held = self.by_source.values().map(Vec::len).max();
        let hoarded = self.by_source.values().filter(|held| Some(held.len()) == most_held).flatten();
        if let Some(idlest) = hoarded.min_by_key(|connection| connection.last_active.load(Relaxed)).cloned() {
            idlest.evicted.notify_one();
            self.remove(&idlest);
            self.evicted += 1;
        }
    }

    fn remove(&mut self, connection: &Arc<Connection>) {
        let Some(held) = self.by_source.get_mut(&connection.source) else { return };
        self.open -= held.extract_if(.., |other| Arc::ptr_eq(other, connection)).count();
        if held.is_empty() {
            self.by_source.remove(&connection.source);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hoarder_displaces_only_itself() {
        let connections = Connections::new(TcpLimits { connections: 4, ..TcpLimits::default() });
        let quiet = connections.open("2001:db8:1::1".parse().unwrap());
        for host in 1..100 {
            connections.open(format!("2001:db8:2::{host}").parse().unwrap());
        }
        assert_eq!(connections.counts(), TcpCounts { open: 4, evicted: 96 });
        connections.close(&quiet);
        assert_eq!(
            connections.counts(),
            TcpCounts { open: 3, evicted: 96 },
            "the quiet client was still there to close"
        );
    }
}
