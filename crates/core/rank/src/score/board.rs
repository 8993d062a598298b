//! The best of any number of domains, in order, within a memory bound.

use std::collections::BinaryHeap;
use std::io;

use crate::Sorted;
use crate::sort::runs::Runs;

/// Each domain has a key, which is the lower the better it is, and `N` numbers.
pub struct Board<const N: usize> {
    top: usize,
    /// The `top` best keys so far, if so few are wanted that they save work.
    best: Option<BinaryHeap<u64>>,
    /// Each key, with the position of its entry.
    order: Vec<(u64, usize)>,
    entries: Vec<(std::ops::Range<usize>, [u64; N])>,
    names: Vec<u8>,
    memory: usize,
    runs: Runs<N>,
}

impl<const N: usize> Board<N> {
    pub fn new(top: usize, sorted: &Sorted) -> Self {
        let memory = sorted.memory as usize / 3;
        let (order, entries, names) = Default::default();
        let best = (top < memory / 64).then(BinaryHeap::new);
        Self { top, best, order, entries, names, memory, runs: Runs::new(sorted.scratch.clone()) }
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
        self.entries.push((self.names.len()..self.names.len() + domain.len(), values()));
        self.names.extend_from_slice(domain);
        if self.bytes() > self.memory { self.spill(false) } else { Ok(()) }
    }

    /// Gives `take` each one's rank, name and numbers, for as long as it says to go on.
    pub fn each(mut self, mut take: impl FnMut(u64, &str, &[u64; N]) -> io::Result<bool>) -> io::Result<()> {
        self.spill(self.runs.is_empty() && self.bytes() < self.memory / 2)?;
        let mut rank = 0;
        self.runs.each(|key, values| {
            rank += 1;
            Ok(rank <= self.top && take(rank as u64, &String::from_utf8_lossy(&key[size_of::<u64>()..]), values)?)
        })
    }

    fn bytes(&self) -> usize {
        self.names.len() + size_of_val(&self.order[..]) + size_of_val(&self.entries[..])
    }

    fn spill(&mut self, in_memory: bool) -> io::Result<()> {
        self.order.sort_unstable();
        let mut run = self.runs.writer(in_memory)?;
        let mut bytes = Vec::new();
        for (key, at) in self.order.drain(..).take(self.top) {
            let (name, values) = &self.entries[at];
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
