//! How quickly each server has replied, and for which zones it has been of no use.

use std::net::SocketAddr;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use crate::link::Millis;
use crate::network::Server;

/// Twice this many are remembered at most.
const GENERATION: usize = 50_000;
/// After this long without news, a server counts as unknown, and so is tried again.
const MEMORY: Millis = 600_000;
/// What an unknown server is taken to need: little enough that it gets its turn, unless a known one is near.
const UNKNOWN_MS: f32 = 30.0;
const UNKNOWN_PATIENCE_MS: f32 = 400.0;
const PATIENCE_MS: [f32; 2] = [100.0, 1000.0];
const WORST_MS: f32 = 4000.0;
/// A server reaches this by failing, or by being late twice in a row.
const FAILING_MS: f32 = 2.0 * UNKNOWN_PATIENCE_MS;
/// Servers this close to the best share the queries.
const SPREAD_MS: f32 = 10.0;

/// The smoothed round trip and its variation, in milliseconds (RFC 6298), and when it was last changed.
#[derive(Clone, Copy)]
struct Pace(f32, f32, Millis);

/// With a zone's digest where the server is lame for it, and else 0.
type Key = (SocketAddr, u64);

#[derive(Default)]
pub struct Servers(Mutex<[HashMap<Key, Pace>; 2]>);

impl Servers {
    /// Puts the best first.
    pub fn rank(&self, servers: &mut [Server], zone: &[u8], now: Millis) {
        if servers.len() > 1 {
            let known = self.0.lock();
            let zone = wire::digest(0, zone);
            servers.sort_by_cached_key(|server| {
                let [pace, lame] = [0, zone].map(|zone| find(&known, (server.address, zone), now));
                (
                    lame.is_some(),
                    (1000.0 * (pace.map_or(UNKNOWN_MS, |pace| pace.0) + SPREAD_MS * fastrand::f32())) as u32,
                )
            });
        }
    }

    /// How long to wait for it before another is asked too.
    pub fn patience(&self, server: SocketAddr, now: Millis) -> Duration {
        let ms = find(&self.0.lock(), (server, 0), now)
            .map_or(UNKNOWN_PATIENCE_MS, |Pace(mean, spread, _)| mean + 4.0 * spread);
        Duration::from_millis(ms.clamp(PATIENCE_MS[0], PATIENCE_MS[1]) as u64)
    }

    pub fn is_failing(&self, server: SocketAddr, now: Millis) -> bool {
        find(&self.0.lock(), (server, 0), now).is_some_and(|Pace(mean, ..)| mean >= FAILING_MS)
    }

    pub fn is_lame(&self, server: SocketAddr, zone: &[u8], now: Millis) -> bool {
        find(&self.0.lock(), (server, wire::digest(0, zone)), now).is_some()
    }

    /// One that was given up on starts afresh.
    pub fn note_reply(&self, server: SocketAddr, took: Duration, now: Millis) {
        let ms = 1000.0 * took.as_secs_f32();
        self.change((server, 0), now, |old| match old.filter(|old| old.0 < WORST_MS) {
            Some(Pace(mean, spread, _)) => (mean + (ms - mean) / 4.0, spread + ((ms - mean).abs() - spread) / 4.0),
            None => (ms, ms / 2.0),
        });
    }

    pub fn note_late(&self, server: SocketAddr, now: Millis) {
        self.change((server, 0), now, |old| {
            old.map_or((UNKNOWN_PATIENCE_MS, 0.0), |old| ((2.0 * old.0 + UNKNOWN_MS).min(WORST_MS), old.1))
        });
    }

    pub fn note_failure(&self, server: SocketAddr, now: Millis) {
        self.change((server, 0), now, |_| (WORST_MS, 0.0));
    }

    pub fn note_lame(&self, server: SocketAddr, zone: &[u8], now: Millis) {
        self.change((server, wire::digest(0, zone)), now, |_| (WORST_MS, 0.0));
    }

    fn change(&self, key: Key, now: Millis, change: impl FnOnce(Option<Pace>) -> (f32, f32)) {
        let mut known = self.0.lock();
        let (mean, spread) = change(find(&known, key, now));
        if known[0].len() >= GENERATION {
            known[1] = std::mem::take(&mut known[0]);
        }
        known[0].insert(key, Pace(mean, spread, now));
    }
}

fn find(known: &[HashMap<Key, Pace>; 2], key: Key, now: Millis) -> Option<Pace> {
    known.iter().find_map(|known| known.get(&key)).copied().filter(|pace| pace.2 + MEMORY > now)
}
