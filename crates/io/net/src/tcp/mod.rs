//! Outbound TCP connections to servers that a user names. The caller sets the time limit.

mod happy_eyeballs;

use std::io;
use std::net::{IpAddr, SocketAddr};

pub use happy_eyeballs::{MAX_ATTEMPTS, connect_to_any};
use tokio::net::TcpStream;

/// Connects to a host by its name or address. If a name has several addresses, a silent one delays no other.
pub async fn connect(host: &str, port: u16, public_only: bool) -> io::Result<TcpStream> {
    connect_to_any(addresses(host, port, public_only).await?, &[]).await
}

/// A host's addresses, from the system's resolver. There is at least one.
pub async fn addresses(host: &str, port: u16, public_only: bool) -> io::Result<Vec<SocketAddr>> {
    let host = host.trim_matches(['[', ']']);
    let found = match host.parse::<IpAddr>() {
        Ok(address) => vec![(address, port).into()],
        Err(_) => tokio::net::lookup_host((host, port)).await?.collect(),
    };
    permitted(found, public_only)
}

/// Those of `found` that may be connected to. The caller connects to these very addresses and does not look the name up
/// again, so the name cannot be pointed at a private address in between.
pub fn permitted(mut found: Vec<SocketAddr>, public_only: bool) -> io::Result<Vec<SocketAddr>> {
    if found.is_empty() {
        return Err(io::Error::other("its name has no address"));
    }
    found.retain(|address| !public_only || netmap::is_public(address.ip()));
    if found.is_empty() { Err(io::Error::other("its address is not public")) } else { Ok(found) }
}

/// The local address from which to send to `to`: the first of `sources` that is of the same family.
pub fn source_for(to: IpAddr, sources: &[IpAddr]) -> Option<IpAddr> {
    sources.iter().copied().find(|source| source.is_ipv4() == to.is_ipv4())
}

/// Whether this host cannot send to such an address at all, as one without IPv6 cannot.
pub fn is_unroutable(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENETUNREACH | libc::EADDRNOTAVAIL | libc::EAFNOSUPPORT))
}

/// Has small writes leave at once, by turning off Nagle's algorithm.
pub fn send_without_delay(stream: &TcpStream) {
    // This fails only on a connection that has already broken, which its next read or write reports.
    let _ = stream.set_nodelay(true);
}
