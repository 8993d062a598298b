//! Everything that an answer depends on, frozen.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use plan::Plan;
use steer::{Client, Lane, Lineup, Measured, Question};

use super::counters::Counter;
use super::shards::Sharding;

pub struct Snapshot {
    pub generation: Arc<Generation>,
    /// The lineup of each service, in the plan's order.
    pub lineups: Vec<Arc<Lineup>>,
    pub measured: Measured,
    /// Some probe may measure latency, so it is worth noting who asks.
    pub probing: bool,
    pub sharding: Option<Arc<Sharding>>,
}

/// All that a choice depends on, other than the query.
#[derive(Clone, Copy)]
pub struct ChoiceInputs<'a> {
    pub plan: &'a Plan,
    pub lineups: &'a [Arc<Lineup>],
    pub measured: &'a Measured,
}

impl<'a> ChoiceInputs<'a> {
    /// What to put to a chooser when `client` asks for the service at `position`.
    #[inline]
    pub fn question(self, position: usize, lane: Lane, client: Client) -> Question<'a> {
        let service = &self.plan.services[position];
        Question {
            topology: &self.plan.topology,
            measured: self.measured,
            service: &service.steering,
            view: &service.views[lane as usize],
            lineup: &self.lineups[position],
            lane,
            client,
        }
    }
}

/// One plan, and how often each of its servers has been given out.
pub struct Generation {
    pub plan: Plan,
    /// For each service, where its servers start in a worker's counters. The one after its last counts its queries.
    first_server: Vec<usize>,
    /// The counters of each worker.
    answers: Vec<Box<[Counter]>>,
    /// For each forwarding zone, whether its servers have begun to sign it, so its services must stand aside.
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

    pub fn queries(&self, service: usize) -> u64 {
        self.answers(service, self.plan.services[service].steering.servers.len())
    }

    pub fn answers(&self, service: usize, server: usize) -> u64 {
        self.answers.iter().map(|worker| worker[self.first_server[service] + server].get()).sum()
    }
}
