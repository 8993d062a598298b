//! Trees of names and of addresses: exact within their limit, and right in their totals past it.

mod domains;
mod networks;

pub use domains::DomainTree;
pub use networks::AddressTree;

/// How many searches are readied at once. A search waits for memory three times in a row; done step by step for many
/// keys, those waits overlap, and the real searches then find everything in the cache.
pub const WARM: usize = 64;

/// One row of a rolled-up tree. Rows come parent first.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Branch<K> {
    pub key: K,
    pub depth: usize,
    /// The count of this very name or address.
    pub exact: u64,
    /// What this row accounts for: its subtree, less the rows below it.
    pub own: u64,
    pub subtree: u64,
}

/// A subtree that has reached the threshold, with those of its children that have too.
struct Heavy<K> {
    key: K,
    exact: u64,
    subtree: u64,
    children: Vec<Heavy<K>>,
}

impl<K: Ord> Heavy<K> {
    /// Lists the rows, heaviest first. A node is passed over if it is only the way to a single child.
    fn flatten(mut self, depth: usize, rows: &mut Vec<Branch<K>>) {
        for child in &mut self.children {
            while child.children.len() == 1 && child.subtree == child.children[0].subtree {
                *child = child.children.remove(0);
            }
        }
        self.children.sort_by(|a, b| (b.subtree, &a.key).cmp(&(a.subtree, &b.key)));
        let own = self.subtree - self.children.iter().map(|child| child.subtree).sum::<u64>();
        rows.push(Branch { key: self.key, depth, exact: self.exact, own, subtree: self.subtree });
        self.children.into_iter().for_each(|child| child.flatten(depth + 1, rows));
    }
}

/// The least weight that is `percent` of `total`.
fn threshold(total: u64, percent: f64) -> u64 {
    ((total as f64 * percent / 100.0).ceil() as u64).max(1)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use wire::{Name, name};

    use super::*;
    use crate::{Addr, Prefix};

    proptest! {
        #![proptest_config(ProptestConfig { cases: 100, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

        #[test]
        fn a_domain_tree_is_exact_within_its_limit_and_right_in_total_past_it(
            names in prop::collection::vec("([a-f]\\.){1,4}", 1..400),
            limit in prop::sample::select(vec![40, 10_000]),
            percent in 0.0..30.0,
        ) {
            let mut tree = DomainTree::<()>::new(limit);
            let mut plain = BTreeMap::<Name, u64>::new();
            for name in names.iter().map(|name| Name::parse(name).unwrap()) {
                if tree.is_full() {
                    tree.fold();
                }
                tree.add(name.wire(), 1);
                *plain.entry(name).or_default() += 1;
                prop_assert!(tree.len() < limit + 5);
            }
            let rows = tree.rolled_up(percent);
            prop_assert_eq!(rows.iter().map(|row| row.own).sum::<u64>(), names.len() as u64);
            for row in rows {
                let subtree: u64 = plain.iter().filter(|(name, _)| name::is_within(name.wire(), row.key)).map(|(_, count)| count).sum();
                let exact = plain.get(&Name::from_wire(row.key)).copied().unwrap_or(0);
                prop_assert!(row.subtree <= subtree && row.exact <= exact && row.subtree >= threshold(names.len() as u64, percent));
                prop_assert!(tree.has_folded || (row.subtree, row.exact) == (subtree, exact));
            }
        }

        #[test]
        fn an_address_tree_is_exact_within_its_limit_and_right_in_total_past_it(
            addresses in prop::collection::vec((any::<bool>(), 0u128..8, 0u128..8, 0u128..8), 1..400),
            limit in prop::sample::select(vec![16, 10_000]),
            percent in 0.0..30.0,
        ) {
            let addresses: Vec<Addr> = (addresses.into_iter())
                .map(|(v4, a, b, c)| Addr::from_bits(if v4 { 0xffff << 32 | a << 29 | b << 10 | c } else { 1 << 125 | a << 100 | b << 64 | c }))
                .collect();
            let mut tree = AddressTree::<()>::new(limit);
            for address in &addresses {
                if tree.is_full() {
                    tree.fold();
                }
                tree.add(*address, 1);
            }
            let rows = tree.rolled_up(percent);
            prop_assert_eq!(rows.iter().map(|row| row.own).sum::<u64>(), addresses.len() as u64);
            for row in rows {
                let within = |address: &&Addr| row.key.contains(**address) && Prefix::IPV4.contains(**address) == row.key.start.v4().is_some();
                let subtree = addresses.iter().filter(within).count() as u64;
                prop_assert!(row.subtree <= subtree && (tree.has_folded || row.subtree == subtree));
            }
        }
    }
}
