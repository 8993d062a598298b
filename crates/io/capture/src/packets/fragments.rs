//! Puts fragmented IP packets together again.

use std::collections::BTreeMap;

use analysis::{Addr, Micros, SECOND};

use super::ip::{Fragment, Ip};

/// Linux waits as long.
const PATIENCE: Micros = 30 * SECOND;
const MAX_PACKETS: usize = 4096;
const MAX_BYTES: usize = 8 << 20;
/// A packet of 64 KiB takes 8,192 fragments of the least size.
const MAX_PIECES: usize = 8192;
const MAX_PACKET_BYTES: usize = 65_535;
/// What keeping a piece costs besides its data.
const PIECE_OVERHEAD: usize = 64;

#[derive(Default)]
pub struct Fragments {
    waiting: BTreeMap<(Addr, Addr, u32, u8), Partial>,
    bytes: usize,
    swept: Micros,
}

/// A packet, or as much of one as came.
#[derive(Default)]
pub struct Partial {
    pub time: Micros,
    pub source: Addr,
    pub destination: Addr,
    pub protocol: u8,
    /// Of all its fragments, headers and repeats included.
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
        let key = (ip.source, ip.destination, fragment.id, if ip.source.v4().is_some() { ip.protocol } else { 0 });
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
            partial.protocol = if fragment.offset == 0 { ip.protocol } else { partial.protocol };
            partial.len = partial.len.or((!fragment.more).then_some(end));
            for (offset, piece) in partial.pieces.range(fragment.offset..) {
                if *offset > partial.reach {
                    break;
                }
                partial.reach = partial.reach.max(offset + piece.len());
            }
        }
        partial.len.filter(|len| partial.reach >= *len)?;
        self.waiting.remove(&key).inspect(|whole| self.bytes -= whole.held)
    }

    /// Gives up the packets that have waited too long by `now`, or all of them if there are too many.
    #[inline]
    pub fn overdue(&mut self, now: Micros) -> Vec<Partial> {
        let crowded = self.waiting.len() > MAX_PACKETS || self.bytes > MAX_BYTES;
        if self.waiting.is_empty() || !crowded && now < self.swept.saturating_add(SECOND) {
            return Vec::new();
        }
        self.swept = now;
        let due = self.waiting.extract_if(.., |_, partial| crowded || partial.time.saturating_add(PATIENCE) < now);
        due.map(|(_, partial)| partial).inspect(|partial| self.bytes -= partial.held).collect()
    }
}
