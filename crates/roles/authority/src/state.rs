//! All that changes while the authority runs. It has no socket and reads no clock, so tests can tell it a story.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use bus::{CheckResult, DrainReport, DrainRule, Signal};
use input::printable;
use plan::{Check, Plan};
use steer::{Condition, Lineup, SiteId};
use wire::Name;

use crate::Responder;
use crate::counters::WorkerCounters;
use crate::drains::{self, Drains};
use crate::forward::Forwarder;
use crate::health::Healths;
use crate::notes;
use crate::sensing::{Sensing, seconds};
use crate::snapshot::{Generation, Snapshot};

/// How long a new plan waits for first results. After that it is served, and servers without one are
/// [`steer::Standing::Awaited`]. It is above the default timeout, so that usually none is.
pub const FIRST_RESULT_WAIT: Duration = Duration::from_secs(3);

pub struct State {
    pub(crate) live: Arc<Generation>,
    pub(crate) lineups: Vec<Arc<Lineup>>,
    /// By service and server, what each lineup was made from.
    pub(crate) conditions: Vec<Vec<Condition>>,
    pub(crate) loaded: SystemTime,
    /// As of the last [`State::settle`].
    pub(crate) now: SystemTime,
    pub(crate) sensing: Sensing,
    pub(crate) forwarder: Arc<Forwarder>,
    /// Sites that a replay takes to be down.
    pub(crate) failed: Vec<SiteId>,
    /// By service and server, those that a replay takes to be down because they are on the node.
    pub(crate) down_on_node: BTreeSet<(usize, usize)>,
    pub(crate) healths: Healths,
    pub(crate) drains: Drains,
    pub(crate) workers: Vec<Arc<WorkerCounters>>,
    /// How many checks have had each result.
    pub(crate) results: BTreeMap<&'static str, u64>,
    /// Answers given under earlier plans, by service and server name.
    pub(crate) earlier_answers: Answers,
    pub(crate) current: Arc<ArcSwap<Snapshot>>,
    /// A plan that waits for its new checks' first results, and since when.
    next: Option<(Plan, SystemTime)>,
    /// Plans that a worker may still be answering from.
    retired: Vec<Arc<Generation>>,
    /// The services that each check bears on.
    pub(crate) askers: HashMap<Arc<Check>, Vec<usize>>,
    /// The services whose lineup is out of date.
    pub(crate) stale: BTreeSet<usize>,
    has_new_standing: bool,
    /// Some lineup has been made since secondaries were last told.
    pub(crate) has_new_lineups: bool,
    /// The servers last logged as down.
    pub(crate) down: BTreeSet<(Name, String)>,
}

impl State {
    pub fn new(plan: Plan, drains: Drains, workers: usize, now: SystemTime) -> Self {
        let live = Arc::new(Generation::new(plan, workers));
        let mut state = Self {
            current: Arc::new(ArcSwap::from_pointee(Snapshot {
                generation: live.clone(),
                lineups: Vec::new(),
                measured: Default::default(),
                probing: false,
                sharding: None,
            })),
            live,
            lineups: Vec::new(),
            conditions: Vec::new(),
            loaded: now,
            now,
            sensing: Sensing::default(),
            forwarder: Arc::default(),
            failed: Vec::new(),
            down_on_node: BTreeSet::new(),
            healths: Healths::default(),
            drains,
            workers: (0..workers).map(|_| Arc::default()).collect(),
            results: ["passed", "failed", "unknown"].map(|result| (result, 0)).into(),
            earlier_answers: HashMap::new(),
            next: None,
            retired: Vec::new(),
            askers: HashMap::new(),
            stale: BTreeSet::new(),
            has_new_standing: false,
            has_new_lineups: false,
            down: BTreeSet::new(),
        };
        state.healths.follow(&state.live.plan, None);
        state.sensing.measured.set_now(seconds(now));
        state.index_plan();
        state.line_up_all();
        state
    }

    /// From now on its pins are shared.
    pub fn join_cluster(&mut self) {
        self.sensing.replaced = Some(Default::default());
    }

    pub fn plan(&self) -> &Plan {
        &self.live.plan
    }

    /// One for each worker.
    pub fn responders(&mut self, nsid: &str) -> Vec<Responder> {
        let responder = |(worker, counters): (usize, &Arc<WorkerCounters>)| {
            let (notepad, tray) = notes::pair();
            self.sensing.trays.push(tray);
            Responder::new(self.current.clone(), worker, counters.clone(), notepad, self.forwarder.clone(), nsid)
        };
        self.workers.iter().enumerate().map(responder).collect()
    }

    /// The checks that this node should make itself: those of the live plan, and of one that waits, that no probe covers.
    pub fn checks(&self) -> impl Iterator<Item = &Arc<Check>> {
        [&self.live.plan].into_iter().chain(self.next.iter().map(|(plan, _)| plan)).flat_map(move |plan| {
            let is_covered = move |(check, site): &(&Arc<Check>, Option<SiteId>)| {
                let probe = site.and_then(|site| self.sensing.probes.live(&plan.terrain.sites[site as usize].name));
                probe.is_some_and(|probe| !probe.is_remote || self.sensing.reported.contains_key(*check))
            };
            plan.checks().filter(move |check| !is_covered(check)).map(|(check, _)| check)
        })
    }

    /// Answers follow at the next [`State::settle`]; for a figure other than health or latency, within a second.
    pub fn observe(&mut self, signal: Signal) {
        match signal {
            Signal::Check(result) => {
                *self.results.entry(crate::status::result(&result.outcome).0).or_default() += 1;
                let check = result.check.clone();
                if self.healths.observe(result) {
                    self.has_new_standing = true;
                    self.stale.extend(self.askers.get(&check).into_iter().flatten());
                }
            }
            Signal::Latency { site, address, ms, partial, at } => {
                self.record_latency(&site, address, (ms, partial), at)
            }
            Signal::Checked { key, took, outcome, figure } => {
                for check in self.healths.by_key.get(&key).cloned().unwrap_or_default() {
                    self.sensing.has_new_reports |= self.sensing.reported.insert(check.clone(), self.now).is_none();
                    self.observe(Signal::Check(CheckResult {
                        check,
                        at: self.now,
                        took,
                        outcome: outcome.clone(),
                        figure,
                    }));
                }
            }
            Signal::Pins(pins) => self.take_shared_pins(pins),
            Signal::Shards(shards) => {
                self.sensing.sharding = crate::shards::Sharding::new(shards).map(Arc::new);
                self.publish();
            }
            Signal::Loss { from, site, sent, lost, at } => self.sensing.losses.observe([from, site], [lost, sent], at),
            Signal::Probe(report) => {
                if self.sensing.probes.hear(report, self.now) {
                    self.note_coverage();
                }
            }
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
        self.now = now;
        let overdue = |since: SystemTime| !now.duration_since(since).is_ok_and(|waited| waited < FIRST_RESULT_WAIT);
        if let Some((plan, _)) = self.next.take_if(|(_, since)| self.healths.awaited() == 0 || overdue(*since)) {
            self.healths.keep_only(&plan);
            self.sensing.losses.forget_moved(&self.live.plan, &plan);
            let generation = Arc::new(Generation::new(plan, self.workers.len()));
            self.retired.push(std::mem::replace(&mut self.live, generation));
            self.loaded = now;
            self.index_plan();
            self.sense_anew();
            self.line_up_all();
            for rule in
                self.drains.drains.iter().take(100).filter(|rule| drains::named(rule, &self.live.plan).next().is_none())
            {
                tracing::warn!("the drain of {} matches no server now", printable(&rule.to_string()));
            }
        }
        self.sense();
        if !self.stale.is_empty() || self.is_unpublished() {
            for service in std::mem::take(&mut self.stale) {
                self.lineups[service] = self.line_up(service);
            }
            self.publish();
        }
        if std::mem::take(&mut self.has_new_standing) {
            self.reinstate_pins();
        }
        self.next.is_none()
    }

    /// Hands over the old plans that no worker uses any more, once their counts have been carried on.
    pub fn take_retired(&mut self) -> Vec<impl Send + use<>> {
        let unused: Vec<_> = self.retired.extract_if(.., |old| Arc::strong_count(old) == 1).collect();
        for old in &unused {
            let mut counts = std::mem::take(&mut self.earlier_answers);
            add_answers(&mut counts, old);
            self.earlier_answers = counted(&self.live.plan).filter_map(|(key, _)| counts.remove_entry(&key)).collect();
        }
        unused
    }

    /// With those of plans that some worker may still hold, so that no count ever falls.
    pub(crate) fn earlier_answers(&self) -> Cow<'_, Answers> {
        let mut counts = Cow::Borrowed(&self.earlier_answers);
        self.retired.iter().for_each(|old| add_answers(counts.to_mut(), old));
        counts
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
        let is_unchanged = self.drains == drains;
        self.drains = drains;
        self.line_up_all();
        let servers = self.server_statuses(drains::named(rule, &self.live.plan));
        let mut warnings = BTreeSet::new();
        for ((service, _), status) in drains::named(rule, &self.live.plan).zip(&servers) {
            if self.lineups[service].running().next().is_none() {
                warnings.insert(format!("service `{}` has no server left, so its answers are empty", status.service));
            } else if let Some(lane) = self.emptied_lane(service, &self.lineups[service]) {
                warnings.insert(format!(
                    "service `{}` has no {} record left in the tiers in use",
                    status.service,
                    lane.rtype()
                ));
            } else if self.lineups[service].all_down {
                warnings.insert(format!(
                    "service `{}` has only servers that are down left, and answers with those",
                    status.service
                ));
            }
            if let Some(reason) = status.reason.as_ref().filter(|_| !drain) {
                warnings.insert(format!("server `{}` is still {reason}", status.server));
            }
        }
        if is_unchanged && !drain && servers.iter().all(|server| !server.drained) {
            warnings.insert("that was not drained, so nothing has changed".into());
        }
        DrainReport { servers, warnings: warnings.into_iter().collect(), node_warnings: Vec::new() }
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

/// By service and server. The empty name stands for the service's queries.
type Answers = HashMap<(Name, String), u64>;

fn counted(plan: &Plan) -> impl Iterator<Item = ((Name, String), (usize, usize))> {
    let services = plan.services.iter().map(|service| &service.steering).enumerate();
    servers(plan)
        .chain(services.map(|(at, service)| ((service.name.clone(), String::new()), (at, service.servers.len()))))
}

fn add_answers(counts: &mut Answers, old: &Generation) {
    for (key, (service, server)) in counted(&old.plan) {
        *counts.entry(key).or_default() += old.answers(service, server);
    }
}
