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

/// A forwarder's round trip says little of how long a miss takes it, so it gets at least this long.
pub const MIN_FORWARDER_WAIT: Duration = Duration::from_millis(800);
/// For this long after a forwarder's quick reply, its slow ones are put down to the zones that it has to ask.
const QUICK_FORWARDER_FOR: Millis = 10_000;

/// A way in which a server has let a query down.
#[derive(Clone, Copy)]
pub enum Lapse {
    /// It had not replied when its head start was over.
    Late,
    /// It did not reply at all, or not in a way that can be read.
    Failed,
    /// It replied, but is of no use for the zone.
    Lame,
}

/// A smoothed round trip and its variation, in milliseconds (RFC 6298).
#[derive(Clone, Copy)]
struct RoundTrip {
    mean: f32,
    variation: f32,
}

impl RoundTrip {
    const WORST: Self = Self { mean: WORST_MS, variation: 0.0 };

    /// A server that was given up on starts afresh.
    fn after_reply(old: Option<Self>, took: Duration) -> Self {
        let ms = 1000.0 * took.as_secs_f32();
        match old {
            Some(Self { mean, variation }) if mean < WORST_MS => {
                Self { mean: mean + (ms - mean) / 4.0, variation: variation + ((ms - mean).abs() - variation) / 4.0 }
            }
            _ => Self { mean: ms, variation: ms / 2.0 },
        }
    }

    fn after_being_late(old: Option<Self>) -> Self {
        match old {
            Some(old) => Self { mean: (2.0 * old.mean + UNKNOWN_MS).min(WORST_MS), ..old },
            None => Self { mean: UNKNOWN_HEAD_START_MS, variation: 0.0 },
        }
    }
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
    last_reply: Option<LastReply>,
}

/// A server's latest reply, or for a forwarder its latest quick one.
#[derive(Clone, Copy)]
struct LastReply {
    at: Millis,
    /// The digest of the zone that it was asked about.
    zone: u64,
}

/// When `recent` is full it becomes `older`, and what was there is forgotten.
#[derive(Default)]
struct Table {
    recent: HashMap<Key, Entry>,
    older: HashMap<Key, Entry>,
}

impl Table {
    fn entry(&self, key: Key, now: Millis) -> Option<&Entry> {
        let entry = self.recent.get(&key).or_else(|| self.older.get(&key))?;
        (entry.changed + FORGET_AFTER > now).then_some(entry)
    }

    fn find(&self, key: Key, now: Millis) -> Option<RoundTrip> {
        self.entry(key, now).map(|entry| entry.round_trip)
    }

    fn last_reply(&self, server: SocketAddr, now: Millis) -> Option<LastReply> {
        self.entry(Key::round_trip(server), now)?.last_reply
    }

    /// Without a new `reply`, the last one is kept.
    fn change(
        &mut self,
        key: Key,
        reply: Option<LastReply>,
        now: Millis,
        change: impl FnOnce(Option<RoundTrip>) -> RoundTrip,
    ) {
        let old = self.entry(key, now);
        let round_trip = change(old.map(|old| old.round_trip));
        let last_reply = reply.or(old.and_then(|old| old.last_reply));
        if self.recent.len() >= GENERATION {
            self.older = std::mem::take(&mut self.recent);
        }
        self.recent.insert(key, Entry { round_trip, changed: now, last_reply });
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

    /// Whether the server's latest reply was about another zone. Its silence on this one may then be the zone's alone.
    pub fn serves_other_zone(&self, server: SocketAddr, zone: &[u8], now: Millis) -> bool {
        self.0.lock().last_reply(server, now).is_some_and(|reply| reply.zone != wire::digest(0, zone))
    }

    /// `zone` is the digest of the zone that the server was asked about.
    pub fn note_reply(&self, server: SocketAddr, zone: u64, took: Duration, now: Millis) {
        let reply = Some(LastReply { at: now, zone });
        self.0.lock().change(Key::round_trip(server), reply, now, |old| RoundTrip::after_reply(old, took));
    }

    pub fn note_forwarders_reply(&self, server: SocketAddr, zone: u64, took: Duration, now: Millis) {
        let mut table = self.0.lock();
        let is_quick = took < MIN_FORWARDER_WAIT;
        let was_quick = table.last_reply(server, now).is_some_and(|reply| reply.at + QUICK_FORWARDER_FOR > now);
        if is_quick || !was_quick {
            let reply = is_quick.then_some(LastReply { at: now, zone });
            table.change(Key::round_trip(server), reply, now, |old| RoundTrip::after_reply(old, took));
        }
    }

    pub fn note_lapse(&self, server: SocketAddr, zone: &[u8], lapse: Lapse, now: Millis) {
        let mut table = self.0.lock();
        match lapse {
            Lapse::Late => table.change(Key::round_trip(server), None, now, RoundTrip::after_being_late),
            Lapse::Failed => table.change(Key::round_trip(server), None, now, |_| RoundTrip::WORST),
            Lapse::Lame => table.change(Key::lameness(server, zone), None, now, |_| RoundTrip::WORST),
        }
    }
}
