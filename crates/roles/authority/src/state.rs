//! All that changes while the authority runs. It has no socket and reads no clock, so tests can tell it a story.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use bus::{DrainReport, DrainRule, Signal};
use input::printable;
use plan::{Check, Plan};
use steer::{Lane, Lineup, Standing};
use wire::Name;

use crate::Responder;
use crate::counters::WorkerCounters;
use crate::drains::{self, Drains};
use crate::health::Healths;
use crate::snapshot::{Generation, Snapshot};

/// How long a new plan waits for first results. After that it is served, and servers without one are held back. It is
/// above the default timeout, so that usually none is.
pub const FIRST_RESULT_WAIT: Duration = Duration::from_secs(3);

const AWAITED: &str = "waiting for its first check";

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
    /// A plan that waits for its new checks' first results, and since when.
    next: Option<(Plan, SystemTime)>,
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

    /// The checks that should be running: the live plan's, and those of one that waits.
    pub fn checks(&self) -> impl Iterator<Item = &Arc<Check>> {
        self.live.plan.checks().chain(self.next.iter().flat_map(|(plan, _)| plan.checks()))
    }

    /// Takes a check's result. Answers follow at the next [`State::settle`].
    pub fn observe(&mut self, signal: Signal) {
        *self.results.entry(crate::status::result(&signal.outcome).0).or_default() += 1;
        let check = signal.check.clone();
        if self.healths.observe(signal) {
            self.stale.extend(self.askers.get(&check).into_iter().flatten());
        }
    }

    /// Takes a plan, to be served from the first [`State::settle`] at which all its checks have a state, or
    /// [`FIRST_RESULT_WAIT`] has passed.
    pub fn reload(&mut self, plan: Plan, now: SystemTime) {
        self.healths.follow(&plan, Some(&self.live.plan));
        self.next = Some((plan, now));
    }

    /// Brings answers up to date, and says whether the newest plan is being served.
    pub fn settle(&mut self, now: SystemTime) -> bool {
        let overdue = |since: SystemTime| !now.duration_since(since).is_ok_and(|waited| waited < FIRST_RESULT_WAIT);
        if let Some((plan, _)) = self.next.take_if(|(_, since)| self.healths.awaited() == 0 || overdue(*since)) {
            self.healths.keep_only(&plan);
            let generation = Arc::new(Generation::new(plan, self.workers.len()));
            self.retired.push(std::mem::replace(&mut self.live, generation));
            self.loaded = now;
            self.index_checks();
            self.line_up_all();
            for rule in
                self.drains.drains.iter().take(100).filter(|rule| drains::named(rule, &self.live.plan).next().is_none())
            {
                tracing::warn!("the drain of {} matches no server now", printable(&rule.to_string()));
            }
        } else if !self.stale.is_empty() {
            for service in std::mem::take(&mut self.stale) {
                self.lineups[service] = self.line_up(service);
            }
            self.publish();
        }
        self.next.is_none()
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

    /// Whether there is something to do that no message will announce.
    pub fn is_unsettled(&self) -> bool {
        !self.retired.is_empty() || self.next.is_some()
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
            } else if let Some(lane) = self.emptied_lane(service, &self.lineups[service]) {
                warnings.insert(format!(
                    "service `{}` has no {} record left in its tier; see min_up",
                    status.service,
                    lane.rtype()
                ));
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
            _ if self.healths.awaits(&service.watches[server]) => (Standing::Down, AWAITED.into()),
            _ => (Standing::Up, String::new()),
        }
    }

    /// A record type that the service has servers for, but gives none of.
    fn emptied_lane(&self, service: usize, lineup: &Lineup) -> Option<Lane> {
        Lane::ALL
            .into_iter()
            .find(|lane| self.live.plan.services[service].lanes[*lane as usize] && !lineup.has_any(*lane))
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
        let (mut standings, mut newly_down) = (Vec::with_capacity(service.servers.len()), false);
        for (position, server) in service.servers.iter().enumerate() {
            let (standing, cause) = self.standing(at, position);
            let key = || (service.name.clone(), server.name.clone());
            if standing == Standing::Down && cause != AWAITED && self.down.insert(key()) {
                newly_down = true;
                tracing::warn!("server `{}` of {} is down: {}", server.name, service.name, printable(&cause));
            } else if standing == Standing::Up && !self.down.is_empty() && self.down.remove(&key()) {
                tracing::info!("server `{}` of {} is up", server.name, service.name);
            }
            standings.push(standing);
        }
        let lineup = Lineup::new(service, &standings);
        if let Some(lane) = self.emptied_lane(at, &lineup).filter(|_| newly_down) {
            tracing::warn!("{} answers {} queries with no record", service.name, lane.rtype());
        }
        Arc::new(lineup)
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
