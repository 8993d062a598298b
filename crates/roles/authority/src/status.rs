//! The reply to `status`.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use bus::{
    CapacityStatus, CheckStatus, Counters, NodeStatus, Outcome, ServerStatus, ServiceStatus, SiteStatus, Status,
};
use listen::Activity;
use steer::Standing;

use crate::{Identity, State, state};

/// What does not change while the node runs.
pub struct Node {
    pub identity: Identity,
    pub listen: Vec<SocketAddr>,
    pub activity: Arc<Activity>,
    pub started: SystemTime,
    pub keeper: Arc<crate::zones::Keeper>,
}

#[derive(Default)]
pub struct Reloads {
    pub applied: u64,
    pub refused: u64,
    pub last_error: Option<String>,
}

impl State {
    pub(crate) fn status(&self, node: &Node, reloads: &Reloads) -> Status {
        let plan = &self.live.plan;
        let zones = node.keeper.statuses(plan);
        let mut counters = Counters {
            unsent: node.activity.unsent(),
            checks: self.results.iter().map(|(result, count)| ((*result).into(), *count)).collect(),
            forwarded: self.forwarder.results().collect(),
            zone_events: node.keeper.events(),
            passive_samples: self.sensing.passive_samples,
            reloads: [("applied".into(), reloads.applied), ("refused".into(), reloads.refused)].into(),
            ..Counters::default()
        };
        (counters.tcp_open, counters.tcp_evicted) = node.activity.tcp();
        self.workers.iter().for_each(|worker| worker.add_to(&mut counters));

        let mut signals: Vec<CheckStatus> = (self.healths.signals())
            .map(|signal| {
                let (result, reason) = result(&signal.outcome);
                CheckStatus {
                    check: signal.check.to_string(),
                    time: time(signal.at),
                    result: result.into(),
                    took_ms: signal.took.as_micros() as f64 / 1000.0,
                    figure: signal.figure,
                    reason: reason.cloned(),
                }
            })
            .collect();
        signals.sort_by(|a, b| a.check.cmp(&b.check));

        Status {
            resolvers: Vec::new(),
            edges: Vec::new(),
            nodes: vec![NodeStatus {
                name: node.identity.name.clone(),
                site: node.identity.site.clone(),
                version: env!("CARGO_PKG_VERSION").into(),
                listen: node.listen.clone(),
                started: time(node.started),
                plan_loaded: time(self.loaded),
                checks_awaited: self.healths.awaited(),
                reload_error: reloads.last_error.clone(),
                measured_networks: self.measured().latencies.networks(),
                measured_bytes: self.measured().latencies.bytes(),
                pins: self.measured().pins.count(),
                counters,
                roles: node.identity.roles.clone(),
                probes: node.identity.probes.iter().map(ToString::to_string).collect(),
                revision: plan.revision,
                zone_faults: (zones.iter().filter(|_| !node.listen.is_empty()))
                    .filter_map(|zone| Some((zone.zone.clone(), zone.fault.clone()?)))
                    .collect(),
                ..NodeStatus::default()
            }],
            zones,
            services: self.service_statuses(),
            servers: self.server_statuses(state::servers(plan).map(|(_, position)| position)),
            signals,
            drains: self.drains.drains.iter().cloned().collect(),
            drain_exceptions: self.drains.exceptions.iter().cloned().collect(),
            sites: plan
                .terrain
                .sites
                .iter()
                .enumerate()
                .map(|(at, site)| SiteStatus {
                    site: site.name.clone(),
                    location: site.location.map(|location| location.degrees()),
                    probe: self.sensing.probes.state(&site.name),
                    loss_percent: self.sensing.sites[at].loss_percent,
                    link_bits_per_second: self.sensing.sites[at].link.map(|link| link.shown),
                    link_percent: self.link_percent(at),
                })
                .collect(),
            capacities: plan.capacities.iter().map(|capacity| self.capacity_status(capacity)).collect(),
            methods: self.sensing.probes.all_live().flat_map(|probe| probe.methods.clone()).collect(),
        }
    }

    fn service_statuses(&self) -> Vec<ServiceStatus> {
        let earlier = self.earlier_answers();
        let status = |(at, service): (usize, &plan::Service)| {
            let steer::Service { name, servers, .. } = &service.steering;
            let earlier = earlier.get(&(name.clone(), String::new())).unwrap_or(&0);
            ServiceStatus { service: name.to_string(), queries: self.live.answers(at, servers.len()) + earlier }
        };
        self.live.plan.services.iter().enumerate().map(status).collect()
    }

    pub(crate) fn capacity_status(&self, capacity: &plan::Capacity) -> CapacityStatus {
        let known = self.sensing.shedding.shedders.get(&capacity.name);
        CapacityStatus {
            name: capacity.name.clone(),
            used_percent: known.and_then(|(_, used)| Some(100.0 * (*used)?)),
            shed_percent: known.map_or(0.0, |(shedder, _)| 100.0 * shedder.shed),
            shed_below_ms: known.map_or(0.0, |(shedder, _)| shedder.price),
        }
    }

    pub(crate) fn server_statuses(&self, positions: impl Iterator<Item = (usize, usize)>) -> Vec<ServerStatus> {
        let plan = &self.live.plan;
        let earlier = self.earlier_answers();
        let running: HashSet<(usize, usize)> = self
            .lineups
            .iter()
            .enumerate()
            .flat_map(|(at, lineup)| lineup.running().map(move |server| (at, server)))
            .collect();
        let status = |(at, position): (usize, usize)| {
            let service = &plan.services[at];
            let server = &service.steering.servers[position];
            let (standing, cause) = self.standing(at, position);
            let earlier = earlier.get(&(service.steering.name.clone(), server.name.clone()));
            ServerStatus {
                service: service.steering.name.to_string(),
                server: server.name.clone(),
                target: server.target.to_string(),
                site: server.site.map(|site| plan.terrain.sites[site as usize].name.clone()),
                tier: server.tier,
                weight: server.weight,
                health: self.healths.server(&service.watches[position]).0,
                drained: standing == Standing::Drained,
                in_use: running.contains(&(at, position)),
                answers: self.live.answers(at, position) + earlier.unwrap_or(&0),
                reason: (!cause.is_empty()).then_some(cause),
                load: self.load(at, position),
                checks: service.watches[position].iter().map(|watch| watch.check.to_string()).collect(),
            }
        };
        positions.map(status).collect()
    }
}

/// An outcome's name and cause.
pub fn result(outcome: &Outcome) -> (&'static str, Option<&String>) {
    match outcome {
        Outcome::Passed => ("passed", None),
        Outcome::Failed(why) => ("failed", Some(why)),
        Outcome::Unknown(why) => ("unknown", Some(why)),
    }
}

fn time(time: SystemTime) -> String {
    input::time_text(crate::sensing::seconds(time).into())
}
