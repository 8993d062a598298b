//! Shifts: a share of a service's answers that moves to one server by the clock, whatever the weights say.

use std::collections::BTreeMap;

use input::{did_you_mean, printable, quote};
use protocol::gradual::{MAX_LENGTH, Millis, StartShift, percent_text, time_text};
use serde::{Deserialize, Serialize};
use steer::{Lane, Server, ServerId, Standing};
use wire::Name;

use super::servers::ServerRef;
use super::services::ServiceId;
use super::time::millis;
use crate::answering::snapshot::ServedService;
use crate::reports::View;

const MAX_SHIFTS: usize = 10_000;
/// A shift moves in this many steps, unless they would be shorter than steering's tick.
const STEPS: Millis = 100;
/// How long a shift that has gone back is still listed, and alerted.
const REVERTED_SHOWN_FOR: Millis = 86_400_000;

/// A shift as its command made it. Every node computes the same share from this and its own clock.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Shift {
    /// A random number, which tells it from an earlier or later shift of the same server.
    pub id: u32,
    pub service: String,
    pub server: String,
    /// The service's digest, which changes when its domain changes hands.
    pub holder: u64,
    /// The server's weight in the plan when the shift began.
    pub weight: u32,
    pub from_percent: f64,
    pub to_percent: f64,
    pub start: Millis,
    pub end: Millis,
}

/// Why a shift has ended by itself. An ending is final.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Ending {
    /// The server failed its checks.
    Reverted { time: Millis, cause: String },
    /// The server has been given another weight, or has left the service.
    Superseded,
}

/// A shift, with what this node knows of it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct HeldShift {
    pub shift: Shift,
    pub ending: Option<Ending>,
    /// The server's weight at this node, once it has had the server. Nodes' own files may differ, so only a change of
    /// this weight ends the shift.
    weight_here: Option<u32>,
    /// A member of a pool may be missing just after a start, so only one that was there since then can have left.
    #[serde(skip)]
    has_seen_server: bool,
    /// The server has been down here ever since the shift arrived. The node that took the command had seen it recover,
    /// so that is old news and no failure.
    #[serde(skip)]
    awaits_recovery: bool,
}

/// Why a command about a shift changed nothing.
#[derive(Debug, thiserror::Error)]
pub enum ShiftError {
    #[error("there is no service {}", quote(name))]
    UnknownService { name: String, did_you_mean: Option<String> },
    #[error("service `{service}` has no server {}", quote(name))]
    UnknownServer { service: String, name: String, did_you_mean: Option<String> },
    #[error("a shift goes to a share from 0% to 100%, over ten years at most")]
    OutOfRange,
    #[error("server `{server}` is {cause}; shift to it when it is up")]
    ServerDown { server: String, cause: String },
    #[error("the shifts of {servers} take {} of those answers; lower or cancel them first", percent_text(*taken))]
    Overcommitted { servers: String, taken: f64 },
    #[error("there may be {MAX_SHIFTS} shifts at most; cancel some first")]
    TooMany,
}

impl Shift {
    /// The shift that a command asks for.
    pub fn of(command: &StartShift, view: View<'_>) -> Result<Self, ShiftError> {
        if !(0.0..=100.0).contains(&command.to_percent) || command.over > MAX_LENGTH {
            return Err(ShiftError::OutOfRange);
        }
        let shifts = &view.facts.shifts;
        let found = Found::named(&command.service, &command.server, view)?;
        let start = millis(view.now);
        let shift = Self {
            id: fastrand::u32(..),
            service: found.served.service.steering.name.to_string(),
            server: command.server.clone(),
            holder: found.served.service.steering.digest,
            weight: found.server().weight,
            from_percent: found.present_percent(),
            to_percent: command.to_percent,
            start,
            end: start + command.over.as_millis() as Millis,
        };
        if found.standing() == Standing::Down && shift.reverts_on_failure() {
            return Err(ShiftError::ServerDown { server: shift.server, cause: found.cause(view) });
        }
        let rivals = found.rivals().filter_map(|position| shifts.in_force(&found.served.service.steering, position));
        let rivals: Vec<&Shift> = rivals.collect();
        let taken: f64 = rivals.iter().map(|rival| rival.to_percent).sum();
        if (taken + shift.to_percent - 100.0) > 1e-6 {
            let servers = rivals.iter().map(|rival| quote(&rival.server)).collect::<Vec<_>>().join(" and ");
            return Err(ShiftError::Overcommitted { servers, taken });
        }
        if shifts.all().count() >= MAX_SHIFTS && shifts.get(&shift).is_none() {
            return Err(ShiftError::TooMany);
        }
        Ok(shift)
    }

    pub fn percent_at(&self, now: Millis) -> f64 {
        // A shift that takes no time holds at once, even at a node whose clock is behind.
        if now >= self.end || self.end <= self.start {
            return self.to_percent;
        }
        let steps_done = now.saturating_sub(self.start).saturating_mul(STEPS) / (self.end - self.start);
        self.from_percent + (self.to_percent - self.from_percent) * steps_done as f64 / STEPS as f64
    }

    /// A shift that empties a server stays when that is switched off. To go back would refill it at its next start.
    fn reverts_on_failure(&self) -> bool {
        self.to_percent > 0.0 || self.weight == 0
    }

    pub fn describe(&self) -> String {
        printable(&format!("the shift of `{}` in {} to {}", self.server, self.service, percent_text(self.to_percent)))
    }
}

impl Ending {
    /// When and why the shift went back, if it did.
    pub fn reason(&self) -> Option<String> {
        match self {
            Self::Reverted { time, cause } => Some(format!("at {} the server was {cause}", time_text(*time))),
            Self::Superseded => None,
        }
    }

    fn log(&self, shift: &Shift) {
        match self.reason() {
            Some(reason) => tracing::warn!("{} has gone back: {}", shift.describe(), printable(&reason)),
            None => tracing::info!("{} has ended, since the server has left or has another weight", shift.describe()),
        }
    }

    /// Whether there is no more to say of a shift that has ended so.
    pub fn is_forgotten(&self, now: Millis) -> bool {
        match self {
            Self::Reverted { time, .. } => now.saturating_sub(*time) > REVERTED_SHOWN_FOR,
            Self::Superseded => true,
        }
    }
}

impl HeldShift {
    pub fn new(shift: Shift, ending: Option<Ending>) -> Self {
        Self { shift, ending, weight_here: None, has_seen_server: false, awaits_recovery: false }
    }

    /// Takes note of the server as it is now, and gives the shift's ending if that has come.
    fn review(&mut self, found: Option<Found<'_>>, view: View<'_>, health: Health) -> Option<Ending> {
        let Some(found) = found else { return self.has_seen_server.then_some(Ending::Superseded) };
        self.has_seen_server = true;
        let weight = found.server().weight;
        // A node that was behind may only now get the plan under which the shift began.
        if self.weight_here.replace(weight).is_some_and(|before| before != weight) && weight != self.shift.weight {
            return Some(Ending::Superseded);
        }
        let is_down = found.standing() == Standing::Down;
        self.awaits_recovery &= is_down;
        let has_failed = is_down && !self.awaits_recovery && health == Health::Checked;
        (has_failed && self.shift.reverts_on_failure())
            .then(|| Ending::Reverted { time: millis(view.now), cause: found.cause(view) })
    }
}

/// Whether the servers' states are results of checks since the node's start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Health {
    Checked,
    /// They may be from before a restart, or be assumed for a replay. No shift goes back on those.
    Provisional,
}

#[derive(Clone, Default)]
pub struct Shifts(BTreeMap<Name, BTreeMap<ServerId, HeldShift>>);

impl FromIterator<HeldShift> for Shifts {
    fn from_iter<I: IntoIterator<Item = HeldShift>>(all: I) -> Self {
        let mut shifts = Self::default();
        for held in all {
            // Only a file that was edited can have a service that is no name. Such a shift would match nothing.
            if let Ok(service) = Name::parse(&held.shift.service) {
                shifts.0.entry(service).or_default().insert(ServerId::of(&held.shift.server), held);
            }
        }
        shifts
    }
}

impl Shifts {
    pub fn all(&self) -> impl Iterator<Item = &HeldShift> {
        self.0.values().flat_map(BTreeMap::values)
    }

    /// The services whose shifts are not the same in both.
    pub fn differing<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a Name> {
        self.0.keys().chain(other.0.keys()).filter(|service| self.0.get(*service) != other.0.get(*service))
    }

    /// What is held for the same service and server, which may be another shift.
    fn get(&self, shift: &Shift) -> Option<&HeldShift> {
        self.0.get(&Name::parse(&shift.service).ok()?)?.get(&ServerId::of(&shift.server))
    }

    /// The shift that decides the share of the server at a position in a service.
    fn in_force(&self, service: &steer::Service, position: usize) -> Option<&Shift> {
        let held = self.0.get(&service.name)?.get(&service.servers[position].id)?;
        (held.ending.is_none() && held.shift.holder == service.digest).then_some(&held.shift)
    }

    /// The share, from 0 to 1, that a shift gives the server at a position in a service.
    pub fn share(&self, service: &steer::Service, position: usize, now: Millis) -> Option<f64> {
        self.in_force(service, position).map(|shift| shift.percent_at(now) / 100.0)
    }

    /// The shifts of `shared`, each with what this node has learnt of it so far.
    pub fn following(&self, shared: Vec<HeldShift>, view: View<'_>) -> Self {
        let with_own_knowledge = |new: HeldShift| match self.get(&new.shift) {
            Some(known) if known.shift.id == new.shift.id => {
                HeldShift { ending: new.ending.or_else(|| known.ending.clone()), ..known.clone() }
            }
            _ => {
                let found = Found::of(&new.shift, view);
                let weight_here = found.map(|found| found.server().weight);
                let awaits_recovery = found.is_some_and(|found| found.standing() == Standing::Down);
                HeldShift { weight_here, has_seen_server: found.is_some(), awaits_recovery, ..new }
            }
        };
        shared.into_iter().map(with_own_knowledge).collect()
    }

    /// The services in which a share has moved between two times.
    pub fn moving(&self, before: Millis, now: Millis) -> impl Iterator<Item = &Name> {
        let has_moved = move |held: &HeldShift| held.shift.percent_at(before) != held.shift.percent_at(now);
        self.0.iter().filter(move |(_, shifts)| shifts.values().any(has_moved)).map(|(service, _)| service)
    }

    /// Ends the shifts whose servers have failed or been changed, and returns their services' names.
    pub fn review(&mut self, view: View<'_>, health: Health) -> Vec<Name> {
        let mut ended = Vec::new();
        for (service, shifts) in &mut self.0 {
            let id = view.services.find(service);
            for held in shifts.values_mut().filter(|held| held.ending.is_none()) {
                let found = id.and_then(|id| Found::within(id, &held.shift, view));
                held.ending = held.review(found, view, health);
                let Some(ending) = &held.ending else { continue };
                // A review of a change ends shifts too, in steering that never starts and serves nobody.
                if health == Health::Checked {
                    ending.log(&held.shift);
                }
                ended.push(service.clone());
            }
        }
        ended
    }
}

/// A server among those that are being served.
#[derive(Clone, Copy)]
pub struct Found<'a> {
    served: &'a ServedService,
    position: usize,
}

impl<'a> Found<'a> {
    pub fn of(shift: &Shift, view: View<'a>) -> Option<Self> {
        Self::within(view.services.find(&Name::parse(&shift.service).ok()?)?, shift, view)
    }

    fn within(id: ServiceId, shift: &Shift, view: View<'a>) -> Option<Self> {
        let served = view.lineups.of(id);
        let service = &served.service.steering;
        let server = ServerId::of(&shift.server);
        let position = service.servers.iter().position(|known| known.id == server)?;
        (service.digest == shift.holder).then_some(Self { served, position })
    }

    /// Refuses names that the plan lacks.
    pub fn named(service: &str, server: &str, view: View<'a>) -> Result<Self, ShiftError> {
        let served = served_named(service, view)?;
        let servers = &served.service.steering.servers;
        match servers.iter().position(|known| known.name == server) {
            Some(position) => Ok(Self { served, position }),
            None => Err(ShiftError::UnknownServer {
                service: served.service.steering.name.to_string(),
                name: server.into(),
                did_you_mean: did_you_mean(server, servers.iter().map(|known| known.name.as_str())),
            }),
        }
    }

    fn server(self) -> &'a Server {
        &self.served.service.steering.servers[self.position]
    }

    pub fn standing(self) -> Standing {
        self.served.conditions[self.position].standing
    }

    pub fn cause(self, view: View<'_>) -> String {
        let member = ServerRef { service: &self.served.service, position: self.position };
        view.facts.assess(view.plan, member, self.served.nested(self.position)).cause
    }

    /// The positions of the other servers that answer the same clients' questions.
    pub fn rivals(self) -> impl Iterator<Item = usize> + use<'a> {
        let servers = &self.served.service.steering.servers;
        (0..servers.len()).filter(move |other| *other != self.position && competes(self.server(), &servers[*other]))
    }

    /// Whether any of its rivals can take the answers that a shift leaves over.
    pub fn has_eligible_rival(self) -> bool {
        self.rivals().any(|other| self.served.conditions[other].standing.is_eligible())
    }

    /// The share that a shift gives the server, or else its part by weight of what the shifts of others leave.
    fn present_percent(self) -> f64 {
        let conditions = &self.served.conditions;
        if let Some(share) = conditions[self.position].shifted_share {
            return 100.0 * share;
        }
        let mut weights = vec![0.0; conditions.len()];
        for position in self.served.lineup.running().filter(|position| conditions[*position].shifted_share.is_none()) {
            let weight = self.served.service.steering.servers[position].weight;
            weights[position] = f64::from(weight) * conditions[position].weight_share;
        }
        let own_weight = weights[self.position];
        if own_weight == 0.0 {
            return 0.0;
        }
        let rivals_weight: f64 = self.rivals().map(|other| weights[other]).sum();
        let shifted: f64 = self.rivals().filter_map(|other| conditions[other].shifted_share).sum();
        100.0 * (1.0 - shifted).max(0.0) * own_weight / (own_weight + rivals_weight)
    }
}

pub fn served_named<'a>(service: &str, view: View<'a>) -> Result<&'a ServedService, ShiftError> {
    if let Some(id) = Name::parse(service).ok().and_then(|name| view.services.find(&name)) {
        return Ok(view.lineups.of(id));
    }
    let names: Vec<String> = view.plan.services.iter().map(|known| known.steering.name.to_string()).collect();
    let did_you_mean = did_you_mean(service, names.iter().map(String::as_str));
    Err(ShiftError::UnknownService { name: service.into(), did_you_mean })
}

fn competes(one: &Server, other: &Server) -> bool {
    let shares_a_lane = Lane::ALL.into_iter().any(|lane| one.may_give(lane) && other.may_give(lane));
    shares_a_lane && one.clients == other.clients
}
