//! Echo requests and replies (RFC 792, RFC 4443), over one socket for each address family.

use std::collections::HashMap;
use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use net::{Supervisor, TaskGroup};
use parking_lot::Mutex;
use socket2::{Domain, Protocol, SockRef, Socket, Type};
use tokio::net::UdpSocket;
use tokio::sync::oneshot;

const ECHO_REQUEST_V4: u8 = 8;
const ECHO_REPLY_V4: u8 = 0;
const ECHO_REQUEST_V6: u8 = 128;
const ECHO_REPLY_V6: u8 = 129;
const HEADER_LEN: usize = 8;
/// The start of the payload, by which a reply is known. Only one who saw the request can know it.
const TOKEN_LEN: usize = 16;

/// The echoes that await their reply, by address and token. Each is told when its reply came.
type Waiting = Mutex<HashMap<EchoId, oneshot::Sender<Instant>>>;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct EchoId {
    address: IpAddr,
    token: [u8; TOKEN_LEN],
}

/// Takes an echo off the list when nobody waits for it any more.
struct WaitingEcho<'a> {
    waiting: &'a Waiting,
    id: EchoId,
}

impl Drop for WaitingEcho<'_> {
    fn drop(&mut self) {
        self.waiting.lock().remove(&self.id);
    }
}

/// The ICMP socket for one address family, before anything reads from it.
pub struct Unstarted {
    pub is_ipv4: bool,
    /// The socket, or why there is none.
    pub socket: Result<Socket, String>,
}

/// For each family: from the source of that family, or from any address if there are no sources at all.
pub fn open(sources: &[IpAddr]) -> Vec<Unstarted> {
    let any = [Ipv4Addr::UNSPECIFIED.into(), Ipv6Addr::UNSPECIFIED.into()];
    let sources = if sources.is_empty() { &any[..] } else { sources };
    sources.iter().map(|source| Unstarted { is_ipv4: source.is_ipv4(), socket: socket(*source) }).collect()
}

pub(crate) fn socket(source: IpAddr) -> Result<Socket, String> {
    let domain = if source.is_ipv4() { Domain::IPV4 } else { Domain::IPV6 };
    let protocol = if source.is_ipv4() { Protocol::ICMPV4 } else { Protocol::ICMPV6 };
    // The first kind needs no privilege where net.ipv4.ping_group_range allows it.
    let socket =
        Socket::new(domain, Type::DGRAM, Some(protocol)).or_else(|_| Socket::new(domain, Type::RAW, Some(protocol)));
    let ready = |socket: Socket| {
        socket.set_nonblocking(true).and(socket.bind(&SocketAddr::new(source, 0).into())).map(|()| socket)
    };
    socket.and_then(ready).map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => {
            "it needs a raw socket; grant CAP_NET_RAW, or widen net.ipv4.ping_group_range".into()
        }
        _ => format!("cannot send ICMP from {source}: {}", input::cause(&error)),
    })
}

pub struct Pinger {
    socket: Arc<UdpSocket>,
    waiting: Arc<Waiting>,
    _listening: TaskGroup,
}

impl Pinger {
    pub fn start(socket: Socket) -> io::Result<Self> {
        let socket = Arc::new(UdpSocket::from_std(socket.into())?);
        let waiting = Arc::<Waiting>::default();
        let listening = Supervisor::of_process().group();
        listening.keep_running("listening for echo replies", {
            let socket = socket.clone();
            let waiting = waiting.clone();
            move || listen(socket.clone(), waiting.clone())
        });
        Ok(Self { socket, waiting, _listening: listening })
    }

    /// The round trip, if a reply comes within `time_limit`. It is an error if the request could not leave this node.
    pub async fn echo(&self, address: IpAddr, size: usize, time_limit: Duration) -> io::Result<Option<Duration>> {
        tokio::time::timeout(time_limit, self.await_echo(address, size)).await.ok().transpose()
    }

    /// As [`Self::echo`], with no time limit.
    pub(crate) async fn await_echo(&self, address: IpAddr, size: usize) -> io::Result<Duration> {
        let token = std::array::from_fn(|_| fastrand::u8(..));
        let request_type = if address.is_ipv4() { ECHO_REQUEST_V4 } else { ECHO_REQUEST_V6 };
        // The header has the type, a code, the checksum, and four bytes of identifier and sequence number.
        let mut packet = [&[request_type, 0, 0, 0][..], &token[..4], &token].concat();
        packet.resize(HEADER_LEN + size.max(TOKEN_LEN), 0);
        // For IPv6 the kernel puts in its own.
        let sum = checksum(&packet);
        packet[2..4].copy_from_slice(&sum.to_be_bytes());

        let (sender, reply) = oneshot::channel();
        let waiting = WaitingEcho { waiting: &self.waiting, id: EchoId { address, token } };
        self.waiting.lock().insert(waiting.id, sender);
        let sent = Instant::now();
        // A full send buffer is an error at once. Time spent waiting for room would look like the other host's silence.
        SockRef::from(&*self.socket).send_to(&packet, &SocketAddr::new(address, 0).into())?;
        Ok(reply.await.map_err(io::Error::other)? - sent)
    }
}

async fn listen(socket: Arc<UdpSocket>, waiting: Arc<Waiting>) -> Result<(), Infallible> {
    let mut packet = [0; 128];
    loop {
        let Ok((len, from)) = socket.recv_from(&mut packet).await else {
            tokio::task::yield_now().await;
            continue;
        };
        // A raw IPv4 socket gives the IP header too. No echo reply starts as one does.
        let start = if from.is_ipv4() && packet[0] >> 4 == 4 { 4 * usize::from(packet[0] & 0xf) } else { 0 };
        let reply_type = if from.is_ipv4() { ECHO_REPLY_V4 } else { ECHO_REPLY_V6 };
        let reply = packet[..len].get(start..).filter(|reply| reply.first() == Some(&reply_type));
        let token = reply.and_then(|reply| reply.get(HEADER_LEN..)?.first_chunk::<TOKEN_LEN>());
        if let Some(sender) =
            token.and_then(|token| waiting.lock().remove(&EchoId { address: from.ip(), token: *token }))
        {
            // Nobody listens if the echo has timed out just now.
            let _ = sender.send(Instant::now());
        }
    }
}

/// RFC 1071.
fn checksum(bytes: &[u8]) -> u16 {
    let sum: u32 = bytes.chunks(2).map(|pair| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0))).sum();
    let folded = (sum & 0xffff) + (sum >> 16);
    !((folded & 0xffff) + (folded >> 16)) as u16
}
