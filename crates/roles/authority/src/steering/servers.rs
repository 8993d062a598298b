//! What is known of each server, and whether it therefore counts as up, down or drained.

use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use plan::{Plan, Service, Watch};
use protocol::gradual::Millis;
use steer::{Backing, Condition, HostState, Server, ServerId, SiteId, Standing, State};
use wire::Name;

use super::drains::Drains;
use super::health::{HealthTable, ServerHealth};
use super::shifts::Shifts;
use super::sites::Sites;
use super::wanted_checks::customer_of;
use crate::answering::snapshot::ServedService;

/// The load of a server that has no check.
const CONSTANT_LOAD: f64 = 1.0;

/// One server of a service.
#[derive(Clone, Copy)]
pub struct ServerRef<'a> {
    pub service: &'a Service,
    /// The server's position in the service, which holds only for these members.
    pub position: usize,
}

impl<'a> ServerRef<'a> {
    pub fn server(self) -> &'a Server {
        &self.service.steering.servers[self.position]
    }

    pub fn watches(self) -> &'a [Watch] {
        &self.service.watches[self.position]
    }

    /// The checks of each of the server's targets in turn. A nested service counts as one target.
    pub fn watches_by_target(self) -> impl Iterator<Item = &'a [Watch]> + Clone {
        let watches = self.watches();
        // Every target has the same checks, and the list has them target by target.
        let targets = self.server().targets.len().max(1);
        let checks_of_each = (watches.len() / targets).max(1);
        watches.chunks(checks_of_each)
    }
}

pub fn servers_of(service: &Service) -> impl Iterator<Item = ServerRef<'_>> {
    (0..service.steering.servers.len()).map(move |position| ServerRef { service, position })
}

/// All of a service's servers, or some of them.
#[derive(Clone, Copy)]
pub struct ServerSet<'a> {
    pub service: &'a Service,
    /// The positions of the servers, unless it has all.
    pub only: Option<&'a [usize]>,
}

impl<'a> ServerSet<'a> {
    pub fn all(service: &'a Service) -> Self {
        Self { service, only: None }
    }

    pub fn iter(self) -> impl Iterator<Item = ServerRef<'a>> {
        let Self { service, only } = self;
        let count = only.map_or(service.steering.servers.len(), <[usize]>::len);
        (0..count).map(move |nth| ServerRef { service, position: only.map_or(nth, |only| only[nth]) })
    }
}

/// Everything that bears on a server's place in its service's lineup.
pub struct ServerFacts {
    pub health: HealthTable,
    pub drains: Drains,
    pub shifts: Shifts,
    /// The time by which timed drains, shifts and slow starts go. It follows the clock in ticks, and the lineups with it.
    pub time: Millis,
    pub sites: Sites,
    pub assumed: AssumedConditions,
}

/// What a replay takes to be down, or to be starting slowly. It is empty on a running node.
#[derive(Default)]
pub struct AssumedConditions {
    pub sites: Vec<SiteId>,
    /// The servers that are down on the node that the replay is compared with.
    pub servers: HashMap<Name, HashSet<ServerId>>,
    /// How much of its weight each server has that is starting slowly on that node.
    pub weight_shares: HashMap<Name, HashMap<ServerId, f64>>,
}

impl AssumedConditions {
    pub fn weight_share(&self, server: ServerRef<'_>) -> Option<f64> {
        self.weight_shares.get(&server.service.steering.name)?.get(&server.server().id).copied()
    }
}

/// A server's standing, and why it has it.
pub struct Assessment {
    pub standing: Standing,
    /// For a server that is up, this is empty unless one of its checks cannot be made, or one of its addresses is failing.
    pub cause: String,
    /// The server is up, but one of its addresses is down.
    pub is_partly_down: bool,
}

impl Assessment {
    fn new(standing: Standing, cause: String) -> Self {
        Self { standing, cause, is_partly_down: false }
    }
}

impl ServerFacts {
    pub fn new(plan: &Plan, drains: Drains, time: Millis) -> Self {
        Self {
            health: HealthTable::default(),
            drains,
            shifts: Shifts::default(),
            time,
            sites: Sites::new(plan),
            assumed: AssumedConditions::default(),
        }
    }

    /// A server is as healthy as the best of its addresses. The result also has the failure of the first address that is
    /// down, even where another address keeps the server up.
    pub fn health_of(&self, server: ServerRef<'_>) -> ServerHealth {
        let mut best = None;
        let mut first_failure = None;
        for ServerHealth { state, failure } in server.watches_by_target().map(|watches| self.health.server(watches)) {
            if best.is_none_or(|best| best == State::Down) || state == State::Up {
                best = Some(state);
            }
            first_failure = first_failure.or(failure);
        }
        ServerHealth { state: best.unwrap_or(State::Up), failure: first_failure }
    }

    /// `nested` is the service that the server stands for, if it is a nested one.
    pub fn assess(&self, plan: &Plan, member: ServerRef<'_>, nested: Option<&ServedService>) -> Assessment {
        let service = &member.service.steering;
        let server = member.server();
        let watches = member.watches();
        let health = self.health_of(member);
        if let Some(drain) = self.drains.holding(plan, service, server, self.time) {
            let drained = drain.describe(|| customer_of(member.service, plan).is_some());
            // Whoever lifts the drain needs to know that the server would not come back.
            let also = health.failure.map(|failure| format!(", and failing {failure}")).unwrap_or_default();
            return Assessment::new(Standing::Drained, format!("{drained}{also}"));
        }
        if server.site.is_some_and(|site| self.assumed.sites.contains(&site)) {
            return Assessment::new(Standing::Down, "its site is taken to have failed".into());
        }
        if self.assumed.servers.get(&service.name).is_some_and(|down| down.contains(&server.id)) {
            return Assessment::new(Standing::Down, "it is down on the node".into());
        }
        if health.state == State::Down {
            let cause = format!("failing {}", health.failure.unwrap_or_default());
            return Assessment::new(Standing::Down, cause);
        }
        if let Some(assessment) = assess_backing(server, nested) {
            return assessment;
        }
        if !watches.is_empty() && member.watches_by_target().all(|of_one| self.standing_by(of_one) != Standing::Up) {
            return Assessment::new(Standing::Awaited, "waiting for its first check".into());
        }
        let is_partly_down = health.failure.is_some();
        let partly_down = health.failure.map(|failure| format!("up without an address that is failing {failure}"));
        let cause = partly_down.or_else(|| self.health.unchecked(watches).map(|why| format!("not checked by {why}")));
        Assessment { is_partly_down, ..Assessment::new(Standing::Up, cause.unwrap_or_default()) }
    }

    /// The standing of one address, by its checks alone.
    fn standing_by(&self, watches: &[Watch]) -> Standing {
        if self.health.server(watches).state == State::Down {
            Standing::Down
        } else if self.health.awaits(watches) {
            Standing::Awaited
        } else {
            Standing::Up
        }
    }

    /// The condition holds only the figures that the service's score uses, so that no other change makes a new lineup.
    pub fn condition(
        &self,
        plan: &Plan,
        server: ServerRef<'_>,
        nested: Option<&ServedService>,
        standing: Standing,
        now: SystemTime,
    ) -> Condition {
        let factors = server.service.steering.factors;
        let mut condition = match nested {
            Some(nested) => Condition::of_lanes(standing, nested.lineup.standings_when_nested()),
            None if server.server().targets.len() == 1 => {
                Condition::of_targets(server.server(), standing, |_| standing)
            }
            None => {
                let standings: Vec<Standing> = server.watches_by_target().map(|it| self.standing_by(it)).collect();
                let of_target = |position: usize| standings.get(position).copied().unwrap_or(Standing::Up);
                Condition::of_targets(server.server(), standing, of_target)
            }
        };
        if factors.load > 0.0 {
            condition.load = self.load(server, now);
        }
        if let Some(site) = server.server().site {
            if factors.loss > 0.0 {
                condition.loss = self.sites.signals(site as usize).loss_percent;
            }
            if factors.link > 0.0 {
                condition.link = self.sites.link_percent(plan, site as usize);
            }
        }
        condition
    }

    pub fn load(&self, server: ServerRef<'_>, now: SystemTime) -> Option<f64> {
        match server.watches() {
            [] => Some(CONSTANT_LOAD),
            watches => self.health.load(watches, now).map(|reading| reading.load.smoothed),
        }
    }
}

/// The standing of a host or a nested service that has no address to give, or none that is known to be up.
fn assess_backing(server: &Server, nested: Option<&ServedService>) -> Option<Assessment> {
    let down = |cause| Some(Assessment::new(Standing::Down, cause));
    let awaited = |cause| Some(Assessment::new(Standing::Awaited, cause));
    match &server.backing {
        Backing::Listed => None,
        Backing::Host { name, state: HostState::Awaited } => awaited(format!("waiting for the addresses of {name}")),
        Backing::Host { name, state: HostState::Lapsed } => {
            down(format!("without addresses, since {name} does not resolve"))
        }
        Backing::Host { name, .. } if server.targets.is_empty() => {
            down(format!("without addresses, since {name} has none that may be given"))
        }
        Backing::Host { .. } => None,
        Backing::Service(name) => {
            let lanes = nested.map(|nested| nested.lineup.standings_when_nested());
            match lanes.map(|lanes| lanes.into_iter().flatten().min()) {
                Some(Some(Standing::Up)) => None,
                None | Some(Some(Standing::Awaited)) => awaited(format!("waiting for the first checks of {name}")),
                Some(_) => down(format!("without a server, since none of {name} is up")),
            }
        }
    }
}
