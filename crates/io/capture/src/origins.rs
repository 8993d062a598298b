//! What tells one input's traffic from another's, whatever the file's name, compression or format.

use std::collections::BTreeMap;
use std::path::PathBuf;

use analysis::{Batch, Event, Message, Micros, SECOND};
use wire::{digest, mix};

const DAY: Micros = 86_400 * SECOND;
/// Times past so many days of one input share the last day's origin.
const MAX_DAYS: usize = 1 << 16;

/// For each input, by the start of each day: a digest of its first message, and one of them all.
pub type Origins = BTreeMap<PathBuf, BTreeMap<Micros, [u64; 2]>>;

pub fn add(days: &mut BTreeMap<Micros, [u64; 2]>, batch: &Batch) {
    for events in batch.events.chunk_by(|a, b| a.time() / DAY == b.time() / DAY) {
        let mut digests = events.iter().filter_map(|event| match event {
            Event::Message(message) => Some(message_digest(message, batch.name(message.name))),
            _ => None,
        });
        let Some(first) = digests.next() else { continue };
        let day = match days.last_key_value() {
            Some((last_day, _)) if days.len() >= MAX_DAYS => *last_day,
            _ => events[0].time() / DAY * DAY,
        };
        let [_, all] = days.entry(day).or_insert([first, 0]);
        *all = digests.fold(all.wrapping_add(first), u64::wrapping_add);
    }
}

/// Saved days hold these digests, so the formula must never change.
#[inline]
fn message_digest(message: &Message, name: &[u8]) -> u64 {
    let ends = message.route.source.bits() ^ message.route.destination.bits().rotate_left(32);
    // A logged query's digest is the same whether or not its failure is known.
    let rcode = message.rcode.filter(|rcode| message.response || !analysis::is_failure(*rcode));
    let seed = message.time ^ u64::from(message.count).rotate_right(13) ^ u64::from(rcode.unwrap_or(0xfff)) << 52;
    digest(seed.wrapping_add(mix(ends as u64 ^ ((ends >> 64) as u64).rotate_left(17))), name)
}
