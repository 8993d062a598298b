//! The queries that this process has sent to its own host.
//!
//! A node's roles ask each other: the resolver asks the authority through a stub, and a check may ask either. The analysis
//! of the node's traffic sees those as it sees a client's. The source address cannot tell them apart, since real clients
//! may be on this host too. So each is noted here, by its source port, until its reply is seen.
//!
//! The table is global because a port is: no two sockets of the process have the same one at once.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use wire::{HEADER_LEN, digest};

/// For each port, the fingerprint of the last query from it, or 0.
static SENT: [AtomicU64; 1 << 16] = [const { AtomicU64::new(0) }; 1 << 16];

pub(crate) fn note(source: SocketAddr, server: SocketAddr, query: &[u8]) {
    if server.ip().is_loopback() || server.ip().is_unspecified() || server.ip() == source.ip() {
        SENT[usize::from(source.port())].store(fingerprint(source, query), Relaxed);
    }
}

/// Whether a reply that went to `client` is to a query of this process. It says so once for each query.
pub fn is_reply_to_own_query(client: SocketAddr, reply: &[u8]) -> bool {
    let slot = &SENT[usize::from(client.port())];
    slot.load(Relaxed) != 0 && slot.compare_exchange(fingerprint(client, reply), 0, Relaxed, Relaxed).is_ok()
}

/// A digest of the address, and of what a query and its reply have in common: the ID and the question's name. It is never 0.
fn fingerprint(client: SocketAddr, message: &[u8]) -> u64 {
    let id = message.get(..2).unwrap_or_default();
    let name = message.get(HEADER_LEN..).unwrap_or_default().split(|byte| *byte == 0).next().unwrap_or_default();
    let address = match client.ip() {
        std::net::IpAddr::V4(address) => address.to_ipv6_mapped(),
        std::net::IpAddr::V6(address) => address,
    };
    [id, name, &address.octets()].into_iter().fold(0, digest) | 1
}
