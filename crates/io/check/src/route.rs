//! Whether this node can send to an address at all. What it cannot send says nothing of the server.
//!
//! An error's code does not tell whose fault it is: "network is unreachable" comes both from a node without a route
//! and from a distant router that has lost the server's network. So the kernel is asked for its route first, by
//! connecting a UDP socket, which sends no packet.

use std::fmt;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};

pub use net::tcp::source_for;

/// Addresses that no host has (RFC 7600, RFC 9637), so only a default route covers them.
const NOWHERE_V4: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
const NOWHERE_V6: Ipv6Addr = Ipv6Addr::new(0x3fff, 0, 0, 0, 0, 0, 0, 1);

/// Why this node cannot send to an address.
#[derive(Debug)]
pub enum LocalFault {
    /// This node is out of descriptors, ports or memory, or its kernel lacks the address family.
    NoSocket(io::Error),
    UnusableSource(IpAddr, io::Error),
    /// The site has `sources`, but none of this address's family.
    NoSource(IpAddr),
    NoRoute(IpAddr),
    /// This node has a route, but no address of its own to which a reply could come.
    NoAddress(IpAddr),
    /// The server is known by its name, and the system's resolver answers nothing.
    NoResolver,
    /// The server is known by its name, and other checks' lookups have not ended.
    TooManyLookups,
}

impl fmt::Display for LocalFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let family = |address: &IpAddr| if address.is_ipv4() { "IPv4" } else { "IPv6" };
        f.write_str("this node cannot connect: ")?;
        match self {
            Self::NoSocket(error) => f.write_str(&input::cause(error)),
            Self::UnusableSource(source, error) => write!(f, "it cannot send from {source}: {}", input::cause(error)),
            Self::NoSource(to) => write!(f, "`sources` has no {} address for the site", family(to)),
            Self::NoRoute(to) => write!(f, "it has no {} route to the server", family(to)),
            Self::NoAddress(to) => write!(f, "it has no {} address that the server could reply to", family(to)),
            Self::NoResolver => f.write_str("its resolver does not answer"),
            Self::TooManyLookups => f.write_str("too many of its lookups of names are unanswered"),
        }
    }
}

/// Succeeds if a failure to reach `to` would be the fault of the server, or of the network on the way.
pub fn verify(to: SocketAddr, source: Option<IpAddr>) -> Result<(), LocalFault> {
    let socket = open(to.ip(), source)?;
    match socket.connect(to).and_then(|()| socket.local_addr()) {
        Ok(local) if can_be_replied_to(local.ip(), to.ip()) => Ok(()),
        Ok(_) => Err(LocalFault::NoAddress(to.ip())),
        Err(error) => match error.raw_os_error() {
            Some(libc::ENETUNREACH) => Err(LocalFault::NoRoute(to.ip())),
            Some(libc::EADDRNOTAVAIL) => Err(LocalFault::NoAddress(to.ip())),
            // A link-local address does not say on which link it is.
            Some(libc::EINVAL) if matches!(to.ip(), IpAddr::V6(to) if to.is_unicast_link_local()) => {
                Err(LocalFault::NoRoute(to.ip()))
            }
            Some(libc::EINVAL) if let Some(source) = source.filter(IpAddr::is_loopback) => {
                Err(LocalFault::UnusableSource(source, error))
            }
            // A route of the kind `unreachable`, `prohibit` or `blackhole`. One for the server's own network is
            // somebody's word that this network is gone. As the default route, it only turns the family off.
            Some(code @ (libc::EHOSTUNREACH | libc::EACCES | libc::EINVAL)) => {
                let nowhere = if to.is_ipv4() { IpAddr::from(NOWHERE_V4) } else { IpAddr::from(NOWHERE_V6) };
                let by_default = socket.connect((nowhere, to.port())).err().and_then(|error| error.raw_os_error());
                if by_default == Some(code) { Err(LocalFault::NoRoute(to.ip())) } else { Ok(()) }
            }
            _ => Err(LocalFault::NoSocket(error)),
        },
    }
}

/// Those of a server's addresses that this node can send to. If there is none, the fault is that of the first.
pub fn usable(addresses: Vec<SocketAddr>, sources: &[IpAddr]) -> Result<Vec<SocketAddr>, LocalFault> {
    let mut usable = Vec::new();
    let mut first_fault = None;
    for address in addresses {
        match verify(address, source_for(address.ip(), sources)) {
            Ok(()) => usable.push(address),
            Err(fault) => first_fault = first_fault.or(Some(fault)),
        }
    }
    match first_fault {
        Some(fault) if usable.is_empty() => Err(fault),
        _ => Ok(usable),
    }
}

/// The system's resolver can report a lack of descriptors as a name that does not exist. This tells the two apart.
pub fn verify_sockets() -> Result<(), LocalFault> {
    open(Ipv4Addr::UNSPECIFIED.into(), None).map(drop)
}

/// Whether an error on a connection comes from this node's limits or its own firewall.
pub fn is_local(error: &io::Error) -> bool {
    const LOCAL: [i32; 9] = [
        libc::EMFILE,
        libc::ENFILE,
        libc::ENOMEM,
        libc::ENOBUFS,
        libc::ENOSPC,
        libc::EADDRINUSE,
        libc::EADDRNOTAVAIL,
        libc::EAFNOSUPPORT,
        libc::EPERM,
    ];
    error.raw_os_error().is_some_and(|code| LOCAL.contains(&code))
}

/// The address to bind for sending to `to`: the source, or else any of that family.
pub fn local_address(to: IpAddr, source: Option<IpAddr>) -> SocketAddr {
    let any = if to.is_ipv4() { IpAddr::from(Ipv4Addr::UNSPECIFIED) } else { IpAddr::from(Ipv6Addr::UNSPECIFIED) };
    SocketAddr::new(source.unwrap_or(any), 0)
}

fn open(to: IpAddr, source: Option<IpAddr>) -> Result<UdpSocket, LocalFault> {
    UdpSocket::bind(local_address(to, source)).map_err(|error| match source {
        Some(source) => LocalFault::UnusableSource(source, error),
        None => LocalFault::NoSocket(error),
    })
}

/// A host that has a route but no fitting address still sends, from an address that no router forwards. Link-local IPv4
/// addresses pass, since some container platforms translate them.
fn can_be_replied_to(local: IpAddr, to: IpAddr) -> bool {
    match (local, to) {
        (IpAddr::V6(local), IpAddr::V6(to)) if local.is_unicast_link_local() => to.is_unicast_link_local(),
        (IpAddr::V6(local), IpAddr::V6(to)) if local.is_loopback() => to.is_loopback(),
        _ => !local.is_unspecified(),
    }
}
