//! The plan that is being served, the one that waits to follow it, and the old ones that a worker may still hold.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use plan::{Check, Plan};

use super::answer_counts::AnswerCounts;
use crate::answering::snapshot::Generation;

/// How long a new plan waits for first results. After that it is served, and servers without one are
/// [`steer::Standing::Awaited`]. It is above the default timeout, so that usually none is.
pub const FIRST_RESULT_WAIT: Duration = Duration::from_secs(3);

pub struct ServedPlan {
    generation: Arc<Generation>,
    index: PlanIndex,
    loaded: SystemTime,
    waiting: Option<WaitingPlan>,
    /// Plans that a worker may still be answering from.
    retired: Vec<Arc<Generation>>,
    /// The answers that were given under plans that no worker holds any more.
    carried_counts: AnswerCounts,
    workers: usize,
}

/// A plan that waits for its new checks' first results.
struct WaitingPlan {
    plan: Plan,
    since: SystemTime,
}

/// Finds the positions of a plan's services.
#[derive(Default)]
struct PlanIndex {
    by_digest: HashMap<u64, usize>,
    by_check: HashMap<Arc<Check>, Vec<usize>>,
}

impl PlanIndex {
    fn of(plan: &Plan) -> Self {
        let mut index = Self::default();
        for (position, service) in plan.services.iter().enumerate() {
            index.by_digest.insert(service.steering.digest, position);
            for watch in service.watches.iter().flatten() {
                index.by_check.entry(watch.check.clone()).or_default().push(position);
            }
        }
        index
    }
}

impl ServedPlan {
    pub fn new(plan: Plan, workers: usize, now: SystemTime) -> Self {
        Self {
            index: PlanIndex::of(&plan),
            generation: Arc::new(Generation::new(plan, workers)),
            loaded: now,
            waiting: None,
            retired: Vec::new(),
            carried_counts: AnswerCounts::default(),
            workers,
        }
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

    pub fn service_with_digest(&self, digest: u64) -> Option<usize> {
        self.index.by_digest.get(&digest).copied()
    }

    pub fn services_with_check(&self, check: &Check) -> &[usize] {
        self.index.by_check.get(check).map_or(&[], Vec::as_slice)
    }

    /// Makes `plan` the one that waits, in place of any other.
    pub fn queue(&mut self, plan: Plan, now: SystemTime) {
        self.waiting = Some(WaitingPlan { plan, since: now });
    }

    pub fn waiting(&self) -> Option<&Plan> {
        self.waiting.as_ref().map(|waiting| &waiting.plan)
    }

    /// Takes the waiting plan, if no check's first result is awaited or it has waited long enough.
    pub fn take_ready(&mut self, awaited_checks: usize, now: SystemTime) -> Option<Plan> {
        let since = self.waiting.as_ref()?.since;
        let has_time_left = now.duration_since(since).is_ok_and(|waited| waited < FIRST_RESULT_WAIT);
        if awaited_checks > 0 && has_time_left {
            return None;
        }
        self.waiting.take().map(|waiting| waiting.plan)
    }

    pub fn switch_to(&mut self, plan: Plan, now: SystemTime) {
        self.index = PlanIndex::of(&plan);
        let generation = Arc::new(Generation::new(plan, self.workers));
        self.retired.push(std::mem::replace(&mut self.generation, generation));
        self.loaded = now;
    }

    /// Whether a new plan waits, or an old one is still held.
    pub fn is_changing(&self) -> bool {
        !self.retired.is_empty() || self.waiting.is_some()
    }

    /// Takes the old plans that no worker uses any more, and carries their counts on.
    pub fn take_unused(&mut self) -> Vec<Arc<Generation>> {
        let unused: Vec<_> = self.retired.extract_if(.., |old| Arc::strong_count(old) == 1).collect();
        for old in &unused {
            self.carried_counts.add(old);
            self.carried_counts.keep_only(&self.generation.plan);
        }
        unused
    }

    /// The answers under all earlier plans. Those that a worker may still hold are included, so that no count ever falls.
    pub fn earlier_counts(&self) -> Cow<'_, AnswerCounts> {
        let mut counts = Cow::Borrowed(&self.carried_counts);
        for old in &self.retired {
            counts.to_mut().add(old);
        }
        counts
    }
}
