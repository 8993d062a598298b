//! A number for every IPv4 and IPv6 address.

use std::hash::{BuildHasher, Hash};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use hashbrown::HashTable;
use ipnet::IpNet;

use crate::ranges::Ranges;
use crate::runs::{Key, Runs, V4Runs, V6Runs};

#[derive(Clone, Debug)]
pub struct AddressMap {
    v4: Ranges<V4Runs>,
    v6: Ranges<V6Runs>,
}

impl AddressMap {
    /// The longest prefix decides. An address in none has the value 0.
    pub fn from_prefixes(prefixes: impl IntoIterator<Item = (IpNet, u32)>) -> Self {
        let mut v4 = Vec::new();
        let mut v6 = Vec::new();
        for (prefix, value) in prefixes {
            match prefix.network() {
                IpAddr::V4(start) => v4.push((start.to_bits().widened(), prefix.prefix_len(), value)),
                IpAddr::V6(start) => v6.push((start.to_bits(), prefix.prefix_len(), value)),
            }
        }
        Self { v4: Ranges::from_prefixes(v4), v6: Ranges::from_prefixes(v6) }
    }

    /// Replaces each value. Neighbours that become equal are merged.
    pub fn map(&self, mut f: impl FnMut(u32) -> u32) -> Self {
        Self { v4: self.v4.map(&mut f), v6: self.v6.map(&mut f) }
    }

    /// Combines the two maps' values, address by address.
    pub fn zip(&self, other: &Self, mut f: impl FnMut(u32, u32) -> u32) -> Self {
        Self { v4: self.v4.zip(&other.v4, &mut f), v6: self.v6.zip(&other.v6, &mut f) }
    }

    /// Each range's first address and value, in order, IPv4 first.
    pub fn starts(&self) -> impl Iterator<Item = (IpAddr, u32)> {
        let v4 = self.v4.runs().map(|run| (Ipv4Addr::from_bits(run.start).into(), run.value));
        v4.chain(self.v6.runs().map(|run| (Ipv6Addr::from_bits(run.start).into(), run.value)))
    }

    pub fn ranges(&self) -> usize {
        self.v4.count() + self.v6.count()
    }

    #[inline]
    pub fn get(&self, address: IpAddr) -> u32 {
        match address {
            IpAddr::V4(address) => self.v4.get(address.to_bits()),
            IpAddr::V6(address) => self.v6.get(address.to_bits()),
        }
    }

    /// The value at `address`, and the length of the widest prefix around it in which all have that value. Every value
    /// passes through `resolve` first, so that one can stand for another.
    #[inline]
    pub fn extent(&self, address: IpAddr, resolve: impl FnMut(u32) -> u32) -> (u32, u8) {
        match address {
            IpAddr::V4(address) => self.v4.extent(address.to_bits(), resolve),
            IpAddr::V6(address) => self.v6.extent(address.to_bits(), resolve),
        }
    }

    /// The value at `address`, and the range that has it.
    #[inline]
    pub(crate) fn span(&self, address: IpAddr) -> (u32, Span) {
        let (value, range) = match address {
            IpAddr::V4(address) => self.v4.range(address.to_bits()),
            IpAddr::V6(address) => self.v6.range(address.to_bits()),
        };
        (value, Span { first: *range.start(), last: *range.end(), is_ipv6: address.is_ipv6() })
    }
}

/// Makes a map from the starts of its ranges, which must come in order within each family.
pub(crate) struct AddressMapBuilder {
    v4: V4Runs,
    v6: V6Runs,
}

impl AddressMapBuilder {
    pub fn new() -> Self {
        Self { v4: Ranges::blank_runs(), v6: Ranges::blank_runs() }
    }

    #[inline]
    pub fn start_range(&mut self, start: IpAddr, value: u32) {
        match start {
            IpAddr::V4(start) => self.v4.start_range(start.to_bits(), value),
            IpAddr::V6(start) => self.v6.start_range(start.to_bits(), value),
        }
    }

    pub fn finish(self) -> AddressMap {
        AddressMap { v4: Ranges::indexed(self.v4), v6: Ranges::indexed(self.v6) }
    }
}

/// Consecutive addresses of one family. Those of IPv4 are in the top bits.
#[derive(Clone, Copy)]
pub(crate) struct Span {
    first: u128,
    last: u128,
    is_ipv6: bool,
}

impl Span {
    /// All the addresses of the family of `address`.
    #[inline]
    pub fn whole(address: IpAddr) -> Self {
        Self { first: 0, last: u128::MAX, is_ipv6: address.is_ipv6() }
    }

    /// Of the two addresses just outside the span, the one that keeps the prefix around `address` from being wider.
    #[inline]
    pub fn nearest_outside(self, address: IpAddr) -> Option<IpAddr> {
        let bits = top_aligned(address);
        let outside = [self.first.checked_sub(1), self.last.checked_add(1)].into_iter().flatten();
        outside.max_by_key(|other| bits.shared_bits(*other)).map(|nearest| self.address(nearest))
    }

    /// The address before its first.
    pub fn before(self) -> Option<IpAddr> {
        self.first.checked_sub(1).map(|bits| self.address(bits))
    }

    /// The address after its last.
    pub fn after(self) -> Option<IpAddr> {
        self.last.checked_add(1).map(|bits| self.address(bits))
    }

    #[inline]
    pub fn overlap(self, other: Self) -> Self {
        Self { first: self.first.max(other.first), last: self.last.min(other.last), ..self }
    }

    #[inline]
    pub fn joined(self, neighbour: Self) -> Self {
        Self { first: self.first.min(neighbour.first), last: self.last.max(neighbour.last), ..self }
    }

    /// The length of the widest prefix around `address` that lies within the span.
    #[inline]
    pub fn widest_prefix_at(self, address: IpAddr) -> u8 {
        let bits = top_aligned(address);
        let outside = [self.first.checked_sub(1), self.last.checked_add(1)];
        outside.into_iter().flatten().map(|other| bits.shared_bits(other) + 1).max().unwrap_or(0)
    }

    #[inline]
    fn address(self, bits: u128) -> IpAddr {
        if self.is_ipv6 { Ipv6Addr::from_bits(bits).into() } else { Ipv4Addr::from_bits(Key::narrow(bits)).into() }
    }
}

#[inline]
fn top_aligned(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().widened(),
        IpAddr::V6(address) => address.to_bits(),
    }
}

/// Numbers distinct items from 0, in the order in which they are first seen.
pub(crate) struct Numbering<T> {
    items: Vec<T>,
    /// Positions in `items`. A map from the items themselves would take four times the memory.
    numbers: HashTable<u32>,
    hasher: foldhash::fast::RandomState,
}

impl<T: Copy + Eq + Hash> Numbering<T> {
    pub fn starting_with(first: &[T]) -> Self {
        let mut numbering = Self { items: Vec::new(), numbers: HashTable::new(), hasher: Default::default() };
        for item in first {
            numbering.number(*item);
        }
        numbering
    }

    pub fn number(&mut self, item: T) -> u32 {
        let Self { items, numbers, hasher } = self;
        let hash = hasher.hash_one(item);
        if let Some(number) = numbers.find(hash, |number| items[*number as usize] == item) {
            return *number;
        }
        let number = items.len() as u32;
        items.push(item);
        numbers.insert_unique(hash, number, |number| hasher.hash_one(items[*number as usize]));
        number
    }

    /// The items, each at its number.
    pub fn into_items(mut self) -> Vec<T> {
        self.items.shrink_to_fit();
        self.items
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    /// Prefixes of up to eight bits, so that every address can be tried.
    fn prefixes() -> impl Strategy<Value = Vec<(u8, u8, u32)>> {
        prop::collection::vec((any::<u8>(), 0u8..=8, 0u32..4), 0..24)
    }

    fn address(top: u8, v6: bool) -> IpAddr {
        if v6 { [u16::from(top) << 8, 0, 0, 0, 0, 0, 0, 7].into() } else { [top, 0, 0, 7].into() }
    }

    fn build(prefixes: &[(u8, u8, u32)], v6: bool) -> AddressMap {
        AddressMap::from_prefixes(
            prefixes.iter().map(|&(top, len, value)| (IpNet::new(address(top, v6), len).unwrap(), value)),
        )
    }

    fn within(a: u8, b: u8, len: u8) -> bool {
        (a ^ b).leading_zeros() >= len.into()
    }

    fn scan(prefixes: &[(u8, u8, u32)], top: u8) -> u32 {
        prefixes
            .iter()
            .filter(|prefix| within(prefix.0, top, prefix.1))
            .max_by_key(|prefix| prefix.1)
            .map_or(0, |p| p.2)
    }

    #[test]
    fn ipv6_ranges_within_one_64_and_the_largest_values_are_kept() {
        let prefixes =
            [("2001:db8::/64", u32::MAX), ("2001:db8::4/126", 1), ("2001:db8::6/128", 2), ("2001:db8::8/125", 3)];
        let map = AddressMap::from_prefixes(prefixes.map(|(prefix, value)| (prefix.parse().unwrap(), value)));
        let found = ["::3", "::4", "::6", "::7", "::8", "::10", ":0:1::"]
            .map(|rest| map.extent(format!("2001:db8{rest}").parse().unwrap(), |value| value));
        assert_eq!(found, [(u32::MAX, 126), (1, 127), (2, 128), (1, 128), (3, 125), (u32::MAX, 124), (0, 64)]);
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 64, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn values_and_scopes_match_a_linear_scan(first in prefixes(), second in prefixes(), v6: bool) {
            let map = build(&first, v6).zip(&build(&second, v6), |a, b| a + b);
            let plain: Vec<u32> = (0..=255).map(|top| (scan(&first, top) + scan(&second, top)) / 2).collect();
            let merged = map.map(|value| value / 2);
            for top in 0..=255 {
                let value = plain[usize::from(top)];
                let uniform = |len: &u8| (0..=255).all(|other| !within(top, other, *len) || plain[usize::from(other)] == value);
                let expected = (value, (0..=8).find(uniform).unwrap());
                prop_assert_eq!(merged.get(address(top, v6)), value);
                prop_assert_eq!(merged.extent(address(top, v6), |value| value), expected);
                prop_assert_eq!(map.extent(address(top, v6), |value| value / 2), expected);
            }
        }
    }
}
