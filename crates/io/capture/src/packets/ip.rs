//! IPv4 and IPv6 headers.

use analysis::Addr;
use etherparse::{Ipv4HeaderSlice, Ipv6HeaderSlice};

const HOP_BY_HOP: u8 = 0;
const ROUTING: u8 = 43;
const FRAGMENT: u8 = 44;
const AUTHENTICATION: u8 = 51;
const DESTINATION_OPTIONS: u8 = 60;
/// No more IPv6 extension headers than this are passed in a row.
const MAX_EXTENSIONS: usize = 16;

pub struct Ip<'a> {
    pub source: Addr,
    pub destination: Addr,
    pub protocol: u8,
    /// The packet's length on the wire.
    pub len: u32,
    pub payload: &'a [u8],
    /// How much of the payload the capture left out.
    pub missing: usize,
    pub fragment: Option<Fragment>,
}

#[derive(Clone, Copy)]
pub struct Fragment {
    pub id: u32,
    pub offset: usize,
    pub more: bool,
}

/// What both versions' headers say.
struct Header<'a> {
    source: &'a [u8],
    destination: &'a [u8],
    protocol: u8,
    len: usize,
    /// The length of the whole packet. Segmentation offload leaves 0, which means all there is.
    packet_len: usize,
    fragment: Option<Fragment>,
}

impl<'a> Header<'a> {
    #[inline]
    fn v4(bytes: &'a [u8]) -> Option<Self> {
        let header = Ipv4HeaderSlice::from_slice(bytes).ok()?;
        let fragment = header.is_fragmenting_payload().then(|| Fragment {
            id: header.identification().into(),
            offset: usize::from(header.fragments_offset().value()) * 8,
            more: header.more_fragments(),
        });
        Some(Self {
            source: &bytes[12..16],
            destination: &bytes[16..20],
            protocol: header.protocol().0,
            len: header.slice().len(),
            packet_len: header.total_len().into(),
            fragment,
        })
    }

    #[inline]
    fn v6(bytes: &'a [u8], uncaptured: usize) -> Option<Self> {
        let header = Ipv6HeaderSlice::from_slice(bytes).ok()?;
        let is_offloaded = header.payload_length() == 0 && bytes.len() + uncaptured > usize::from(u16::MAX);
        Some(Self {
            source: &bytes[8..24],
            destination: &bytes[24..40],
            protocol: header.next_header().0,
            len: 40,
            packet_len: if is_offloaded { 0 } else { 40 + usize::from(header.payload_length()) },
            fragment: None,
        })
    }
}

impl<'a> Ip<'a> {
    /// `uncaptured` bytes of the frame were left out of the capture.
    #[inline]
    pub fn parse(bytes: &'a [u8], uncaptured: usize) -> Option<Self> {
        let header = if bytes.first()? >> 4 == 4 { Header::v4(bytes)? } else { Header::v6(bytes, uncaptured)? };
        let len = if header.packet_len == 0 { bytes.len() + uncaptured } else { header.packet_len };
        let mut ip = Self {
            source: Addr::from_bytes(header.source)?,
            destination: Addr::from_bytes(header.destination)?,
            protocol: header.protocol,
            len: len as u32,
            payload: bytes.get(header.len..len.min(bytes.len()))?,
            missing: len.saturating_sub(bytes.len()),
            fragment: header.fragment,
        };
        if ip.fragment.is_none() {
            ip.pass_extensions();
        }
        Some(ip)
    }

    /// Moves on to the transport's header, or to a fragment's data. Where they are cut short, it stops there.
    #[inline]
    pub fn pass_extensions(&mut self) {
        for _ in 0..MAX_EXTENSIONS {
            let (next, len) = match (self.protocol, self.payload) {
                (HOP_BY_HOP | ROUTING | DESTINATION_OPTIONS, [next, len, ..]) => (next, (usize::from(*len) + 1) * 8),
                (AUTHENTICATION, [next, len, ..]) => (next, (usize::from(*len) + 2) * 4),
                (FRAGMENT, [next, _, high, low, a, b, c, d, ..]) => {
                    let offset = usize::from(u16::from_be_bytes([*high, *low]) & !7);
                    let more = low & 1 == 1;
                    self.fragment = (offset > 0 || more).then_some(Fragment {
                        id: u32::from_be_bytes([*a, *b, *c, *d]),
                        offset,
                        more,
                    });
                    (next, 8)
                }
                _ => return,
            };
            let Some(payload) = self.payload.get(len..) else { return };
            self.protocol = *next;
            self.payload = payload;
            if self.fragment.is_some() {
                return;
            }
        }
    }
}
