//! Counts over time, and response times.

use std::collections::BTreeMap;

use wire::mix;

use crate::{Addr, Kind, Micros, SECOND};

/// Past this many steps with traffic, the step grows.
const MAX_STEPS: usize = 20_000;
/// The lengths of a step in seconds. Each divides the next.
const STEPS: [u64; 9] = [1, 5, 10, 60, 300, 1800, 3600, 21_600, 86_400];
pub const ACTIVE_SECONDS: u64 = 300;

/// Lookups of each kind, by the second at which their step starts.
#[derive(Clone)]
pub struct Series {
    pub step: u64,
    pub counts: BTreeMap<u64, [u64; Kind::ALL.len()]>,
}

impl Series {
    pub fn new() -> Self {
        Self { step: 1, counts: BTreeMap::new() }
    }

    #[inline]
    pub fn add(&mut self, time: Micros, kind: Kind, count: u64) {
        let second = time / SECOND;
        if let Some(mut last) = self.counts.last_entry()
            && second.wrapping_sub(*last.key()) < self.step
        {
            last.get_mut()[kind as usize] += count;
            return;
        }
        self.counts.entry(second - second % self.step).or_default()[kind as usize] += count;
        while self.counts.len() > MAX_STEPS {
            self.widen();
        }
    }

    pub fn widen(&mut self) {
        self.regroup(STEPS.into_iter().find(|step| *step > self.step).unwrap_or(self.step * 2));
    }

    /// `step` is a multiple of the present one.
    pub fn regroup(&mut self, step: u64) {
        self.step = step;
        for (start, counts) in std::mem::take(&mut self.counts) {
            let sums = self.counts.entry(start - start % step).or_default();
            for (sum, count) in sums.iter_mut().zip(counts) {
                *sum += count;
            }
        }
    }

    /// How many steps there are from the first to the last.
    pub fn span(&self) -> u64 {
        let Some((first, _)) = self.counts.first_key_value() else { return 0 };
        let last = self.counts.keys().next_back().unwrap_or(first);
        (last - first) / self.step + 1
    }
}

/// Distinct clients in each five minutes.
pub struct Activity {
    /// Each entry is a period's number, followed by 40 bits of the hash of a client that was seen in it.
    seen: Vec<u64>,
    /// The counts of periods whose clients are no longer kept.
    closed: BTreeMap<u32, u64>,
    limit: usize,
    /// A period was closed while it still had traffic, so some of its clients count twice.
    pub overflowed: bool,
}

impl Activity {
    const HASH_BITS: u32 = 40;

    pub fn new(limit: usize) -> Self {
        Self { seen: Vec::new(), closed: BTreeMap::new(), limit, overflowed: false }
    }

    #[inline]
    pub fn period(time: Micros) -> u32 {
        (time / SECOND / ACTIVE_SECONDS).min(u64::MAX >> Self::HASH_BITS) as u32
    }

    pub fn add(&mut self, period: u32, client: Addr) {
        let hash = mix(mix((client.bits() >> 64) as u64) ^ client.bits() as u64);
        self.seen.push(u64::from(period) << Self::HASH_BITS | hash >> (64 - Self::HASH_BITS));
        self.overflowed |= self.closed.contains_key(&period);
        if self.seen.len() >= self.limit {
            self.close_old_periods();
        }
    }

    /// Keeps only the counts of the oldest periods, so that at most half of the limit is left in use.
    fn close_old_periods(&mut self) {
        self.deduplicate();
        if let Some(excess) = self.seen.len().checked_sub(self.limit / 2) {
            let last_closed = Self::period_of(self.seen[excess]);
            let end = self.seen.partition_point(|entry| Self::period_of(*entry) <= last_closed);
            for entry in self.seen.drain(..end) {
                *self.closed.entry(Self::period_of(entry)).or_default() += 1;
            }
        }
        while self.closed.len() > MAX_STEPS {
            self.closed.pop_first();
        }
    }

    fn period_of(entry: u64) -> u32 {
        (entry >> Self::HASH_BITS) as u32
    }

    fn deduplicate(&mut self) {
        self.seen.sort_unstable();
        self.seen.dedup();
    }

    pub fn counts(&mut self) -> BTreeMap<u32, u64> {
        self.deduplicate();
        let mut counts = self.closed.clone();
        for entry in &self.seen {
            *counts.entry(Self::period_of(*entry)).or_default() += 1;
        }
        counts
    }
}

/// Response times, to within 1%.
pub struct Delays {
    /// Each doubling of the time has 64 buckets.
    buckets: Vec<u64>,
    pub count: u64,
    pub longest: Micros,
}

impl Delays {
    pub fn new() -> Self {
        Self { buckets: vec![0; 64 * 64], count: 0, longest: 0 }
    }

    #[inline]
    pub fn add(&mut self, delay: Micros, count: u64) {
        let shift = (delay | 64).ilog2() - 6;
        self.buckets[(u64::from(shift) * 64 + (delay >> shift)) as usize] += count;
        self.count += count;
        self.longest = self.longest.max(delay);
    }

    /// The middle of each bucket that has any, and how many it has.
    pub fn iter(&self) -> impl Iterator<Item = (Micros, u64)> {
        (0u64..).zip(&self.buckets).filter(|(_, count)| **count > 0).map(|(at, count)| {
            let shift = (at / 64).saturating_sub(1);
            let start = (at - shift * 64) << shift;
            let width = 1 << shift;
            ((start + width / 2).min(self.longest), *count)
        })
    }

    pub fn percentile(&self, percent: u64) -> Option<Micros> {
        let mut sum = 0;
        for (delay, count) in self.iter() {
            sum += u128::from(count);
            if sum * 100 >= u128::from(self.count) * u128::from(percent) {
                return Some(delay);
            }
        }
        None
    }
}
