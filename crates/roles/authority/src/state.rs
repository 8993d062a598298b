//! All that changes while the authority runs. It has no socket and reads no clock, so tests can tell it a story.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::SystemTime;

use arc_swap::ArcSwap;
use bus::{DrainReport, DrainRule, Signal};
use input::printable;
use plan::{Check, Plan};
use steer::{Lineup, Standing};
use wire::Name;

use crate::Responder;
use crate::counters::WorkerCounters;
use crate::drains::{self, Drains};
use crate::health::Healths;
use crate::snapshot::{Generation, Snapshot};

pub struct State {
    pub(crate) live: Arc<Generation>,
    pub(crate) lineups: Vec<Arc<Lineup>>,
    pub(crate) loaded: SystemTime,
    pub(crate) healths: Healths,
    pub(crate) drains: Drains,
    pub(crate) workers: Vec<Arc<WorkerCounters>>,
    /// How many checks have had each result.
    pub(crate) results: BTreeMap<&'static str, u64>,
    /// Answers given under earlier plans, by service and server name.
    pub(crate) earlier_answers: HashMap<(Name, String), u64>,
    current: Arc<ArcSwap<Snapshot>>,
    /// A plan that waits for its new checks' first results.
    next: Option<Plan>,
    /// Plans that a worker may still be answering from.
    retired: Vec<Arc<Generation>>,
    /// The services that each check bears on.
    askers: HashMap<Arc<Check>, Vec<usize>>,
    /// The services whose lineup is out of date.
    stale: BTreeSet<usize>,
    /// The servers last logged as down.
    down: BTreeSet<(Name, String)>,
}

impl State {
    pub fn new(plan: Plan, drains: Drains, workers: usize, now: SystemTime) -> Self {
        let live = Arc::new(Generation::new(plan, workers));
        let mut state = Self {
            current: Arc::new(ArcSwap::from_pointee(Snapshot { generation: live.clone(), lineups: Vec::new() })),
            live,
            lineups: Vec::new(),
            loaded: now,
            healths: Healths::default(),
            drains,
            workers: (0..workers).map(|_| Arc::default()).collect(),
            results: ["passed", "failed", "unknown"].map(|result| (result, 0)).into(),
            earlier_answers: HashMap::new(),
            next: None,
            retired: Vec::new(),
            askers: HashMap::new(),
            stale: BTreeSet::new(),
            down: BTreeSet::new(),
        };
        state.healths.follow(&state.live.plan, None);
        state.index_checks();
        state.line_up_all();
        state
    }

    /// Makes each worker's responder from its number.
    pub fn responders(&self, nsid: &str) -> impl Fn(usize) -> Responder + use<> {
        let (current, workers, nsid) = (self.current.clone(), self.workers.clone(), nsid.to_owned());
        move |worker| Responder::new(current.clone(), worker, workers[worker].clone(), &nsid)
    }

    /// The checks that should be running: those of the newest plan.
    pub fn checks(&self) -> impl Iterator<Item = &Arc<Check>> {
        self.next.as_ref().unwrap_or(&self.live.plan).checks()
    }

    /// Takes a check's result. Answers follow at the next [`State::settle`].
    pub fn observe(&mut self, signal: Signal) {
        *self.results.entry(crate::status::result(&signal.outcome).0).or_default() += 1;
        let check = signal.check.clone();
        if self.healths.observe(signal) {
            self.stale.extend(self.askers.get(&check).into_iter().flatten());
        }
    }

    /// Takes a plan, to be served from the first [`State::settle`] at which all its checks have a state.
    pub fn reload(&mut self, plan: Plan) {
        self.healths.follow(&plan, Some(&self.live.plan));
        self.next = Some(plan);
    }

    /// Brings answers up to date, and says whether the newest plan is being served with every check known.
    pub fn settle(&mut self, now: SystemTime) -> bool {
        let waiting = self.healths.is_waiting();
        if let Some(plan) = self.next.take_if(|_| !waiting) {
            self.healths.keep_only(&plan);
            let generation = Arc::new(Generation::new(plan, self.workers.len()));
            self.retired.push(std::mem::replace(&mut self.live, generation));
            self.loaded = now;
            self.index_checks();
            self.line_up_all();
        } else if !self.stale.is_empty() {
            for service in std::mem::take(&mut self.stale) {
                self.lineups[service] = self.line_up(service);
            }
            self.publish();
        }
        !waiting
    }

    /// Hands over the old plans that no worker uses any more, once their counts have been carried on.
    pub fn take_retired(&mut self) -> Vec<impl Send + use<>> {
        let unused: Vec<_> = self.retired.extract_if(.., |old| Arc::strong_count(old) == 1).collect();
        for old in &unused {
            let mut counts = std::mem::take(&mut self.earlier_answers);
            for (key, (service, server)) in servers(&old.plan) {
                *counts.entry(key).or_default() += old.answers(service, server);
            }
            self.earlier_answers = servers(&self.live.plan).filter_map(|(key, _)| counts.remove_entry(&key)).collect();
        }
        unused
    }

    pub fn has_retired(&self) -> bool {
        !self.retired.is_empty()
    }

    /// The drains as they would be with `rule` added or lifted.
    pub fn drains_after(&self, rule: &DrainRule, drain: bool) -> Result<Drains, String> {
        if drain { self.drains.with(rule, &self.live.plan) } else { self.drains.without(rule, &self.live.plan) }
    }

    /// Puts `drains` in force, and reports on the servers of the `rule` that led to them.
    pub fn set_drains(&mut self, drains: Drains, rule: &DrainRule, drain: bool) -> DrainReport {
        self.drains = drains;
        self.line_up_all();
        let servers = self.server_statuses(drains::named(rule, &self.live.plan));
        let mut warnings = BTreeSet::new();
        for ((service, _), status) in drains::named(rule, &self.live.plan).zip(&servers) {
            if self.lineups[service].running().next().is_none() {
                warnings.insert(format!("service `{}` has no server left, so its answers are empty", status.service));
            } else if self.lineups[service].all_down {
                warnings.insert(format!(
                    "service `{}` has only servers that are down left, and answers with those",
                    status.service
                ));
            }
            if let Some(reason) = status.reason.as_ref().filter(|_| status.drained && !drain) {
                warnings.insert(format!("server `{}` is still {reason}", status.server));
            }
        }
        DrainReport { servers, warnings: warnings.into_iter().collect() }
    }

    /// A server's standing, and the cause unless it is up.
    pub(crate) fn standing(&self, service: usize, server: usize) -> (Standing, String) {
        let (plan, service) = (&self.live.plan, &self.live.plan.services[service]);
        if let Some(rule) = self.drains.rule_for(plan, &service.steering, &service.steering.servers[server]) {
            return (Standing::Drained, format!("drained, as {rule}"));
        }
        match self.healths.server(&service.watches[server]) {
            (steer::State::Down, cause) => (Standing::Down, format!("failing {}", cause.unwrap_or_default())),
            _ => (Standing::Up, String::new()),
        }
    }

    fn index_checks(&mut self) {
        self.askers.clear();
        for (at, service) in self.live.plan.services.iter().enumerate() {
            for watch in service.watches.iter().flatten() {
                self.askers.entry(watch.check.clone()).or_default().push(at);
            }
        }
        self.down = servers(&self.live.plan).filter_map(|(key, _)| self.down.take(&key)).collect();
    }

    fn line_up_all(&mut self) {
        self.stale.clear();
        self.lineups = (0..self.live.plan.services.len()).map(|service| self.line_up(service)).collect();
        self.publish();
    }

    fn line_up(&mut self, at: usize) -> Arc<Lineup> {
        let live = self.live.clone();
        let service = &live.plan.services[at].steering;
        let mut standings = Vec::with_capacity(service.servers.len());
        for (position, server) in service.servers.iter().enumerate() {
            let (standing, cause) = self.standing(at, position);
            let key = || (service.name.clone(), server.name.clone());
            if standing == Standing::Down && self.down.insert(key()) {
                tracing::warn!("server `{}` of {} is down: {}", server.name, service.name, printable(&cause));
            } else if standing == Standing::Up && !self.down.is_empty() && self.down.remove(&key()) {
                tracing::info!("server `{}` of {} is up", server.name, service.name);
            }
            standings.push(standing);
        }
        Arc::new(Lineup::new(service, &standings))
    }

    fn publish(&self) {
        self.current.store(Arc::new(Snapshot { generation: self.live.clone(), lineups: self.lineups.clone() }));
    }
}

/// Every server of a plan, by names and by positions.
pub(crate) fn servers(plan: &Plan) -> impl Iterator<Item = ((Name, String), (usize, usize))> {
    plan.services.iter().map(|service| &service.steering).enumerate().flat_map(|(at, service)| {
        service
            .servers
            .iter()
            .enumerate()
            .map(move |(position, server)| ((service.name.clone(), server.name.clone()), (at, position)))
    })
}
