//! The reply to `status`.

use std::collections::HashSet;
use std::net::SocketAddr;
use std::time::SystemTime;

use listen::Activity;
use protocol::{
    CheckResult, CheckStatus, Counters, NodeStatus, Outcome, ServerStatus, ServiceStatus, SiteStatus, Status,
};
use steer::Standing;

use super::View;
use crate::steering::servers::{self, ServerPosition};
use crate::steering::time::seconds;
use crate::zones::{self, Zones};

/// What a node that answers queries has beside its steering.
#[derive(Clone, Copy)]
pub struct Serving<'a> {
    pub addresses: &'a [SocketAddr],
    pub activity: &'a Activity,
    pub zones: &'a Zones,
}

/// The one entry in `nodes` has only the fields that the authority knows. The `node` role fills in the rest.
pub fn status(view: View<'_>, serving: Option<Serving<'_>>) -> Status {
    let plan = view.plan;
    let zones = match serving {
        Some(serving) => serving.zones.statuses(plan),
        None => zones::statuses_as_planned(plan, seconds(view.now).into()),
    };
    // A node that answers no queries keeps no zones, so their faults are not its own.
    let served_zones = if serving.is_some() { zones.as_slice() } else { &[] };
    let node_status = NodeStatus {
        listen: serving.map(|serving| serving.addresses.to_vec()).unwrap_or_default(),
        plan_loaded: time_text(view.served.loaded()),
        checks_awaited: view.facts.health.awaited(),
        measured_networks: view.measured.latencies.networks(),
        measured_bytes: view.measured.latencies.bytes(),
        pins: view.measured.pins.count(),
        counters: counters(view, serving),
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
        sites: (0..plan.topology.sites.len()).map(|site| site_status(view, site)).collect(),
        capacities: plan.capacities.iter().map(|capacity| view.shedding.status(capacity)).collect(),
        methods: view.probes.all_live().flat_map(|probe| probe.methods.clone()).collect(),
    }
}

fn counters(view: View<'_>, serving: Option<Serving<'_>>) -> Counters {
    let tcp = serving.map(|serving| serving.activity.tcp());
    let checks = view.facts.health.outcome_counts();
    let mut counters = Counters {
        unsent: serving.map_or(0, |serving| serving.activity.unsent()),
        tcp_open: tcp.as_ref().map_or(0, |tcp| tcp.open),
        tcp_evicted: tcp.as_ref().map_or(0, |tcp| tcp.evicted),
        checks: [
            ("passed".into(), checks.passed),
            ("failed".into(), checks.failed),
            ("unknown".into(), checks.unknown),
        ]
        .into(),
        forwarded: view.workers.forwarder().results().collect(),
        zone_events: serving.map_or_else(zones::no_events, |serving| serving.zones.events()),
        passive_samples: view.passive_samples,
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
    let site = &view.plan.topology.sites[position];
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
            site: server.site.map(|site| plan.topology.sites[site as usize].name.clone()),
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
