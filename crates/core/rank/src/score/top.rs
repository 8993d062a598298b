//! The best of any number of domains, in order, within a memory bound.

use std::collections::BinaryHeap;
use std::io;

use crate::SortedCells;
use crate::sort::runs::{Runs, Storage};

/// Each domain has a key, which is the lower the better it is, and `N` numbers.
pub struct TopDomains<const N: usize> {
    top: usize,
    /// The `top` best keys so far, if so few are wanted that they save work.
    best: Option<BinaryHeap<u64>>,
    /// Each key, with the position of its entry.
    order: Vec<(u64, usize)>,
    entries: Vec<Entry<N>>,
    names: Vec<u8>,
    memory: usize,
    runs: Runs<N>,
}

struct Entry<const N: usize> {
    /// Where the domain is in [`TopDomains::names`].
    name: std::ops::Range<usize>,
    values: [u64; N],
}

impl<const N: usize> TopDomains<N> {
    pub fn new(top: usize, sorted: &SortedCells) -> Self {
        let memory = sorted.memory as usize / 3;
        let best = (top < memory / 64).then(BinaryHeap::new);
        Self {
            top,
            best,
            order: Vec::new(),
            entries: Vec::new(),
            names: Vec::new(),
            memory,
            runs: Runs::new(sorted.scratch.clone()),
        }
    }

    /// Domains come in the order of their names, which breaks ties.
    #[inline]
    pub fn add(&mut self, key: u64, domain: &[u8], values: impl FnOnce() -> [u64; N]) -> io::Result<()> {
        if let Some(best) = &mut self.best {
            if best.len() >= self.top {
                if best.peek().is_none_or(|worst| key >= *worst) {
                    return Ok(());
                }
                best.pop();
            }
            best.push(key);
        }
        self.order.push((key, self.entries.len()));
        self.entries.push(Entry { name: self.names.len()..self.names.len() + domain.len(), values: values() });
        self.names.extend_from_slice(domain);
        if self.bytes() > self.memory { self.spill(Storage::Scratch) } else { Ok(()) }
    }

    /// Gives `take` each one's rank, name and numbers, for as long as it says to go on.
    pub fn each(mut self, mut take: impl FnMut(u64, &str, &[u64; N]) -> io::Result<bool>) -> io::Result<()> {
        let is_small = self.runs.is_empty() && self.bytes() < self.memory / 2;
        self.spill(if is_small { Storage::Memory } else { Storage::Scratch })?;
        let mut rank = 0;
        self.runs.each(|key, values| {
            rank += 1;
            Ok(rank <= self.top && take(rank as u64, &String::from_utf8_lossy(&key[size_of::<u64>()..]), values)?)
        })
    }

    fn bytes(&self) -> usize {
        self.names.len() + size_of_val(&self.order[..]) + size_of_val(&self.entries[..])
    }

    fn spill(&mut self, storage: Storage) -> io::Result<()> {
        self.order.sort_unstable();
        let mut run = self.runs.writer(storage)?;
        let mut bytes = Vec::new();
        for (key, at) in self.order.drain(..).take(self.top) {
            let Entry { name, values } = &self.entries[at];
            bytes.clear();
            bytes.extend(key.to_be_bytes().iter().chain(&self.names[name.clone()]));
            run.push(&bytes, values)?;
        }
        self.runs.add(run)?;
        self.entries.clear();
        self.names.clear();
        Ok(())
    }
}
