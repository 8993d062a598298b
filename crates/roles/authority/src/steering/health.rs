//! What the checks have shown of each server. It is kept by check, not by plan, and so outlives a reload.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use plan::{Check, Plan, Watch};
use protocol::{CheckResult, Outcome};
use serde::{Deserialize, Serialize};
use steer::{Band, Health, Smoothed, State};

use super::time::age;
use crate::storage::last_health::{Checked, LastHealth};

/// How far a response time, in milliseconds, must move before the smoothed one follows.
const TIME_BAND: Band = Band { absolute: 2.0, relative: 0.15 };
/// The same for a figure that a check reads, in any unit.
const FIGURE_BAND: Band = Band { absolute: 0.0, relative: 0.1 };

#[derive(Default)]
pub struct HealthTable {
    checks: HashMap<Arc<Check>, Entry>,
    /// Results from other nodes name their check by its key. Checks that differ only in a secret share a key.
    by_key: HashMap<u64, Vec<Arc<Check>>>,
    /// The checks whose first result a plan is waiting for.
    awaited: HashSet<Arc<Check>>,
    /// How often a state has changed, by which the stored ones are known to be out of date.
    changes: u64,
    next_sequence: u64,
    outcome_counts: OutcomeCounts,
}

/// How many results have had each outcome.
#[derive(Clone, Copy, Default)]
pub struct OutcomeCounts {
    pub passed: u64,
    pub failed: u64,
    pub unknown: u64,
}

#[derive(Default)]
struct Entry {
    /// Entries are listed in the order in which they were added, so that no output depends on the hash map's.
    sequence: u64,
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
        self.load = Some(LoadHistory { smoother, load: Load { smoothed: smoother.shown, latest, at: result.at } });
    }

    /// Says whether any state has changed.
    fn observe(&mut self, passed: bool) -> bool {
        self.unknown_for = Duration::ZERO;
        let mut has_changed = false;
        for CheckState { thresholds, health } in &mut self.states {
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
    /// Starts to follow `plan`'s checks. A check that is only an edit of one in `old` takes over its state.
    pub fn follow(&mut self, plan: &Plan, old: Option<&Plan>) {
        let mut before = HashMap::new();
        for service in old.iter().flat_map(|plan| &plan.services) {
            for (server, watches) in service.steering.servers.iter().zip(&service.watches) {
                before.insert((&service.steering.name, &server.target), watches);
            }
        }
        self.awaited.clear();
        // Nothing waits for a switch, and it has no state.
        for switch in switches(plan) {
            self.entry(switch);
        }
        for service in &plan.services {
            for (server, watches) in service.steering.servers.iter().zip(&service.watches) {
                let earlier = before.get(&(&service.steering.name, &server.target)).map_or(&[][..], |earlier| earlier);
                for watch in watches {
                    self.add(watch, predecessor(watch, earlier, watches.len()));
                }
            }
        }
        let mut by_key = HashMap::<u64, Vec<Arc<Check>>>::new();
        for (check, _) in self.in_order() {
            by_key.entry(check.key()).or_default().push(check.clone());
        }
        self.by_key = by_key;
    }

    /// The check's entry, which is added if there is none.
    fn entry(&mut self, check: &Arc<Check>) -> &mut Entry {
        self.next_sequence += 1;
        let sequence = self.next_sequence;
        self.checks.entry(check.clone()).or_insert_with(|| Entry { sequence, ..Entry::default() })
    }

    fn in_order(&self) -> impl Iterator<Item = (&Arc<Check>, &Entry)> {
        let mut entries: Vec<_> = self.checks.iter().collect();
        entries.sort_unstable_by_key(|(_, entry)| entry.sequence);
        entries.into_iter()
    }

    fn add(&mut self, watch: &Watch, predecessor: Option<&Watch>) {
        let inherited =
            predecessor.and_then(|old| Some((self.health(old), self.checks.get(&old.check)?.failure.clone())));
        let thresholds = Thresholds::of(watch);
        let entry = self.entry(&watch.check);
        let mut health = Health::default();
        if entry.states.iter().all(|state| state.thresholds != thresholds) {
            if let Some((inherited_health, failure)) = inherited {
                health = inherited_health;
                entry.failure = failure;
            } else if let Some(passed) = entry.latest.as_ref().and_then(|latest| latest.outcome.passed()) {
                // A check that other services ask for already has a result, and a first result decides.
                health.observe(passed, watch.rise, watch.fall);
            }
            entry.states.push(CheckState { thresholds, health });
        }
        if entry.latest.is_none() && entry.has_state(State::Unknown) {
            self.awaited.insert(watch.check.clone());
        }
        if health.state() != State::Unknown {
            self.changes += 1;
        }
    }

    /// Forgets the checks that `plan` does not have.
    pub fn keep_only(&mut self, plan: &Plan) {
        let watches = plan.services.iter().flat_map(|service| service.watches.iter().flatten());
        let wanted: HashSet<(&Check, Thresholds)> =
            watches.map(|watch| (&*watch.check, Thresholds::of(watch))).collect();
        let switches: HashSet<_> = switches(plan).collect();
        self.checks.retain(|check, entry| {
            entry.states.retain(|state| wanted.contains(&(check, state.thresholds)));
            !entry.states.is_empty() || switches.contains(check)
        });
    }

    pub fn checks_with_key(&self, key: u64) -> &[Arc<Check>] {
        self.by_key.get(&key).map_or(&[], Vec::as_slice)
    }

    /// The states to hand to the next process, for its [`Self::inherit`].
    pub fn known(&self) -> Vec<KnownHealth> {
        let mut known = Vec::new();
        for (check, entry) in self.in_order() {
            for &CheckState { thresholds, health } in &entry.states {
                if health.state() != State::Unknown {
                    let check = (check.key(), thresholds.rise, thresholds.fall);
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
            for check in self.by_key.get(&key).into_iter().flatten() {
                let Some(entry) = self.checks.get_mut(check) else { continue };
                if let Some(state) = entry.states.iter_mut().find(|state| state.thresholds == thresholds) {
                    state.health = health;
                }
                entry.failure.clone_from(&failure);
                self.changes += 1;
                if !entry.has_state(State::Unknown) {
                    self.awaited.remove(check);
                }
            }
        }
    }

    /// Gives checks the states that they had before a restart. Their first results are still awaited, and decide alone.
    pub fn recall(&mut self, last: &LastHealth) {
        for (check, entry) in &mut self.checks {
            let name = check.to_string();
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
        for (check, entry) in self.in_order() {
            if entry.has_state(State::Down) {
                checked.push(Checked { check: check.clone(), failure: Some(entry.failure.clone()) });
            } else if entry.has_state(State::Up) {
                checked.push(Checked { check: check.clone(), failure: None });
            }
        }
        checked
    }

    /// For a node that makes no checks.
    pub fn await_none(&mut self) {
        self.awaited.clear();
    }

    /// How many checks have yet to give their first result.
    pub fn awaited(&self) -> usize {
        self.awaited.len()
    }

    /// Whether one of these checks has neither a first result nor a state from before.
    pub fn awaits(&self, watches: &[Watch]) -> bool {
        let is_awaited =
            |watch: &Watch| self.awaited.contains(&watch.check) && self.health(watch).state() == State::Unknown;
        !self.awaited.is_empty() && watches.iter().any(is_awaited)
    }

    /// Takes one result, and says whether any server's standing may have changed.
    pub fn observe(&mut self, result: CheckResult) -> bool {
        let was_awaited = self.awaited.remove(&result.check);
        let Some(entry) = self.checks.get_mut(&result.check) else { return false };
        match &result.outcome {
            Outcome::Failed(why) => entry.failure.clone_from(why),
            // A preview gives no cause.
            Outcome::Unknown(why)
                if !why.is_empty() && entry.latest.as_ref().is_none_or(|latest| latest.outcome != result.outcome) =>
            {
                let effect = if entry.states.is_empty() { "gives no figure" } else { "is not checked" };
                tracing::warn!("{} {effect}: {}", result.check, input::printable(why));
            }
            _ => {}
        }
        entry.observe_load(&result);
        let has_changed = match result.outcome.passed() {
            Some(passed) => entry.observe(passed),
            None => entry.observe_unknown(&result.check, result.took),
        };
        entry.latest = Some(result);
        self.changes += u64::from(has_changed);
        was_awaited || has_changed
    }

    /// The first of `watches` whose last attempt told nothing of the server, and why.
    pub fn unchecked(&self, watches: &[Watch]) -> Option<String> {
        watches.iter().find_map(|watch| match &self.checks.get(&watch.check)?.latest.as_ref()?.outcome {
            // A preview gives no cause.
            Outcome::Unknown(why) if !why.is_empty() => Some(format!("{}: {why}", watch.check)),
            _ => None,
        })
    }

    /// The health of a server that must pass all of `watches`.
    pub fn server(&self, watches: &[Watch]) -> ServerHealth {
        let first_with = |state| watches.iter().find(|watch| self.health(watch).state() == state);
        if let Some(watch) = first_with(State::Down) {
            let failure = self.checks.get(&watch.check).map(|entry| format!("{}: {}", watch.check, entry.failure));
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
        let load = self.checks.get(check)?.load?.load;
        (age(load.at, now) <= check.lifetime()).then_some(load)
    }

    /// Whether the check's load is a real one, and not the figure that stands for an unreadable one.
    pub fn has_read(&self, check: &Check) -> bool {
        self.checks
            .get(check)
            .and_then(|entry| entry.latest.as_ref())
            .is_some_and(|result| result.outcome == Outcome::Passed)
    }

    pub fn latest_results(&self) -> impl Iterator<Item = &CheckResult> {
        self.in_order().filter_map(|(_, entry)| entry.latest.as_ref())
    }

    fn health(&self, watch: &Watch) -> Health {
        let states = self.checks.get(&watch.check).map_or(&[][..], |entry| &entry.states);
        let state = states.iter().find(|state| state.thresholds == Thresholds::of(watch));
        state.map(|state| state.health).unwrap_or_default()
    }
}

fn switches(plan: &Plan) -> impl Iterator<Item = &Arc<Check>> {
    plan.equipment.iter().flat_map(|site| &site.switches)
}

/// The check of the same server that `watch` continues: the same one, one of the same URL, or the only one there was.
fn predecessor<'a>(watch: &Watch, earlier: &'a [Watch], watches_now: usize) -> Option<&'a Watch> {
    let same_url: Vec<&Watch> = earlier.iter().filter(|old| old.check.url() == watch.check.url()).collect();
    if let Some(same) = same_url.iter().find(|old| old.check == watch.check) {
        return Some(same);
    }
    if let [only] = same_url[..] {
        return Some(only);
    }
    match earlier {
        [only] if watches_now == 1 => Some(only),
        _ => None,
    }
}
