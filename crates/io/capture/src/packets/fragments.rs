//! Puts fragmented IP packets together again.

use std::collections::BTreeMap;

use analysis::{Addr, Micros, SECOND};

use super::ip::{Fragment, Ip};

/// How long a packet's fragments are waited for. Linux waits as long.
const TIMEOUT: Micros = 30 * SECOND;
const MAX_PACKETS: usize = 4096;
const MAX_BYTES: usize = 8 << 20;
/// A packet of 64 KiB takes 8,192 fragments of the least size.
const MAX_PIECES: usize = 8192;
const MAX_PACKET_BYTES: usize = 65_535;
/// What keeping a piece costs besides its data.
const PIECE_OVERHEAD: usize = 64;

#[derive(Default)]
pub struct Fragments {
    waiting: BTreeMap<PacketId, Partial>,
    bytes: usize,
    last_sweep: Micros,
}

/// What the fragments of one packet have in common.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct PacketId {
    source: Addr,
    destination: Addr,
    id: u32,
    protocol: u8,
}

/// A packet, or as much of one as came.
#[derive(Default)]
pub struct Partial {
    pub time: Micros,
    pub source: Addr,
    pub destination: Addr,
    pub protocol: u8,
    /// The size of all its fragments, headers and repeats included.
    pub wire_bytes: u32,
    pieces: BTreeMap<usize, Vec<u8>>,
    held: usize,
    /// How far the pieces reach without a gap, and where the last one ends.
    reach: usize,
    len: Option<usize>,
}

impl Partial {
    /// The payload from its start up to the first gap.
    pub fn payload(&self) -> Vec<u8> {
        let mut payload = Vec::new();
        for (offset, piece) in self.pieces.range(..self.reach) {
            payload.extend(piece.iter().skip(payload.len() - offset));
        }
        payload
    }
}

impl Fragments {
    /// Returns the packet if this completes it.
    pub fn add(&mut self, time: Micros, ip: &Ip<'_>, fragment: Fragment, wire_bytes: u32) -> Option<Partial> {
        // An IPv6 fragment's protocol counts only in the first.
        let protocol = if ip.source.v4().is_some() { ip.protocol } else { 0 };
        let key = PacketId { source: ip.source, destination: ip.destination, id: fragment.id, protocol };
        let partial = self.waiting.entry(key).or_insert(Partial {
            time,
            source: ip.source,
            destination: ip.destination,
            ..Partial::default()
        });
        partial.wire_bytes = partial.wire_bytes.saturating_add(wire_bytes);
        let end = fragment.offset + ip.payload.len();
        let is_new = partial.pieces.get(&fragment.offset).is_none_or(|known| known.len() < ip.payload.len());
        if is_new && end <= MAX_PACKET_BYTES && partial.pieces.len() < MAX_PIECES {
            partial.pieces.insert(fragment.offset, ip.payload.into());
            partial.held += ip.payload.len() + PIECE_OVERHEAD;
            self.bytes += ip.payload.len() + PIECE_OVERHEAD;
            if fragment.offset == 0 {
                partial.protocol = ip.protocol;
            }
            if !fragment.more && partial.len.is_none() {
                partial.len = Some(end);
            }
            for (offset, piece) in partial.pieces.range(fragment.offset..) {
                if *offset > partial.reach {
                    break;
                }
                partial.reach = partial.reach.max(offset + piece.len());
            }
        }
        if partial.len.is_none_or(|len| partial.reach < len) {
            return None;
        }
        let whole = self.waiting.remove(&key)?;
        self.bytes -= whole.held;
        Some(whole)
    }

    /// Gives up the packets that have waited too long by `now`, or all of them if there are too many.
    #[inline]
    pub fn overdue(&mut self, now: Micros) -> Vec<Partial> {
        let crowded = self.waiting.len() > MAX_PACKETS || self.bytes > MAX_BYTES;
        if self.waiting.is_empty() || !crowded && now < self.last_sweep.saturating_add(SECOND) {
            return Vec::new();
        }
        self.last_sweep = now;
        let due = self.waiting.extract_if(.., |_, partial| crowded || partial.time.saturating_add(TIMEOUT) < now);
        let overdue: Vec<Partial> = due.map(|(_, partial)| partial).collect();
        self.bytes -= overdue.iter().map(|partial| partial.held).sum::<usize>();
        overdue
    }
}
