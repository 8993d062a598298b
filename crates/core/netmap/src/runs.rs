//! How the ranges of one address family lie in memory: 8 bytes for each of IPv4, and 12 for nearly each of IPv6.

use std::fmt::Debug;
use std::ops::Range;

/// From this many runs on, a list is given [`OWN_MAPPING_BYTES`] at once.
const MANY_RUNS: usize = 1 << 15;
/// The GNU allocator maps so large a block by itself. It then grows without a copy, its unused pages take no memory,
/// and it goes back to the system when it is freed. A list that doubled its way up within the heap would leave its
/// earlier copies behind there, and these raise the peak of a reload by tens of megabytes.
const OWN_MAPPING_BYTES: usize = 33 << 20;

#[inline]
fn append<T>(list: &mut Vec<T>, item: T) {
    if list.len() == MANY_RUNS {
        list.reserve_exact(OWN_MAPPING_BYTES / size_of::<T>());
    }
    list.push(item);
}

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
            #[inline]
            fn widened(self) -> u128 {
                u128::from(self) << (128 - Self::BITS)
            }
            #[inline]
            fn narrow(wide: u128) -> Self {
                (wide >> (128 - Self::BITS)) as Self
            }
            #[inline]
            fn before(self) -> Self {
                self - 1
            }
            #[inline]
            fn shared_bits(self, other: Self) -> u8 {
                (self ^ other).leading_zeros() as u8
            }
        }
    };
}
key!(u32);
key!(u128);

/// A range of addresses that ends where the next one starts.
#[derive(Clone, Copy, Debug)]
pub struct Run<K> {
    pub start: K,
    pub value: u32,
}

/// A list of runs in the order of their starts.
pub trait Runs: Clone + Debug + Default {
    type Key: Key;

    fn count(&self) -> usize;
    fn at(&self, position: usize) -> Run<Self::Key>;
    /// How many of the runs at `positions` start at or before `address`.
    fn count_up_to(&self, positions: Range<usize>, address: Self::Key) -> usize;
    fn push(&mut self, run: Run<Self::Key>);
    fn pop(&mut self);
    fn shrink_to_fit(&mut self);

    #[inline]
    fn last(&self) -> Option<Run<Self::Key>> {
        Some(self.at(self.count().checked_sub(1)?))
    }

    /// Starts a range, in place of one that began at the same address, unless it only continues the one before.
    #[inline]
    fn start_range(&mut self, start: Self::Key, value: u32) {
        if self.last().is_some_and(|last| last.start == start) {
            self.pop();
        }
        if self.last().is_none_or(|last| last.value != value) {
            self.push(Run { start, value });
        }
    }
}

#[derive(Clone, Debug, Default)]
pub struct V4Runs(Vec<Run<u32>>);

impl Runs for V4Runs {
    type Key = u32;

    #[inline]
    fn count(&self) -> usize {
        self.0.len()
    }

    #[inline]
    fn at(&self, position: usize) -> Run<u32> {
        self.0[position]
    }

    #[inline]
    fn count_up_to(&self, positions: Range<usize>, address: u32) -> usize {
        self.0[positions].partition_point(|run| run.start <= address)
    }

    #[inline]
    fn push(&mut self, run: Run<u32>) {
        append(&mut self.0, run);
    }

    fn pop(&mut self) {
        self.0.pop();
    }

    fn shrink_to_fit(&mut self) {
        self.0.shrink_to_fit();
    }
}

/// All but a few ranges start on a /64, so only those few keep the lower half of their first address.
#[derive(Clone, Debug, Default)]
pub struct V6Runs {
    heads: Vec<Head>,
    tails: Vec<Tail>,
}

#[derive(Clone, Copy, Debug)]
#[repr(C, packed(4))]
struct Head {
    upper_half: u64,
    /// The run's value, or else [`HAS_TAIL`] plus the position of its tail.
    value_or_tail: u32,
}

const HAS_TAIL: u32 = 1 << 31;

/// The rest of a run that does not fit in its [`Head`].
#[derive(Clone, Copy, Debug)]
struct Tail {
    lower_half: u64,
    value: u32,
}

impl V6Runs {
    #[inline]
    fn whole(&self, head: Head) -> Run<u128> {
        let upper = u128::from(head.upper_half) << 64;
        match head.value_or_tail.checked_sub(HAS_TAIL) {
            None => Run { start: upper, value: head.value_or_tail },
            Some(position) => {
                let tail = self.tails[position as usize];
                Run { start: upper | u128::from(tail.lower_half), value: tail.value }
            }
        }
    }
}

impl Runs for V6Runs {
    type Key = u128;

    #[inline]
    fn count(&self) -> usize {
        self.heads.len()
    }

    #[inline]
    fn at(&self, position: usize) -> Run<u128> {
        self.whole(self.heads[position])
    }

    #[inline]
    fn count_up_to(&self, positions: Range<usize>, address: u128) -> usize {
        self.heads[positions].partition_point(|head| self.whole(*head).start <= address)
    }

    #[inline]
    fn push(&mut self, Run { start, value }: Run<u128>) {
        let lower_half = start as u64;
        let mut value_or_tail = value;
        if lower_half != 0 || value >= HAS_TAIL {
            value_or_tail = HAS_TAIL + self.tails.len() as u32;
            self.tails.push(Tail { lower_half, value });
        }
        append(&mut self.heads, Head { upper_half: (start >> 64) as u64, value_or_tail });
    }

    fn pop(&mut self) {
        if self.heads.pop().is_some_and(|head| head.value_or_tail >= HAS_TAIL) {
            self.tails.pop();
        }
    }

    fn shrink_to_fit(&mut self) {
        self.heads.shrink_to_fit();
        self.tails.shrink_to_fit();
    }
}
