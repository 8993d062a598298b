//! What every source gives: events in batches, with their names and answers packed beside them.

use wire::Rtype;

use crate::Addr;

/// Microseconds since 1970. 0 is a time that the source does not give.
pub type Micros = u64;
pub const SECOND: Micros = 1_000_000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Transport {
    #[default]
    Unknown,
    Udp,
    Tcp,
    Tls,
    Https,
    Quic,
    Dtls,
    DnsCrypt,
}

impl Transport {
    pub const ALL: [Self; 8] =
        [Self::Unknown, Self::Udp, Self::Tcp, Self::Tls, Self::Https, Self::Quic, Self::Dtls, Self::DnsCrypt];

    pub fn name(self) -> &'static str {
        ["unknown", "udp", "tcp", "tls", "https", "quic", "dtls", "dnscrypt"][self as usize]
    }
}

/// Where a message went. A port that is not known is 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Route {
    pub source: Addr,
    pub destination: Addr,
    pub source_port: u16,
    pub destination_port: u16,
    pub transport: Transport,
}

impl Route {
    #[inline]
    pub fn reversed(self) -> Self {
        let Self { source, destination, source_port, destination_port, transport } = self;
        Self {
            source: destination,
            destination: source,
            source_port: destination_port,
            destination_port: source_port,
            transport,
        }
    }
}

/// A stretch of a batch's names or answers.
#[derive(Clone, Copy, Debug, Default)]
pub struct Span {
    start: u32,
    len: u32,
}

impl Span {
    #[inline]
    pub(crate) fn between(start: usize, end: usize) -> Self {
        Self { start: start as u32, len: (end - start) as u32 }
    }

    #[inline]
    pub(crate) fn of<T>(self, items: &[T]) -> &[T] {
        &items[self.start as usize..][..self.len as usize]
    }
}

/// An address in a response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Answer {
    pub address: Addr,
    /// The lowest TTL on the way to the address through any CNAMEs. [`Answer::NO_TTL`] if the source gives none.
    pub ttl: u32,
}

impl Answer {
    pub const NO_TTL: u32 = u32::MAX;
}

/// What else a message says, for those who weigh its sender. Each is 0 where it is not known.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hints {
    /// How long a response may be cached: the lowest TTL of its answer, or else that of its NS or SOA record.
    pub ttl: u32,
    /// A digest of the COOKIE option (RFC 7873), if that has a server's part.
    pub cookie: u32,
    /// For NXDOMAIN, the wire length of a name that exists, at or above the one asked for: the SOA's owner, or an alias.
    pub exists: u8,
    pub subnet: Subnet,
}

/// A client subnet (RFC 7871), as far as its first 56 bits. The last byte is its length, plus 128 for IPv6; 0 for none.
#[derive(Clone, Copy, Debug, Default)]
pub struct Subnet([u8; 8]);

impl Subnet {
    #[inline]
    pub fn new(is_v6: bool, address: &[u8], len: u8) -> Self {
        let mut bytes = [0; 8];
        bytes.iter_mut().zip(address).for_each(|(to, from)| *to = *from);
        bytes[7] = if len == 0 {
            0
        } else if is_v6 {
            128 + len.min(56)
        } else {
            len.min(32)
        };
        Self(bytes)
    }

    pub fn get(self) -> Option<(std::net::IpAddr, u8)> {
        let bits = u64::from_be_bytes(self.0);
        let [a, b, c, d, .., len] = self.0;
        match len {
            0 => None,
            128.. => Some((std::net::Ipv6Addr::from_bits(u128::from(bits >> 8) << 72).into(), len - 128)),
            _ => Some(([a, b, c, d].into(), len)),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Message {
    pub time: Micros,
    pub route: Route,
    pub id: Option<u16>,
    pub response: bool,
    pub opcode: u8,
    pub rcode: Option<u16>,
    /// A response that only points to other servers.
    pub referral: bool,
    /// Empty if there is no question.
    pub name: Span,
    pub rtype: Option<Rtype>,
    pub answers: Span,
    /// The IP bytes of a message that was one whole packet.
    pub bytes: u32,
    /// How many such messages it stands for: more than one in a table of counts.
    pub count: u32,
    pub hints: Hints,
}

impl Message {
    /// A query of which nothing else is known yet.
    #[inline]
    pub fn new(time: Micros, route: Route) -> Self {
        Self {
            time,
            route,
            id: None,
            response: false,
            opcode: 0,
            rcode: None,
            referral: false,
            name: Span::default(),
            rtype: None,
            answers: Span::default(),
            bytes: 0,
            count: 1,
            hints: Hints::default(),
        }
    }

    /// The route from client to server.
    #[inline]
    pub fn outward(&self) -> Route {
        if self.response { self.route.reversed() } else { self.route }
    }
}

/// IP traffic: a packet or a flow. The server is the end with the lower port.
#[derive(Clone, Copy, Debug)]
pub struct Packet {
    pub time: Micros,
    pub client: Addr,
    pub server: Addr,
    pub bytes: u64,
    pub dns: bool,
}

impl Packet {
    pub fn new(time: Micros, route: Route, bytes: u64, dns: bool) -> Self {
        let route = if route.source_port < route.destination_port { route.reversed() } else { route };
        Self { time, client: route.source, server: route.destination, bytes, dns }
    }
}

/// One question or record of multicast DNS.
#[derive(Clone, Copy, Debug)]
pub struct Multicast {
    pub time: Micros,
    pub source: Addr,
    pub name: Span,
    pub response: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Event {
    Message(Message),
    Packet(Packet),
    Multicast(Multicast),
    /// A packet, message or line that could not be read.
    Undecodable(Micros),
}

impl Event {
    pub fn time(&self) -> Micros {
        match *self {
            Self::Message(Message { time, .. })
            | Self::Packet(Packet { time, .. })
            | Self::Multicast(Multicast { time, .. })
            | Self::Undecodable(time) => time,
        }
    }
}

#[derive(Default)]
pub struct Batch {
    pub events: Vec<Event>,
    /// The events' names, end to end, in wire form and lower case.
    pub(crate) names: Vec<u8>,
    pub(crate) answers: Vec<Answer>,
}

impl Batch {
    /// About as many events as stay in a core's cache.
    const FULL: usize = 2048;

    pub fn is_full(&self) -> bool {
        self.events.len() >= Self::FULL || self.answers.len() >= 8 * Self::FULL
    }

    pub fn clear(&mut self) {
        self.events.clear();
        self.names.clear();
        self.answers.clear();
    }

    #[inline]
    pub fn name(&self, span: Span) -> &[u8] {
        span.of(&self.names)
    }

    #[inline]
    pub fn answers(&self, span: Span) -> &[Answer] {
        span.of(&self.answers)
    }

    /// `name` is valid, in wire form.
    pub fn add_name(&mut self, name: &[u8]) -> Span {
        self.names.extend(name.iter().map(u8::to_ascii_lowercase));
        Span::between(self.names.len() - name.len(), self.names.len())
    }

    pub fn add_answers(&mut self, answers: impl IntoIterator<Item = Answer>) -> Span {
        let start = self.answers.len();
        self.answers.extend(answers);
        Span::between(start, self.answers.len())
    }

    pub fn retain_messages(&mut self, keep: impl Fn(&Message, &[u8]) -> bool) {
        self.events.retain(|event| match event {
            Event::Message(message) => keep(message, message.name.of(&self.names)),
            _ => true,
        });
    }

    /// Adds an event of another batch.
    pub fn copy(&mut self, mut event: Event, from: &Self) {
        match &mut event {
            Event::Message(message) => {
                message.name = self.add_name(from.name(message.name));
                message.answers = self.add_answers(from.answers(message.answers).iter().copied());
            }
            Event::Multicast(multicast) => multicast.name = self.add_name(from.name(multicast.name)),
            Event::Packet(_) | Event::Undecodable(_) => {}
        }
        self.events.push(event);
    }
}
