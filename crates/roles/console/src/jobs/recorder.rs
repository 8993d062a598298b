//! From the network's status to the history: what the gauges read, and what has changed state.
//!
//! The console that has the lease records these. Each node records its own counters, in `history::Shipping`.

use std::collections::{BTreeSet, HashMap};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use bus::Turn;
use history::Pipeline;
use history::records::{Batch, Event, EventFilter, Span};
use protocol::node::GetSelectedStatus;
use protocol::{NodeState, Role, Selection, Status};

use super::alerts::Alerts;
use crate::App;
use crate::clock::{self, Seconds};
use crate::conditions::{self, Condition, UP};
use crate::problem::{Problem, Result};

const GAUGES_EVERY: Seconds = 15;
/// The database is written this many times as seldom as that takes, and at least once a minute.
const WRITE_RESTRAINT: u32 = 50;
/// The pause after a turn is this many times as long as the turn, within the bounds below.
const TURN_RESTRAINT: u32 = 20;
/// The same for a turn that has found no change in a wide outage. Each such turn lists everything that is in trouble.
const QUIET_OUTAGE_RESTRAINT: u32 = 60;
/// An outage is wide if so many things are not up.
const WIDE_OUTAGE: usize = 1000;
const MIN_PAUSE: Duration = Duration::from_secs(1);
const MAX_PAUSE: Duration = Duration::from_secs(30);
/// While the spool cannot be written.
const MAX_HELD_EVENTS: usize = 100_000;
const STOPPED: &str = "stopped";
/// A database that hangs may hold up the first alerts for this long.
const LAST_STATE_PATIENCE: Duration = Duration::from_secs(3);

/// Longer than a lease takes to pass, so that what changes meanwhile is recorded by its next holder.
const STANDBY_LAG: Duration = Duration::from_secs(8);

/// Those that are not up.
type States = HashMap<(&'static str, String, String), &'static str>;

#[derive(Default)]
pub struct Recorder {
    states: States,
    /// While another console has the lease: those that become `states` in a while.
    later: Option<(Instant, States)>,
    events: Vec<Event>,
    alerts: Alerts,
    gauges_read: Seconds,
    /// How often they have been read. Each round has the loads of another share of a large plan's servers.
    gauge_rounds: u64,
    next_write: Option<Instant>,
    /// Whether the last turn found a change of state.
    saw_change: bool,
    has_started: bool,
    has_finished: bool,
}

impl Recorder {
    pub fn turn(&mut self, app: &App) -> Result<()> {
        if self.has_finished {
            return Ok(());
        }
        let sampled = self.sample(app, None);
        let alerted = self.alerts.post(app, false);
        if self.next_write.is_none_or(|time| time <= Instant::now()) {
            let began = Instant::now();
            write(app)?;
            self.next_write = Some(began + (WRITE_RESTRAINT * began.elapsed()).min(Duration::from_secs(60)));
        }
        sampled.and(alerted)
    }

    /// How long to wait after a turn that took `cost`, so that the turns take a small share of a core.
    pub fn pause_after(&self, cost: Duration) -> Duration {
        let is_quiet_outage = self.states.len() >= WIDE_OUTAGE && !self.saw_change;
        let restraint = if is_quiet_outage { QUIET_OUTAGE_RESTRAINT } else { TURN_RESTRAINT };
        (restraint * cost).clamp(MIN_PAUSE, MAX_PAUSE)
    }

    pub fn finish(&mut self, app: &App) -> Result<()> {
        self.has_finished = true;
        self.sample(app, Some(STOPPED)).and(self.alerts.post(app, true)).and(write(app))
    }

    fn sample(&mut self, app: &App, node_state: Option<&'static str>) -> Result<()> {
        let time = clock::now();
        let reads_gauges = (time - self.gauges_read).abs() >= GAUGES_EVERY && app.turn() == Turn::Mine;
        let selection =
            Selection::InTrouble { also: self.services_not_up(), round: reads_gauges.then_some(self.gauge_rounds) };
        let status = app.node.ask(GetSelectedStatus(selection))?;
        let owners = app.owners()?;
        let name = status.nodes.first().map_or("", |node| &node.name);
        let mut changes = Vec::new();
        if !self.has_started {
            let has_crashed = last_state(app, name).is_some_and(|state| state != STOPPED);
            let detail = if has_crashed { "it had not stopped cleanly" } else { "" };
            changes.push(Condition::new("node", name, "started").with_detail(detail));
            self.has_started = true;
        }
        changes.extend(
            self.changes(&status, app.turn())
                .into_iter()
                .chain(node_state.map(|state| Condition::new("node", name, state))),
        );
        changes.extend(app.jobs.removals.lock().take(app, name));
        self.saw_change = !changes.is_empty();
        for condition in changes {
            let account = owners.of(&condition.subject).filter(|_| condition.may_be_a_customers());
            let Condition { kind, subject, part, state, detail } = condition;
            let event = Event { time, account, kind: kind.into(), subject, part, state: state.into(), detail };
            self.alerts.add(&event);
            self.events.extend((self.events.len() < MAX_HELD_EVENTS).then_some(event));
        }

        let mut samples = Vec::new();
        if reads_gauges {
            self.gauge_rounds += 1;
            samples.extend(history::gauges(&status));
            self.gauges_read = time;
        }
        if !(samples.is_empty() && self.events.is_empty()) {
            let batch = Batch { time, samples, events: self.events.clone() };
            app.records.add(&batch).map_err(|error| Problem::unavailable(format!("{error:#}")))?;
        }
        self.events.clear();
        Ok(())
    }

    /// The status must list these even if they are well again, or that change would go unseen.
    fn services_not_up(&self) -> BTreeSet<String> {
        let of_services = self.states.keys().filter(|(kind, ..)| ["service", "server"].contains(kind));
        of_services.map(|(_, service, _)| service.clone()).collect()
    }

    fn changes(&mut self, status: &Status, turn: Turn) -> Vec<Condition> {
        let own = status.nodes.first().map_or("", |node| &node.name);
        let is_seeing =
            |node: &protocol::NodeStatus| node.state == NodeState::Live && node.roles.contains(&Role::Authority);
        let is_blind = status.nodes.len() > 1 && !status.nodes.iter().any(is_seeing);
        // A console that is cut off knows nothing of other nodes, and one without an authority nothing of servers.
        let is_known = |kind: &str, subject: &str| match kind {
            "node" => turn != Turn::Unknown || subject == own,
            _ => !is_blind || ["origin", "certificate"].contains(&kind),
        };
        let mut all = conditions::all(status);
        let unknown = self.states.iter().filter(|((kind, subject, _), _)| !is_known(kind, subject));
        let mut states: States = unknown.map(|(key, state)| (key.clone(), *state)).collect();
        all.retain(|now| {
            let key = (now.kind, now.subject.clone(), now.part.clone());
            let has_changed = *self.states.get(&key).unwrap_or(&UP) != now.state;
            let is_known = is_known(now.kind, &now.subject);
            states.extend((is_known && now.state != UP).then_some((key, now.state)));
            has_changed && is_known
        });
        if turn != Turn::Theirs {
            self.states = states;
            self.later = None;
            return all;
        }
        match self.later.take_if(|(since, _)| since.elapsed() > STANDBY_LAG) {
            Some((_, earlier)) => (self.states, self.later) = (earlier, Some((Instant::now(), states))),
            None => drop(self.later.get_or_insert((Instant::now(), states))),
        }
        Vec::new()
    }
}

/// The last state that was recorded of a node. Nothing if the history has none, or does not tell in time.
fn last_state(app: &App, node: &str) -> Option<String> {
    let history = app.records.clone();
    let node = node.to_owned();
    let look_up = move || {
        // The last run's stop may still be in the spool. Trouble with writing it is reported by the regular writes.
        let _ = history.write_spooled(Pipeline::Figures);
        let ever = Span { from: 0, to: Seconds::MAX, step: 1 };
        let (_, events) =
            history.store()?.events(ever, &EventFilter { subject: Some(&node), account: None }, 0..1000)?;
        let last = events.into_iter().find(|event| event.kind == "node" && event.part.is_empty());
        anyhow::Ok(last.map(|event| event.state))
    };
    let (sender, found) = mpsc::channel();
    net::Supervisor::of_process().thread("last state", move || drop(sender.send(look_up().ok().flatten()))).ok()?;
    found.recv_timeout(LAST_STATE_PATIENCE).ok().flatten()
}

/// ClickHouse is written by the history's own threads, so that sampling and alerts never wait for it.
fn write(app: &App) -> Result<()> {
    app.records.tend_embedded(clock::now()).map_err(spooled)
}

fn spooled(error: anyhow::Error) -> Problem {
    Problem::unavailable(format!("its database cannot be written, so new figures wait in the spool: {error:#}"))
}
