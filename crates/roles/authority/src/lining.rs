//! From health, drains and signals to each service's lineup, and to the snapshot that workers answer from.

use std::sync::Arc;

use input::printable;
use steer::{Client, Condition, Lane, Lineup, Question, Standing};

use crate::State;
use crate::snapshot::{self, Snapshot};
use crate::state::servers;

/// The load of a server that has no check.
const CONSTANT_LOAD: f64 = 1.0;

impl State {
    /// A server's standing, and the cause. One that is up has a cause only if a check of it cannot be made.
    pub(crate) fn standing(&self, service: usize, server: usize) -> (Standing, String) {
        let is_down_on_node = self.down_on_node.contains(&(service, server));
        let plan = &self.live.plan;
        let service = &self.live.plan.services[service];
        if let Some(rule) = self.drains.rule_for(plan, &service.steering, &service.steering.servers[server]) {
            // Whoever lifts the drain needs to know that the server would not come back.
            let failure = self.healths.server(&service.watches[server]).1;
            let also = failure.map(|cause| format!(", and failing {cause}")).unwrap_or_default();
            return (Standing::Drained, format!("drained, as {rule}{also}"));
        }
        if service.steering.servers[server].site.is_some_and(|site| self.failed.contains(&site)) {
            return (Standing::Down, "its site is taken to have failed".into());
        }
        let watches = &service.watches[server];
        match self.healths.server(watches) {
            _ if is_down_on_node => (Standing::Down, "it is down on the node".into()),
            (steer::State::Down, cause) => (Standing::Down, format!("failing {}", cause.unwrap_or_default())),
            _ if self.healths.awaits(watches) => (Standing::Awaited, "waiting for its first check".into()),
            _ => {
                let cause = self.healths.unchecked(watches).map(|why| format!("not checked by {why}"));
                (Standing::Up, cause.unwrap_or_default())
            }
        }
    }

    /// A record type that the service has servers for, but gives none of.
    pub(crate) fn emptied_lane(&self, service: usize, lineup: &Lineup) -> Option<Lane> {
        Lane::ALL
            .into_iter()
            .find(|lane| self.live.plan.services[service].lanes[*lane as usize] && !lineup.has_any(*lane))
    }

    pub(crate) fn index_plan(&mut self) {
        self.askers.clear();
        self.sensing.positions =
            self.live.plan.services.iter().map(|service| service.steering.digest).zip(0..).collect();
        self.sensing.sites = vec![Default::default(); self.live.plan.terrain.sites.len()];
        for (at, service) in self.live.plan.services.iter().enumerate() {
            for watch in service.watches.iter().flatten() {
                self.askers.entry(watch.check.clone()).or_default().push(at);
            }
        }
        self.down = servers(&self.live.plan).filter_map(|(key, _)| self.down.take(&key)).collect();
    }

    pub(crate) fn line_up_all(&mut self) {
        self.stale.clear();
        self.conditions = vec![Vec::new(); self.live.plan.services.len()];
        self.lineups = (0..self.live.plan.services.len()).map(|service| self.line_up(service)).collect();
        self.publish();
    }

    pub(crate) fn line_up(&mut self, at: usize) -> Arc<Lineup> {
        let live = self.live.clone();
        let service = &live.plan.services[at].steering;
        let mut conditions = Vec::with_capacity(service.servers.len());
        let mut newly_down = false;
        for (position, server) in service.servers.iter().enumerate() {
            let (standing, cause) = self.standing(at, position);
            let key = || (service.name.clone(), server.name.clone());
            if standing == Standing::Down && self.down.insert(key()) {
                newly_down = true;
                tracing::warn!("server `{}` of {} is down: {}", server.name, service.name, printable(&cause));
            } else if standing == Standing::Up && !self.down.is_empty() && self.down.remove(&key()) {
                let news = if cause.is_empty() { "is up" } else { "no longer counts as down, since it is not checked" };
                tracing::info!("server `{}` of {} {news}", server.name, service.name);
            }
            conditions.push(self.condition(at, position, standing));
        }
        let lineup = Lineup::new(&live.plan.terrain, service, &conditions);
        self.conditions[at] = conditions;
        self.has_new_lineups = true;
        if let Some(lane) = self.emptied_lane(at, &lineup).filter(|_| newly_down) {
            tracing::warn!("{} answers {} queries with no record", service.name, lane.rtype());
        }
        Arc::new(lineup)
    }

    /// Only what the service's score uses, so that no other change makes a new lineup.
    fn condition(&self, service: usize, server: usize, standing: Standing) -> Condition {
        let steering = &self.live.plan.services[service].steering;
        let factors = steering.factors;
        let site = steering.servers[server].site.map(|site| site as usize);
        Condition {
            standing,
            load: (factors.load > 0.0).then(|| self.load(service, server)).flatten(),
            loss: site.filter(|_| factors.loss > 0.0).and_then(|site| self.sensing.sites[site].loss_percent),
            link: site.filter(|_| factors.link > 0.0).and_then(|site| self.link_percent(site)),
        }
    }

    pub(crate) fn load(&self, service: usize, server: usize) -> Option<f64> {
        match &self.live.plan.services[service].watches[server][..] {
            [] => Some(CONSTANT_LOAD),
            watches => self.healths.load(watches, self.now).map(|(_, load)| load.shown),
        }
    }

    /// Finds the lineups whose figures have moved, or gone stale.
    pub(crate) fn recheck_conditions(&mut self) {
        let any_site = self.live.plan.equipment.iter().any(|site| site.ping.is_some() || !site.switches.is_empty());
        for (at, conditions) in self.conditions.iter().enumerate() {
            let has_moved = |(server, old): (usize, &Condition)| self.condition(at, server, old.standing) != *old;
            if (any_site || self.live.plan.services[at].steering.factors.load > 0.0)
                && conditions.iter().enumerate().any(has_moved)
            {
                self.stale.insert(at);
            }
        }
    }

    pub(crate) fn question(&self, service: usize, lane: Lane, client: Client) -> Question<'_> {
        snapshot::question(&self.live.plan, &self.lineups, &self.sensing.measured, (service, lane, client))
    }

    /// Whether workers lack something other than a lineup.
    pub(crate) fn is_unpublished(&self) -> bool {
        let current = self.current.load();
        let ours = &self.sensing.measured;
        let theirs = &current.measured;
        !ours.latencies.is_same(&theirs.latencies)
            || !ours.pins.is_same(&theirs.pins)
            || ours.prices != theirs.prices
            || current.probing != self.is_probing()
    }

    pub(crate) fn publish(&mut self) {
        self.sensing.measured.sites = self.site_figures();
        let generation = self.live.clone();
        let lineups = self.lineups.clone();
        let measured = self.sensing.measured.clone();
        self.current.store(Arc::new(Snapshot {
            generation,
            lineups,
            measured,
            probing: self.is_probing(),
            sharding: self.sensing.sharding.clone(),
        }));
    }

    fn is_probing(&self) -> bool {
        self.sensing.probes.all_live().any(|probe| !probe.networks.is_empty())
    }
}
