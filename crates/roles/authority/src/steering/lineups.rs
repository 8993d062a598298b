//! Each service's lineup: which of its servers are in the running, and with what scores.

use std::collections::{BTreeSet, HashSet};
use std::sync::{Arc, OnceLock};
use std::time::SystemTime;

use input::printable;
use plan::Plan;
use steer::{Condition, Lane, Lineup, Standing};

use super::servers::{self, Assessment, ServerFacts, ServerName, ServerPosition};

#[derive(Default)]
pub struct Lineups {
    /// The lineup of each service, in the plan's order.
    lineups: Vec<Arc<Lineup>>,
    /// For each service and each of its servers, what the lineup was made from.
    conditions: Vec<Vec<Condition>>,
    /// The services whose lineup is out of date.
    stale: BTreeSet<usize>,
    /// The servers that were last logged as down.
    logged_down: BTreeSet<ServerName>,
    /// Some lineup has been made since [`Self::take_has_changed`] was last called.
    has_changed: bool,
    /// For [`Self::is_only_drained`]. It is worked out when first needed, and forgotten whenever a lineup is made.
    drained_pin_marks: OnceLock<HashSet<u32>>,
}

impl Lineups {
    pub fn all(&self) -> &[Arc<Lineup>] {
        &self.lineups
    }

    pub fn of(&self, service: usize) -> &Lineup {
        &self.lineups[service]
    }

    /// The standing that the server had when its lineup was made.
    pub fn standing(&self, position: ServerPosition) -> Standing {
        self.conditions[position.service][position.server].standing
    }

    /// Whether the server with this pin mark is drained in some sticky service, and is neither down nor awaited in any.
    ///
    /// A mark comes from the server's name alone, and a pin does not tell its service. So all sticky services count.
    pub fn is_only_drained(&self, plan: &Plan, pin_mark: u32) -> bool {
        self.drained_pin_marks.get_or_init(|| self.find_drained_pin_marks(plan)).contains(&pin_mark)
    }

    /// The pin marks of the servers that are in the running in some sticky service.
    pub fn running_pin_marks(&self, plan: &Plan) -> HashSet<u32> {
        let mut marks = HashSet::new();
        for service in sticky_services(plan) {
            let servers = &plan.services[service].steering.servers;
            marks.extend(self.of(service).running().map(|server| servers[server].pin_mark()));
        }
        marks
    }

    pub fn take_has_changed(&mut self) -> bool {
        std::mem::take(&mut self.has_changed)
    }

    pub fn has_stale(&self) -> bool {
        !self.stale.is_empty()
    }

    pub fn mark_stale(&mut self, services: &[usize]) {
        self.stale.extend(services);
    }

    /// Marks as stale each lineup in which a server's load, loss or link use has moved, or has lapsed.
    pub fn mark_moved_figures(&mut self, plan: &Plan, facts: &ServerFacts, now: SystemTime) {
        let has_site_signals = plan.equipment.iter().any(|site| site.ping.is_some() || !site.switches.is_empty());
        for (service, conditions) in self.conditions.iter().enumerate() {
            let can_move = has_site_signals || plan.services[service].steering.factors.load > 0.0;
            let mut servers = servers::positions_in(plan, service).zip(conditions);
            if can_move && servers.any(|(position, old)| facts.condition(plan, position, old.standing, now) != *old) {
                self.stale.insert(service);
            }
        }
    }

    pub fn rebuild_stale(&mut self, plan: &Plan, facts: &ServerFacts, now: SystemTime) {
        for service in std::mem::take(&mut self.stale) {
            self.lineups[service] = self.build(plan, service, facts, now);
        }
    }

    pub fn rebuild_all(&mut self, plan: &Plan, facts: &ServerFacts, now: SystemTime) {
        self.stale.clear();
        self.drained_pin_marks.take();
        self.conditions = vec![Vec::new(); plan.services.len()];
        self.lineups = (0..plan.services.len()).map(|service| self.build(plan, service, facts, now)).collect();
    }

    /// A server that leaves the plan while it is down, and returns, is logged as down again.
    pub fn forget_removed_servers(&mut self, plan: &Plan) {
        let names = servers::positions(plan).map(|position| position.name(plan));
        self.logged_down = names.filter_map(|name| self.logged_down.take(&name)).collect();
    }

    fn build(&mut self, plan: &Plan, service: usize, facts: &ServerFacts, now: SystemTime) -> Arc<Lineup> {
        let steering = &plan.services[service].steering;
        let mut conditions = Vec::with_capacity(steering.servers.len());
        let mut has_lost_a_server = false;
        for position in servers::positions_in(plan, service) {
            let assessment = facts.assess(plan, position);
            has_lost_a_server |= self.log_change(plan, position, &assessment);
            conditions.push(facts.condition(plan, position, assessment.standing, now));
        }
        let lineup = Lineup::new(&plan.topology, steering, &conditions);
        self.conditions[service] = conditions;
        self.has_changed = true;
        self.drained_pin_marks.take();
        if has_lost_a_server && let Some(lane) = emptied_lane(&plan.services[service], &lineup) {
            tracing::warn!("{} answers {} queries with no record", steering.name, lane.rtype());
        }
        Arc::new(lineup)
    }

    /// Logs a server that has gone down or come back, and says whether it has gone down.
    fn log_change(&mut self, plan: &Plan, position: ServerPosition, assessment: &Assessment) -> bool {
        let Assessment { standing, cause } = assessment;
        let service = &plan.services[position.service].steering.name;
        let server = &position.in_plan(plan).name;
        if *standing == Standing::Down && self.logged_down.insert(position.name(plan)) {
            tracing::warn!("server `{server}` of {service} is down: {}", printable(cause));
            return true;
        }
        if *standing == Standing::Up && !self.logged_down.is_empty() && self.logged_down.remove(&position.name(plan)) {
            let news = if cause.is_empty() { "is up" } else { "no longer counts as down, since it is not checked" };
            tracing::info!("server `{server}` of {service} {news}");
        }
        false
    }

    fn find_drained_pin_marks(&self, plan: &Plan) -> HashSet<u32> {
        let mut drained = HashSet::new();
        let mut in_doubt = HashSet::new();
        for position in sticky_services(plan).flat_map(|service| servers::positions_in(plan, service)) {
            let marks = match self.standing(position) {
                Standing::Up => continue,
                Standing::Drained => &mut drained,
                Standing::Down | Standing::Awaited => &mut in_doubt,
            };
            marks.insert(position.in_plan(plan).pin_mark());
        }
        &drained - &in_doubt
    }
}

/// A record type that the service has servers for, but gives none of.
pub fn emptied_lane(service: &plan::Service, lineup: &Lineup) -> Option<Lane> {
    Lane::ALL.into_iter().find(|lane| service.lanes[*lane as usize] && !lineup.has_any(*lane))
}

fn sticky_services(plan: &Plan) -> impl Iterator<Item = usize> {
    (0..plan.services.len()).filter(|service| plan.services[*service].steering.sticky.is_some())
}
