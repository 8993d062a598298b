//! Link layers and tunnels: what stands between a frame's start and an IP header.

use crate::live::Expression;

// EtherTypes.
const IPV4: u16 = 0x0800;
const IPV6: u16 = 0x86dd;
const ETHERNET: u16 = 0x6558;
const PPP: u16 = 0x880b;
const PPPOE_SESSION: u16 = 0x8864;
const MPLS_UNICAST: u16 = 0x8847;
const MPLS_MULTICAST: u16 = 0x8848;
const ERSPAN_I_OR_II: u16 = 0x88be;
const ERSPAN_III: u16 = 0x22eb;

/// No more VLAN tags, labels and headers than this are passed in a row.
const MAX_LAYERS: usize = 16;
/// Link types that are not read, but are common enough to be named in the error.
const UNSUPPORTED: [(u16, &str); 8] = [
    (6, "Token Ring"),
    (10, "FDDI"),
    (104, "Cisco HDLC"),
    (105, "IEEE 802.11"),
    (117, "pflog"),
    (127, "802.11 radiotap"),
    (197, "ERF"),
    (239, "NFLOG"),
];

pub struct Link {
    kind: Kind,
    pub expression: Option<Expression>,
}

#[derive(Clone, Copy)]
enum Kind {
    /// A header of fixed length, and then IP.
    Ip { header_len: usize },
    /// A header of fixed length, which holds an EtherType.
    Typed { header_len: usize, type_at: usize },
    /// No header: the frame is of this EtherType.
    Bare(u16),
}

impl Link {
    /// `number` is one of tcpdump.org's LINKTYPE values.
    pub fn new(number: u16, expression: Option<&str>) -> Result<Self, String> {
        let kind = match number {
            // BSD loopback.
            0 | 108 => Kind::Ip { header_len: 4 },
            1 => Kind::Bare(ETHERNET),
            9 | 50 => Kind::Bare(PPP),
            // Raw IP.
            12 | 14 | 101 | 228 | 229 => Kind::Ip { header_len: 0 },
            51 => Kind::Bare(PPPOE_SESSION),
            // Linux cooked captures, of versions 1 and 2.
            113 => Kind::Typed { header_len: 16, type_at: 14 },
            276 => Kind::Typed { header_len: 20, type_at: 0 },
            _ => {
                let known = UNSUPPORTED.iter().find(|(known, _)| *known == number);
                let name = known.map(|(_, name)| format!(" ({name})")).unwrap_or_default();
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
            Kind::Ip { header_len } => {
                Ok(Some(after(frame, header_len)?)
                    .filter(|ip| ip.first().is_some_and(|byte| matches!(byte >> 4, 4 | 6))))
            }
            Kind::Typed { header_len, type_at } => ip_in(word(frame, type_at)?, after(frame, header_len)?),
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
            // A VLAN tag.
            0x8100 | 0x88a8 | 0x9100 | 0x9200 => (word(bytes, 2)?, after(bytes, 4)?),
            PPPOE_SESSION => (PPP, after(bytes, 6)?),
            PPP => match bytes.strip_prefix(&[0xff, 0x03]).unwrap_or(bytes) {
                [0, 0x21 | 0x57, rest @ ..] | [0x21 | 0x57, rest @ ..] => (IPV4, rest),
                _ => break,
            },
            // MPLS does not say what it carries, so after the last label the IP version is looked for.
            MPLS_UNICAST | MPLS_MULTICAST if word(bytes, 2)? & 0x0100 == 0 => (ether_type, after(bytes, 4)?),
            MPLS_UNICAST | MPLS_MULTICAST if matches!(word(bytes, 4)? >> 12, 4 | 6) => (IPV4, after(bytes, 4)?),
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
        ERSPAN_I_OR_II => ip_in(ETHERNET, after(payload, if flags & 0x1000 == 0 { 0 } else { 8 })?),
        ERSPAN_III => {
            let tail = word(payload, 10)?;
            let carries_ip = tail >> 10 & 0x1f == 2;
            let has_subheader = tail & 1 == 1;
            ip_in(if carries_ip { IPV4 } else { ETHERNET }, after(payload, if has_subheader { 20 } else { 12 })?)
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
