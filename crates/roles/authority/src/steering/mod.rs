//! All that changes while the authority runs, and the snapshots that are made from it for the workers.
//!
//! Each file here is one part, with its own state. [`Steering`] only passes signals to the parts and calls them in the
//! right order. Nothing here has a socket or reads a clock, so tests can tell it a story.

pub mod answer_counts;
pub mod drains;
pub mod health;
mod latencies;
pub mod lineups;
mod loss;
mod pins;
pub mod probes;
pub mod replay;
pub mod served_plan;
pub mod servers;
pub mod shedding;
mod sites;
pub mod time;
pub mod workers;

use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use plan::{Check, Plan};
use protocol::{Asked, CheckResult, DrainReport, DrainRule, ProbeReport, Signal, Task};
use steer::{Explanation, Measured, PinRecord, Record, Seconds, Spread};
use wire::Rtype;

use crate::Responder;
use crate::answering::forward::Forwarder;
use crate::answering::observations::Observation;
use crate::answering::shards::{ShardState, Sharding};
use crate::answering::snapshot::{ChoiceInputs, Generation, Snapshot};
use crate::reports::{self, ExplainError, View};
use crate::storage::journal;
use crate::storage::last_health::LastHealth;
use drains::{DrainChange, DrainError, Drains};
use health::{HealthTable, KnownHealth};
use latencies::{LatencyCollector, LatencySample};
use lineups::Lineups;
use loss::{TrainResult, TrainSchedule};
use pins::PinWriter;
pub use pins::{PinKind, SharedPin};
use probes::Probes;
use served_plan::ServedPlan;
use servers::ServerFacts;
use shedding::Shedding;
use time::seconds;
use workers::Workers;

/// How often lapsed latencies and pins are cleared from their tables.
const SWEEP_EVERY: Seconds = 600;

/// Turns a plan, signals and drains into the snapshot that workers answer from.
pub struct Steering {
    served: ServedPlan,
    facts: ServerFacts,
    lineups: Lineups,
    probes: Probes,
    /// The latencies, pins and shedding prices, in the form in which workers read them.
    measured: Measured,
    latencies: LatencyCollector,
    trains: TrainSchedule,
    pins: PinWriter,
    shedding: Shedding,
    sharding: Option<Arc<Sharding>>,
    workers: Workers,
    output: Output,
    /// The time of the last [`Steering::settle`].
    now: SystemTime,
    /// When the work that is due each second was last done.
    last_periodic_work: Option<SystemTime>,
    last_sweep: Seconds,
    /// A check has changed its state since the last [`Steering::settle`].
    has_new_standing: bool,
}

/// What the owner of a [`Steering`] must send and store.
#[derive(Default)]
pub struct Output {
    /// Measurements to ask of the probes.
    pub tasks: Vec<Task>,
    /// Changed latencies, for the disk.
    pub latencies: Vec<Record>,
    /// Changed pins, for the disk.
    pub pins: Vec<Record>,
    /// Pins that this node has made or renewed, for the other nodes.
    pub shared: Vec<SharedPin>,
    /// A probe has come or gone, so [`Steering::checks`] has changed.
    pub coverage_changed: bool,
}

/// Starting.
impl Steering {
    pub fn new(plan: Plan, drains: Drains, workers: usize, now: SystemTime) -> Self {
        let served = ServedPlan::new(plan, workers, now);
        let mut steering = Self {
            facts: ServerFacts::new(served.plan(), drains),
            workers: Workers::new(workers, served.generation().clone()),
            served,
            lineups: Lineups::default(),
            probes: Probes::default(),
            measured: Measured::default(),
            latencies: LatencyCollector::default(),
            trains: TrainSchedule::default(),
            pins: PinWriter::default(),
            shedding: Shedding::default(),
            sharding: None,
            output: Output::default(),
            now,
            last_periodic_work: None,
            last_sweep: 0,
            has_new_standing: false,
        };
        steering.set_time(now);
        steering.rebuild_lineups();
        steering
    }

    /// Starts the checks from the states that were stored before a restart, and from those that a running process has
    /// handed over. The latter are newer, so they win.
    pub(crate) fn resume_health(&mut self, stored: Option<&LastHealth>, handed_over: Vec<KnownHealth>) {
        if let Some(stored) = stored {
            self.facts.health.recall(stored);
        }
        self.facts.health.inherit(handed_over);
        self.rebuild_lineups();
    }

    /// Reads the latencies and pins in the data folder. It changes no file, and returns any warnings.
    pub fn restore(&mut self, data_dir: &Path) -> anyhow::Result<Vec<String>> {
        let rules = &self.served.plan().topology.measuring;
        let now = seconds(self.now);
        let latencies_warning = journal::read(data_dir, journal::LATENCIES, |record| {
            self.measured.latencies.restore(record, now, rules);
        })?;
        let pins_warning = journal::read(data_dir, journal::PINS, |record| {
            self.measured.pins.restore(PinRecord(record), now, rules.max_pins);
        })?;
        self.publish();
        Ok(latencies_warning.into_iter().chain(pins_warning).collect())
    }

    /// Names the node's own site. The round trips of its TCP connections count as latencies from there.
    pub(crate) fn set_site(&mut self, site: Option<String>) {
        self.latencies.set_node_site(site);
    }

    /// Counts the node's own probes as heard already, or both they and the authority would check their sites until the
    /// first report.
    pub(crate) fn expect_probes(&mut self, sites: &[Arc<str>], now: SystemTime) {
        self.set_time(now);
        for site in sites {
            self.observe(Signal::Probe(ProbeReport { site: site.clone(), ..ProbeReport::default() }));
        }
    }

    /// From now on, new pins appear in [`Output::shared`], and are tentative until [`Steering::take_shared_pins`] gets them.
    pub fn share_pins(&mut self) {
        self.pins.start_sharing();
    }

    /// Makes a responder for each worker.
    pub fn responders(&mut self, nsid: &str) -> Vec<Responder> {
        self.workers.responders(nsid)
    }
}

/// Taking in changes.
impl Steering {
    /// Answers follow at the next [`Steering::settle`]; for a figure other than health or latency, within a second.
    pub fn observe(&mut self, signal: Signal) {
        match signal {
            Signal::Check(result) => self.observe_check(result),
            Signal::Checked { key, took, outcome, figure } => {
                for check in self.facts.health.checks_with_key(key).to_vec() {
                    self.probes.note_remote_result(check.clone(), self.now);
                    self.observe_check(CheckResult { check, at: self.now, took, outcome: outcome.clone(), figure });
                }
            }
            Signal::Latency { site, address, ms, partial, at } => {
                self.record_latency(LatencySample { site: &site, address, ms, is_partial: partial, at });
            }
            Signal::Loss { from, site, sent, lost, at } => {
                self.facts.sites.observe_train(TrainResult { from, site, sent, lost, at });
            }
            Signal::Probe(report) => {
                if self.probes.hear(report, self.now) {
                    self.note_changed_probes();
                }
            }
        }
    }

    /// Takes pins from the log that all authorities share. This node's own are thereby confirmed.
    pub fn take_shared_pins(&mut self, records: Vec<Record>) {
        for record in records {
            self.pins.take_shared(PinRecord(record), &mut self.measured, self.served.plan());
        }
    }

    /// This node's own pins, where they beat these shared ones. Whoever shared those has missed them.
    pub fn pins_that_beat(&self, records: &[Record]) -> Vec<Record> {
        let better = records.iter().filter_map(|record| PinWriter::better_than(PinRecord(*record), &self.measured));
        better.map(|pin| pin.0).collect()
    }

    pub(crate) fn set_shards(&mut self, shards: Vec<ShardState>) {
        self.sharding = Sharding::new(shards).map(Arc::new);
        self.publish();
    }

    /// Takes a plan, to be served from the first [`Steering::settle`] at which all its checks have a state, or
    /// [`served_plan::FIRST_RESULT_WAIT`] has passed.
    pub fn reload(&mut self, plan: Plan, now: SystemTime) {
        self.facts.health.follow(&plan, Some(self.served.plan()));
        self.served.queue(plan, now);
    }

    /// For a node that makes no checks, and so would wait for their first results in vain.
    pub(crate) fn stop_awaiting_checks(&mut self) {
        self.facts.health.await_none();
    }

    /// The drains as they would be after a change. The caller stores them, and then calls [`Steering::set_drains`].
    pub fn drains_after(&self, rule: &DrainRule, change: DrainChange) -> Result<Drains, DrainError> {
        match change {
            DrainChange::Drain => self.facts.drains.with(rule, self.plan()),
            DrainChange::Undrain => self.facts.drains.without(rule, self.plan()),
        }
    }

    /// Puts `drains` in force, and reports on the servers of the `rule` that led to them.
    pub fn set_drains(&mut self, drains: Drains, rule: &DrainRule, change: DrainChange) -> DrainReport {
        let is_unchanged = self.facts.drains == drains;
        self.replace_drains(drains);
        let mut report = reports::drain_report(self.view(), rule, change);
        if is_unchanged && change == DrainChange::Undrain {
            reports::warn_if_never_drained(&mut report);
        }
        report
    }

    /// Puts `drains` in force at once.
    pub fn replace_drains(&mut self, drains: Drains) {
        self.facts.drains = drains;
        self.rebuild_lineups();
    }

    fn observe_check(&mut self, result: CheckResult) {
        let check = result.check.clone();
        self.facts.health.count(&result.outcome);
        if self.facts.health.observe(result) {
            self.has_new_standing = true;
            self.lineups.mark_stale(self.served.services_with_check(&check));
        }
    }

    fn record_latency(&mut self, sample: LatencySample<'_>) {
        let plan = self.served.plan();
        if self.latencies.is_wanted(&sample, plan, self.sharding.as_deref()) {
            self.output.latencies.extend(sample.record_in(&mut self.measured.latencies, plan));
        }
    }

    fn note_changed_probes(&mut self) {
        self.output.coverage_changed = true;
        self.publish();
    }
}

/// Bringing answers up to date.
impl Steering {
    /// Does all that is due, and says whether the newest plan is being served.
    pub fn settle(&mut self, now: SystemTime) -> bool {
        self.set_time(now);
        if let Some(plan) = self.served.take_ready(self.facts.health.awaited(), now) {
            self.switch_to(plan);
        }
        self.take_observations();
        let is_periodic_work_done = self
            .last_periodic_work
            .is_some_and(|last| now.duration_since(last).is_ok_and(|since| since < Duration::from_secs(1)));
        if !is_periodic_work_done {
            self.do_periodic_work();
        }
        if self.lineups.has_stale() || self.workers.is_behind(&self.measured, self.probes.can_measure_latency()) {
            self.lineups.rebuild_stale(self.served.plan(), &self.facts, now);
            self.publish();
        }
        if std::mem::take(&mut self.has_new_standing) {
            self.pins.reinstate(&mut self.measured, self.served.plan(), &self.lineups);
        }
        self.served.waiting().is_none()
    }

    /// Whether there is something to do that no message will announce.
    pub fn is_unsettled(&self) -> bool {
        self.served.is_changing()
    }

    pub fn take_output(&mut self) -> Output {
        let mut output = std::mem::take(&mut self.output);
        output.pins = self.pins.take_unstored();
        output.shared = self.pins.take_unshared();
        output
    }

    /// Hands over the old plans that no worker uses any more, for the caller to free.
    pub fn take_retired(&mut self) -> Vec<impl Send + use<>> {
        self.served.take_unused()
    }

    /// Whether any lineup has been made since the last call. The records for secondaries may then have changed.
    pub(crate) fn take_has_new_lineups(&mut self) -> bool {
        self.lineups.take_has_changed()
    }

    fn set_time(&mut self, now: SystemTime) {
        self.now = now;
        self.measured.set_now(seconds(now));
    }

    /// Serves `plan`. Its services, sites and capacities may all have other positions than in the plan before.
    fn switch_to(&mut self, plan: Plan) {
        self.facts.switch_plan(self.served.plan(), &plan, self.now);
        self.served.switch_to(plan, self.now);
        let plan = self.served.plan();
        self.lineups.forget_removed_servers(plan);
        self.measured.prices = self.shedding.prices(plan);
        self.rebuild_lineups();
        self.facts.drains.warn_of_unmatched(self.served.plan());
    }

    /// Takes what the workers have observed since the last call.
    fn take_observations(&mut self) {
        let batch = self.workers.take_observations();
        for pin in batch.pins {
            self.pins.take_local(pin, &mut self.measured, self.served.plan(), &self.lineups);
        }
        for observation in batch.observations {
            match observation {
                Observation::Query(query) => {
                    let Some(service) = self.served.service_with_digest(query.service) else { continue };
                    let inputs = ChoiceInputs {
                        plan: self.served.plan(),
                        lineups: self.lineups.all(),
                        measured: &self.measured,
                    };
                    let question = inputs.question(service, query.lane, query.client);
                    self.shedding.sample(query, &question);
                    self.latencies.ask_probes(&question, &self.probes, &mut self.output.tasks);
                }
                Observation::RoundTrip { peer, ms } => {
                    let Some(site) = self.latencies.count_passive_sample() else { continue };
                    let at = self.now;
                    self.record_latency(LatencySample { site: &site, address: peer, ms, is_partial: false, at });
                }
            }
        }
    }

    /// The work that is due each second.
    fn do_periodic_work(&mut self) {
        let now = self.now;
        self.last_periodic_work = Some(now);
        if self.probes.find_silent(now) {
            self.note_changed_probes();
        }
        self.output.coverage_changed |= self.probes.review_remote_results(now);

        let plan = self.served.plan();
        self.facts.sites.refresh(plan, &self.facts.health, now);
        self.lineups.mark_moved_figures(plan, &self.facts, now);
        self.pins.reinstate(&mut self.measured, plan, &self.lineups);
        self.shedding.step(&self.served, &self.lineups, &self.facts, &self.measured, now);
        self.measured.prices = self.shedding.prices(plan);
        self.trains.ask_probes(plan, &self.probes, seconds(now), &mut self.output.tasks);
        self.sweep_if_due();
    }

    fn sweep_if_due(&mut self) {
        let rules = &self.served.plan().topology.measuring;
        let now = seconds(self.now);
        let is_overfull =
            self.measured.latencies.networks() > rules.max_networks || self.measured.pins.count() > rules.max_pins;
        if is_overfull || now.abs_diff(self.last_sweep) >= SWEEP_EVERY {
            self.last_sweep = now;
            self.measured.latencies.sweep(now, rules);
            self.measured.pins.sweep(now, rules.max_pins);
        }
    }

    fn rebuild_lineups(&mut self) {
        self.lineups.rebuild_all(self.served.plan(), &self.facts, self.now);
        self.publish();
    }

    /// Gives the workers a new snapshot.
    fn publish(&mut self) {
        self.measured.sites = latencies::site_figures(self.served.plan(), &self.measured.latencies, &self.probes);
        self.workers.publish(Snapshot {
            generation: self.served.generation().clone(),
            lineups: self.lineups.all().to_vec(),
            measured: self.measured.clone(),
            probing: self.probes.can_measure_latency(),
            sharding: self.sharding.clone(),
        });
    }
}

/// Reading.
impl Steering {
    /// The plan that is being served.
    pub fn plan(&self) -> &Plan {
        self.served.plan()
    }

    pub fn measured(&self) -> &Measured {
        &self.measured
    }

    /// The checks that this node should make itself: those of the served plan, and of one that waits, that no probe covers.
    pub fn checks(&self) -> impl Iterator<Item = &Arc<Check>> {
        let plans = std::iter::once(self.served.plan()).chain(self.served.waiting());
        plans.flat_map(|plan| self.probes.uncovered_checks(plan))
    }

    /// Why `client` gets the answer that it does. See [`reports::explain`].
    pub fn explain(
        &self,
        name: &str,
        client: IpAddr,
        resolver: Option<IpAddr>,
        rtype: Rtype,
    ) -> Result<Explanation, ExplainError> {
        reports::explain(self.view(), name, client, resolver, rtype)
    }

    /// For each query, where its answers would go, unless no service answers it.
    pub fn preview(&self, queries: &[Asked]) -> Vec<Option<Spread>> {
        reports::preview(self.view(), queries)
    }

    /// The longest that a sticky service's server takes to count as up, once this node can reach it again.
    pub(crate) fn recovery(&self) -> Duration {
        pins::recovery_time(self.plan())
    }

    pub(crate) fn generation(&self) -> &Arc<Generation> {
        self.served.generation()
    }

    pub(crate) fn health(&self) -> &HealthTable {
        &self.facts.health
    }

    pub(crate) fn forwarder(&self) -> &Arc<Forwarder> {
        self.workers.forwarder()
    }

    pub(crate) fn view(&self) -> View<'_> {
        View {
            plan: self.served.plan(),
            served: &self.served,
            facts: &self.facts,
            lineups: &self.lineups,
            probes: &self.probes,
            measured: &self.measured,
            shedding: &self.shedding,
            workers: &self.workers,
            passive_samples: self.latencies.passive_samples(),
            now: self.now,
        }
    }
}
