//! Counts by key, of which only the largest are wanted.

use std::cmp::Reverse;
use std::hash::Hash;

use hashbrown::Equivalent;

use crate::Map;

/// When it is full the smaller half goes, so large counts stay nearly right, and are never too high.
pub struct Tally<K> {
    counts: Map<K, u64>,
    limit: usize,
    pub total: u64,
    pub pruned: bool,
}

impl<K: Hash + Ord> Tally<K> {
    pub fn new(limit: usize) -> Self {
        Self { counts: Map::default(), limit, total: 0, pruned: false }
    }

    #[inline]
    pub fn add(&mut self, key: K, count: u64) {
        self.total = self.total.saturating_add(count);
        match self.counts.get_mut(&key) {
            Some(sum) => *sum = sum.saturating_add(count),
            None => self.insert(key, count),
        }
    }

    /// Makes a key only if `key` is new.
    #[inline]
    pub fn add_borrowed<Q: Hash + Equivalent<K> + ?Sized>(&mut self, key: &Q, count: u64)
    where
        K: for<'q> From<&'q Q>,
    {
        self.total = self.total.saturating_add(count);
        match self.counts.get_mut(key) {
            Some(sum) => *sum = sum.saturating_add(count),
            None => self.insert(key.into(), count),
        }
    }

    fn insert(&mut self, key: K, count: u64) {
        if self.counts.len() >= self.limit {
            let cold = median(self.counts.values().copied());
            // Rebuilt, since a table that is only emptied keeps marks that make it grow.
            self.counts = self.counts.drain().filter(|(_, count)| *count > cold).collect();
            self.pruned = true;
        }
        self.counts.insert(key, count);
    }

    pub fn iter(&self) -> impl Iterator<Item = (&K, u64)> {
        self.counts.iter().map(|(key, count)| (key, *count))
    }

    pub fn top(&self, count: usize) -> Vec<(&K, u64)> {
        top(self.iter(), count)
    }
}

/// The `count` largest, with ties in the order of their keys.
pub fn top<K: Ord>(items: impl Iterator<Item = (K, u64)>, count: usize) -> Vec<(K, u64)> {
    let mut best = Vec::new();
    let mut floor = 1;
    for (key, weight) in items {
        if weight >= floor {
            best.push((Reverse(weight), key));
            if best.len() > count.saturating_mul(2).max(1024) {
                let (_, (Reverse(first_dropped), _), _) = best.select_nth_unstable(count);
                floor = *first_dropped;
                best.truncate(count);
            }
        }
    }
    best.sort_unstable();
    best.into_iter().take(count).map(|(Reverse(weight), key)| (key, weight)).collect()
}

/// A value above which at most half of the values lie.
pub fn median(values: impl Iterator<Item = u64>) -> u64 {
    let mut values: Vec<u64> = values.collect();
    let middle = values.len() / 2;
    if values.is_empty() { 0 } else { *values.select_nth_unstable(middle).1 }
}
