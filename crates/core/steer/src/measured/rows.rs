//! A bounded table that one thread writes while others read it, without a lock.
//!
//! A row is a key and some words, side by side, so that finding one costs one miss of the cache. Rows are never removed
//! in place: to grow, or to make room, the writer builds another table, and readers take that with their next snapshot.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU64, AtomicUsize};

/// A table is rebuilt when it is three quarters full, and is then 55% full. So a row of five sites takes 64 to 88
/// bytes.
const MAX_LOAD: f64 = 0.75;
const LOAD_AFTER_REBUILD: f64 = 0.55;
const MIN_SLOTS: usize = 256;
/// No table grows past 2 GiB, whatever its limit on rows.
const MAX_WORDS: usize = (2 << 30) / size_of::<u64>();

/// glibc gives a block this large back to the system, where it may keep a smaller one. Untouched pages cost nothing.
const MAPPED_WORDS: usize = (32 << 20) / size_of::<u64>();

pub type Row = [AtomicU64];

#[derive(Clone)]
pub struct Rows(Arc<Table>);

struct Table {
    words: Vec<AtomicU64>,
    /// The words in a slot: the key, which is 0 in a free slot, and then the values.
    width: usize,
    slots: usize,
    len: AtomicUsize,
    /// Keys come from the network, so where they fall must not be foreseeable.
    seed: u64,
}

impl Default for Rows {
    fn default() -> Self {
        Self::new(0, 1)
    }
}

impl Rows {
    fn new(values: usize, slots: usize) -> Self {
        let len = slots * (values + 1);
        let mut words = Vec::with_capacity(if len > MAPPED_WORDS / 32 { len.max(MAPPED_WORDS) } else { len });
        words.resize_with(len, AtomicU64::default);
        Self(Arc::new(Table { words, width: values + 1, slots, len: 0.into(), seed: RandomState::new().hash_one(0) }))
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.len.load(Relaxed)
    }

    pub fn slots(&self) -> usize {
        self.0.slots
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.0.words)
    }

    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }

    #[inline]
    pub fn get(&self, key: u64) -> Option<&Row> {
        let (slot, found) = self.search(key);
        found.then(|| &slot[1..])
    }

    pub fn iter(&self) -> impl Iterator<Item = (u64, &Row)> {
        self.0
            .words
            .chunks_exact(self.0.width)
            .map(|slot| (slot[0].load(Acquire), &slot[1..]))
            .filter(|(key, _)| *key != 0)
    }

    /// Whether the table must be rebuilt before a row of so many `values` is added.
    pub fn lacks_room(&self, values: usize, limit: usize) -> bool {
        values >= self.0.width || self.len() >= limit || self.len() >= (self.0.slots as f64 * MAX_LOAD) as usize
    }

    /// Sets words of a row, which is added if need be. Readers see a new row only once it has them.
    pub fn set(&mut self, key: u64, words: impl IntoIterator<Item = (usize, u64)>) {
        let (slot, found) = self.search(key);
        for (column, word) in words {
            slot[1 + column].store(word, Relaxed);
        }
        if !found {
            slot[0].store(key, Release);
            self.0.len.fetch_add(1, Relaxed);
        }
    }

    /// Keeps the rows that have a `worth`. If they would nearly fill `limit`, those of least worth go too.
    pub fn rebuild(&mut self, values: usize, limit: usize, worth: impl Fn(&Row) -> Option<u64>) {
        let limit = limit.min((MAX_WORDS as f64 * LOAD_AFTER_REBUILD) as usize / (values + 1));
        // Ties are broken by a hash, so that exactly as many rows are dropped as is meant.
        let ranked =
            || self.iter().filter_map(|(key, row)| Some(((worth(row)?, wire::mix(key ^ self.0.seed)), key, row)));
        let mut kept = ranked().count();
        let mut highest_dropped = None;
        // Within 1/64 of the limit, an eighth is freed, so that the next rebuild is some way off.
        if kept > limit - limit.div_ceil(64) {
            let dropped = kept - (limit - limit.div_ceil(8));
            let mut ranks: Vec<(u64, u64)> = ranked().map(|(rank, ..)| rank).collect();
            kept -= dropped;
            highest_dropped = Some(*ranks.select_nth_unstable(dropped - 1).1);
        }
        let max_slots = (limit as f64 / MAX_LOAD) as usize + 2;
        let slots = ((kept as f64 / LOAD_AFTER_REBUILD) as usize).max(MIN_SLOTS).min(max_slots);
        let mut new = Self::new(values, slots);
        for (_, key, row) in ranked().filter(|(rank, ..)| Some(*rank) > highest_dropped) {
            new.set(key, row.iter().map(|word| word.load(Relaxed)).enumerate());
        }
        *self = new;
    }

    /// The key's slot and true, or else the free slot where the key belongs and false. Some slot is always free.
    #[inline]
    fn search(&self, key: u64) -> (&Row, bool) {
        let Table { words, width, slots, seed, .. } = &*self.0;
        let mut at = index_of(wire::mix(key ^ seed), *slots);
        loop {
            let slot = &words[at * width..][..*width];
            match slot[0].load(Acquire) {
                0 => return (slot, false),
                held if held == key => return (slot, true),
                _ => at = if at + 1 == *slots { 0 } else { at + 1 },
            }
        }
    }
}

/// Scales a hash to an index below `len`, without a division.
#[inline]
pub fn index_of(hash: u64, len: usize) -> usize {
    ((u128::from(hash) * len as u128) >> 64) as usize
}
