//! What the checks have shown of each server. It is kept by check, not by plan, and so outlives a reload.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use bus::{Outcome, Signal};
use plan::{Check, Plan, Watch};
use steer::{Health, State};

#[derive(Default)]
pub struct Healths {
    checks: HashMap<Arc<Check>, Entry>,
    /// The checks whose first result a plan is waiting for.
    awaited: HashSet<Arc<Check>>,
}

#[derive(Default)]
struct Entry {
    latest: Option<Signal>,
    /// The last failure, which a server that is down but rising still has to show.
    failure: String,
    /// By `rise` and `fall`, in which services that share a check may differ.
    states: Vec<((u32, u32), Health)>,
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
        for service in &plan.services {
            for (server, watches) in service.steering.servers.iter().zip(&service.watches) {
                let earlier = before.get(&(&service.steering.name, &server.target));
                let mut replaced = earlier
                    .into_iter()
                    .copied()
                    .flatten()
                    .filter(|old| watches.iter().all(|new| new.check != old.check));
                for watch in watches {
                    let is_new = earlier.is_none_or(|earlier| earlier.iter().all(|old| old.check != watch.check));
                    self.add(watch, if is_new { replaced.next() } else { None });
                }
            }
        }
    }

    fn add(&mut self, watch: &Watch, replaces: Option<&Watch>) {
        let inherited = replaces.and_then(|old| Some((self.health(old), self.checks.get(&old.check)?.failure.clone())));
        let entry = self.checks.entry(watch.check.clone()).or_default();
        if entry.states.iter().all(|(streaks, _)| *streaks != (watch.rise, watch.fall)) {
            let (health, failure) = entry
                .states
                .first()
                .map(|(_, health)| (*health, entry.failure.clone()))
                .or(inherited)
                .unwrap_or_default();
            entry.states.push(((watch.rise, watch.fall), health));
            entry.failure = failure;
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
        self.checks.retain(|check, entry| {
            entry.states.retain(|(streaks, _)| wanted.contains(&(check, *streaks)));
            !entry.states.is_empty()
        });
    }

    pub fn is_waiting(&self) -> bool {
        !self.awaited.is_empty()
    }

    /// Takes one result, and says whether any state changed.
    pub fn observe(&mut self, signal: Signal) -> bool {
        self.awaited.remove(&signal.check);
        let Some(entry) = self.checks.get_mut(&signal.check) else { return false };
        let passed = match &signal.outcome {
            Outcome::Passed => Some(true),
            Outcome::Failed(why) => {
                entry.failure.clone_from(why);
                Some(false)
            }
            Outcome::Unknown(why) => {
                if entry.latest.as_ref().is_none_or(|latest| latest.outcome != signal.outcome) {
                    tracing::warn!("{} is not checked, and keeps its state: {why}", signal.check);
                }
                None
            }
        };
        entry.latest = Some(signal);
        let Some(passed) = passed else { return false };
        entry
            .states
            .iter_mut()
            .fold(false, |changed, ((rise, fall), health)| health.observe(passed, *rise, *fall) | changed)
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

    pub fn signals(&self) -> impl Iterator<Item = &Signal> {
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
