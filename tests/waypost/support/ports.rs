//! Ports that belong to one test alone.
//!
//! A port that the kernel chooses is ours only on one address, for one protocol, and while its socket is open. A test
//! needs more when it names a port before listening there, uses it on a second address, or closes it to play a dead
//! server. So these ports lie below those that the kernel chooses among, and a process gives each out only once.

use std::collections::HashSet;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;
use std::sync::Mutex;

/// Linux chooses ports from 32768 upwards, unless it has been told otherwise.
const PORTS: Range<u16> = 12_000..32_000;
const PORTS_IN_BLOCK: usize = 100;

/// Test processes that run side by side divide the ports among themselves in blocks.
struct Block {
    /// Listening on a block's first port keeps other processes out of it until this one ends.
    _claim: TcpListener,
    unused: Vec<u16>,
}

static BLOCKS: Mutex<Vec<Block>> = Mutex::new(Vec::new());

/// A port that is free on every loopback address, by UDP and TCP, and that no other test will take.
pub fn port() -> u16 {
    let mut blocks = BLOCKS.lock().unwrap();
    loop {
        match blocks.last_mut().and_then(|block| block.unused.pop()) {
            Some(port) => return port,
            None => blocks.push(claim_block()),
        }
    }
}

/// A [`port`] on 127.0.0.1.
pub fn address() -> SocketAddr {
    (Ipv4Addr::LOCALHOST, port()).into()
}

/// A listener on an [`address`]. Once it is dropped, connections there are refused.
pub fn listener() -> TcpListener {
    TcpListener::bind(address()).unwrap()
}

fn claim_block() -> Block {
    let mut first_ports = PORTS.step_by(PORTS_IN_BLOCK);
    let claim = first_ports.find_map(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok());
    let claim = claim.expect("a block of ports is free");
    let first = claim.local_addr().unwrap().port();
    let in_use = ports_in_use();
    let unused = (first..).take(PORTS_IN_BLOCK).skip(1).filter(|port| !in_use.contains(port)).collect();
    Block { _claim: claim, unused }
}

/// The local ports of this host's sockets. Binding a port to try it would not do: a child that another test is starting
/// at that moment would hold a copy of the socket for a while.
fn ports_in_use() -> HashSet<u16> {
    let mut ports = HashSet::new();
    for protocol in ["tcp", "udp", "tcp6", "udp6"] {
        // A host without IPv6 lacks the last two tables.
        let Ok(table) = std::fs::read_to_string(format!("/proc/net/{protocol}")) else { continue };
        for row in table.lines().skip(1) {
            let local_address = row.split_whitespace().nth(1).unwrap();
            let (_, port) = local_address.split_once(':').unwrap();
            ports.insert(u16::from_str_radix(port, 16).unwrap());
        }
    }
    ports
}
