//! The reply to `status`.

use std::net::SocketAddr;
use std::time::SystemTime;

use listen::Activity;
use protocol::gradual::SlowStartStatus;
use protocol::{
    CapacityStatus, CheckResult, CheckStatus, Counters, NodeStatus, Outcome, Selection, ServerStatus, ServiceStatus,
    SiteStatus, Status,
};
use steer::{Lane, Standing, State, Target};
use wire::Name;

use super::View;
use super::pools::{host_addresses, pool_statuses};
use super::selection::select;
use super::shifts::shift_statuses;
use crate::answering::snapshot::ServedService;
use crate::steering::servers::{ServerRef, servers_of};
use crate::steering::service_index::Feature;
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
pub fn status(view: View<'_>, serving: Option<Serving<'_>>, selection: &Selection) -> Status {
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
    let services = select(view, selection);
    let mut signals = Vec::new();
    if selection.is_all() {
        signals.extend(view.facts.health.latest_results().map(check_status));
        signals.sort_by(|a, b| a.check.cmp(&b.check));
    } else if matches!(selection, Selection::Named { .. }) {
        let watches = services.iter().flat_map(|served| served.service.watches.iter().flatten());
        signals.extend(watches.filter_map(|watch| view.facts.health.latest_result(&watch.check)).map(check_status));
    }
    Status {
        host_lookups: Vec::new(),
        resolvers: Vec::new(),
        edges: Vec::new(),
        nodes: vec![node_status],
        zones,
        services: services.iter().copied().map(service_status).collect(),
        servers: services.iter().flat_map(|served| server_statuses(view, served)).collect(),
        pools: pool_statuses(view, selection),
        server_hosts: host_addresses(view, selection, &services),
        signals,
        drains: view.facts.drains.active(view.facts.time),
        timed_drains: view
            .facts
            .drains
            .timed
            .current(view.facts.time)
            .map(|drain| drain.status(view.facts.time))
            .collect(),
        shifts: shift_statuses(view),
        slow_starts: services.iter().copied().flat_map(slow_start_statuses).collect(),
        drain_exceptions: view.facts.drains.exceptions.iter().cloned().collect(),
        sites: (0..plan.topology.sites.len()).map(|site| site_status(view, site)).collect(),
        capacities: capacity_statuses(view),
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
        set_aside: view.facts.health.polls.set_aside(&site.name),
    }
}

/// The capacities that some server counts against.
fn capacity_statuses(view: View<'_>) -> Vec<CapacityStatus> {
    let in_use =
        (0..).zip(&view.plan.capacities).filter(|(id, _)| view.index.with(Feature::Limit(*id)).next().is_some());
    in_use.map(|(_, capacity)| view.shedding.status(capacity)).collect()
}

fn service_status(served: &ServedService) -> ServiceStatus {
    ServiceStatus { service: served.service.steering.name.to_string(), queries: served.counts.queries.get() }
}

fn slow_start_statuses(served: &ServedService) -> impl Iterator<Item = SlowStartStatus> {
    let service = &served.service.steering;
    let servers = service.servers.iter().zip(&served.conditions);
    let rising = servers.filter(|(_, condition)| condition.standing == Standing::Up && condition.weight_share < 1.0);
    rising.map(|(server, condition)| SlowStartStatus {
        service: service.name.to_string(),
        server: server.name.clone(),
        percent: (100.0 * condition.weight_share).round(),
    })
}

fn server_statuses<'a>(view: View<'a>, served: &'a ServedService) -> impl Iterator<Item = ServerStatus> {
    let statuses = ServerStatuses::new(view, served);
    servers_of(&served.service).map(move |server| statuses.of(server))
}

/// Gives the status of the servers of one service.
pub struct ServerStatuses<'a> {
    view: View<'a>,
    served: &'a ServedService,
    service_name: String,
    /// Whether each server is in the running.
    is_running: Vec<bool>,
}

impl<'a> ServerStatuses<'a> {
    pub fn new(view: View<'a>, served: &'a ServedService) -> Self {
        let mut is_running = vec![false; served.conditions.len()];
        served.lineup.running().for_each(|position| is_running[position] = true);
        Self { view, served, service_name: served.service.steering.name.to_string(), is_running }
    }

    pub fn of(&self, member: ServerRef<'_>) -> ServerStatus {
        let View { plan, facts, now, .. } = self.view;
        let server = member.server();
        let assessment = facts.assess(plan, member, self.served.nested(member.position));
        let condition = &self.served.conditions[member.position];
        let given =
            Lane::ALL.into_iter().filter(|lane| condition.lanes[*lane as usize].is_some_and(Standing::is_eligible));
        let given: Vec<&Target> = given.flat_map(|lane| condition.given(server, lane)).collect();
        let addresses = server.targets.iter().filter(|target| matches!(target, Target::Address(_)));
        ServerStatus {
            service: self.service_name.clone(),
            server: server.name.clone(),
            target: server.target_text(),
            addresses: addresses.clone().map(Target::to_string).collect(),
            addresses_left_out: addresses.filter(|target| !given.contains(target)).map(Target::to_string).collect(),
            host: server.host().map(Name::to_string),
            nested_service: server.nested_service().map(Name::to_string),
            pool: member.service.pool_of(member.position).map(|pool| pool.name.clone()),
            clients: server.clients_text(),
            site: server.site.map(|site| plan.topology.sites[site as usize].name.clone()),
            tier: server.tier,
            weight: server.weight,
            health: if assessment.standing == Standing::Down { State::Down } else { facts.health_of(member).state },
            drained: assessment.standing == Standing::Drained,
            in_use: self.is_running[member.position],
            answers: self.served.counts.answers[member.position].get(),
            reason: Some(assessment.cause).filter(|cause| !cause.is_empty()),
            load: facts.load(member, now),
            checks: member.watches().iter().map(|watch| watch.check.to_string()).collect(),
            views: facts.health.views(member.watches()),
        }
    }
}

fn time_text(time: SystemTime) -> String {
    input::time_text(seconds(time).into())
}
