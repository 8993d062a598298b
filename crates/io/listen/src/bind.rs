//! Binding the sockets, apart from serving on them, so that privileges can be dropped in between.

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::{fmt, io};

use net::tls::Pair;
use socket2::{Domain, Socket, Type};

use crate::proxy::Balancers;
use crate::{EncryptedAddresses, Protocol, batch, inherited};

const TCP_BACKLOG: i32 = 4096;
/// This holds some milliseconds of a flood. The kernel caps it at `net.core.rmem_max`.
const UDP_BUFFER_BYTES: usize = 4 << 20;
/// For port 0, this many free TCP ports are tried to find one that is free on UDP too.
const PORT_ATTEMPTS: usize = 32;

pub struct Sockets {
    pub(crate) addresses: Vec<SocketAddr>,
    pub(crate) threads: usize,
    pub(crate) udp: Vec<UdpSocket>,
    pub(crate) tcp: Vec<TcpSocket>,
    pub(crate) certificate: Option<Pair>,
    pub(crate) balancers: Balancers,
    /// For each tap, a feed for every worker.
    pub(crate) feeds: Vec<Vec<crate::tap::Feed>>,
}

/// A listening TCP socket, and what its clients are to speak.
pub(crate) struct TcpSocket {
    pub listener: TcpListener,
    pub protocol: Protocol,
}

#[derive(Debug)]
pub struct BindError {
    pub address: SocketAddr,
    pub protocol: &'static str,
    pub cause: io::Error,
}

impl fmt::Display for BindError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let port = self.address.port();
        write!(f, "cannot listen on {} ({}): ", self.address, self.protocol)?;
        match self.cause.kind() {
            io::ErrorKind::AddrInUse => {
                write!(
                    f,
                    "the port is already in use; `ss -tulpn sport = :{port}` shows by what. Stop that, or change `listen`"
                )
            }
            io::ErrorKind::PermissionDenied => {
                write!(
                    f,
                    "port {port} needs privileges; start as root with `user` set in [node], or grant CAP_NET_BIND_SERVICE"
                )
            }
            io::ErrorKind::AddrNotAvailable => f.write_str("this host has no such address; change `listen`"),
            _ => self.cause.fmt(f),
        }
    }
}

impl std::error::Error for BindError {}

impl Sockets {
    /// Binds one TCP socket and `threads` UDP sockets to each address.
    pub fn bind(addresses: &[SocketAddr], threads: usize) -> Result<Self, BindError> {
        let mut sockets = Self {
            addresses: Vec::new(),
            threads,
            udp: Vec::new(),
            tcp: Vec::new(),
            certificate: None,
            balancers: Balancers::new(&[]),
            feeds: Vec::new(),
        };
        for &address in addresses {
            let mut result = sockets.add(address);
            for _ in 1..PORT_ATTEMPTS {
                if address.port() == 0 && result.is_err() {
                    result = sockets.add(address);
                }
            }
            result?;
        }
        Ok(sockets)
    }

    /// `label` is how an error names the protocol.
    pub(crate) fn add_encrypted(
        &mut self,
        addresses: &[SocketAddr],
        protocol: Protocol,
        label: &'static str,
    ) -> Result<(), BindError> {
        for &address in addresses {
            let listener = bind_tcp(address).map_err(|cause| BindError { address, protocol: label, cause })?;
            self.tcp.push(TcpSocket { listener, protocol });
        }
        Ok(())
    }

    /// The addresses that are bound for TLS, and those for HTTPS.
    pub fn encrypted(&self) -> EncryptedAddresses {
        EncryptedAddresses { tls: self.tcp_addresses(Protocol::Tls), https: self.tcp_addresses(Protocol::Https) }
    }

    fn tcp_addresses(&self, protocol: Protocol) -> Vec<SocketAddr> {
        self.tcp
            .iter()
            .filter(|socket| socket.protocol == protocol)
            .flat_map(|socket| socket.listener.local_addr())
            .collect()
    }

    fn add(&mut self, address: SocketAddr) -> Result<(), BindError> {
        let bound = bind_tcp(address).and_then(|tcp| Ok((tcp.local_addr()?, tcp)));
        let (address, tcp) = bound.map_err(|cause| BindError { address, protocol: "TCP", cause })?;
        self.udp.extend(udp_group(address, self.threads).map_err(|cause| BindError {
            address,
            protocol: "UDP",
            cause,
        })?);
        self.tcp.push(TcpSocket { listener: tcp, protocol: Protocol::Tcp });
        self.addresses.push(address);
        Ok(())
    }
}

/// Whether what this host sends `to` is sure to come to its own `listener`.
pub fn reaches(to: SocketAddr, listener: SocketAddr) -> bool {
    let is_any = listener.ip().is_unspecified() && to.ip().is_loopback() && listener.is_ipv4() == to.is_ipv4();
    to == listener || to.port() == listener.port() && is_any
}

fn socket(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    Ok(socket)
}

/// A non-blocking listener that takes one address family only.
pub fn bind_tcp(address: SocketAddr) -> io::Result<TcpListener> {
    let bind = || {
        let socket = socket(address, Type::STREAM)?;
        socket.set_reuse_address(true)?;
        socket.bind(&address.into()).map(|()| socket)
    };
    let socket = inherited::claim(address, Type::STREAM).map_or_else(bind, Ok)?;
    socket.listen(TCP_BACKLOG)?;
    socket.set_nonblocking(true)?;
    inherited::hold(address, &socket)?;
    Ok(socket.into())
}

/// Each inherited socket needs a reader, since the kernel deals queries among them. Threads beyond those share them.
fn udp_group(address: SocketAddr, threads: usize) -> io::Result<Vec<UdpSocket>> {
    let mut group: Vec<Socket> = std::iter::from_fn(|| inherited::claim(address, Type::DGRAM)).collect();
    if group.is_empty() {
        group = bind_udp(address, threads)?;
    }
    for socket in &group {
        socket.set_nonblocking(false)?;
        socket.set_recv_buffer_size(UDP_BUFFER_BYTES)?;
        socket.set_send_buffer_size(UDP_BUFFER_BYTES)?;
        batch::prepare(socket, address)?;
        inherited::hold(address, socket)?;
    }
    group.iter().cycle().take(threads.max(group.len())).map(|socket| Ok(socket.try_clone()?.into())).collect()
}

/// The first socket binds before it offers to share, so it fails on a port that anyone else holds, shared or not.
fn bind_udp(address: SocketAddr, count: usize) -> io::Result<Vec<Socket>> {
    let mut group = Vec::new();
    for _ in 0..count {
        let socket = socket(address, Type::DGRAM)?;
        // The options are set before it is bound, so that even the first query has its packet information.
        batch::prepare(&socket, address)?;
        socket.set_reuse_port(!group.is_empty())?;
        socket.bind(&address.into())?;
        socket.set_reuse_port(count > 1)?;
        group.push(socket);
    }
    Ok(group)
}
