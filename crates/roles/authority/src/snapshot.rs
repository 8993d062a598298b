//! Everything that an answer depends on, frozen.

use std::sync::Arc;

use plan::Plan;
use steer::Lineup;

use crate::counters::Counter;

pub struct Snapshot {
    pub generation: Arc<Generation>,
    /// By service.
    pub lineups: Vec<Arc<Lineup>>,
}

/// One plan, and how often each of its servers has been given out.
pub struct Generation {
    pub plan: Plan,
    /// For each service, where its servers start in a worker's counters.
    first_server: Vec<usize>,
    /// By worker.
    answers: Vec<Box<[Counter]>>,
}

impl Generation {
    pub fn new(plan: Plan, workers: usize) -> Self {
        let mut servers = 0;
        let first_server = (plan.services.iter())
            .map(|service| {
                servers += service.steering.servers.len();
                servers - service.steering.servers.len()
            })
            .collect();
        // The spare cache line keeps two workers' counters from sharing one.
        let answers = (0..workers).map(|_| (0..servers + 8).map(|_| Counter::default()).collect()).collect();
        Self { plan, first_server, answers }
    }

    #[inline]
    pub fn count_answer(&self, worker: usize, service: usize, server: usize) {
        self.answers[worker][self.first_server[service] + server].add_one();
    }

    pub fn answers(&self, service: usize, server: usize) -> u64 {
        self.answers.iter().map(|worker| worker[self.first_server[service] + server].get()).sum()
    }
}
