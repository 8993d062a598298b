//! Which server each client network of a sticky service has.

use std::sync::atomic::Ordering::Relaxed;

use super::rows::{Row, Rows};
use crate::{Lane, Network, Record, Seconds, Server, Service, Sticky};

/// A pin's use is noted at most this often, and eight times within `idle` at least.
const MOST_SLACK: u32 = 300;
const VALUES: usize = 2;
/// A pin's server is 24 bits of its digest, above these: one more than that of the pin that it has replaced.
const GENERATION: u32 = 0xff;

/// A pin as it is stored: its key; its server and when it ends; when it was made and when last used.
#[derive(Clone, Copy, Debug)]
pub struct PinRecord(pub Record);

impl PinRecord {
    fn parts(self) -> [u32; 4] {
        let Self([_, first, second]) = self;
        [first >> 32, first, second >> 32, second].map(|half| half as u32)
    }

    /// As [`Server::pin_mark`] gives it.
    pub fn server(self) -> u32 {
        self.parts()[0] | GENERATION
    }

    pub fn is_to_another_server(self, other: Self) -> bool {
        self.server() != other.server()
    }

    /// Every node settles a dispute alike: a replacement wins, then the pin that was made first, then its later use.
    pub fn beats(self, other: Self) -> bool {
        let rank = |pin: Self| {
            let [server, _, made, used] = pin.parts();
            (pin.generation(), std::cmp::Reverse((made, server)), used)
        };
        rank(self) > rank(other)
    }

    pub fn generation(self) -> u8 {
        self.parts()[0] as u8
    }

    /// Itself, as one that yields to the pin that it replaced, and to any that has been shared.
    pub fn tentative(self) -> Self {
        let Self([key, first, second]) = self;
        Self([key, first - (u64::from(self.generation() > 0) << 32), second])
    }
}

impl Server {
    /// What a pin keeps of it.
    #[inline]
    pub fn pin_mark(&self) -> u32 {
        self.digest as u32 | GENERATION
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Pin {
    server: u32,
    made: Seconds,
    used: Seconds,
}

#[derive(Clone, Default)]
pub struct Pins(Rows);

impl Pins {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Whether a clone still sees what is added.
    pub fn is_same(&self, other: &Self) -> bool {
        self.0.is_same(&other.0)
    }

    #[inline]
    pub(crate) fn key(service: &Service, lane: Lane, network: Network) -> u64 {
        wire::mix(wire::mix(service.digest ^ lane as u64) ^ network.0).max(1)
    }

    #[inline]
    pub(crate) fn get(&self, key: u64, sticky: Sticky, now: Seconds) -> Option<Pin> {
        let [(server, _), (made, used)] = halves(self.0.get(key)?)?;
        Some(Pin { server, made, used }).filter(|pin| now < pin.end(sticky))
    }

    /// Unless it has ended.
    pub fn held(&self, key: u64, now: Seconds) -> Option<PinRecord> {
        let [first, second] = self.0.get(key)?.first_chunk::<VALUES>()?.each_ref().map(|word| word.load(Relaxed));
        (first as Seconds > now).then_some(PinRecord([key, first, second]))
    }

    /// Says whether it was taken.
    pub fn restore(&mut self, PinRecord([key, first, second]): PinRecord, now: Seconds, limit: usize) -> bool {
        let is_live = key != 0 && first as Seconds > now;
        if is_live && self.0.get(key).is_none() && self.0.lacks_room(VALUES, limit) {
            self.sweep(now, limit);
        }
        is_live.then(|| self.0.set(key, [(0, first), (1, second)])).is_some()
    }

    /// Drops those that have ended. When room is short, those that were never used again go next, as a forged source's
    /// are; then those unused for longest.
    pub fn sweep(&mut self, now: Seconds, limit: usize) {
        self.0.rebuild(VALUES, limit, |row| {
            let [(_, end), (made, used)] = halves(row)?;
            (end > now).then_some(u64::from(used > made) << 32 | u64::from(used))
        });
    }

    pub fn records(&self) -> impl Iterator<Item = Record> {
        self.0.iter().map(|(key, row)| [key, row[0].load(Relaxed), row[1].load(Relaxed)])
    }
}

impl Pin {
    #[inline]
    pub fn new(server: &Server, now: Seconds, replaced: Option<Self>) -> Self {
        let generation = replaced.map_or(1, |old| ((old.server & GENERATION) + 1).min(GENERATION));
        let made = replaced.map_or(now, |old| now.max(old.made.saturating_add(1)));
        Self { server: server.digest as u32 & !GENERATION | generation, made, used: made }
    }

    #[inline]
    pub fn is_to(self, server: &Server) -> bool {
        self.server | GENERATION == server.pin_mark()
    }

    /// Itself as used now, if that is worth noting.
    #[inline]
    pub fn renewed(self, sticky: Sticky, now: Seconds) -> Option<Self> {
        let due = if self.used == self.made { 1 } else { slack(sticky) };
        (now.saturating_sub(self.used) >= due).then_some(Self { used: now, ..self })
    }

    #[inline]
    pub fn end(self, sticky: Sticky) -> Seconds {
        self.used.saturating_add(sticky.idle).saturating_add(slack(sticky)).min(self.made.saturating_add(sticky.max))
    }

    #[inline]
    pub fn record(self, key: u64, sticky: Sticky) -> PinRecord {
        let word = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
        PinRecord([key, word(self.server, self.end(sticky)), word(self.made, self.used)])
    }
}

#[inline]
fn slack(sticky: Sticky) -> u32 {
    (sticky.idle / 8).clamp(1, MOST_SLACK)
}

#[inline]
fn halves(row: &Row) -> Option<[(u32, u32); VALUES]> {
    Some(
        row.first_chunk::<VALUES>()?
            .each_ref()
            .map(|word| word.load(Relaxed))
            .map(|word| ((word >> 32) as u32, word as u32)),
    )
}
