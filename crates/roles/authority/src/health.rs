//! What the checks have shown of each server. It is kept by check, not by plan, and so outlives a reload.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;
use std::time::SystemTime;

use bus::{CheckResult, Outcome};
use plan::{Check, Plan, Watch};
use serde::{Deserialize, Serialize};
use steer::{Band, Health, Smoothed, State};

use crate::last_health::{Checked, LastHealth};
use crate::sensing::age;

/// For response times in milliseconds, and for figures in any unit.
const TIME_BAND: Band = Band { absolute: 2.0, relative: 0.15 };
const FIGURE_BAND: Band = Band { absolute: 0.0, relative: 0.1 };

#[derive(Default)]
pub struct Healths {
    checks: HashMap<Arc<Check>, Entry>,
    /// For results from other nodes. Checks that differ only in a secret share a key.
    pub by_key: HashMap<u64, Vec<Arc<Check>>>,
    /// The checks whose first result a plan is waiting for.
    awaited: HashSet<Arc<Check>>,
    /// How often a state has changed, by which the stored ones are known to be out of date.
    changes: u64,
}

#[derive(Default)]
struct Entry {
    latest: Option<CheckResult>,
    load: Option<(Smoothed, Load)>,
    /// The last failure, which a server that is down but rising still has to show.
    failure: String,
    /// How long the attempts have lasted that gave no result, since the last that did.
    unknown_for: Duration,
    /// By `rise` and `fall`, in which services that share a check may differ.
    states: Vec<((u32, u32), Health)>,
}

#[derive(Clone, Copy)]
pub struct Load {
    /// Smoothed.
    pub shown: f64,
    pub latest: f64,
    pub at: SystemTime,
}

/// One check's state, as a process hands it to the next.
#[derive(Clone, Serialize, Deserialize)]
pub struct KnownHealth {
    /// Its key, `rise` and `fall`.
    check: (u64, u32, u32),
    health: Health,
    failure: String,
}

impl Load {
    /// Nothing if any is unknown, or there are none.
    pub fn sum(loads: impl Iterator<Item = Option<Self>>) -> Option<Self> {
        let add = |a: Self, b: Self| Self { shown: a.shown + b.shown, latest: a.latest + b.latest, at: a.at.max(b.at) };
        loads.reduce(|sum, more| Some(add(sum?, more?)))?
    }
}

impl Entry {
    /// Says whether any state has changed.
    fn observe(&mut self, passed: bool) -> bool {
        self.unknown_for = Duration::ZERO;
        let mut has_changed = false;
        for ((rise, fall), health) in &mut self.states {
            has_changed |= health.observe(passed, *rise, *fall);
        }
        has_changed
    }

    /// A state outlasts a short fault of the checker, which must not bring a dead server back. It lapses when its last
    /// result goes stale, or a server that has recovered would stay out for as long as the fault lasts.
    fn observe_unknown(&mut self, check: &Check, took: Duration) -> bool {
        self.unknown_for = self.unknown_for.saturating_add(took.max(check.every));
        let is_stale = self.unknown_for > check.lifetime();
        let mut has_changed = false;
        for (_, health) in self.states.iter_mut().filter(|(_, health)| is_stale || health.is_recalled()) {
            has_changed |= std::mem::take(health).state() != State::Unknown;
        }
        has_changed
    }
}

impl Healths {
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
        switches(plan).for_each(|check| _ = self.checks.entry(check.clone()).or_default());
        for service in &plan.services {
            for (server, watches) in service.steering.servers.iter().zip(&service.watches) {
                let earlier = before.get(&(&service.steering.name, &server.target)).map_or(&[][..], |earlier| earlier);
                for watch in watches {
                    self.add(watch, predecessor(watch, earlier, watches.len()));
                }
            }
        }
        self.by_key.clear();
        self.checks.keys().for_each(|check| self.by_key.entry(check.key()).or_default().push(check.clone()));
    }

    fn add(&mut self, watch: &Watch, predecessor: Option<&Watch>) {
        let inherited =
            predecessor.and_then(|old| Some((self.health(old), self.checks.get(&old.check)?.failure.clone())));
        let entry = self.checks.entry(watch.check.clone()).or_default();
        if entry.states.iter().all(|(streaks, _)| *streaks != (watch.rise, watch.fall)) {
            // Failing that, a check that others ask for already has a result, and a first result decides.
            let mut fresh = Health::default();
            if let Some(passed) = entry.latest.as_ref().and_then(|latest| latest.outcome.passed()) {
                fresh.observe(passed, watch.rise, watch.fall);
            }
            let (health, failure) = inherited.unwrap_or((fresh, entry.failure.clone()));
            entry.states.push(((watch.rise, watch.fall), health));
            entry.failure = failure;
            self.changes += u64::from(health.state() != State::Unknown);
        }
        if entry.latest.is_none() && entry.states.iter().any(|(_, health)| health.state() == State::Unknown) {
            self.awaited.insert(watch.check.clone());
        }
    }

    /// Forgets the checks that `plan` does not have.
    pub fn keep_only(&mut self, plan: &Plan) {
        let watches = plan.services.iter().flat_map(|service| service.watches.iter().flatten());
        let wanted: HashSet<(&Check, (u32, u32))> =
            watches.map(|watch| (&*watch.check, (watch.rise, watch.fall))).collect();
        let switches: HashSet<_> = switches(plan).collect();
        self.checks.retain(|check, entry| {
            entry.states.retain(|(streaks, _)| wanted.contains(&(check, *streaks)));
            !entry.states.is_empty() || switches.contains(check)
        });
    }

    pub fn known(&self) -> Vec<KnownHealth> {
        let each =
            self.checks.iter().flat_map(|(check, entry)| entry.states.iter().map(move |state| (check, entry, state)));
        let known = each.filter(|(.., (_, health))| health.state() != State::Unknown);
        known
            .map(|(check, entry, &((rise, fall), health))| KnownHealth {
                check: (check.key(), rise, fall),
                health,
                failure: entry.failure.clone(),
            })
            .collect()
    }

    /// Those checks go on from where they were, and nothing waits for them.
    pub fn inherit(&mut self, known: Vec<KnownHealth>) {
        for KnownHealth { check: (key, rise, fall), health, failure } in known {
            for check in self.by_key.get(&key).into_iter().flatten() {
                let Some(entry) = self.checks.get_mut(check) else { continue };
                entry
                    .states
                    .iter_mut()
                    .filter(|(streaks, _)| *streaks == (rise, fall))
                    .for_each(|(_, own)| *own = health);
                entry.failure.clone_from(&failure);
                self.changes += 1;
                if entry.states.iter().all(|(_, health)| health.state() != State::Unknown) {
                    self.awaited.remove(check);
                }
            }
        }
    }

    /// Gives checks the states that they had before a restart. Their first results are still awaited, and decide alone.
    pub fn recall(&mut self, last: &LastHealth) {
        for (check, entry) in &mut self.checks {
            let name = check.to_string();
            let state = if let Some(failure) = last.down.get(&name) {
                entry.failure.clone_from(failure);
                State::Down
            } else if last.up.contains(&name) {
                State::Up
            } else {
                continue;
            };
            entry.states.iter_mut().for_each(|(_, health)| *health = Health::recalled(state));
        }
    }

    pub fn changes(&self) -> u64 {
        self.changes
    }

    /// What [`Self::recall`] will need. A check is down if it is for any service that shares it.
    pub fn checked(&self) -> Vec<Checked> {
        let checked = |(check, entry): (&Arc<Check>, &Entry)| {
            let is = |state| entry.states.iter().any(|(_, health)| health.state() == state);
            let failure = is(State::Down).then(|| entry.failure.clone());
            (failure.is_some() || is(State::Up)).then(|| Checked { check: check.clone(), failure })
        };
        self.checks.iter().filter_map(checked).collect()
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
    pub fn observe(&mut self, signal: CheckResult) -> bool {
        let first = self.awaited.remove(&signal.check);
        let Some(entry) = self.checks.get_mut(&signal.check) else { return false };
        match &signal.outcome {
            Outcome::Failed(why) => entry.failure.clone_from(why),
            // A preview gives no cause.
            Outcome::Unknown(why)
                if !why.is_empty() && entry.latest.as_ref().is_none_or(|latest| latest.outcome != signal.outcome) =>
            {
                let effect = if entry.states.is_empty() { "gives no figure" } else { "is not checked" };
                tracing::warn!("{} {effect}: {}", signal.check, input::printable(why));
            }
            _ => {}
        }
        let reads = signal.check.test.reads_a_figure();
        let sample = if reads {
            signal.figure
        } else {
            (signal.outcome == Outcome::Passed).then_some(signal.took.as_secs_f64() * 1000.0)
        };
        if let Some(latest) = sample {
            let earlier = entry.load.filter(|(_, load)| age(load.at, signal.at) <= signal.check.lifetime());
            let smoothed = Smoothed::after(
                earlier.map(|(smoothed, _)| smoothed),
                latest,
                if reads { FIGURE_BAND } else { TIME_BAND },
            );
            entry.load = Some((smoothed, Load { shown: smoothed.shown, latest, at: signal.at }));
        }
        let has_changed = match signal.outcome.passed() {
            Some(passed) => entry.observe(passed),
            None => entry.observe_unknown(&signal.check, signal.took),
        };
        entry.latest = Some(signal);
        self.changes += u64::from(has_changed);
        first || has_changed
    }

    /// The first of `watches` whose last attempt told nothing of the server, and why.
    pub fn unchecked(&self, watches: &[Watch]) -> Option<String> {
        watches.iter().find_map(|watch| match &self.checks.get(&watch.check)?.latest.as_ref()?.outcome {
            // A preview gives no cause.
            Outcome::Unknown(why) if !why.is_empty() => Some(format!("{}: {why}", watch.check)),
            _ => None,
        })
    }

    /// The state of a server that must pass all of `watches`, and the cause if it is down.
    pub fn server(&self, watches: &[Watch]) -> (State, Option<String>) {
        let having = |state| watches.iter().find(|watch| self.health(watch).state() == state);
        match having(State::Down) {
            Some(watch) => {
                (State::Down, self.checks.get(&watch.check).map(|entry| format!("{}: {}", watch.check, entry.failure)))
            }
            None => (if having(State::Unknown).is_some() { State::Unknown } else { State::Up }, None),
        }
    }

    /// A server's load, and the check that gives it: the highest figure that any reads, or else the slowest response.
    pub fn load<'w>(&self, watches: &'w [Watch], now: SystemTime) -> Option<(&'w Check, Load)> {
        let reads = watches.iter().any(|watch| watch.check.test.reads_a_figure());
        let checks = watches.iter().map(|watch| &*watch.check).filter(|check| check.test.reads_a_figure() == reads);
        checks
            .filter_map(|check| Some((check, self.load_of(check, now)?)))
            .max_by(|a, b| a.1.shown.total_cmp(&b.1.shown))
    }

    pub fn load_of(&self, check: &Check, now: SystemTime) -> Option<Load> {
        self.checks.get(check)?.load.map(|(_, load)| load).filter(|load| age(load.at, now) <= check.lifetime())
    }

    /// Whether the check's load is a real one, and not the figure that stands for an unreadable one.
    pub fn has_read(&self, check: &Check) -> bool {
        self.checks
            .get(check)
            .and_then(|entry| entry.latest.as_ref())
            .is_some_and(|result| result.outcome == Outcome::Passed)
    }

    pub fn signals(&self) -> impl Iterator<Item = &CheckResult> {
        self.checks.values().filter_map(|entry| entry.latest.as_ref())
    }

    fn health(&self, watch: &Watch) -> Health {
        let states = self.checks.get(&watch.check).map_or(&[][..], |entry| &entry.states);
        states
            .iter()
            .find(|(streaks, _)| *streaks == (watch.rise, watch.fall))
            .map(|(_, health)| *health)
            .unwrap_or_default()
    }
}

fn switches(plan: &Plan) -> impl Iterator<Item = &Arc<Check>> {
    plan.equipment.iter().flat_map(|site| &site.switches)
}

/// The check of the same server that `watch` continues: the same one, one of the same URL, or the only one there was.
fn predecessor<'a>(watch: &Watch, earlier: &'a [Watch], count: usize) -> Option<&'a Watch> {
    let same_url: Vec<&Watch> = earlier.iter().filter(|old| old.check.url() == watch.check.url()).collect();
    let only = |candidates: &[&'a Watch]| if let [only] = candidates { Some(*only) } else { None };
    let same = same_url.iter().copied().find(|old| old.check == watch.check);
    same.or(only(&same_url)).or(earlier.first().filter(|_| earlier.len() == 1 && count == 1))
}
