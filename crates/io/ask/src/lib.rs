//! The outbound DNS client: one question to one server. The caller sets the time limit.

mod over_tls;
mod own_queries;

use std::hash::{BuildHasher, RandomState};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

pub use over_tls::TlsClient;
pub use own_queries::is_reply_to_own_query;
use tokio::io::{AsyncReadExt, AsyncWriteExt, Interest};
use tokio::net::{TcpStream, UdpSocket};
use wire::{CLASS_IN, ClientSubnet, HEADER_LEN, Header, Rcode, Rtype, name};

/// This is more than is ever asked for, so that a reply that is too long is seen whole.
const MAX_UDP_LEN: usize = 4096;

/// What a query's OPT record says (RFC 6891).
#[derive(Clone, Copy)]
pub struct Edns {
    /// The largest reply that may come over UDP.
    pub udp_size: u16,
    /// Whether DNSSEC records are wanted.
    pub dnssec_ok: bool,
}

/// A query, ready to send. It does not ask for recursion unless [`Query::with_flags`] says so.
pub struct Query {
    bytes: Vec<u8>,
    question_end: usize,
    /// Whether it stands for a client's query, so that the node that sends it counts it as traffic.
    is_simulated: bool,
}

impl Query {
    pub fn new(name: &[u8], rtype: Rtype, edns: Option<Edns>) -> Self {
        let words = |words: &[u16]| words.iter().flat_map(|word| word.to_be_bytes()).collect::<Vec<u8>>();
        // The ID is all that a forger does not know, beside the port; so it comes from a keyed hash.
        let header = words(&[RandomState::new().hash_one(name) as u16, 0, 1, 0, 0, edns.is_some().into()]);
        let mut bytes = [&header, name, &words(&[rtype.0, CLASS_IN])].concat();
        let question_end = bytes.len();
        if let Some(Edns { udp_size, dnssec_ok }) = edns {
            bytes.extend([name::ROOT, &words(&[Rtype::OPT.0, udp_size, 0, u16::from(dnssec_ok) << 15, 0])].concat());
        }
        Self { bytes, question_end, is_simulated: false }
    }

    /// Marks the query as a client's. This is for the demo, whose clients are in the node's own process.
    pub fn of_simulated_client(self) -> Self {
        Self { is_simulated: true, ..self }
    }

    pub fn with_flags(mut self, flags: u16) -> Self {
        self.bytes[2..4].copy_from_slice(&flags.to_be_bytes());
        self
    }

    /// Adds a client subnet. A query without EDNS has no place for one, and stays as it is.
    pub fn with_subnet(mut self, subnet: Option<ClientSubnet>) -> Self {
        let options_at = self.bytes.len();
        let has_edns = options_at > self.question_end;
        if has_edns && let Some(subnet) = subnet {
            subnet.write(0, |part| self.bytes.extend(part));
            self.bytes[options_at - 1] = (self.bytes.len() - options_at) as u8;
        }
        self
    }

    /// Lets `amend` add records or a signature.
    pub fn amended(mut self, amend: impl FnOnce(&mut Vec<u8>)) -> Self {
        amend(&mut self.bytes);
        self
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Asks from a new port. A datagram that is not the reply to this query is passed over.
    pub async fn over_udp(&self, server: SocketAddr, source: Option<IpAddr>) -> io::Result<Vec<u8>> {
        let socket = connect_udp(server, source).await?;
        self.note_as_own(socket.local_addr()?, server);
        socket.send(&self.bytes).await?;
        loop {
            let reply = receive(&socket).await?;
            if self.is_answered_by(&reply) {
                return Ok(reply);
            }
        }
    }

    pub async fn over_tcp(&self, server: SocketAddr) -> io::Result<Vec<u8>> {
        self.accept(read_framed(&mut self.send_over_tcp(server).await?).await?)
    }

    /// Sends the query and leaves the reading to the caller, for a reply in many messages.
    pub async fn send_over_tcp(&self, server: SocketAddr) -> io::Result<TcpStream> {
        let mut stream = TcpStream::connect(server).await?;
        self.note_as_own(stream.local_addr()?, server);
        stream.write_all(&[&(self.bytes.len() as u16).to_be_bytes(), &self.bytes[..]].concat()).await?;
        Ok(stream)
    }

    fn note_as_own(&self, source: SocketAddr, server: SocketAddr) {
        if !self.is_simulated {
            own_queries::note(source, server, &self.bytes);
        }
    }

    fn accept(&self, reply: Vec<u8>) -> io::Result<Vec<u8>> {
        if self.is_answered_by(&reply) { Ok(reply) } else { Err(io::Error::other("the reply is to another question")) }
    }

    /// Asks over UDP, and again over TCP if that reply is truncated.
    pub async fn whole(&self, server: SocketAddr) -> io::Result<Vec<u8>> {
        let reply = self.over_udp(server, None).await?;
        if is_truncated(&reply) { self.over_tcp(server).await } else { Ok(reply) }
    }

    /// Whether a reply has this query's ID and question. An error or a truncated reply may lack the question, since no
    /// record is taken from either: a forger gains nothing by leaving it out.
    pub fn is_answered_by(&self, reply: &[u8]) -> bool {
        let Some(header) = Header::parse(reply).filter(|header| header.is_response() && reply[..2] == self.bytes[..2])
        else {
            return false;
        };
        // Some servers send the query's header back alone, with its counts unchanged.
        if reply[4..6] == [0, 0] || reply.len() == HEADER_LEN {
            let errors = [Rcode::FormErr, Rcode::ServFail, Rcode::NotImp, Rcode::Refused];
            let is_error = errors.iter().any(|rcode| *rcode as u16 == header.flags & 0xf);
            let has_no_records = reply[6..10] == [0; 4] || reply.len() == HEADER_LEN;
            return is_error || header.has(Header::TRUNCATED) && has_no_records;
        }
        let question = reply.get(HEADER_LEN..self.question_end).filter(|_| reply[4..6] == [0, 1]);
        question.is_some_and(|question| question.eq_ignore_ascii_case(&self.bytes[HEADER_LEN..self.question_end]))
    }
}

/// Reads one message from a stream on which each follows its length.
pub async fn read_framed(stream: &mut TcpStream) -> io::Result<Vec<u8>> {
    let mut message = vec![0; stream.read_u16().await?.into()];
    stream.read_exact(&mut message).await.map(|_| message)
}

pub fn is_truncated(reply: &[u8]) -> bool {
    Header::parse(reply).is_some_and(|header| header.has(Header::TRUNCATED))
}

pub async fn connect_udp(peer: SocketAddr, source: Option<IpAddr>) -> io::Result<UdpSocket> {
    let any = if peer.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
    let socket = UdpSocket::bind((source.unwrap_or(any), 0)).await?;
    socket.connect(peer).await.map(|()| socket)
}

/// The next datagram, or the error that an ICMP message brought.
pub async fn receive(socket: &UdpSocket) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; MAX_UDP_LEN];
    let read = || match socket.take_error()? {
        Some(error) => Err(error),
        None => socket.try_recv(&mut bytes),
    };
    let len = socket.async_io(Interest::READABLE | Interest::ERROR, read).await?;
    bytes.truncate(len);
    Ok(bytes)
}
