//! Reading a query.

use std::net::IpAddr;

use crate::{HEADER_LEN, MAX_TCP_LEN, MAX_UDP_LEN, Rtype, Transport, name};

pub(crate) const OPTION_NSID: u16 = 3;
pub(crate) const OPTION_CLIENT_SUBNET: u16 = 8;
pub(crate) const OPTION_COOKIE: u16 = 10;
/// A query has an OPT and a TSIG record at most, and an IXFR one SOA besides. An update has any number.
const MAX_RECORDS: usize = 16;
/// What a client that does not speak EDNS can take (RFC 1035), and the least for one that does (RFC 6891).
const MIN_UDP_LEN: usize = 512;

#[derive(Clone, Copy, Debug)]
pub struct Header {
    pub id: u16,
    pub flags: u16,
}

impl Header {
    pub const AUTHORITATIVE: u16 = 0x0400;
    pub const TRUNCATED: u16 = 0x0200;
    pub const RECURSION_DESIRED: u16 = 0x0100;
    pub const RECURSION_AVAILABLE: u16 = 0x0080;
    pub const AUTHENTIC: u16 = 0x0020;
    pub const CHECKING_DISABLED: u16 = 0x0010;
    /// Opcodes, where they lie in the flags.
    pub const NOTIFY: u16 = 4 << 11;
    pub const UPDATE: u16 = 5 << 11;

    #[inline]
    pub fn parse(message: &[u8]) -> Option<Self> {
        let [a, b, c, d, ..] = *message.first_chunk::<HEADER_LEN>()?;
        Some(Self { id: u16::from_be_bytes([a, b]), flags: u16::from_be_bytes([c, d]) })
    }

    pub fn is_response(self) -> bool {
        self.flags & 0x8000 != 0
    }

    pub fn has(self, flag: u16) -> bool {
        self.flags & flag != 0
    }

    pub fn opcode(self) -> u16 {
        self.flags & 0x7800
    }

    /// Whether the opcode is QUERY.
    pub fn is_standard(self) -> bool {
        self.opcode() == 0
    }
}

/// As much of a query as could be read. A reply to a faulty one still repeats that much.
#[derive(Clone, Debug)]
pub struct Query<'a> {
    pub header: Header,
    /// The name as it was sent, or empty if the question could not be read.
    pub name: &'a [u8],
    pub rtype: Rtype,
    pub class: u16,
    pub edns: Option<Edns>,
    pub fault: Option<Fault>,
    /// The OPT record's data.
    pub options: &'a [u8],
    pub has_tsig: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Edns {
    pub udp_len: u16,
    pub version: u8,
    pub dnssec_ok: bool,
    pub wants_nsid: bool,
    pub subnet: Option<ClientSubnet>,
}

/// The client subnet option (RFC 7871).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClientSubnet {
    /// Absent for family 0, which `dig +subnet=0` and some resolvers send to opt out.
    pub address: Option<IpAddr>,
    pub source_len: u8,
}

/// Why a query is malformed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    QuestionCount,
    Question,
    Record,
    Opt,
    Subnet,
    TrailingBytes,
}

impl<'a> Query<'a> {
    /// Reads the message whose `header` has been read already.
    #[inline]
    pub fn parse(header: Header, message: &'a [u8]) -> Self {
        let mut query = Self {
            header,
            name: &[],
            rtype: Rtype(0),
            class: 0,
            edns: None,
            fault: None,
            options: &[],
            has_tsig: false,
        };
        query.fault = query.read(message).err();
        query
    }

    /// Each EDNS option's code and data.
    pub fn options(&self) -> impl Iterator<Item = (u16, &'a [u8])> {
        options(self.options)
    }

    /// The first, which is the one that counts (RFC 7873, section 5.2).
    pub fn cookie(&self) -> Option<&'a [u8]> {
        self.options().find(|(code, _)| *code == OPTION_COOKIE).map(|(_, data)| data)
    }

    /// The most that the reply may hold.
    #[inline]
    pub fn reply_limit(&self, transport: Transport) -> usize {
        match transport {
            Transport::Tcp => MAX_TCP_LEN,
            Transport::Udp => self.edns.map_or(0, |edns| usize::from(edns.udp_len)).clamp(MIN_UDP_LEN, MAX_UDP_LEN),
        }
    }

    #[inline]
    fn read(&mut self, message: &'a [u8]) -> Result<(), Fault> {
        let mut rest = Cursor(message);
        let header = rest.array::<HEADER_LEN>().ok_or(Fault::Question)?;
        let count = |at: usize| usize::from(u16::from_be_bytes([header[at], header[at + 1]]));
        let questions = count(4);
        let before_additional = count(6) + count(8);
        let records = before_additional + count(10);
        match questions {
            0 => {}
            1 => (self.name, self.rtype, self.class) = rest.question().ok_or(Fault::Question)?,
            _ => return Err(Fault::QuestionCount),
        }
        if records > MAX_RECORDS && self.header.opcode() != Header::UPDATE {
            return Err(Fault::Record);
        }
        for index in 0..records {
            let record = rest.record().ok_or(Fault::Record)?;
            self.has_tsig |= record.rtype == Rtype::TSIG;
            if record.rtype == Rtype::OPT {
                self.read_opt(&record, index >= before_additional)?;
            }
        }
        match (questions, rest.0) {
            (0, rest) if rest.is_empty() || self.edns.is_none() => Err(Fault::QuestionCount),
            (_, []) => Ok(()),
            _ => Err(Fault::TrailingBytes),
        }
    }

    #[inline]
    fn read_opt(&mut self, record: &Record<'a>, in_additional: bool) -> Result<(), Fault> {
        let repeated = self.edns.is_some();
        let [_, version, flags, _] = record.ttl;
        let dnssec_ok = flags & 0x80 != 0;
        let edns =
            self.edns.insert(Edns { udp_len: record.class, version, dnssec_ok, wants_nsid: false, subnet: None });
        if repeated || !in_additional || !record.at_root {
            return Err(Fault::Opt);
        }
        // A later version may give its options another form.
        let mut options = Cursor(if version == 0 { record.data } else { &[] });
        self.options = options.0;
        while !options.0.is_empty() {
            let code = options.u16().ok_or(Fault::Opt)?;
            let data = options.counted().ok_or(Fault::Opt)?;
            match code {
                OPTION_NSID => edns.wants_nsid = true,
                OPTION_CLIENT_SUBNET if edns.subnet.take().is_some() => return Err(Fault::Subnet),
                OPTION_CLIENT_SUBNET => edns.subnet = Some(ClientSubnet::parse(data).ok_or(Fault::Subnet)?),
                _ => {}
            }
        }
        Ok(())
    }
}

impl ClientSubnet {
    /// Gives `put` the whole option, in two parts.
    #[inline]
    pub fn write(self, scope: u8, mut put: impl FnMut(&[u8])) {
        let (family, address) = match self.address {
            None => (0, 0),
            Some(IpAddr::V4(address)) => (1, u128::from(address.to_bits()) << 96),
            Some(IpAddr::V6(address)) => (2, address.to_bits()),
        };
        let len = self.source_len.div_ceil(8);
        put(&[0, OPTION_CLIENT_SUBNET as u8, 0, 4 + len, 0, family, self.source_len, scope]);
        put(&address.to_be_bytes()[..len.into()]);
    }

    /// RFC 7871, section 6: the address has just the bytes that its length needs, and no bit set beyond it.
    #[inline]
    pub(crate) fn parse(data: &[u8]) -> Option<Self> {
        let [0, family, source_len, _scope, ref bytes @ ..] = *data else { return None };
        let bits = [0, 32, 128].get(usize::from(family))?;
        if source_len > *bits || bytes.len() != usize::from(source_len).div_ceil(8) {
            return None;
        }
        if source_len % 8 != 0 && bytes.last()? << (source_len % 8) != 0 {
            return None;
        }
        let mut padded = [0; 16];
        padded.iter_mut().zip(bytes).for_each(|(to, from)| *to = *from);
        let address = match family {
            0 => None,
            1 => Some(IpAddr::from([padded[0], padded[1], padded[2], padded[3]])),
            _ => Some(IpAddr::from(padded)),
        };
        Some(Self { address, source_len })
    }
}

pub(crate) fn options(data: &[u8]) -> impl Iterator<Item = (u16, &[u8])> {
    let mut rest = Cursor(data);
    std::iter::from_fn(move || Some((rest.u16()?, rest.counted()?)))
}

struct Record<'a> {
    at_root: bool,
    rtype: Rtype,
    class: u16,
    ttl: [u8; 4],
    data: &'a [u8],
}

struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    #[inline]
    fn take(&mut self, len: usize) -> Option<&'a [u8]> {
        self.0.split_off(..len)
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    #[inline]
    fn u16(&mut self) -> Option<u16> {
        self.array().map(u16::from_be_bytes)
    }

    #[inline]
    fn counted(&mut self) -> Option<&'a [u8]> {
        let len = self.u16()?;
        self.take(len.into())
    }

    /// The first name in a message has nothing before it to point to, so a pointer is a fault.
    #[inline]
    fn question(&mut self) -> Option<(&'a [u8], Rtype, u16)> {
        Some((self.take(name::measure(self.0)?)?, Rtype(self.u16()?), self.u16()?))
    }

    /// Passes over the owner without following its pointer: no owner is needed, so no loop can be entered.
    #[inline]
    fn record(&mut self) -> Option<Record<'a>> {
        let at_root = self.0.first() == Some(&0);
        loop {
            match self.array()? {
                [0] => break,
                [len @ 1..=63] => self.take(len.into())?,
                [0xc0..=0xff] => {
                    self.take(1)?;
                    break;
                }
                _ => return None,
            };
        }
        Some(Record {
            at_root,
            rtype: Rtype(self.u16()?),
            class: self.u16()?,
            ttl: self.array()?,
            data: self.counted()?,
        })
    }
}
