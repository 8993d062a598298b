//! One address family's whole space, cut into ranges that each hold a value.

/// An address as a number.
pub trait Key: Copy + Ord {
    const ZERO: Self;
    /// The address in the top bits of 128.
    fn widened(self) -> u128;
    fn narrow(wide: u128) -> Self;
    fn before(self) -> Self;
    /// How many leading bits it shares with `other`.
    fn shared_bits(self, other: Self) -> u8;
}

macro_rules! key {
    ($type:ty) => {
        impl Key for $type {
            const ZERO: Self = 0;
            fn widened(self) -> u128 {
                u128::from(self) << (128 - Self::BITS)
            }
            fn narrow(wide: u128) -> Self {
                (wide >> (128 - Self::BITS)) as Self
            }
            fn before(self) -> Self {
                self - 1
            }
            fn shared_bits(self, other: Self) -> u8 {
                (self ^ other).leading_zeros() as u8
            }
        }
    };
}
key!(u32);
key!(u128);

/// The index has about one slot a range, up to 2^20 (4 MiB).
const MAX_INDEX_BITS: u32 = 20;
/// How many ranges on each side [`Ranges::extent`] looks at. Stopping early only makes a scope narrower.
const MAX_NEIGHBOURS: usize = 32;

#[derive(Clone, Debug)]
pub struct Ranges<K> {
    /// Each range's first address and value. The first starts at zero, and neighbours differ.
    runs: Vec<(K, u32)>,
    /// For each value of an address's top bits, the range that holds the first such address.
    index: Vec<u32>,
    index_bits: u32,
}

impl<K: Key> Ranges<K> {
    /// Longer prefixes lie over shorter ones; where there is none the value is 0. Addresses are in the top bits.
    pub fn from_prefixes(mut prefixes: Vec<(u128, u8, u32)>) -> Self {
        prefixes.sort_by_key(|&(start, len, _)| (start, len));
        let mut runs = vec![(K::ZERO, 0)];
        // The last address and the value of each prefix that encloses the current one.
        let mut open: Vec<(u128, u32)> = Vec::new();
        let close = |open: &mut Vec<(u128, u32)>, runs: &mut Vec<(K, u32)>, before: u128| {
            while let Some((last, _)) = open.pop_if(|(last, _)| *last < before) {
                push(runs, K::narrow(last + 1), open.last().map_or(0, |(_, value)| *value));
            }
        };
        for (start, len, value) in prefixes {
            close(&mut open, &mut runs, start);
            push(&mut runs, K::narrow(start), value);
            open.push((start | u128::MAX.unbounded_shr(len.into()), value));
        }
        close(&mut open, &mut runs, u128::MAX);
        Self::indexed(runs)
    }

    pub fn map(&self, f: &mut impl FnMut(u32) -> u32) -> Self {
        let mut runs = Vec::new();
        self.runs.iter().for_each(|&(start, value)| push(&mut runs, start, f(value)));
        Self::indexed(runs)
    }

    pub fn zip(&self, other: &Self, f: &mut impl FnMut(u32, u32) -> u32) -> Self {
        let mut runs = Vec::new();
        let mut ours = 0;
        let mut theirs = 0;
        loop {
            let a = self.runs[ours];
            let b = other.runs[theirs];
            push(&mut runs, a.0.max(b.0), f(a.1, b.1));
            match (self.runs.get(ours + 1), other.runs.get(theirs + 1)) {
                (None, None) => return Self::indexed(runs),
                (Some(a), Some(b)) if a.0 == b.0 => (ours, theirs) = (ours + 1, theirs + 1),
                (Some(a), Some(b)) if a.0 < b.0 => ours += 1,
                (Some(_), None) => ours += 1,
                _ => theirs += 1,
            }
        }
    }

    fn indexed(mut runs: Vec<(K, u32)>) -> Self {
        runs.shrink_to_fit();
        let index_bits = runs.len().ilog2().clamp(1, MAX_INDEX_BITS);
        let mut at = 0;
        let mut index: Vec<u32> = (0..1u128 << index_bits)
            .map(|slot| {
                at += runs[at + 1..].iter().take_while(|run| run.0.widened() <= slot << (128 - index_bits)).count();
                at as u32
            })
            .collect();
        index.push(runs.len() as u32 - 1);
        Self { runs, index, index_bits }
    }

    pub fn starts(&self) -> impl Iterator<Item = (K, u32)> {
        self.runs.iter().copied()
    }

    pub fn count(&self) -> usize {
        self.runs.len()
    }

    #[inline]
    fn position(&self, address: K) -> usize {
        let slot = ((address.widened() >> 96) as u32 >> (32 - self.index_bits)) as usize;
        let first = self.index[slot] as usize;
        let last = self.index[slot + 1] as usize;
        first + self.runs[first + 1..=last].partition_point(|run| run.0 <= address)
    }

    #[inline]
    pub fn get(&self, address: K) -> u32 {
        self.runs[self.position(address)].1
    }

    /// The value at `address` after `resolve`, and the length of the widest prefix around it that has no other.
    #[inline]
    pub fn extent(&self, address: K, mut resolve: impl FnMut(u32) -> u32) -> (u32, u8) {
        let at = self.position(address);
        let value = resolve(self.runs[at].1);
        let mut same = |run: &&(K, u32)| resolve(run.1) == value;
        let first = at - self.runs[..at].iter().rev().take(MAX_NEIGHBOURS).take_while(&mut same).count();
        let last = at + self.runs[at + 1..].iter().take(MAX_NEIGHBOURS).take_while(&mut same).count();
        let below = if first == 0 { 0 } else { address.shared_bits(self.runs[first].0.before()) + 1 };
        let above = self.runs.get(last + 1).map_or(0, |next| address.shared_bits(next.0) + 1);
        (value, below.max(above))
    }
}

/// Starts a range, in place of one that began at the same address, unless it only continues the one before.
fn push<K: Key>(runs: &mut Vec<(K, u32)>, start: K, value: u32) {
    runs.pop_if(|last| last.0 == start);
    if runs.last().is_none_or(|last| last.1 != value) {
        runs.push((start, value));
    }
}
