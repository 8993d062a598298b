//! How often each service was asked for, and each server given out. A count stays where it is for as long as its service
//! or server is served, whatever else changes.

use std::collections::HashMap;
use std::sync::Arc;

use plan::ServerDiff;
use steer::{Server, ServerId};

use super::counters::Counter;

/// How many counts share a page. A page has a run of this many counters for each worker in turn.
const PAGE: usize = 256;
/// A run ends in a spare cache line, which keeps two workers from writing to the same one.
const RUN: usize = PAGE + 8;

/// One count, to which each worker adds in a counter of its own.
#[derive(Clone)]
pub struct Count {
    page: Arc<[Counter]>,
    slot: usize,
}

impl Count {
    #[inline]
    pub fn add_one(&self, worker: usize) {
        self.page[worker * RUN + self.slot].add_one();
    }

    pub fn get(&self) -> u64 {
        self.counters().map(Counter::get).sum()
    }

    fn counters(&self) -> impl Iterator<Item = &Counter> {
        self.page.iter().skip(self.slot).step_by(RUN)
    }
}

#[derive(Clone)]
pub struct ServiceCounts {
    pub queries: Count,
    /// The count of each server, in the service's order.
    pub answers: Arc<[Count]>,
}

/// Hands out counts, and takes them back.
pub struct CountPages {
    workers: usize,
    free: Vec<Count>,
    /// The counts of what has left. A worker with an old snapshot may still add to them.
    released: Vec<Count>,
}

impl CountPages {
    pub fn new(workers: usize) -> Self {
        Self { workers, free: Vec::new(), released: Vec::new() }
    }

    pub fn for_new_service(&mut self, servers: &[Server]) -> ServiceCounts {
        ServiceCounts { queries: self.take(), answers: servers.iter().map(|_| self.take()).collect() }
    }

    /// The counts of a service whose servers were `old` and are `new`. Each server that stays keeps its own.
    pub fn carry_over(&mut self, counts: &ServiceCounts, old: &[Server], new: &[Server]) -> ServiceCounts {
        if old.iter().map(|server| server.id).eq(new.iter().map(|server| server.id)) {
            return counts.clone();
        }
        let mut by_id: HashMap<ServerId, &Count> = old.iter().map(|server| server.id).zip(&*counts.answers).collect();
        let answers =
            new.iter().map(|server| by_id.remove(&server.id).cloned().unwrap_or_else(|| self.take())).collect();
        self.released.extend(by_id.into_values().cloned());
        ServiceCounts { queries: counts.queries.clone(), answers }
    }

    /// As [`Self::carry_over`], where it is known which servers differ.
    pub fn follow(&mut self, counts: &ServiceCounts, diff: &ServerDiff) -> ServiceCounts {
        self.released.extend(diff.departures().map(|position| counts.answers[position].clone()));
        let answers = diff.carry(counts.answers.iter().cloned(), |new| new.replaced.unwrap_or_else(|| self.take()));
        ServiceCounts { queries: counts.queries.clone(), answers: answers.into() }
    }

    pub fn release(&mut self, counts: &ServiceCounts) {
        self.released.push(counts.queries.clone());
        self.released.extend_from_slice(&counts.answers);
    }

    /// For when every worker has the newest snapshot: the counts that were released can be used again.
    pub fn reclaim(&mut self) {
        self.released.iter().flat_map(Count::counters).for_each(Counter::reset);
        self.free.append(&mut self.released);
    }

    fn take(&mut self) -> Count {
        self.free.pop().unwrap_or_else(|| {
            let page: Arc<[Counter]> = (0..self.workers * RUN).map(|_| Counter::default()).collect();
            self.free.extend((1..PAGE).rev().map(|slot| Count { page: page.clone(), slot }));
            Count { page, slot: 0 }
        })
    }
}
