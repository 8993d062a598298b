//! The open TCP connections, and which to close when there are too many.
//!
//! A newcomer is never refused. The longest-idle connection of the source that holds the most makes room for it, so a
//! client that hoards connections only ever displaces itself (RFC 7766, section 6.2.2).

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Instant;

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

pub struct Connection {
    source: IpAddr,
    /// Nanoseconds from `started` to its opening or its last whole query.
    active: AtomicU64,
    pub evicted: Notify,
}

impl Connections {
    pub fn new(limits: TcpLimits) -> Self {
        Self { limits, started: Instant::now(), table: Mutex::default() }
    }

    pub fn open(&self, peer: IpAddr) -> Arc<Connection> {
        // One IPv6 host can use its whole /64.
        let source = match peer {
            IpAddr::V6(address) => IpAddr::V6((address.to_bits() >> 64 << 64).into()),
            v4 => v4,
        };
        let connection = Arc::new(Connection { source, active: AtomicU64::new(0), evicted: Notify::new() });
        self.touch(&connection);
        let mut table = self.table();
        if table.open >= self.limits.connections {
            table.evict();
        }
        table.by_source.entry(source).or_default().push(connection.clone());
        table.open += 1;
        connection
    }

    pub fn touch(&self, connection: &Connection) {
        connection.active.store(self.started.elapsed().as_nanos() as u64, Relaxed);
    }

    pub fn close(&self, connection: &Arc<Connection>) {
        self.table().remove(connection);
    }

    pub fn counts(&self) -> (u64, u64) {
        let table = self.table();
        (table.open as u64, table.evicted)
    }

    fn table(&self) -> MutexGuard<'_, Table> {
        self.table.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Table {
    fn evict(&mut self) {
        let most = self.by_source.values().map(Vec::len).max();
        let hoarded = self.by_source.values().filter(|held| Some(held.len()) == most).flatten();
        if let Some(idlest) = hoarded.min_by_key(|connection| connection.active.load(Relaxed)).cloned() {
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
        assert_eq!(connections.counts(), (4, 96));
        connections.close(&quiet);
        assert_eq!(connections.counts(), (3, 96), "the quiet client was still there to close");
    }
}
