//! The reply to `status`.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::SystemTime;

use bus::{CheckResult, CheckStatus, Counters, NodeStatus, Outcome, ServerStatus, ServiceStatus, SiteStatus, Status};
use listen::Activity;
use steer::Standing;

use super::View;
use crate::Identity;
use crate::steering::servers::{self, ServerPosition};
use crate::steering::time::seconds;

/// What does not change while the node runs.
pub struct Node {
    pub identity: Identity,
    pub listen: Vec<SocketAddr>,
    pub activity: Arc<Activity>,
    pub started: SystemTime,
    pub keeper: Arc<crate::zones::Zones>,
}

#[derive(Default)]
pub struct Reloads {
    pub applied: u64,
    pub refused: u64,
    pub last_error: Option<String>,
}

pub fn status(view: View<'_>, node: &Node, reloads: &Reloads) -> Status {
    let plan = view.plan;
    let zones = node.keeper.statuses(plan);
    // A node that answers no queries keeps no zones, so their faults are not its own.
    let served_zones = if node.listen.is_empty() { &[] } else { zones.as_slice() };
    let node_status = NodeStatus {
        name: node.identity.name.clone(),
        site: node.identity.site.clone(),
        version: env!("CARGO_PKG_VERSION").into(),
        listen: node.listen.clone(),
        started: time_text(node.started),
        plan_loaded: time_text(view.served.loaded()),
        checks_awaited: view.facts.health.awaited(),
        reload_error: reloads.last_error.clone(),
        measured_networks: view.measured.latencies.networks(),
        measured_bytes: view.measured.latencies.bytes(),
        pins: view.measured.pins.count(),
        counters: counters(view, node, reloads),
        roles: node.identity.roles.clone(),
        probes: node.identity.probes.iter().map(ToString::to_string).collect(),
        revision: plan.revision,
        zone_faults: served_zones.iter().filter_map(|zone| Some((zone.zone.clone(), zone.fault.clone()?))).collect(),
        ..NodeStatus::default()
    };
    let mut signals: Vec<CheckStatus> = view.facts.health.latest_results().map(check_status).collect();
    signals.sort_by(|a, b| a.check.cmp(&b.check));
    Status {
        resolvers: Vec::new(),
        edges: Vec::new(),
        nodes: vec![node_status],
        zones,
        services: service_statuses(view),
        servers: server_statuses(view, servers::positions(plan)),
        signals,
        drains: view.facts.drains.drains.iter().cloned().collect(),
        drain_exceptions: view.facts.drains.exceptions.iter().cloned().collect(),
        sites: (0..plan.terrain.sites.len()).map(|site| site_status(view, site)).collect(),
        capacities: plan.capacities.iter().map(|capacity| view.shedding.status(capacity)).collect(),
        methods: view.probes.all_live().flat_map(|probe| probe.methods.clone()).collect(),
    }
}

fn counters(view: View<'_>, node: &Node, reloads: &Reloads) -> Counters {
    let tcp = node.activity.tcp();
    let checks = view.facts.health.outcome_counts();
    let mut counters = Counters {
        unsent: node.activity.unsent(),
        tcp_open: tcp.open,
        tcp_evicted: tcp.evicted,
        checks: [
            ("passed".into(), checks.passed),
            ("failed".into(), checks.failed),
            ("unknown".into(), checks.unknown),
        ]
        .into(),
        forwarded: view.workers.forwarder().results().collect(),
        zone_events: node.keeper.events(),
        passive_samples: view.passive_samples,
        reloads: [("applied".into(), reloads.applied), ("refused".into(), reloads.refused)].into(),
        ..Counters::default()
    };
    view.workers.add_counts_to(&mut counters);
    counters
}

fn check_status(latest: &CheckResult) -> CheckStatus {
    let (result, reason) = match &latest.outcome {
        Outcome::Passed => ("passed", None),
        Outcome::Failed(why) => ("failed", Some(why.clone())),
        Outcome::Unknown(why) => ("unknown", Some(why.clone())),
    };
    CheckStatus {
        check: latest.check.to_string(),
        time: time_text(latest.at),
        result: result.into(),
        took_ms: latest.took.as_micros() as f64 / 1000.0,
        figure: latest.figure,
        reason,
    }
}

fn site_status(view: View<'_>, position: usize) -> SiteStatus {
    let site = &view.plan.terrain.sites[position];
    let signals = view.facts.sites.signals(position);
    SiteStatus {
        site: site.name.clone(),
        location: site.location.map(|location| location.degrees()),
        probe: view.probes.state(&site.name),
        loss_percent: signals.loss_percent,
        link_bits_per_second: signals.link.map(|link| link.smoothed),
        link_percent: view.facts.sites.link_percent(view.plan, position),
    }
}

fn service_statuses(view: View<'_>) -> Vec<ServiceStatus> {
    let earlier = view.served.earlier_counts();
    let mut statuses = Vec::new();
    for (position, service) in view.plan.services.iter().enumerate() {
        let name = &service.steering.name;
        let queries = view.served.generation().queries(position) + earlier.queries(name);
        statuses.push(ServiceStatus { service: name.to_string(), queries });
    }
    statuses
}

pub fn server_statuses(view: View<'_>, positions: impl Iterator<Item = ServerPosition>) -> Vec<ServerStatus> {
    let plan = view.plan;
    let earlier = view.served.earlier_counts();
    let mut running = HashSet::new();
    for (service, lineup) in view.lineups.all().iter().enumerate() {
        running.extend(lineup.running().map(|server| ServerPosition { service, server }));
    }
    let status = |position: ServerPosition| {
        let server = position.in_plan(plan);
        let watches = position.watches(plan);
        let assessment = view.facts.assess(plan, position);
        let answers = view.served.generation().answers(position.service, position.server);
        ServerStatus {
            service: plan.services[position.service].steering.name.to_string(),
            server: server.name.clone(),
            target: server.target.to_string(),
            site: server.site.map(|site| plan.terrain.sites[site as usize].name.clone()),
            tier: server.tier,
            weight: server.weight,
            health: view.facts.health.server(watches).state,
            drained: assessment.standing == Standing::Drained,
            in_use: running.contains(&position),
            answers: answers + earlier.answers(&position.name(plan)),
            reason: Some(assessment.cause).filter(|cause| !cause.is_empty()),
            load: view.facts.load(plan, position, view.now),
            checks: watches.iter().map(|watch| watch.check.to_string()).collect(),
        }
    };
    positions.map(status).collect()
}

fn time_text(time: SystemTime) -> String {
    input::time_text(seconds(time).into())
}
