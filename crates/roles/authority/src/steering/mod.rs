//! All that changes while the authority runs, and the snapshots that are made from it for the workers.
//!
//! Each file here is one part, with its own state. [`Steering`] only passes signals to the parts and calls them in the
//! right order. Nothing here has a socket or reads a clock, so tests can tell it a story.

mod check_duties;
mod check_results;
pub mod drains;
pub mod health;
mod latencies;
pub mod lineups;
mod loss;
pub mod members;
pub mod narrowed_plan;
mod pins;
mod polls;
pub mod probes;
pub mod replay;
pub mod served_plan;
pub mod servers;
pub mod service_index;
pub mod services;
pub mod shedding;
pub mod shifts;
mod sites;
pub mod slow_start;
mod sticky_servers;
pub mod time;
pub mod timed_drains;
mod wanted_checks;
pub mod workers;

use std::collections::{BTreeSet, HashSet};
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use plan::{Check, Member, Plan};
use protocol::pools::{Register, RegistrationRefusal};
use protocol::{Asked, DrainReport, DrainRule, ProbeReport, Signal, Task};
use steer::{Explanation, HostState, Measured, PinRecord, Record, Seconds, Spread};
use wire::{Name, Rtype};

use crate::Responder;
use crate::answering::forward::Forwarder;
use crate::answering::observations::Observation;
use crate::answering::shards::{ShardState, Sharding};
use crate::answering::snapshot::{Generation, Snapshot};
use crate::reports::{self, ExplainError, Offer, Offers, View};
use crate::storage::journal;
use crate::storage::last_health::LastHealth;
use check_duties::CheckDuties;
pub use check_duties::CheckDuty;
use check_results::{CheckResults, RemoteResult};
use drains::{DrainChange, DrainError, Drains};
use health::{HealthTable, KnownHealth};
use latencies::{LatencyCollector, LatencySample};
use lineups::{LineupInputs, Lineups};
use loss::{TrainResult, TrainSchedule};
use members::admission::{self, Accepted};
use members::{HostDuty, Members, PoolChange, Registration};
use pins::PinWriter;
pub use pins::{PinKind, SharedPin};
use polls::ReviewInputs;
use probes::Probes;
use served_plan::{FIRST_RESULT_WAIT, ServedPlan, WaitingPlan};
use servers::{ServerFacts, ServerSet};
use service_index::{Feature, ServiceIndex};
use services::{ServiceChange, Services};
use shedding::{Gauges, Shedding};
use shifts::{Certainty, HealthBasis, HeldShift, Shifts};
use time::{age, millis, seconds};
use wanted_checks::WantedChecks;
use workers::Workers;

/// How often lapsed latencies and pins are cleared from their tables.
const SWEEP_EVERY: Seconds = 600;
/// How often timed drains, shifts and slow starts are brought up to the clock, in milliseconds.
const TIMED_TICK: u64 = 100;
/// A node's start ends when no check is awaited, or after this long, since a busy pool may always have a new one.
const LONGEST_START: Duration = Duration::from_secs(60);

/// Turns a plan, signals and drains into the snapshot that workers answer from.
pub struct Steering {
    served: ServedPlan,
    services: Services,
    members: Members,
    index: ServiceIndex,
    wanted_checks: WantedChecks,
    facts: ServerFacts,
    lineups: Lineups,
    offers: Offers,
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
    created: SystemTime,
    /// The time of the last [`Steering::settle`].
    now: SystemTime,
    /// When the work that is due each second was last done.
    last_periodic_work: Option<SystemTime>,
    last_sweep: Seconds,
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
    /// The checks that have come or gone, or that somebody else may now have to make. Each is listed once.
    pub checks: Vec<CheckDuty>,
    /// The hosts that have come or gone. Each is listed once.
    pub hosts: Vec<HostDuty>,
    /// Some shift has ended, been suspended or found its server. That must be stored, and an ending shared.
    pub has_changed_shift: bool,
}

/// Starting.
impl Steering {
    pub fn new(plan: Plan, drains: Drains, workers: usize, now: SystemTime) -> Self {
        let served = ServedPlan::new(plan, now);
        let mut steering = Self {
            facts: ServerFacts::new(served.plan(), drains, millis(now)),
            workers: Workers::new(workers, served.generation().clone()),
            served,
            services: Services::default(),
            members: Members::default(),
            index: ServiceIndex::default(),
            wanted_checks: WantedChecks::default(),
            lineups: Lineups::new(workers),
            offers: Offers::default(),
            probes: Probes::default(),
            measured: Measured::default(),
            latencies: LatencyCollector::default(),
            trains: TrainSchedule::default(),
            pins: PinWriter::default(),
            shedding: Shedding::default(),
            sharding: None,
            output: Output::default(),
            now,
            created: now,
            last_periodic_work: None,
            last_sweep: 0,
        };
        steering.set_time(now);
        let first = steering.served.generation().clone();
        steering.wanted_checks.hold_switches(&first.plan, &mut steering.facts.health);
        steering.follow_plan(&first.plan);
        steering
    }

    /// Starts the checks from the states that were stored before a restart, and from those that a running process has
    /// handed over. The latter are newer, so they win.
    pub(crate) fn resume_health(&mut self, stored: Option<&LastHealth>, handed_over: Vec<KnownHealth>) {
        // Live members must have their checks, or the states of those would be passed over.
        self.serve_changed_members();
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

    /// Starts with the shifts that the data folder has.
    pub(crate) fn resume_shifts(&mut self, stored: Vec<HeldShift>) {
        self.set_shifts(stored.into_iter().collect());
        self.review_shifts();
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
            Signal::Check(result) => self.check_results().take_own(result),
            Signal::SiteCheck(result) => self.check_results().take_from_site(result),
            Signal::Checked { key, took, outcome, figure } => {
                self.check_results().take_remote(RemoteResult { key, took, outcome, figure });
            }
            Signal::Latency { site, address, ms, partial, at } => {
                self.record_latency(LatencySample { site: &site, address, ms, is_partial: partial, at });
            }
            Signal::Loss { from, site, sent, lost, at } => {
                self.facts.sites.observe_train(TrainResult { from, site, sent, lost, at });
            }
            Signal::Probe(report) => {
                let site = report.site.clone();
                if self.probes.hear(report, self.now) {
                    self.note_changed_probe(&site);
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

    /// Names the sites at which the cluster's members have probes. Checks with `from` are shared out among them.
    pub fn set_probe_sites(&mut self, sites: BTreeSet<Arc<str>>) {
        self.facts.health.polls.set_members_sites(sites);
    }

    pub(crate) fn set_shards(&mut self, shards: Vec<ShardState>) {
        self.sharding = Sharding::new(shards).map(Arc::new);
        self.publish();
    }

    /// Takes a plan, to be served from the first [`Steering::settle`] at which the checks of the services that it changes
    /// all have a state, or [`served_plan::FIRST_RESULT_WAIT`] has passed.
    pub fn reload(&mut self, plan: Plan, now: SystemTime) {
        let health = &mut self.facts.health;
        self.wanted_checks.hold_switches(&plan, health);
        let mut changed_services = Vec::new();
        for service in self.services.changed_by(self.served.plan(), &plan, &self.members) {
            let servers = ServerSet::all(&service.new);
            self.wanted_checks.hold(servers, service.old.as_deref().map(ServerSet::all), &plan, health);
            self.members.hosts.hold(servers);
            changed_services.push(service.new);
        }
        if let Some(overtaken) = self.served.queue(plan, changed_services, now) {
            self.wanted_checks.release_switches(&overtaken.plan, health);
            for service in &overtaken.changed_services {
                self.wanted_checks.release(ServerSet::all(service), &overtaken.plan, health);
                self.members.hosts.release(ServerSet::all(service));
            }
        }
    }

    /// For a node that makes no checks, and so would wait for their first results in vain.
    pub(crate) fn stop_awaiting_checks(&mut self) {
        self.members.hosts.await_none();
        for check in self.facts.health.await_none() {
            self.lineups.mark_stale(self.index.with(Feature::Check(check)));
        }
    }

    /// The drains as they would be after a change. The caller stores them, and then calls [`Steering::set_drains`].
    pub fn drains_after(&self, rule: &DrainRule, change: DrainChange) -> Result<Drains, DrainError> {
        match change {
            DrainChange::Drain => self.facts.drains.with(rule, self.view()),
            DrainChange::Undrain => self.facts.drains.without(rule, self.view()),
        }
    }

    /// Puts `drains` in force, and reports on the servers of the `rule` that led to them.
    pub fn set_drains(&mut self, drains: Drains, rule: &DrainRule, change: DrainChange) -> DrainReport {
        let is_unchanged =
            self.facts.drains.differences(&drains).all(|changed| !drains::covers(&drains::everywhere(rule), changed));
        let cancelled = reports::cancelled_drains(self.view(), &drains, change);
        self.replace_drains(drains);
        let mut report = DrainReport { cancelled, ..reports::drain_report(self.view(), rule, change) };
        if is_unchanged && change == DrainChange::Undrain {
            reports::warn_if_never_drained(&mut report);
        }
        report
    }

    /// Puts `drains` in force at once.
    pub fn replace_drains(&mut self, drains: Drains) {
        let rules = self.facts.drains.differences(&drains);
        let named: Vec<_> = rules.flat_map(|rule| drains::services_named(rule, self.view())).collect();
        self.lineups.mark_stale(named);
        self.facts.drains = drains;
        self.publish_if_behind();
    }

    /// The shifts as [`Steering::replace_shifts`] would hold them. The caller stores them first.
    pub(crate) fn shifts_after(&self, shared: Vec<HeldShift>) -> Vec<HeldShift> {
        self.facts.shifts.following(shared, self.view()).all().cloned().collect()
    }

    /// Puts shifts in force at once. One that has ended here stays ended.
    pub(crate) fn replace_shifts(&mut self, shared: Vec<HeldShift>) {
        self.set_shifts(self.facts.shifts.following(shared, self.view()));
    }

    /// Ends the shifts that are suspended by a change that will stay. Answers are without them already.
    pub(crate) fn end_superseded_shifts(&mut self, certainty: Certainty) {
        let mut shifts = std::mem::take(&mut self.facts.shifts);
        self.output.has_changed_shift |= shifts.end_superseded(self.view(), certainty);
        self.facts.shifts = shifts;
    }

    fn set_shifts(&mut self, shifts: Shifts) {
        let named = self.facts.shifts.differing(&shifts);
        self.lineups.mark_stale(named.filter_map(|name| self.services.find(name)));
        self.facts.shifts = shifts;
        self.publish_if_behind();
    }

    fn check_results(&mut self) -> CheckResults<'_> {
        let Self { facts, lineups, probes, index, now, .. } = self;
        CheckResults { health: &mut facts.health, lineups, probes, index, now: *now }
    }

    fn record_latency(&mut self, sample: LatencySample<'_>) {
        let plan = self.served.plan();
        if self.latencies.is_wanted(&sample, plan, self.sharding.as_deref()) {
            self.output.latencies.extend(sample.record_in(&mut self.measured.latencies, plan));
        }
    }

    fn note_changed_probe(&mut self, site: &str) {
        self.wanted_checks.note_changed_at(site, &self.facts.health);
        self.publish();
    }
}

/// Taking in members and hosts.
///
/// Answers follow at the next [`Steering::settle`]. A server that stays keeps its health, pins and count of answers. One
/// that is new is given out once its checks have passed, or while its tier has no other.
impl Steering {
    /// Changes the members that one source has discovered. The pool may be one that only the waiting plan has. They are
    /// forgotten when a plan is served that lacks the pool, or in which it has changed hands.
    pub fn change_pool(&mut self, pool: &str, source: &str, change: PoolChange) {
        self.members.change(pool, source, change);
    }

    /// As [`Self::change_pool`], for a source that lists all its members. Only the differences reach the services.
    pub fn replace_members(&mut self, pool: &str, source: &str, members: Vec<Member>) {
        self.members.replace(pool, source, members);
    }

    /// A host that is not wanted is passed over.
    pub fn set_host(&mut self, name: &Name, addresses: Vec<IpAddr>, state: HostState) {
        self.members.hosts.set(name, addresses, state);
    }

    /// Whether the first lookup of some host has yet to end, and is still worth waiting for. With a silent resolver and
    /// many hosts, the last first lookup would end only after minutes.
    pub(crate) fn awaits_hosts(&self) -> bool {
        let waited = self.now.duration_since(self.served.loaded());
        waited.is_ok_and(|waited| waited < FIRST_RESULT_WAIT) && self.members.hosts.awaits_any()
    }

    /// The hosts of the served plan, of one that waits, and of live members.
    pub fn wanted_hosts(&self) -> impl Iterator<Item = &Name> {
        self.members.hosts.wanted()
    }

    /// Takes a request that was made at this node. The caller stores and shares the registration.
    pub fn register(&mut self, call: &Register) -> Result<Accepted, RegistrationRefusal> {
        let accepted = admission::judge_registration(call, self.view())?;
        self.set_registration(&call.pool, &call.server, Some(accepted.registration.clone()));
        Ok(accepted)
    }

    pub fn deregister(&mut self, pool: &str, server: &str) -> Result<(), RegistrationRefusal> {
        admission::judge_removal(pool, server, self.view())?;
        self.set_registration(pool, server, None);
        Ok(())
    }

    /// Takes what some node has granted. `None` removes the server.
    pub(crate) fn set_registration(&mut self, pool: &str, server: &str, registration: Option<Registration>) {
        match registration.filter(|registration| !registration.has_expired(millis(self.now))) {
            Some(registration) => self.members.registered.insert(pool, server, registration, self.served.plan()),
            None => self.members.registered.remove(pool, server),
        }
    }

    /// Gives the workers all changes of members and hosts since the last call.
    pub(crate) fn serve_changed_members(&mut self) {
        self.members.registered.expire(millis(self.now));
        let changed = self.members.take_changes(&self.index);
        let generation = self.served.generation().clone();
        let follow = |(id, changed)| self.services.follow_members(id, &changed, &self.members, &generation.plan);
        let changes: Vec<_> = changed.into_iter().filter_map(follow).collect();
        if changes.is_empty() {
            return;
        }
        self.apply(&changes, &generation.plan);
        for change in changes {
            self.lineups.update_table(change.id, &self.services);
        }
        self.publish();
    }
}

/// Bringing answers up to date.
impl Steering {
    /// Does all that is due, and says whether the newest plan is being served.
    pub fn settle(&mut self, now: SystemTime) -> bool {
        self.set_time(now);
        self.serve_changed_members();
        self.review_polls();
        if let Some(waiting) = self.served.take_ready(&self.facts.health, &self.members.hosts, now) {
            self.switch_to(waiting);
        }
        self.take_observations();
        self.follow_clock();
        let is_periodic_work_done = self
            .last_periodic_work
            .is_some_and(|last| now.duration_since(last).is_ok_and(|since| since < Duration::from_secs(1)));
        if !is_periodic_work_done {
            self.do_periodic_work();
        }
        self.publish_if_behind();
        if self.lineups.sticky.take_has_changed() {
            self.pins.reinstate(&mut self.measured, self.served.plan(), &self.lineups.sticky);
        }
        self.free_replaced_snapshots();
        !self.served.has_waiting()
    }

    /// Whether there is something to do that no message will announce.
    pub fn is_unsettled(&self) -> bool {
        self.served.is_changing()
    }

    pub fn take_output(&mut self) -> Output {
        let mut output = std::mem::take(&mut self.output);
        output.pins = self.pins.take_unstored();
        output.shared = self.pins.take_unshared();
        output.hosts = self.members.hosts.take_duties();
        let changed = self.wanted_checks.take_changed();
        let mut listed = HashSet::new();
        output.checks =
            changed.iter().filter(|check| listed.insert(*check)).map(|check| self.duties().of(check)).collect();
        output
    }

    /// Hands over the old plans that no worker uses any more, for the caller to free.
    pub fn take_retired(&mut self) -> Vec<impl Send + use<>> {
        self.served.take_unused()
    }

    /// The records for secondaries, for each zone in which they may have changed since the last call.
    pub(crate) fn take_offers(&mut self, take: impl FnMut(Offer<'_>)) {
        let changed = self.lineups.take_changed();
        let mut offers = std::mem::take(&mut self.offers);
        offers.take_due(&changed, self.view()).into_iter().for_each(take);
        self.offers = offers;
    }

    fn review_polls(&mut self) {
        let owner_of = &|check| self.wanted_checks.owner(check);
        let inputs = ReviewInputs { plan: self.served.plan(), probes: &self.probes, owner_of, now: self.now };
        let changes = self.facts.health.review_polls(inputs);
        self.wanted_checks.note_changed(changes.reassigned);
        for check in changes.decided {
            self.check_results().note_changed(check);
        }
    }

    fn set_time(&mut self, now: SystemTime) {
        self.now = now;
        self.measured.set_now(seconds(now));
    }

    /// Serves a plan that has waited. It goes on holding its switches' checks.
    fn switch_to(&mut self, WaitingPlan { plan, changed_services, .. }: WaitingPlan) {
        let old = self.served.switch_to(plan, self.now);
        self.wanted_checks.release_switches(&old.plan, &mut self.facts.health);
        self.facts.sites.forget_moved(&old.plan, self.served.plan());
        self.members.follow_plan(&old.plan, self.served.plan());
        self.follow_plan(&old.plan);
        self.serve_changed_members();
        for service in &changed_services {
            self.wanted_checks.release(ServerSet::all(service), self.served.plan(), &mut self.facts.health);
            self.members.hosts.release(ServerSet::all(service));
        }
        self.facts.drains.warn_of_unmatched(self.view());
        self.review_shifts();
    }

    /// Brings all in line with the plan that is being served. In `old`, services, sites and capacities may have had other
    /// positions.
    fn follow_plan(&mut self, old: &Plan) {
        let moved_sites = self.facts.sites.refresh(self.served.plan(), &self.facts.health, self.now);
        let changes = self.services.switch_plan(old, self.served.plan(), &self.members);
        self.apply(&changes, old);
        self.lineups.rebuild_table(&self.services);
        self.mark_stale_at(&moved_sites);
        self.offers.follow(self.served.plan());
        self.shedding.update_prices(self.served.plan(), &mut self.measured.prices);
        self.publish();
    }

    /// The services as they were are of `old_plan`. All new checks are held before any old one is released, so that one
    /// which passes from one service to another runs on.
    fn apply(&mut self, changes: &[ServiceChange], old_plan: &Plan) {
        let plan = self.served.plan();
        let health = &mut self.facts.health;
        for change in changes {
            if let Some(old) = change.old_servers() {
                self.index.remove(change.id, old, health);
            }
            if let Some(new) = change.new_servers() {
                self.wanted_checks.hold(new, change.old_servers(), plan, health);
                self.members.hosts.hold(new);
                self.index.add(change.id, new, health);
            }
        }
        for old in changes.iter().filter_map(ServiceChange::old_servers) {
            self.wanted_checks.release(old, old_plan, health);
            self.members.hosts.release(old);
        }
        for change in changes {
            self.lineups
                .apply(change, LineupInputs { plan, services: &self.services, facts: &self.facts, now: self.now });
        }
    }

    fn mark_stale_at(&mut self, sites: &[steer::SiteId]) {
        self.lineups.mark_stale(sites.iter().flat_map(|site| self.index.with(Feature::Site(*site))));
    }

    /// Takes what the workers have observed since the last call.
    fn take_observations(&mut self) {
        let batch = self.workers.take_observations();
        for pin in batch.pins {
            self.pins.take_local(pin, &mut self.measured, self.served.plan(), &self.lineups.sticky);
        }
        for observation in batch.observations {
            match observation {
                Observation::Query(query) => {
                    let Some(service) = self.index.with_digest(query.service) else { continue };
                    let served = self.lineups.of(service);
                    let question = served.question(self.served.plan(), &self.measured, query.lane, query.client);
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

    /// Starts and ends timed drains, and takes the steps of shifts and slow starts.
    fn follow_clock(&mut self) {
        let is_start_over = self.facts.health.awaited() == 0 || age(self.created, self.now) >= LONGEST_START;
        if is_start_over && !self.lineups.slow_starts.has_node_started() {
            // The first results must be in the lineups before a server that comes up can count as coming back.
            self.publish_if_behind();
            self.lineups.slow_starts.note_node_started();
        }
        let before = self.facts.time;
        let now = millis(self.now);
        if now.abs_diff(before) < TIMED_TICK {
            return;
        }
        self.facts.time = now;
        let drains = self.facts.drains.timed.changing(before, now);
        let mut due: Vec<_> = drains.flat_map(|rule| drains::services_named(rule, self.view())).collect();
        due.extend(self.facts.shifts.moving(before, now).filter_map(|name| self.services.find(name)));
        due.extend(self.lineups.slow_starts.stepping(before, now));
        self.lineups.mark_stale(due);
        self.review_shifts();
    }

    /// Ends the shifts whose servers have failed, and suspends those whose servers have left or have another weight.
    fn review_shifts(&mut self) {
        let health =
            if self.lineups.slow_starts.has_node_started() { HealthBasis::Checked } else { HealthBasis::Provisional };
        let mut shifts = std::mem::take(&mut self.facts.shifts);
        let changed = shifts.review(self.view(), health);
        self.facts.shifts = shifts;
        self.output.has_changed_shift |= !changed.is_empty();
        self.lineups.mark_stale(changed.iter().filter_map(|name| self.services.find(name)));
    }

    /// The work that is due each second.
    fn do_periodic_work(&mut self) {
        let now = self.now;
        self.last_periodic_work = Some(now);
        for site in self.probes.find_silent(now) {
            self.note_changed_probe(&site);
        }
        self.wanted_checks.note_changed(self.probes.review_remote_results(now));

        let moved_sites = self.facts.sites.refresh(self.served.plan(), &self.facts.health, now);
        self.mark_stale_at(&moved_sites);
        for check in self.facts.health.take_new_loads(now) {
            self.lineups.mark_stale(self.index.with(Feature::Load(check)));
        }
        let plan = self.served.plan();
        self.pins.reinstate(&mut self.measured, plan, &self.lineups.sticky);
        let gauges = Gauges { plan, index: &self.index, lineups: &self.lineups, facts: &self.facts, now };
        self.shedding.step(&gauges, &self.measured);
        self.shedding.update_prices(plan, &mut self.measured.prices);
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

    /// For a change that no index traces to its services.
    fn rebuild_lineups(&mut self) {
        self.lineups.mark_stale(self.services.order().iter().copied());
        self.publish_if_behind();
    }

    fn publish_if_behind(&mut self) {
        let has_new_lineups = self.rebuild_stale_lineups();
        if has_new_lineups || self.workers.is_behind(&self.measured, self.probes.can_measure_latency()) {
            self.publish();
        }
    }

    /// Says whether any lineup has changed.
    fn rebuild_stale_lineups(&mut self) -> bool {
        let plan = self.served.plan();
        self.lineups.rebuild_stale(LineupInputs { plan, services: &self.services, facts: &self.facts, now: self.now })
    }

    fn free_replaced_snapshots(&mut self) {
        if self.workers.free_replaced() {
            self.lineups.counts.reclaim();
        }
    }

    /// Gives the workers a new snapshot.
    fn publish(&mut self) {
        self.rebuild_stale_lineups();
        self.measured.sites = latencies::site_figures(self.served.plan(), &self.measured.latencies, &self.probes);
        self.workers.publish(Snapshot {
            generation: self.served.generation().clone(),
            services: self.lineups.table().clone(),
            measured: self.measured.clone(),
            probing: self.probes.can_measure_latency(),
            sharding: self.sharding.clone(),
        });
        self.free_replaced_snapshots();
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
        self.duties().uncovered()
    }

    fn duties(&self) -> CheckDuties<'_> {
        CheckDuties { health: &self.facts.health, wanted: &self.wanted_checks, probes: &self.probes }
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
        pins::recovery_time(&self.lineups.sticky)
    }

    /// The shifts that have ended by themselves, here or at another node.
    pub(crate) fn ended_shifts(&self) -> Vec<HeldShift> {
        self.facts.shifts.all().filter(|held| held.ending.is_some()).cloned().collect()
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
            only_services: None,
            served: &self.served,
            services: &self.services,
            members: &self.members,
            index: &self.index,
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
