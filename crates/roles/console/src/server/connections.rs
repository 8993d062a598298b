//! The bounds on one listener's open connections. A newcomer past them is refused.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

const MAX_CONNECTIONS: usize = 1024;
/// Loopback is exempt from this, since a proxy there speaks for all its clients.
const MAX_FROM_ONE_NETWORK: usize = 64;

#[derive(Default)]
pub struct OpenConnections {
    /// Each open connection holds a clone of its network's entry, so the reference count tells how many there are.
    by_network: HashMap<IpAddr, Arc<()>>,
}

/// A connection counts as open until this is dropped.
pub struct Permit {
    _entry: Arc<()>,
}

impl OpenConnections {
    pub fn admit(&mut self, peer: IpAddr) -> Option<Permit> {
        let count = |entry: &Arc<()>| Arc::strong_count(entry) - 1;
        self.by_network.retain(|_, entry| count(entry) > 0);
        if self.by_network.values().map(count).sum::<usize>() >= MAX_CONNECTIONS {
            return None;
        }
        let entry = self.by_network.entry(network(peer)).or_default();
        if count(entry) >= MAX_FROM_ONE_NETWORK && !peer.is_loopback() {
            return None;
        }
        Some(Permit { _entry: entry.clone() })
    }
}

/// The network that counts as one client: an IPv4 address, or the /64 that an IPv6 client has to itself.
pub fn network(address: IpAddr) -> IpAddr {
    ipnet::IpNet::new(address, if address.is_ipv4() { 32 } else { 64 }).map_or(address, |network| network.network())
}
