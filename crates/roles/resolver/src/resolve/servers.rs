//! How quickly each server has replied, and for which zones it has been of no use.

use std::net::SocketAddr;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::link::Millis;
use crate::network::Server;

/// The size of each of two generations, so twice this many entries are remembered at most.
const GENERATION: usize = 50_000;
/// After this long without news, a server counts as unknown, and so is tried again.
const FORGET_AFTER: Millis = 600_000;
/// What an unknown server is taken to need: little enough that it gets its turn, unless a known one is near.
const UNKNOWN_MS: f32 = 30.0;
const UNKNOWN_HEAD_START_MS: f32 = 400.0;
const MIN_HEAD_START_MS: f32 = 100.0;
const MAX_HEAD_START_MS: f32 = 1000.0;
const WORST_MS: f32 = 4000.0;
/// A server reaches this by failing, or by being late twice in a row.
const FAILING_MS: f32 = 2.0 * UNKNOWN_HEAD_START_MS;
/// Servers this close to the best share the queries.
const SPREAD_MS: f32 = 10.0;

/// A smoothed round trip and its variation, in milliseconds (RFC 6298).
#[derive(Clone, Copy)]
struct RoundTrip {
    mean: f32,
    variation: f32,
}

impl RoundTrip {
    const WORST: Self = Self { mean: WORST_MS, variation: 0.0 };
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key {
    server: SocketAddr,
    /// The digest of a zone for which the server is lame, or 0 for the entry with its round trip.
    zone: u64,
}

impl Key {
    fn round_trip(server: SocketAddr) -> Self {
        Self { server, zone: 0 }
    }

    fn lameness(server: SocketAddr, zone: &[u8]) -> Self {
        Self { server, zone: wire::digest(0, zone) }
    }
}

struct Entry {
    round_trip: RoundTrip,
    changed: Millis,
}

/// When `recent` is full it becomes `older`, and what was there is forgotten.
#[derive(Default)]
struct Table {
    recent: HashMap<Key, Entry>,
    older: HashMap<Key, Entry>,
}

impl Table {
    fn find(&self, key: Key, now: Millis) -> Option<RoundTrip> {
        let entry = self.recent.get(&key).or_else(|| self.older.get(&key))?;
        (entry.changed + FORGET_AFTER > now).then_some(entry.round_trip)
    }
}

#[derive(Default)]
pub struct Servers(Mutex<Table>);

impl Servers {
    /// Puts the best first, and those that are lame for the zone last.
    pub fn rank(&self, servers: &mut [Server], zone: &[u8], now: Millis) {
        if servers.len() > 1 {
            let table = self.0.lock();
            let zone = wire::digest(0, zone);
            servers.sort_by_cached_key(|server| {
                let is_lame = table.find(Key { server: server.address, zone }, now).is_some();
                let ms = table.find(Key::round_trip(server.address), now).map_or(UNKNOWN_MS, |known| known.mean);
                (is_lame, (1000.0 * (ms + SPREAD_MS * fastrand::f32())) as u32)
            });
        }
    }

    /// How long to wait for a server before another is asked too.
    pub fn head_start(&self, server: SocketAddr, now: Millis) -> Duration {
        let known = self.0.lock().find(Key::round_trip(server), now);
        let ms = known.map_or(UNKNOWN_HEAD_START_MS, |known| known.mean + 4.0 * known.variation);
        Duration::from_millis(ms.clamp(MIN_HEAD_START_MS, MAX_HEAD_START_MS) as u64)
    }

    pub fn is_failing(&self, server: SocketAddr, now: Millis) -> bool {
        self.0.lock().find(Key::round_trip(server), now).is_some_and(|known| known.mean >= FAILING_MS)
    }

    pub fn is_lame(&self, server: SocketAddr, zone: &[u8], now: Millis) -> bool {
        self.0.lock().find(Key::lameness(server, zone), now).is_some()
    }

    /// A server that was given up on starts afresh.
    pub fn note_reply(&self, server: SocketAddr, took: Duration, now: Millis) {
        let ms = 1000.0 * took.as_secs_f32();
        self.change(Key::round_trip(server), now, |old| match old {
            Some(RoundTrip { mean, variation }) if mean < WORST_MS => RoundTrip {
                mean: mean + (ms - mean) / 4.0,
                variation: variation + ((ms - mean).abs() - variation) / 4.0,
            },
            _ => RoundTrip { mean: ms, variation: ms / 2.0 },
        });
    }

    pub fn note_late(&self, server: SocketAddr, now: Millis) {
        self.change(Key::round_trip(server), now, |old| match old {
            Some(old) => RoundTrip { mean: (2.0 * old.mean + UNKNOWN_MS).min(WORST_MS), ..old },
            None => RoundTrip { mean: UNKNOWN_HEAD_START_MS, variation: 0.0 },
        });
    }

    pub fn note_failure(&self, server: SocketAddr, now: Millis) {
        self.change(Key::round_trip(server), now, |_| RoundTrip::WORST);
    }

    pub fn note_lame(&self, server: SocketAddr, zone: &[u8], now: Millis) {
        self.change(Key::lameness(server, zone), now, |_| RoundTrip::WORST);
    }

    fn change(&self, key: Key, now: Millis, change: impl FnOnce(Option<RoundTrip>) -> RoundTrip) {
        let mut table = self.0.lock();
        let round_trip = change(table.find(key, now));
        if table.recent.len() >= GENERATION {
            table.older = std::mem::take(&mut table.recent);
        }
        table.recent.insert(key, Entry { round_trip, changed: now });
    }
}
