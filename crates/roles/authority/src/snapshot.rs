//! Everything that an answer depends on, frozen.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use plan::Plan;
use steer::{Client, Lane, Lineup, Measured, Question};

use crate::counters::Counter;

pub struct Snapshot {
    pub generation: Arc<Generation>,
    /// By service.
    pub lineups: Vec<Arc<Lineup>>,
    pub measured: Measured,
    /// Some probe may measure latency, so it is worth noting who asks.
    pub probing: bool,
    pub sharding: Option<Arc<crate::shards::Sharding>>,
}

#[inline]
pub fn question<'a>(
    plan: &'a Plan,
    lineups: &'a [Arc<Lineup>],
    measured: &'a Measured,
    (at, lane, client): (usize, Lane, Client),
) -> Question<'a> {
    let service = &plan.services[at];
    Question {
        terrain: &plan.terrain,
        measured,
        service: &service.steering,
        view: &service.views[lane as usize],
        lineup: &lineups[at],
        lane,
        client,
    }
}

/// One plan, and how often each of its servers has been given out.
pub struct Generation {
    pub plan: Plan,
    /// For each service, where its servers start in a worker's counters. The one after its last counts its queries.
    first_server: Vec<usize>,
    /// By worker.
    answers: Vec<Box<[Counter]>>,
    /// By forwarding zone: its servers have begun to sign it, so its services must stand aside.
    signed: Vec<AtomicBool>,
}

impl Generation {
    pub fn new(plan: Plan, workers: usize) -> Self {
        let mut servers = 0;
        let first_server = (plan.services.iter())
            .map(|service| {
                let first = servers;
                servers += service.steering.servers.len() + 1;
                first
            })
            .collect();
        // The spare cache line keeps two workers' counters from sharing one.
        let answers = (0..workers).map(|_| (0..servers + 8).map(|_| Counter::default()).collect()).collect();
        Self { signed: plan.forwards.iter().map(|_| false.into()).collect(), plan, first_server, answers }
    }

    pub fn is_signed(&self, zone: usize) -> bool {
        self.signed[zone].load(Relaxed)
    }

    /// Says whether that is a change.
    pub fn set_signed(&self, zone: usize, signed: bool) -> bool {
        self.signed[zone].swap(signed, Relaxed) != signed
    }

    #[inline]
    pub fn count_answer(&self, worker: usize, service: usize, server: usize) {
        self.answers[worker][self.first_server[service] + server].add_one();
    }

    pub fn answers(&self, service: usize, server: usize) -> u64 {
        self.answers.iter().map(|worker| worker[self.first_server[service] + server].get()).sum()
    }
}
