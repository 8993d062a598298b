//! The plan that is being served, the one that waits to follow it, and the old ones that a worker may still hold.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use plan::{Plan, Service};

use super::health::HealthTable;
use super::members::Hosts;
use crate::answering::snapshot::Generation;

/// How long a new plan waits for first results. After that it is served, and servers without one are
/// [`steer::Standing::Awaited`]. It is above the default timeout, so that usually none is.
pub const FIRST_RESULT_WAIT: Duration = Duration::from_secs(3);

pub struct ServedPlan {
    generation: Arc<Generation>,
    loaded: SystemTime,
    waiting: Option<WaitingPlan>,
    /// Plans that a worker may still be answering from.
    retired: Vec<Arc<Generation>>,
}

/// A plan that waits for its new checks' first results.
pub struct WaitingPlan {
    pub plan: Plan,
    /// The services that it adds or changes. Their checks are held meanwhile.
    pub changed_services: Vec<Arc<Service>>,
    /// So many of those, from the first on, are known to have all their results.
    ready: usize,
    since: SystemTime,
}

impl ServedPlan {
    pub fn new(plan: Plan, now: SystemTime) -> Self {
        Self { generation: Arc::new(Generation::new(plan)), loaded: now, waiting: None, retired: Vec::new() }
    }

    pub fn plan(&self) -> &Plan {
        &self.generation.plan
    }

    pub fn generation(&self) -> &Arc<Generation> {
        &self.generation
    }

    /// When the plan began to be served.
    pub fn loaded(&self) -> SystemTime {
        self.loaded
    }

    /// Makes `plan` the one that waits, and returns any whose place it takes.
    pub fn queue(&mut self, plan: Plan, changed_services: Vec<Arc<Service>>, now: SystemTime) -> Option<WaitingPlan> {
        self.waiting.replace(WaitingPlan { plan, changed_services, ready: 0, since: now })
    }

    pub fn has_waiting(&self) -> bool {
        self.waiting.is_some()
    }

    /// Takes the waiting plan, if its services await no first result or lookup, or it has waited long enough.
    pub fn take_ready(&mut self, health: &HealthTable, hosts: &Hosts, now: SystemTime) -> Option<WaitingPlan> {
        self.waiting.take_if(|waiting| {
            let has_results = |service: &&Arc<Service>| {
                !hosts.awaits(service) && !service.watches.iter().any(|watches| health.awaits(watches))
            };
            waiting.ready += waiting.changed_services[waiting.ready..].iter().take_while(has_results).count();
            let has_time_left = now.duration_since(waiting.since).is_ok_and(|waited| waited < FIRST_RESULT_WAIT);
            waiting.ready == waiting.changed_services.len() || !has_time_left
        })
    }

    /// Returns the plan that was being served.
    pub fn switch_to(&mut self, plan: Plan, now: SystemTime) -> Arc<Generation> {
        let old = std::mem::replace(&mut self.generation, Arc::new(Generation::new(plan)));
        self.retired.push(old.clone());
        self.loaded = now;
        old
    }

    /// Whether a new plan waits, or an old one is still held.
    pub fn is_changing(&self) -> bool {
        !self.retired.is_empty() || self.waiting.is_some()
    }

    /// Takes the old plans that no worker uses any more.
    pub fn take_unused(&mut self) -> Vec<Arc<Generation>> {
        self.retired.extract_if(.., |old| Arc::strong_count(old) == 1).collect()
    }
}
