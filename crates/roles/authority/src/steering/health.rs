//! What the checks have shown of each server. It is kept by check, not by plan, and so outlives a reload.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use plan::{Check, Watch};
use protocol::{CheckResult, Outcome};
use serde::{Deserialize, Serialize};
use slab::Slab;
use steer::{Band, Health, SiteView, Smoothed, State};

use super::polls::{Polls, ReviewInputs, Verdict};
use super::time::age;
use crate::storage::last_health::{Checked, LastHealth};

/// How far a response time, in milliseconds, must move before the smoothed one follows.
const TIME_BAND: Band = Band { absolute: 2.0, relative: 0.15 };
/// The same for a figure that a check reads, in any unit.
const FIGURE_BAND: Band = Band { absolute: 0.0, relative: 0.1 };

/// Names a check for as long as it is in the table. After that it may be given to another.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct CheckId(u32);

#[derive(Default)]
pub struct HealthTable {
    /// Whatever is listed comes in this order, so that no output depends on a hash map's.
    entries: Slab<Entry>,
    ids: HashMap<Arc<Check>, CheckId>,
    /// Results from other nodes name their check by its key. Checks that differ only in a secret share a key.
    by_key: BTreeSet<(u64, CheckId)>,
    /// The checks whose first result has yet to come.
    awaited: BTreeSet<CheckId>,
    /// How often a state has changed, by which the stored ones are known to be out of date.
    changes: u64,
    outcome_counts: OutcomeCounts,
    /// The state of a check that several sites make comes from their vote.
    pub polls: Polls,
}

/// What the sites' votes have changed.
#[derive(Default)]
pub struct PollChanges {
    /// The checks by which some server's standing may have changed.
    pub decided: Vec<CheckId>,
    /// The checks that somebody else may now have to make.
    pub reassigned: Vec<Arc<Check>>,
}

/// How many results have had each outcome.
#[derive(Clone, Copy, Default)]
pub struct OutcomeCounts {
    pub passed: u64,
    pub failed: u64,
    pub unknown: u64,
}

struct Entry {
    check: Arc<Check>,
    latest: Option<CheckResult>,
    load: Option<LoadHistory>,
    /// The last failure, which a server that is down but rising still has to show.
    failure: String,
    /// How long the attempts have lasted that gave no result, since the last that did.
    unknown_for: Duration,
    /// Services that share a check may differ in `rise` and `fall`, so there is a state for each such pair.
    states: Vec<CheckState>,
}

struct CheckState {
    thresholds: Thresholds,
    health: Health,
    /// How many servers go by this state.
    holders: u32,
}

/// How many results in a row bring a server up, and how many take it down.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Thresholds {
    rise: u32,
    fall: u32,
}

impl Thresholds {
    fn of(watch: &Watch) -> Self {
        Self { rise: watch.rise, fall: watch.fall }
    }
}

#[derive(Clone, Copy)]
struct LoadHistory {
    smoother: Smoothed,
    load: Load,
    /// Whether the load had lapsed when it was last looked at.
    has_lapsed: bool,
    /// The smoothed load has changed since then.
    has_moved: bool,
}

#[derive(Clone, Copy)]
pub struct Load {
    pub smoothed: f64,
    pub latest: f64,
    pub at: SystemTime,
}

/// A server's load, and the check that gives it.
pub struct LoadReading<'a> {
    pub check: &'a Check,
    pub load: Load,
}

/// What all of a server's checks show together.
pub struct ServerHealth {
    pub state: State,
    /// If the server is down: the check that fails, and how.
    pub failure: Option<String>,
}

/// One check's state, as a process hands it to the next.
#[derive(Clone, Serialize, Deserialize)]
pub struct KnownHealth {
    /// The check's key, `rise` and `fall`. Other releases read this, so it stays a tuple.
    check: (u64, u32, u32),
    health: Health,
    failure: String,
}

impl Load {
    /// The total is unknown if any of the loads is, or if there are none.
    pub fn sum(loads: impl Iterator<Item = Option<Self>>) -> Option<Self> {
        let add = |a: Self, b: Self| Self {
            smoothed: a.smoothed + b.smoothed,
            latest: a.latest + b.latest,
            at: a.at.max(b.at),
        };
        loads.reduce(|sum, more| Some(add(sum?, more?)))?
    }
}

impl Entry {
    fn has_state(&self, wanted: State) -> bool {
        self.states.iter().any(|state| state.health.state() == wanted)
    }

    fn set_latest(&mut self, result: CheckResult) {
        // A preview gives no cause.
        if let Outcome::Unknown(why) = &result.outcome
            && !why.is_empty()
            && self.latest.as_ref().is_none_or(|latest| !self.is_repeated_by(latest, &result))
        {
            let effect = if self.states.is_empty() { "gives no figure" } else { "is not checked" };
            tracing::warn!("{} {effect}: {}", result.check, input::printable(why));
        }
        self.observe_load(&result);
        self.latest = Some(result);
    }

    /// Whether `next` tells nothing new. Sites may take turns to give different causes, and their views have those.
    fn is_repeated_by(&self, latest: &CheckResult, next: &CheckResult) -> bool {
        match self.check.voting {
            Some(_) => latest.outcome.passed() == next.outcome.passed(),
            None => latest.outcome == next.outcome,
        }
    }

    /// Says whether the state has changed.
    fn take_verdict(&mut self, verdict: Verdict) -> bool {
        let decided = match verdict {
            Verdict::NotYet | Verdict::Unchanged => return false,
            Verdict::Up => State::Up,
            Verdict::Unknown => State::Unknown,
            Verdict::Down { failure } => {
                self.failure = failure;
                State::Down
            }
        };
        let has_changed = !self.has_state(decided);
        self.states.iter_mut().for_each(|state| state.health = Health::decided(decided));
        has_changed
    }

    /// Takes the load that a result gives: the figure that its check reads, or else the time that a pass took.
    fn observe_load(&mut self, result: &CheckResult) {
        let reads_a_figure = result.check.test.reads_a_figure();
        let latest = match result.figure {
            Some(figure) if reads_a_figure => figure,
            _ if !reads_a_figure && result.outcome == Outcome::Passed => result.took.as_secs_f64() * 1000.0,
            _ => return,
        };
        let band = if reads_a_figure { FIGURE_BAND } else { TIME_BAND };
        let earlier = self.load.filter(|earlier| age(earlier.load.at, result.at) <= result.check.lifetime());
        let smoother = Smoothed::after(earlier.map(|earlier| earlier.smoother), latest, band);
        let load = Load { smoothed: smoother.shown, latest, at: result.at };
        let has_moved = earlier.is_none_or(|old| old.has_moved || old.has_lapsed || old.load.smoothed != load.smoothed);
        self.load = Some(LoadHistory { smoother, load, has_lapsed: false, has_moved });
    }

    /// Whether the load has moved or lapsed since the last call.
    fn take_has_new_load(&mut self, now: SystemTime) -> bool {
        let Some(history) = &mut self.load else { return false };
        let has_lapsed = age(history.load.at, now) > self.check.lifetime();
        let had_lapsed = std::mem::replace(&mut history.has_lapsed, has_lapsed);
        std::mem::take(&mut history.has_moved) || has_lapsed != had_lapsed
    }

    /// Says whether any state has changed.
    fn observe(&mut self, passed: bool) -> bool {
        self.unknown_for = Duration::ZERO;
        let mut has_changed = false;
        for CheckState { thresholds, health, .. } in &mut self.states {
            has_changed |= health.observe(passed, thresholds.rise, thresholds.fall);
        }
        has_changed
    }

    /// A state outlasts a short fault of the checker, which must not bring a dead server back. It lapses when its last
    /// result goes stale, or a server that has recovered would stay out for as long as the fault lasts.
    fn observe_unknown(&mut self, check: &Check, took: Duration) -> bool {
        self.unknown_for = self.unknown_for.saturating_add(took.max(check.every));
        let is_stale = self.unknown_for > check.lifetime();
        let mut has_changed = false;
        for CheckState { health, .. } in &mut self.states {
            if is_stale || health.is_recalled() {
                has_changed |= health.state() != State::Unknown;
                *health = Health::default();
            }
        }
        has_changed
    }
}

impl HealthTable {
    pub fn find(&self, check: &Check) -> Option<CheckId> {
        self.ids.get(check).copied()
    }

    pub fn check(&self, id: CheckId) -> &Arc<Check> {
        &self.entries[id.0 as usize].check
    }

    pub fn checks(&self) -> impl Iterator<Item = (CheckId, &Arc<Check>)> {
        self.entries.iter().map(|(id, entry)| (CheckId(id as u32), &entry.check))
    }

    pub fn checks_with_key(&self, key: u64) -> Vec<CheckId> {
        let from_key = self.by_key.range((key, CheckId(0))..);
        from_key.take_while(|(found, _)| *found == key).map(|(_, id)| *id).collect()
    }

    /// Adds a check unless it is there. It has no state, and nothing waits for it, until a server holds it.
    pub fn add(&mut self, check: &Arc<Check>) -> CheckId {
        if let Some(id) = self.find(check) {
            return id;
        }
        let entry = Entry {
            check: check.clone(),
            latest: None,
            load: None,
            failure: String::new(),
            unknown_for: Duration::ZERO,
            states: Vec::with_capacity(1),
        };
        let id = CheckId(self.entries.insert(entry) as u32);
        self.ids.insert(check.clone(), id);
        self.by_key.insert((check.key(), id));
        self.polls.add(id, check);
        id
    }

    pub fn remove(&mut self, id: CheckId) {
        let Entry { check, .. } = self.entries.remove(id.0 as usize);
        self.ids.remove(&check);
        self.by_key.remove(&(check.key(), id));
        self.awaited.remove(&id);
        self.polls.remove(id);
    }

    /// Adds one server to those that go by `watch`. If it is the first, the state is taken over from its `predecessor`.
    pub fn hold<'a>(&mut self, watch: &Watch, predecessor: impl FnOnce() -> Option<&'a Watch>) -> CheckId {
        let id = self.add(&watch.check);
        let thresholds = Thresholds::of(watch);
        let states = &mut self.entries[id.0 as usize].states;
        if let Some(state) = states.iter_mut().find(|state| state.thresholds == thresholds) {
            state.holders += 1;
            return id;
        }

        let inherited = predecessor().and_then(|old| Some((self.health(old), self.entry(&old.check)?.failure.clone())));
        let entry = &mut self.entries[id.0 as usize];
        let mut health = Health::default();
        if let Some((inherited_health, failure)) = inherited {
            health = inherited_health;
            entry.failure = failure;
        } else if let Some(passed) = entry.latest.as_ref().and_then(|latest| latest.outcome.passed()) {
            // A check that other services ask for already has a result, and a first result decides.
            health.observe(passed, watch.rise, watch.fall);
        }
        entry.states.push(CheckState { thresholds, health, holders: 1 });
        if health.state() != State::Unknown {
            self.changes += 1;
        } else if entry.latest.is_none() {
            self.awaited.insert(id);
        }
        id
    }

    /// Undoes one [`Self::hold`].
    pub fn release(&mut self, id: CheckId, watch: &Watch) {
        self.entries[id.0 as usize].states.retain_mut(|state| {
            state.holders -= u32::from(state.thresholds == Thresholds::of(watch));
            state.holders > 0
        });
    }

    fn entry(&self, check: &Check) -> Option<&Entry> {
        self.entries.get(self.find(check)?.0 as usize)
    }

    /// The states to hand to the next process, for its [`Self::inherit`].
    pub fn known(&self) -> Vec<KnownHealth> {
        let mut known = Vec::new();
        for (_, entry) in &self.entries {
            for &CheckState { thresholds, health, .. } in &entry.states {
                if health.state() != State::Unknown {
                    let check = (entry.check.key(), thresholds.rise, thresholds.fall);
                    known.push(KnownHealth { check, health, failure: entry.failure.clone() });
                }
            }
        }
        known
    }

    /// The `known` checks go on from where they were, and nothing waits for them.
    pub fn inherit(&mut self, known: Vec<KnownHealth>) {
        for KnownHealth { check: (key, rise, fall), health, failure } in known {
            let thresholds = Thresholds { rise, fall };
            for id in self.checks_with_key(key) {
                let entry = &mut self.entries[id.0 as usize];
                if let Some(state) = entry.states.iter_mut().find(|state| state.thresholds == thresholds) {
                    state.health = health;
                }
                entry.failure.clone_from(&failure);
                self.changes += 1;
                if !entry.has_state(State::Unknown) {
                    self.awaited.remove(&id);
                }
            }
        }
    }

    /// Gives checks the states that they had before a restart. Their first results are still awaited, and decide alone.
    pub fn recall(&mut self, last: &LastHealth) {
        for (_, entry) in &mut self.entries {
            let name = entry.check.to_string();
            let recalled = if let Some(failure) = last.down.get(&name) {
                entry.failure.clone_from(failure);
                State::Down
            } else if last.up.contains(&name) {
                State::Up
            } else {
                continue;
            };
            for state in &mut entry.states {
                state.health = Health::recalled(recalled);
            }
        }
    }

    pub fn count(&mut self, outcome: &Outcome) {
        match outcome {
            Outcome::Passed => self.outcome_counts.passed += 1,
            Outcome::Failed(_) => self.outcome_counts.failed += 1,
            Outcome::Unknown(_) => self.outcome_counts.unknown += 1,
        }
    }

    pub fn outcome_counts(&self) -> OutcomeCounts {
        self.outcome_counts
    }

    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// What [`Self::recall`] will need. A check is down if it is for any service that shares it.
    pub fn checked(&self) -> Vec<Checked> {
        let mut checked = Vec::new();
        for (_, entry @ Entry { check, .. }) in &self.entries {
            if entry.has_state(State::Down) {
                checked.push(Checked { check: check.clone(), failure: Some(entry.failure.clone()) });
            } else if entry.has_state(State::Up) {
                checked.push(Checked { check: check.clone(), failure: None });
            }
        }
        checked
    }

    /// For a node that makes no checks. Returns those that were awaited.
    pub fn await_none(&mut self) -> BTreeSet<CheckId> {
        std::mem::take(&mut self.awaited)
    }

    /// How many checks have yet to give their first result.
    pub fn awaited(&self) -> usize {
        self.awaited.len()
    }

    /// Whether one of these checks has neither a first result nor a state from before.
    pub fn awaits(&self, watches: &[Watch]) -> bool {
        let is_awaited = |watch: &Watch| {
            self.find(&watch.check).is_some_and(|id| self.awaited.contains(&id))
                && self.health(watch).state() == State::Unknown
        };
        !self.awaited.is_empty() && watches.iter().any(is_awaited)
    }

    /// Takes a result of the check `id`, and says whether any server's standing may have changed.
    pub fn observe(&mut self, id: CheckId, result: CheckResult) -> bool {
        let was_awaited = self.awaited.remove(&id);
        let entry = &mut self.entries[id.0 as usize];
        if let Outcome::Failed(why) = &result.outcome {
            entry.failure.clone_from(why);
        }
        let has_changed = match result.outcome.passed() {
            Some(passed) => entry.observe(passed),
            None => entry.observe_unknown(&result.check, result.took),
        };
        entry.set_latest(result);
        self.changes += u64::from(has_changed);
        was_awaited || has_changed
    }

    /// Takes a result of a check that several sites make: one site's, or else the authority's own. Standings follow at
    /// the next [`Self::review_polls`].
    pub fn observe_view(&mut self, id: CheckId, site: Option<&Arc<str>>, result: CheckResult) {
        if let Some(typical) = self.polls.observe(id, site, result) {
            self.entries[id.0 as usize].set_latest(typical);
        }
    }

    /// Counts the sites' votes, if that is due. A check's `rise` and `fall` are part of it if it has `from`, so such a
    /// check has only one state.
    pub fn review_polls(&mut self, inputs: ReviewInputs<'_>) -> PollChanges {
        let health_of = |id: CheckId| self.entries[id.0 as usize].states.first().map(|state| state.health);
        let review = self.polls.review(inputs, |id| health_of(id).unwrap_or_default());
        let mut changes = PollChanges { decided: Vec::new(), reassigned: review.reassigned };
        for (id, verdict) in review.verdicts {
            let was_awaited = self.awaited.remove(&id);
            let has_changed = self.entries[id.0 as usize].take_verdict(verdict);
            self.changes += u64::from(has_changed);
            if was_awaited || has_changed {
                changes.decided.push(id);
            }
        }
        changes
    }

    /// Each site's view of those of `watches` that several sites make. A check that is there twice comes once.
    pub fn views<'w>(&self, watches: impl IntoIterator<Item = &'w Watch>) -> Vec<SiteView> {
        let polled = watches.into_iter().filter(|watch| watch.check.voting.is_some());
        let mut seen = BTreeSet::new();
        let ids = polled.filter_map(|watch| self.find(&watch.check)).filter(|id| seen.insert(*id));
        ids.flat_map(|id| self.polls.views(id)).collect()
    }

    /// The first of `watches` whose last attempt told nothing of the server, and why.
    pub fn unchecked(&self, watches: &[Watch]) -> Option<String> {
        watches.iter().find_map(|watch| match &self.entry(&watch.check)?.latest.as_ref()?.outcome {
            // A preview gives no cause.
            Outcome::Unknown(why) if !why.is_empty() => Some(format!("{}: {why}", watch.check)),
            _ => None,
        })
    }

    /// The health of a server that must pass all of `watches`.
    pub fn server(&self, watches: &[Watch]) -> ServerHealth {
        let first_with = |state| watches.iter().find(|watch| self.health(watch).state() == state);
        if let Some(watch) = first_with(State::Down) {
            let failure = self.entry(&watch.check).map(|entry| format!("{}: {}", watch.check, entry.failure));
            return ServerHealth { state: State::Down, failure };
        }
        let state = if first_with(State::Unknown).is_some() { State::Unknown } else { State::Up };
        ServerHealth { state, failure: None }
    }

    /// A server's load is the highest figure that any of its checks reads, or else the slowest response.
    pub fn load<'w>(&self, watches: &'w [Watch], now: SystemTime) -> Option<LoadReading<'w>> {
        let any_reads = watches.iter().any(|watch| watch.check.test.reads_a_figure());
        let checks = watches.iter().map(|watch| &*watch.check).filter(|check| check.test.reads_a_figure() == any_reads);
        let readings = checks.filter_map(|check| Some(LoadReading { check, load: self.load_of(check, now)? }));
        readings.max_by(|a, b| a.load.smoothed.total_cmp(&b.load.smoothed))
    }

    pub fn load_of(&self, check: &Check, now: SystemTime) -> Option<Load> {
        let load = self.entry(check)?.load?.load;
        (age(load.at, now) <= check.lifetime()).then_some(load)
    }

    /// The checks whose load has moved or lapsed since the last call.
    pub fn take_new_loads(&mut self, now: SystemTime) -> Vec<CheckId> {
        let entries = self.entries.iter_mut();
        entries.filter_map(|(id, entry)| entry.take_has_new_load(now).then_some(CheckId(id as u32))).collect()
    }

    /// Whether the check's load is a real one, and not the figure that stands for an unreadable one.
    pub fn has_read(&self, check: &Check) -> bool {
        self.entry(check)
            .and_then(|entry| entry.latest.as_ref())
            .is_some_and(|result| result.outcome == Outcome::Passed)
    }

    pub fn latest_result(&self, check: &Check) -> Option<&CheckResult> {
        self.entry(check)?.latest.as_ref()
    }

    pub fn latest_results(&self) -> impl Iterator<Item = &CheckResult> {
        self.entries.iter().filter_map(|(_, entry)| entry.latest.as_ref())
    }

    fn health(&self, watch: &Watch) -> Health {
        let states = self.entry(&watch.check).map_or(&[][..], |entry| &entry.states);
        let state = states.iter().find(|state| state.thresholds == Thresholds::of(watch));
        state.map(|state| state.health).unwrap_or_default()
    }
}
