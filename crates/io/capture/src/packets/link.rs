//! Link layers and tunnels: what stands between a frame's start and an IP header.

use crate::live::Expression;

pub const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
pub const ETHERNET: u16 = 0x6558;
const PPP: u16 = 0x880b;
/// VLAN tags, labels and headers in a row.
const MAX_LAYERS: usize = 16;

pub struct Link {
    kind: Kind,
    pub expression: Option<Expression>,
}

#[derive(Clone, Copy)]
enum Kind {
    /// A header of this length, and then IP.
    Ip(usize),
    /// A header of this length, with an EtherType at that offset.
    Typed(usize, usize),
    /// No header: the frame is of this EtherType.
    Bare(u16),
}

impl Link {
    /// `number` is one of tcpdump.org's LINKTYPE values.
    pub fn new(number: u16, expression: Option<&str>) -> Result<Self, String> {
        let kind = match number {
            0 | 108 => Kind::Ip(4),
            1 => Kind::Bare(ETHERNET),
            9 | 50 => Kind::Bare(PPP),
            12 | 14 | 101 | 228 | 229 => Kind::Ip(0),
            51 => Kind::Bare(0x8864),
            113 => Kind::Typed(16, 14),
            276 => Kind::Typed(20, 0),
            _ => {
                let known = [
                    (6, "Token Ring"),
                    (10, "FDDI"),
                    (104, "Cisco HDLC"),
                    (105, "IEEE 802.11"),
                    (117, "pflog"),
                    (127, "802.11 radiotap"),
                    (197, "ERF"),
                    (239, "NFLOG"),
                ];
                let name = known
                    .iter()
                    .find(|known| known.0 == number)
                    .map(|known| format!(" ({})", known.1))
                    .unwrap_or_default();
                return Err(format!(
                    "link type {number}{name} is not supported; Ethernet, Linux cooked, raw IP, PPP and loopback are"
                ));
            }
        };
        Ok(Self { kind, expression: expression.map(|text| Expression::compile(text, number)).transpose()? })
    }

    /// The IP packet in a frame, if it has one.
    #[inline]
    pub fn ip<'a>(&self, frame: &'a [u8]) -> Result<Option<&'a [u8]>, TooShort> {
        match self.kind {
            Kind::Ip(len) => {
                Ok(Some(after(frame, len)?).filter(|ip| ip.first().is_some_and(|byte| matches!(byte >> 4, 4 | 6))))
            }
            Kind::Typed(len, at) => ip_in(word(frame, at)?, after(frame, len)?),
            Kind::Bare(ether_type) => ip_in(ether_type, frame),
        }
    }
}

pub struct TooShort;

/// The IP packet in a payload of this EtherType, if it has one.
#[inline]
fn ip_in(mut ether_type: u16, mut bytes: &[u8]) -> Result<Option<&[u8]>, TooShort> {
    for _ in 0..MAX_LAYERS {
        (ether_type, bytes) = match ether_type {
            IPV4 | IPV6 => return Ok(Some(bytes)),
            ETHERNET => (word(bytes, 12)?, after(bytes, 14)?),
            0x8100 | 0x88a8 | 0x9100 | 0x9200 => (word(bytes, 2)?, after(bytes, 4)?),
            0x8864 => (PPP, after(bytes, 6)?),
            PPP => match bytes.strip_prefix(&[0xff, 0x03]).unwrap_or(bytes) {
                [0, 0x21 | 0x57, rest @ ..] | [0x21 | 0x57, rest @ ..] => (IPV4, rest),
                _ => break,
            },
            // MPLS does not say what it carries.
            0x8847 | 0x8848 if word(bytes, 2)? & 0x0100 == 0 => (ether_type, after(bytes, 4)?),
            0x8847 | 0x8848 if matches!(word(bytes, 4)? >> 12, 4 | 6) => (IPV4, after(bytes, 4)?),
            _ => break,
        };
    }
    Ok(None)
}

/// The IP packet inside GRE (RFC 2784, RFC 2890), with or without ERSPAN.
pub fn ip_in_gre(bytes: &[u8]) -> Result<Option<&[u8]>, TooShort> {
    let flags = word(bytes, 0)?;
    let protocol = word(bytes, 2)?;
    // A checksum, a key, a sequence number and PPTP's acknowledgement each take four bytes.
    let payload = after(bytes, 4 + 4 * (flags & 0xb080).count_ones() as usize)?;
    match protocol {
        // ERSPAN type I has no sequence number and no header; type II has both.
        0x88be => ip_in(ETHERNET, after(payload, if flags & 0x1000 == 0 { 0 } else { 8 })?),
        0x22eb => {
            let tail = word(payload, 10)?;
            ip_in(
                if tail >> 10 & 0x1f == 2 { IPV4 } else { ETHERNET },
                after(payload, if tail & 1 == 0 { 12 } else { 20 })?,
            )
        }
        _ => ip_in(protocol, payload),
    }
}

/// The IP packet inside VXLAN (RFC 7348).
pub fn ip_in_vxlan(bytes: &[u8]) -> Result<Option<&[u8]>, TooShort> {
    if word(bytes, 0)? & 0x0800 == 0 { Ok(None) } else { ip_in(ETHERNET, after(bytes, 8)?) }
}

#[inline]
fn word(bytes: &[u8], at: usize) -> Result<u16, TooShort> {
    after(bytes, at)?.first_chunk().map(|word| u16::from_be_bytes(*word)).ok_or(TooShort)
}

#[inline]
fn after(bytes: &[u8], len: usize) -> Result<&[u8], TooShort> {
    bytes.get(len..).ok_or(TooShort)
}
