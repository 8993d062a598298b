//! IPv4 and IPv6 headers.

use analysis::Addr;
use etherparse::{Ipv4HeaderSlice, Ipv6HeaderSlice};

/// IPv6 extension headers in a row.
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

impl<'a> Ip<'a> {
    /// `uncaptured` bytes of the frame were left out. A length of 0, as segmentation offload leaves, means all there is.
    #[inline]
    pub fn parse(bytes: &'a [u8], uncaptured: usize) -> Option<Self> {
        let (source, destination, protocol, header_len, stated, fragment) = if bytes.first()? >> 4 == 4 {
            let header = Ipv4HeaderSlice::from_slice(bytes).ok()?;
            let offset = usize::from(header.fragments_offset().value()) * 8;
            let fragment = header.is_fragmenting_payload().then(|| Fragment {
                id: header.identification().into(),
                offset,
                more: header.more_fragments(),
            });
            (
                &bytes[12..16],
                &bytes[16..20],
                header.protocol().0,
                header.slice().len(),
                usize::from(header.total_len()),
                fragment,
            )
        } else {
            let header = Ipv6HeaderSlice::from_slice(bytes).ok()?;
            let offloaded = header.payload_length() == 0 && bytes.len() + uncaptured > usize::from(u16::MAX);
            (
                &bytes[8..24],
                &bytes[24..40],
                header.next_header().0,
                40,
                if offloaded { 0 } else { 40 + usize::from(header.payload_length()) },
                None,
            )
        };
        let len = if stated == 0 { bytes.len() + uncaptured } else { stated };
        let payload = bytes.get(header_len..len.min(bytes.len()))?;
        let missing = len.saturating_sub(bytes.len());
        let source = Addr::from_bytes(source)?;
        let destination = Addr::from_bytes(destination)?;
        let mut ip = Self { source, destination, protocol, len: len as u32, payload, missing, fragment };
        if fragment.is_none() {
            ip.pass_extensions();
        }
        Some(ip)
    }

    /// Moves on to the transport's header, or to a fragment's data. Where they are cut short, it stops there.
    #[inline]
    pub fn pass_extensions(&mut self) {
        for _ in 0..MAX_EXTENSIONS {
            let (next, len) = match (self.protocol, self.payload) {
                (0 | 43 | 60, [next, len, ..]) => (next, (usize::from(*len) + 1) * 8),
                (51, [next, len, ..]) => (next, (usize::from(*len) + 2) * 4),
                (44, [next, _, high, low, a, b, c, d, ..]) => {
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
