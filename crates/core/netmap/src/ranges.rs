//! One address family's whole space, cut into ranges that each hold a value.

use std::ops::RangeInclusive;

use crate::runs::{Key, Run, Runs};

/// The index has about one slot a range, up to 2^20 (4 MiB).
const MAX_INDEX_BITS: u32 = 20;
/// How many ranges on each side are looked at to find a scope. Stopping early only makes the scope narrower.
pub const MAX_NEIGHBOURS: usize = 32;

#[derive(Clone, Debug)]
pub struct Ranges<R> {
    /// The first starts at zero, and neighbours differ.
    runs: R,
    /// For each value of an address's top bits, the range that holds the first such address.
    index: Vec<u32>,
    index_bits: u32,
}

impl<R: Runs> Ranges<R> {
    /// The runs of a table in which every address has the value 0, to start further ranges in.
    pub fn blank_runs() -> R {
        let mut runs = R::default();
        runs.push(Run { start: Key::ZERO, value: 0 });
        runs
    }

    /// Longer prefixes lie over shorter ones; where there is none the value is 0. Addresses are in the top bits.
    pub fn from_prefixes(mut prefixes: Vec<(u128, u8, u32)>) -> Self {
        prefixes.sort_by_key(|&(start, len, _)| (start, len));
        let mut runs = Self::blank_runs();
        // The last address and the value of each prefix that encloses the current one.
        let mut open: Vec<(u128, u32)> = Vec::new();
        let close = |open: &mut Vec<(u128, u32)>, runs: &mut R, before: u128| {
            while let Some((last, _)) = open.pop_if(|(last, _)| *last < before) {
                runs.start_range(Key::narrow(last + 1), open.last().map_or(0, |(_, value)| *value));
            }
        };
        for (start, len, value) in prefixes {
            close(&mut open, &mut runs, start);
            runs.start_range(Key::narrow(start), value);
            open.push((start | u128::MAX.unbounded_shr(len.into()), value));
        }
        close(&mut open, &mut runs, u128::MAX);
        Self::indexed(runs)
    }

    pub fn map(&self, f: &mut impl FnMut(u32) -> u32) -> Self {
        let mut runs = R::default();
        for run in self.runs() {
            runs.start_range(run.start, f(run.value));
        }
        Self::indexed(runs)
    }

    pub fn zip(&self, other: &Self, f: &mut impl FnMut(u32, u32) -> u32) -> Self {
        let mut runs = R::default();
        let mut ours = 0;
        let mut theirs = 0;
        loop {
            let a = self.runs.at(ours);
            let b = other.runs.at(theirs);
            runs.start_range(a.start.max(b.start), f(a.value, b.value));
            match (self.start_after(ours), other.start_after(theirs)) {
                (None, None) => return Self::indexed(runs),
                (Some(a), Some(b)) if a == b => (ours, theirs) = (ours + 1, theirs + 1),
                (Some(a), Some(b)) if a < b => ours += 1,
                (Some(_), None) => ours += 1,
                _ => theirs += 1,
            }
        }
    }

    pub fn indexed(mut runs: R) -> Self {
        runs.shrink_to_fit();
        let index_bits = runs.count().ilog2().clamp(1, MAX_INDEX_BITS);
        let mut index = Vec::with_capacity((1 << index_bits) + 1);
        let mut at = 0;
        for slot in 0..1u128 << index_bits {
            let slot_start = slot << (128 - index_bits);
            at += (at + 1..runs.count()).take_while(|next| runs.at(*next).start.widened() <= slot_start).count();
            index.push(at as u32);
        }
        index.push(runs.count() as u32 - 1);
        Self { runs, index, index_bits }
    }

    pub fn runs(&self) -> impl Iterator<Item = Run<R::Key>> {
        (0..self.count()).map(|position| self.runs.at(position))
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.runs.count()
    }

    #[inline]
    fn start_after(&self, position: usize) -> Option<R::Key> {
        (position + 1 < self.count()).then(|| self.runs.at(position + 1).start)
    }

    #[inline]
    fn position(&self, address: R::Key) -> usize {
        let slot = ((address.widened() >> 96) as u32 >> (32 - self.index_bits)) as usize;
        let first = self.index[slot] as usize;
        let last = self.index[slot + 1] as usize;
        first + self.runs.count_up_to(first + 1..last + 1, address)
    }

    #[inline]
    pub fn get(&self, address: R::Key) -> u32 {
        self.runs.at(self.position(address)).value
    }

    /// The value at `address`, and the range that has it, with the addresses in the top bits.
    #[inline]
    pub fn range(&self, address: R::Key) -> (u32, RangeInclusive<u128>) {
        let at = self.position(address);
        let run = self.runs.at(at);
        let last = self.start_after(at).map_or(u128::MAX, |next| next.widened() - 1);
        (run.value, run.start.widened()..=last)
    }

    /// The value at `address` after `resolve`, and the length of the widest prefix around it that has no other.
    #[inline]
    pub fn extent(&self, address: R::Key, mut resolve: impl FnMut(u32) -> u32) -> (u32, u8) {
        let at = self.position(address);
        let value = resolve(self.runs.at(at).value);
        let mut same = |position: &usize| resolve(self.runs.at(*position).value) == value;
        let first = at - (0..at).rev().take(MAX_NEIGHBOURS).take_while(&mut same).count();
        let last = at + (at + 1..self.count()).take(MAX_NEIGHBOURS).take_while(&mut same).count();
        let below = if first == 0 { 0 } else { address.shared_bits(self.runs.at(first).start.before()) + 1 };
        let above = self.start_after(last).map_or(0, |next| address.shared_bits(next) + 1);
        (value, below.max(above))
    }
}
