//! Shifts: a share of a service's answers that moves to one server by the clock, whatever the weights say.
//!
//! A shift is superseded when its server leaves the service or is given another weight. One node may see that only for a
//! while, in a trial or when it is cut off, and an ending holds for all nodes. So a node first suspends the shift, for
//! itself alone, and ends it only when [`Certainty`] shows that the change will stay.

use std::collections::BTreeMap;
use std::time::Duration;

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
/// A node that has been in reach of the bus for this long has caught up on registered and discovered members.
const ABSENCE_WAIT: Duration = Duration::from_secs(30);
/// A new weight in the nodes' own files is given this long to reach them all.
const OWN_WEIGHT_WAIT: Duration = Duration::from_secs(600);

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
    /// this weight supersedes the shift, and only a node that has had the server can find that it has left.
    weight_here: Option<u32>,
    /// The last revision under which this node had the server as the shift expects it.
    #[serde(skip)]
    agreed_revision: Option<u64>,
    #[serde(skip)]
    suspension: Option<Suspension>,
    /// The server has been down here ever since the shift arrived. The node that took the command had seen it recover,
    /// so that is old news and no failure.
    #[serde(skip)]
    awaits_recovery: bool,
}

/// A shift has no effect at this node, since its server is missing here or has another weight.
#[derive(Clone, Copy, Debug, PartialEq)]
struct Suspension {
    since: Millis,
    /// A change of revision has brought it about, and every node gets the same revisions.
    is_by_revision: bool,
}

/// How far this node's plan and members can be taken for those of all nodes.
#[derive(Clone, Copy)]
pub struct Certainty {
    /// A node that serves any other revision is trying it out.
    pub committed_revision: u64,
    pub reach: Reach,
}

#[derive(Clone, Copy)]
pub enum Reach {
    /// There are no other nodes, so this one can have missed nothing.
    Alone,
    /// The node has been in reach of the bus for this long.
    Connected(Duration),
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
        let found = ServedServer::named(&command.service, &command.server, view)?;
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

    /// A shift to 0% of a server with a weight empties it, usually so that it can be switched off. If that shift went
    /// back when the checks failed, the server would get its old share again as soon as it was switched on.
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
        Self { shift, ending, weight_here: None, agreed_revision: None, suspension: None, awaits_recovery: false }
    }

    /// Whether the server's weight is another than the shift expects. A node that was behind may only now get the plan
    /// under which the shift began, so the shift's own weight is always expected.
    fn is_reweighted(&self, weight: u32) -> bool {
        weight != self.shift.weight && self.weight_here.is_some_and(|here| here != weight)
    }

    /// Whether a new weight keeps the shift from having any effect at this node.
    pub fn yields_to_weight_of(&self, server: ServedServer<'_>) -> bool {
        self.is_reweighted(server.server().weight)
    }

    /// Takes note of the server as it is now, and gives the shift's ending if it has failed.
    fn review(&mut self, found: Option<ServedServer<'_>>, view: View<'_>, health: HealthBasis) -> Option<Ending> {
        let Some(found) = found.filter(|found| !self.yields_to_weight_of(*found)) else {
            if self.weight_here.is_some() {
                let is_by_revision = self.agreed_revision.is_some_and(|agreed| agreed != view.plan.revision);
                self.suspension.get_or_insert(Suspension { since: millis(view.now), is_by_revision });
            }
            return None;
        };
        self.suspension = None;
        self.weight_here = Some(found.server().weight);
        self.agreed_revision = Some(view.plan.revision);
        let is_down = found.standing() == Standing::Down;
        self.awaits_recovery &= is_down;
        let has_failed = is_down && !self.awaits_recovery && health == HealthBasis::Checked;
        (has_failed && self.shift.reverts_on_failure())
            .then(|| Ending::Reverted { time: millis(view.now), cause: found.cause(view) })
    }

    /// Whether the shift is suspended by a change that will stay.
    fn is_superseded(&self, view: View<'_>, certainty: Certainty) -> bool {
        let Some(suspension) = self.suspension.filter(|_| self.ending.is_none()) else { return false };
        let wait = match ServedServer::of(&self.shift, view) {
            None => ABSENCE_WAIT,
            Some(found) if self.yields_to_weight_of(found) => OWN_WEIGHT_WAIT,
            Some(_) => return false,
        };
        let lasted = Duration::from_millis(millis(view.now).saturating_sub(suspension.since));
        let will_stay = match certainty.reach {
            Reach::Alone => true,
            Reach::Connected(connected) => suspension.is_by_revision || lasted.min(connected) >= wait,
        };
        will_stay && view.plan.revision == certainty.committed_revision
    }
}

/// Whether the servers' states are results of checks since the node's start.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HealthBasis {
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
        let server = &service.servers[position];
        let held = self.0.get(&service.name)?.get(&server.id)?;
        let applies = held.shift.holder == service.digest && !held.is_reweighted(server.weight);
        (applies && held.ending.is_none()).then_some(&held.shift)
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
                let found = ServedServer::of(&new.shift, view);
                let weight_here = found.map(|found| found.server().weight);
                let awaits_recovery = found.is_some_and(|found| found.standing() == Standing::Down);
                let agreed_revision = found.map(|_| view.plan.revision);
                HeldShift { weight_here, agreed_revision, awaits_recovery, ..new }
            }
        };
        shared.into_iter().map(with_own_knowledge).collect()
    }

    /// The services in which a share has moved between two times.
    pub fn moving(&self, before: Millis, now: Millis) -> impl Iterator<Item = &Name> {
        let has_moved = move |held: &HeldShift| held.shift.percent_at(before) != held.shift.percent_at(now);
        self.0.iter().filter(move |(_, shifts)| shifts.values().any(has_moved)).map(|(service, _)| service)
    }

    /// Ends the shifts whose servers have failed, suspends those whose servers have changed, and resumes those whose
    /// servers are as before. Returns the services of the shifts of which this node has learnt something.
    pub fn review(&mut self, view: View<'_>, health: HealthBasis) -> Vec<Name> {
        let mut changed = Vec::new();
        for (service, shifts) in &mut self.0 {
            let id = view.services.find(service);
            for held in shifts.values_mut().filter(|held| held.ending.is_none()) {
                let old_weight = held.weight_here;
                let old_suspension = held.suspension;
                let found = id.and_then(|id| ServedServer::within(id, &held.shift, view));
                held.ending = held.review(found, view, health);
                if let Some(ending) = &held.ending {
                    ending.log(&held.shift);
                }
                if held.ending.is_some() || held.weight_here != old_weight || held.suspension != old_suspension {
                    changed.push(service.clone());
                }
            }
        }
        changed
    }

    pub fn has_suspended(&self) -> bool {
        self.all().any(|held| held.suspension.is_some() && held.ending.is_none())
    }

    /// Ends the shifts that are suspended by a change that will stay, and says whether there were any.
    pub fn end_superseded(&mut self, view: View<'_>, certainty: Certainty) -> bool {
        let mut has_ended_any = false;
        for held in self.0.values_mut().flat_map(BTreeMap::values_mut) {
            if held.is_superseded(view, certainty) {
                held.ending.insert(Ending::Superseded).log(&held.shift);
                has_ended_any = true;
            }
        }
        has_ended_any
    }
}

/// A server among those that are being served.
#[derive(Clone, Copy)]
pub struct ServedServer<'a> {
    served: &'a ServedService,
    position: usize,
}

impl<'a> ServedServer<'a> {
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
