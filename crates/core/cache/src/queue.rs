//! A bounded map that a scan does not flush: S3-FIFO (Yang and others, SOSP 2023).
//!
//! What is new waits in a small queue, and moves to the main one only if it is used there, or comes back soon after.

use std::collections::VecDeque;
use std::hash::Hash;

use foldhash::{HashMap, HashSet};

const SMALL_SHARE: u64 = 10;
const MAX_USES: u8 = 3;

struct Entry<V> {
    value: V,
    weight: u64,
    uses: u8,
    is_main: bool,
    /// Tells its place in a queue from those that the same key has left.
    serial: u32,
}

pub struct Queue<K, V> {
    entries: HashMap<K, Entry<V>>,
    /// The small queue and the main one, and their weights.
    order: [VecDeque<(K, u32)>; 2],
    weights: [u64; 2],
    ghosts: (VecDeque<K>, HashSet<K>),
    capacity: u64,
    serial: u32,
}

impl<K: Copy + Eq + Hash, V> Queue<K, V> {
    pub fn new(capacity: u64) -> Self {
        let (entries, order, ghosts) = Default::default();
        Self { entries, order, weights: [0; 2], ghosts, capacity, serial: 0 }
    }

    pub fn weight(&self) -> u64 {
        self.weights[0] + self.weights[1]
    }

    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// Returns what had to go.
    pub fn set_capacity(&mut self, capacity: u64) -> Vec<(K, V)> {
        self.capacity = capacity;
        let mut evicted = Vec::new();
        while self.weight() > capacity {
            evicted.extend(self.step(0));
        }
        evicted
    }

    /// How much can be added before the first of it may be evicted.
    pub fn assured(&self) -> u64 {
        self.capacity / SMALL_SHARE
    }

    /// Counts as a use. Also says whether the use was news, as only the first few are.
    pub fn get(&mut self, key: &K) -> Option<(&V, bool)> {
        let entry = self.entries.get_mut(key)?;
        let is_news = entry.uses < MAX_USES;
        entry.uses += u8::from(is_news);
        Some((&entry.value, is_news))
    }

    pub fn peek(&mut self, key: &K) -> Option<&mut V> {
        self.entries.get_mut(key).map(|entry| &mut entry.value)
    }

    /// Returns what had to go: the key's old value is not among it, and the new one is if it can never fit.
    /// What `is_proven` skips the small queue.
    pub fn insert(&mut self, key: K, value: V, weight: u64, is_proven: bool) -> Vec<(K, V)> {
        let old = self.take(&key);
        if weight > self.capacity {
            return vec![(key, value)];
        }
        let is_main = is_proven || self.ghosts.1.remove(&key) || old.as_ref().is_some_and(|old| old.is_main);
        let mut evicted = Vec::new();
        while self.weight() + weight > self.capacity {
            evicted.extend(self.step(if is_main { 0 } else { weight }));
        }
        self.place(key, Entry { value, weight, uses: old.map_or(0, |old| old.uses), is_main, serial: 0 });
        evicted
    }

    pub fn remove(&mut self, key: &K) -> Option<V> {
        self.take(key).map(|entry| entry.value)
    }

    fn take(&mut self, key: &K) -> Option<Entry<V>> {
        let entry = self.entries.remove(key)?;
        self.weights[usize::from(entry.is_main)] -= entry.weight;
        Some(entry)
    }

    fn place(&mut self, key: K, entry: Entry<V>) {
        let at = usize::from(entry.is_main);
        let entries = &mut self.entries;
        if self.order[at].len() > 2 * entries.len() + 64 {
            self.order[at].retain(|(key, serial)| entries.get(key).is_some_and(|entry| entry.serial == *serial));
        }
        self.serial = self.serial.wrapping_add(1);
        self.weights[at] += entry.weight;
        self.order[at].push_back((key, self.serial));
        entries.insert(key, Entry { serial: self.serial, ..entry });
    }

    /// Deals with the oldest entry of one queue. `coming` is about to join the small one.
    fn step(&mut self, coming: u64) -> Option<(K, V)> {
        let from_small = self.weights[1] == 0 || self.weights[0] > 0 && self.weights[0] + coming > self.assured();
        let (key, serial) = self.order[usize::from(!from_small)].pop_front()?;
        self.entries.get(&key).filter(|entry| entry.serial == serial)?;
        let entry = self.take(&key)?;
        if entry.uses > 0 {
            self.place(key, Entry { uses: entry.uses - 1, is_main: true, ..entry });
            return None;
        }
        let (order, set) = &mut self.ghosts;
        if from_small && set.insert(key) {
            order.push_back(key);
            let excess = order.len().saturating_sub(self.entries.len());
            for oldest in order.drain(..excess) {
                set.remove(&oldest);
            }
        }
        Some((key, entry.value))
    }
}
