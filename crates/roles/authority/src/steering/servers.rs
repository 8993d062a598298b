//! What is known of each server, and whether it therefore counts as up, down or drained.

use std::collections::{HashMap, HashSet};
use std::time::SystemTime;

use plan::{Plan, Service, Watch};
use steer::{Condition, Server, ServerId, SiteId, Standing};
use wire::Name;

use super::drains::Drains;
use super::health::HealthTable;
use super::sites::Sites;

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
}

pub fn servers_of(service: &Service) -> impl Iterator<Item = ServerRef<'_>> {
    (0..service.steering.servers.len()).map(move |position| ServerRef { service, position })
}

/// Everything that bears on a server's place in its service's lineup.
pub struct ServerFacts {
    pub health: HealthTable,
    pub drains: Drains,
    pub sites: Sites,
    pub assumed: AssumedFailures,
}

/// What a replay takes to be down. It is empty on a running node.
#[derive(Default)]
pub struct AssumedFailures {
    pub sites: Vec<SiteId>,
    /// The servers that are down on the node that the replay is compared with.
    pub servers: HashMap<Name, HashSet<ServerId>>,
}

/// A server's standing, and why it has it.
pub struct Assessment {
    pub standing: Standing,
    /// For a server that is up, this is empty unless one of its checks cannot be made.
    pub cause: String,
}

impl ServerFacts {
    pub fn new(plan: &Plan, drains: Drains) -> Self {
        Self { health: HealthTable::default(), drains, sites: Sites::new(plan), assumed: AssumedFailures::default() }
    }

    pub fn assess(&self, plan: &Plan, member: ServerRef<'_>) -> Assessment {
        let service = &member.service.steering;
        let server = member.server();
        let watches = member.watches();
        let health = self.health.server(watches);
        if let Some(rule) = self.drains.rule_for(plan, service, server) {
            // Whoever lifts the drain needs to know that the server would not come back.
            let also = health.failure.map(|failure| format!(", and failing {failure}")).unwrap_or_default();
            return Assessment { standing: Standing::Drained, cause: format!("drained, as {rule}{also}") };
        }
        if server.site.is_some_and(|site| self.assumed.sites.contains(&site)) {
            return Assessment { standing: Standing::Down, cause: "its site is taken to have failed".into() };
        }
        if self.assumed.servers.get(&service.name).is_some_and(|down| down.contains(&server.id)) {
            return Assessment { standing: Standing::Down, cause: "it is down on the node".into() };
        }
        if health.state == steer::State::Down {
            let cause = format!("failing {}", health.failure.unwrap_or_default());
            return Assessment { standing: Standing::Down, cause };
        }
        if self.health.awaits(watches) {
            return Assessment { standing: Standing::Awaited, cause: "waiting for its first check".into() };
        }
        let cause = self.health.unchecked(watches).map(|why| format!("not checked by {why}"));
        Assessment { standing: Standing::Up, cause: cause.unwrap_or_default() }
    }

    /// The condition holds only the figures that the service's score uses, so that no other change makes a new lineup.
    pub fn condition(&self, plan: &Plan, server: ServerRef<'_>, standing: Standing, now: SystemTime) -> Condition {
        let factors = server.service.steering.factors;
        let mut condition = Condition { standing, load: None, loss: None, link: None };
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
