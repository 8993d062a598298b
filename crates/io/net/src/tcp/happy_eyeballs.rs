//! Connecting to a host that has several addresses, some of which may be silent (RFC 8305).

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio::time::sleep;

use super::{is_unroutable, source_for};

/// How long one attempt has to itself before the next starts beside it (section 5).
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);
/// Each attempt holds a socket, and a name can have hundreds of addresses.
pub const MAX_ATTEMPTS: usize = 16;

/// The first connection that succeeds. The caller sets the time limit.
///
/// A connection leaves from the first of `sources` that is of its family, or from any address if none is. When every
/// attempt fails, the error is one that came from the host, if there is one: that this node has no IPv6 route says
/// less than that the host's IPv4 address refused.
pub async fn connect_to_any(addresses: Vec<SocketAddr>, sources: &[IpAddr]) -> io::Result<TcpStream> {
    if let [only] = addresses[..] {
        return attempt(only, source_for(only.ip(), sources)).await;
    }
    let mut waiting = alternate_families(addresses);
    // Dropping the set closes the attempts that have lost.
    let mut running = JoinSet::new();
    let mut failure: Option<io::Error> = None;
    loop {
        if let Some(address) = waiting.pop_front() {
            running.spawn(attempt(address, source_for(address.ip(), sources)));
        }
        let ended = tokio::select! {
            ended = running.join_next() => ended,
            () = sleep(ATTEMPT_DELAY), if !waiting.is_empty() => continue,
        };
        let Some(ended) = ended else {
            return Err(failure.unwrap_or_else(|| io::Error::other("its name has no address")));
        };
        match ended? {
            Ok(stream) => return Ok(stream),
            Err(error) if failure.as_ref().is_none_or(is_unroutable) => failure = Some(error),
            Err(_) => {}
        }
    }
}

async fn attempt(address: SocketAddr, source: Option<IpAddr>) -> io::Result<TcpStream> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    if let Some(source) = source {
        socket.bind((source, 0).into())?;
    }
    socket.connect(address).await
}

/// The resolver's first choice stays first, and the two families take turns after it (section 4).
fn alternate_families(addresses: Vec<SocketAddr>) -> VecDeque<SocketAddr> {
    let prefers_ipv4 = addresses.first().is_some_and(SocketAddr::is_ipv4);
    let (preferred, others): (Vec<_>, Vec<_>) =
        addresses.into_iter().partition(|address| address.is_ipv4() == prefers_ipv4);
    let pairs = (0..MAX_ATTEMPTS).flat_map(|rank| [preferred.get(rank), others.get(rank)]);
    pairs.flatten().copied().take(MAX_ATTEMPTS).collect()
}
