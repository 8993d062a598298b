//! Which server each client network of a sticky service has.
//!
//! A pin is a key and two words. The table, the data folder and the messages between nodes all hold it in this form:
//!
//! ```text
//! key:          a hash of the service, the lane and the client network; never 0
//! server word:  24 bits of the server's ID | generation (8 bits) | when the pin ends (32 bits)
//! times word:   when the pin was made (32 bits)                      | when it was last used (32 bits)
//! ```
//!
//! The highest bits are on the left. A network's first pin has generation 1, and a pin that replaces another has the
//! next generation, up to 255. That is how a node that hears of two pins for one key tells which is the replacement.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;

use super::rows::{Row, Rows};
use crate::{Lane, Network, Record, Seconds, Server, Service, Sticky};

/// The longest that a pin in use goes without its use being noted, in seconds.
const MAX_RENEWAL_INTERVAL: u32 = 300;
const WORDS_PER_PIN: usize = 2;
/// The bits of a pin's `server` that hold its generation. The rest are from the server's ID.
const GENERATION_MASK: u32 = 0xff;

/// A pin as it is stored and sent: its key, its server word and its times word.
#[derive(Clone, Copy, Debug)]
pub struct PinRecord(pub Record);

impl PinRecord {
    #[inline]
    fn of_row(key: u64, row: &Row) -> Option<Self> {
        let [server_word, times_word] = row.first_chunk::<WORDS_PER_PIN>()?;
        Some(Self([key, server_word.load(Relaxed), times_word.load(Relaxed)]))
    }

    #[inline]
    fn pin(self) -> Pin {
        let Self([_, server_word, times_word]) = self;
        Pin { server: (server_word >> 32) as u32, made: (times_word >> 32) as Seconds, used: times_word as Seconds }
    }

    /// When the pin ends, by the `sticky` settings that held when it was recorded.
    fn end(self) -> Seconds {
        let Self([_, server_word, _]) = self;
        server_word as Seconds
    }

    /// The pinned server, in the form that [`Server::pin_mark`] gives.
    pub fn server(self) -> u32 {
        self.pin().server | GENERATION_MASK
    }

    /// Whether the pin has been used since it was made, which protects it when room is short.
    pub fn was_used_again(self) -> bool {
        let Pin { made, used, .. } = self.pin();
        used > made
    }

    /// Whether more than half the time from the pin's last noted use to its end has passed.
    pub fn is_half_spent(self, now: Seconds) -> bool {
        now > self.pin().used.midpoint(self.end())
    }

    pub fn is_to_another_server(self, other: Self) -> bool {
        self.server() != other.server()
    }

    /// Settles a dispute between two pins of one key, in the same way on every node. The higher generation wins, then
    /// the pin that was made first, then the lower server. Of two copies of one pin, the one used later wins.
    pub fn beats(self, other: Self) -> bool {
        let rank = |record: Self| {
            let Pin { server, made, used } = record.pin();
            (record.generation(), Reverse(made), Reverse(server), used)
        };
        rank(self) > rank(other)
    }

    pub fn generation(self) -> u8 {
        (self.pin().server & GENERATION_MASK) as u8
    }

    /// The same pin, one generation lower. It then yields to the pin that it replaced, and to any that has been shared.
    pub fn tentative(self) -> Self {
        if self.generation() == 0 {
            return self;
        }
        let Self([key, server_word, times_word]) = self;
        Self([key, server_word - (1 << 32), times_word])
    }
}

impl Server {
    /// What a pin keeps of this server: the low half of its ID, with all the bits of the generation set.
    #[inline]
    pub fn pin_mark(&self) -> u32 {
        self.id.0 as u32 | GENERATION_MASK
    }
}

/// A pin, unpacked.
#[derive(Clone, Copy)]
pub(crate) struct Pin {
    /// 24 bits of the server's ID, above the generation.
    server: u32,
    made: Seconds,
    used: Seconds,
}

/// The pins of all sticky services, by key.
#[derive(Clone, Default)]
pub struct Pins(Rows);

impl Pins {
    pub fn count(&self) -> usize {
        self.0.len()
    }

    /// Whether the two share one table. A clone stops seeing new pins once the table has been rebuilt.
    pub fn is_same(&self, other: &Self) -> bool {
        self.0.is_same(&other.0)
    }

    #[inline]
    pub(crate) fn key(service: &Service, lane: Lane, network: Network) -> u64 {
        wire::mix(wire::mix(service.digest ^ lane as u64) ^ network.0).max(1)
    }

    /// The pin with this key, unless it has ended by the service's present `sticky` settings.
    #[inline]
    pub(crate) fn get(&self, key: u64, sticky: Sticky, now: Seconds) -> Option<Pin> {
        let pin = PinRecord::of_row(key, self.0.get(key)?)?.pin();
        (now < pin.end(sticky)).then_some(pin)
    }

    /// The pin with this key, unless the end that is stored with it has passed.
    pub fn held(&self, key: u64, now: Seconds) -> Option<PinRecord> {
        PinRecord::of_row(key, self.0.get(key)?).filter(|record| record.end() > now)
    }

    /// Stores a pin in place of any with its key. Returns false, and stores nothing, if the pin has ended or has no
    /// key.
    pub fn restore(&mut self, record: PinRecord, now: Seconds, limit: usize) -> bool {
        let PinRecord([key, server_word, times_word]) = record;
        if key == 0 || record.end() <= now {
            return false;
        }
        if self.0.get(key).is_none() && self.0.lacks_room(WORDS_PER_PIN, limit) {
            self.sweep(now, limit);
        }
        self.0.set(key, [(0, server_word), (1, times_word)]);
        true
    }

    /// Drops the pins that have ended. When room is short, those that were never used again go next, as a forged
    /// source's are; then those unused for longest.
    pub fn sweep(&mut self, now: Seconds, limit: usize) {
        self.0.rebuild(WORDS_PER_PIN, limit, |row| {
            // The key plays no part in a pin's worth.
            let record = PinRecord::of_row(0, row)?;
            (record.end() > now).then_some(u64::from(record.was_used_again()) << 32 | u64::from(record.pin().used))
        });
    }

    pub fn records(&self) -> impl Iterator<Item = Record> {
        self.0.iter().map(|(key, row)| [key, row[0].load(Relaxed), row[1].load(Relaxed)])
    }
}

impl Pin {
    #[inline]
    pub fn new(server: &Server, now: Seconds, replaced: Option<Self>) -> Self {
        let generation = replaced.map_or(1, |old| ((old.server & GENERATION_MASK) + 1).min(GENERATION_MASK));
        let made = replaced.map_or(now, |old| now.max(old.made.saturating_add(1)));
        Self { server: server.id.0 as u32 & !GENERATION_MASK | generation, made, used: made }
    }

    #[inline]
    pub fn is_to(self, server: &Server) -> bool {
        self.server | GENERATION_MASK == server.pin_mark()
    }

    /// The pin as used now, if that is worth noting. The first use after its making always is, since that protects the
    /// pin when room is short.
    #[inline]
    pub fn renewed(self, sticky: Sticky, now: Seconds) -> Option<Self> {
        let due = if self.used == self.made { 1 } else { renewal_interval(sticky) };
        (now.saturating_sub(self.used) >= due).then_some(Self { used: now, ..self })
    }

    /// When the pin ends. Its last use may not have been noted, so it is given one renewal interval beyond `idle`.
    #[inline]
    pub fn end(self, sticky: Sticky) -> Seconds {
        self.used
            .saturating_add(sticky.idle)
            .saturating_add(renewal_interval(sticky))
            .min(self.made.saturating_add(sticky.max))
    }

    #[inline]
    pub fn record(self, key: u64, sticky: Sticky) -> PinRecord {
        let word = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
        PinRecord([key, word(self.server, self.end(sticky)), word(self.made, self.used)])
    }
}

/// How often a pin's use is noted. Each note is a write and a message, so most uses are not.
#[inline]
fn renewal_interval(sticky: Sticky) -> u32 {
    (sticky.idle / 8).clamp(1, MAX_RENEWAL_INTERVAL)
}
