//! What is known of each server, and whether it therefore counts as up, down or drained.

use std::collections::BTreeSet;
use std::time::SystemTime;

use plan::{Plan, Watch};
use steer::{Condition, Server, SiteId, Standing};
use wire::Name;

use super::drains::Drains;
use super::health::HealthTable;
use super::sites::Sites;

/// The load of a server that has no check.
const CONSTANT_LOAD: f64 = 1.0;

/// Where a server is in one plan.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServerPosition {
    /// The service's position in the plan.
    pub service: usize,
    /// The server's position in that service.
    pub server: usize,
}

/// What a server is called, which stays the same from plan to plan.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ServerName {
    service: Name,
    server: String,
}

impl ServerPosition {
    pub fn in_plan(self, plan: &Plan) -> &Server {
        &plan.services[self.service].steering.servers[self.server]
    }

    pub fn watches(self, plan: &Plan) -> &[Watch] {
        &plan.services[self.service].watches[self.server]
    }

    pub fn name(self, plan: &Plan) -> ServerName {
        ServerName {
            service: plan.services[self.service].steering.name.clone(),
            server: self.in_plan(plan).name.clone(),
        }
    }
}

/// Every server of a plan, in the plan's order.
pub fn positions(plan: &Plan) -> impl Iterator<Item = ServerPosition> {
    (0..plan.services.len()).flat_map(|service| positions_in(plan, service))
}

/// Every server of one service, in the plan's order.
pub fn positions_in(plan: &Plan, service: usize) -> impl Iterator<Item = ServerPosition> + use<> {
    (0..plan.services[service].steering.servers.len()).map(move |server| ServerPosition { service, server })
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
    pub servers: BTreeSet<ServerPosition>,
}

/// A server's standing, and why it has it.
pub struct Assessment {
    pub standing: Standing,
    /// For a server that is up, this is empty unless one of its checks cannot be made.
    pub cause: String,
}

impl ServerFacts {
    pub fn new(plan: &Plan, drains: Drains) -> Self {
        let mut health = HealthTable::default();
        health.follow(plan, None);
        Self { health, drains, sites: Sites::new(plan), assumed: AssumedFailures::default() }
    }

    /// Forgets what applies only to the `old` plan.
    pub fn switch_plan(&mut self, old: &Plan, new: &Plan, now: SystemTime) {
        self.health.keep_only(new);
        self.sites.forget_moved(old, new);
        self.sites.refresh(new, &self.health, now);
    }

    pub fn assess(&self, plan: &Plan, position: ServerPosition) -> Assessment {
        let server = position.in_plan(plan);
        let watches = position.watches(plan);
        let health = self.health.server(watches);
        if let Some(rule) = self.drains.rule_for(plan, &plan.services[position.service].steering, server) {
            // Whoever lifts the drain needs to know that the server would not come back.
            let also = health.failure.map(|failure| format!(", and failing {failure}")).unwrap_or_default();
            return Assessment { standing: Standing::Drained, cause: format!("drained, as {rule}{also}") };
        }
        if server.site.is_some_and(|site| self.assumed.sites.contains(&site)) {
            return Assessment { standing: Standing::Down, cause: "its site is taken to have failed".into() };
        }
        if self.assumed.servers.contains(&position) {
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
    pub fn condition(&self, plan: &Plan, position: ServerPosition, standing: Standing, now: SystemTime) -> Condition {
        let factors = plan.services[position.service].steering.factors;
        let mut condition = Condition { standing, load: None, loss: None, link: None };
        if factors.load > 0.0 {
            condition.load = self.load(plan, position, now);
        }
        if let Some(site) = position.in_plan(plan).site {
            if factors.loss > 0.0 {
                condition.loss = self.sites.signals(site as usize).loss_percent;
            }
            if factors.link > 0.0 {
                condition.link = self.sites.link_percent(plan, site as usize);
            }
        }
        condition
    }

    pub fn load(&self, plan: &Plan, position: ServerPosition, now: SystemTime) -> Option<f64> {
        match position.watches(plan) {
            [] => Some(CONSTANT_LOAD),
            watches => self.health.load(watches, now).map(|reading| reading.load.smoothed),
        }
    }
}
