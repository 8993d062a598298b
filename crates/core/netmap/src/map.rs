//! A number for every IPv4 and IPv6 address.

use std::net::IpAddr;

use ipnet::IpNet;

use crate::ranges::{Key, Ranges};

#[derive(Clone, Debug)]
pub struct AddressMap {
    v4: Ranges<u32>,
    v6: Ranges<u128>,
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
        let v4 = self.v4.starts().map(|(start, value)| (start.to_be_bytes().into(), value));
        v4.chain(self.v6.starts().map(|(start, value)| (start.to_be_bytes().into(), value)))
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
}

/// Numbers distinct items from 0, in the order in which they are first seen.
pub(crate) struct Numbering<T> {
    pub items: Vec<T>,
    numbers: std::collections::HashMap<T, u32>,
}

impl<T: Copy + Eq + std::hash::Hash> Numbering<T> {
    pub fn starting_with(first: &[T]) -> Self {
        Self { items: first.to_vec(), numbers: first.iter().copied().zip(0..).collect() }
    }

    pub fn number(&mut self, item: T) -> u32 {
        *self.numbers.entry(item).or_insert_with(|| {
            self.items.push(item);
            self.items.len() as u32 - 1
        })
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
