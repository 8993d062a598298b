//! The state of each thing that can go wrong. The overview shows the bad ones, and their changes become events.

use std::collections::{BTreeMap, HashMap};

use protocol::gradual::ShiftState;
use protocol::{NodeState, ProbeState, ServerStatus, Status};
use schemars::JsonSchema;
use serde::Serialize;
use steer::State;

use crate::clock::{self, DAY, Seconds};

pub const UP: &str = "up";
pub const DOWN: &str = "down";
pub const DRAINED: &str = "drained";
pub const SET_ASIDE: &str = "set aside";
const EXPIRY_WARNING: Seconds = 14 * DAY;

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct Condition {
    /// `service`, `server`, `site`, `origin`, `node` and others.
    pub kind: &'static str,
    /// For a server, its service. For a source, its pool.
    pub subject: String,
    /// The server's name, or the site of an origin's edge.
    pub part: String,
    /// `up`, `down`, or a word for what lies between.
    pub state: &'static str,
    pub detail: String,
}

impl Condition {
    pub fn new(kind: &'static str, subject: &str, state: &'static str) -> Self {
        Self { kind, subject: subject.into(), part: String::new(), state, detail: String::new() }
    }

    /// A condition that is in `bad_state` if there is a fault, and is otherwise up.
    fn of_fault(kind: &'static str, subject: &str, bad_state: &'static str, fault: Option<&String>) -> Self {
        match fault {
            Some(why) => Self::new(kind, subject, bad_state).with_detail(why),
            None => Self::new(kind, subject, UP),
        }
    }

    pub fn with_part(self, part: &str) -> Self {
        Self { part: part.into(), ..self }
    }

    pub fn with_detail(self, detail: &str) -> Self {
        Self { detail: detail.into(), ..self }
    }

    /// Whether its subject is a domain name or a pool's name, either of which may be a customer's.
    pub fn may_be_a_customers(&self) -> bool {
        ["service", "server", "shift", "origin", "source"].contains(&self.kind)
    }
}

pub fn by_service(status: &Status) -> impl Iterator<Item = &[ServerStatus]> {
    status.servers.chunk_by(|one, other| one.service == other.service)
}

/// A service whose pools are empty has no server, and so is not in this map.
pub fn servers_by_service(status: &Status) -> HashMap<&str, &[ServerStatus]> {
    by_service(status).map(|servers| (&*servers[0].service, servers)).collect()
}

/// A failure outranks a drain, so that it raises an alert. The server's `reason` names both.
pub fn of_server(server: &ServerStatus) -> &'static str {
    match server.health {
        State::Down => DOWN,
        _ if server.drained => DRAINED,
        _ => UP,
    }
}

/// The state of a service as a whole.
pub struct ServiceState {
    pub state: &'static str,
    detail: &'static str,
}

pub fn of_service(servers: &[ServerStatus]) -> ServiceState {
    if servers.is_empty() {
        ServiceState { state: DOWN, detail: "it has no server, so its answers are empty" }
    } else if servers.iter().all(|server| server.drained) {
        ServiceState { state: DOWN, detail: "all its servers are drained, so its answers are empty" }
    } else if servers.iter().all(|server| of_server(server) != UP) {
        ServiceState { state: DOWN, detail: "no server is up" }
    } else if has_spare_in_use(servers) {
        ServiceState { state: "failed over", detail: "a spare tier is answering" }
    } else {
        ServiceState { state: UP, detail: "" }
    }
}

/// Tiers count only among the servers that are for the same clients.
fn has_spare_in_use(servers: &[ServerStatus]) -> bool {
    let mut first_tiers = BTreeMap::<&[String], u32>::new();
    for server in servers {
        let first = first_tiers.entry(&server.clients).or_insert(server.tier);
        *first = server.tier.min(*first);
    }
    servers.iter().any(|server| server.in_use && first_tiers.get(&*server.clients) != Some(&server.tier))
}

/// The condition of everything that the status tells of, whether it is good or bad.
pub fn all(status: &Status) -> Vec<Condition> {
    let mut conditions = Vec::new();
    add_nodes(status, &mut conditions);
    add_zones(status, &mut conditions);
    add_services(status, &mut conditions);
    add_discovery(status, &mut conditions);
    add_shifts(status, &mut conditions);
    add_sites(status, &mut conditions);
    add_capacities(status, &mut conditions);
    add_edges(status, &mut conditions);
    conditions
}

fn add_nodes(status: &Status, conditions: &mut Vec<Condition>) {
    for node in &status.nodes {
        let silence = match &node.last_seen {
            Some(time) if node.state == NodeState::Silent => Some(format!("it was last heard at {time}")),
            _ => None,
        };
        conditions.push(Condition::of_fault("node", &node.name, "silent", silence.as_ref()));
        if node.state == NodeState::Live {
            let reload_error = node.reload_error.as_ref();
            conditions.push(Condition::of_fault("node", &node.name, "refused", reload_error).with_part("plan"));
            let first_fault = node.faults.values().next();
            conditions.push(Condition::of_fault("node", &node.name, "failing", first_fault).with_part("cluster"));
        }
    }
}

fn add_zones(status: &Status, conditions: &mut Vec<Condition>) {
    for zone in status.zones.iter().filter(|zone| !zone.features.is_empty()) {
        let fault = status
            .nodes
            .iter()
            .find_map(|node| Some(format!("at {}: {}", node.name, node.zone_faults.get(&zone.zone)?)));
        let bad_state = if zone.withheld { DOWN } else { "at risk" };
        conditions.push(Condition::of_fault("zone", &zone.zone, bad_state, fault.as_ref()));
    }
}

fn add_services(status: &Status, conditions: &mut Vec<Condition>) {
    let servers_by_service = servers_by_service(status);
    for service in &status.services {
        let servers = servers_by_service.get(&*service.service).copied().unwrap_or_default();
        let ServiceState { state, detail } = of_service(servers);
        conditions.push(Condition::new("service", &service.service, state).with_detail(detail));
        for server in servers {
            let condition = Condition::new("server", &server.service, of_server(server)).with_part(&server.server);
            conditions.push(condition.with_detail(server.reason.as_deref().unwrap_or_default()));
        }
    }
}

fn add_discovery(status: &Status, conditions: &mut Vec<Condition>) {
    for source in status.sources() {
        let condition = Condition::of_fault("source", &source.pool, "failing", source.trouble().as_ref());
        conditions.push(condition.with_part(&source.source));
    }
    for host in &status.host_lookups {
        let bad_state = if host.lapsed { DOWN } else { "at risk" };
        conditions.push(Condition::of_fault("host", &host.host, bad_state, host.trouble().as_ref()));
    }
}

fn add_shifts(status: &Status, conditions: &mut Vec<Condition>) {
    for shift in &status.shifts {
        let why = shift.reason.as_ref().filter(|_| shift.state == ShiftState::Reverted);
        conditions.push(Condition::of_fault("shift", &shift.service, "reverted", why).with_part(&shift.server));
    }
}

fn add_sites(status: &Status, conditions: &mut Vec<Condition>) {
    // A site without servers is not in this map, and so does not count as down.
    let mut has_server_up = BTreeMap::<&str, bool>::new();
    for server in &status.servers {
        if let Some(site) = &server.site {
            *has_server_up.entry(site).or_default() |= server.health != State::Down;
        }
    }
    for site in &status.sites {
        conditions.push(if has_server_up.get(&*site.site) == Some(&false) {
            Condition::new("site", &site.site, DOWN).with_detail("all its servers are down")
        } else if site.probe == ProbeState::Silent {
            Condition::new("site", &site.site, "silent").with_detail("its probe does not report")
        } else {
            Condition::new("site", &site.site, UP)
        });
        // This is apart from the site's own state, which the same outage may change too.
        conditions
            .push(Condition::of_fault("site", &site.site, SET_ASIDE, site.set_aside.as_ref()).with_part("checks"));
    }
}

fn add_capacities(status: &Status, conditions: &mut Vec<Condition>) {
    for capacity in &status.capacities {
        let why = (capacity.shed_percent >= 1.0)
            .then(|| format!("{:.0}% of its networks are sent elsewhere", capacity.shed_percent));
        conditions.push(Condition::of_fault("capacity", &capacity.name, "shedding", why.as_ref()));
    }
}

fn add_edges(status: &Status, conditions: &mut Vec<Condition>) {
    for edge in &status.edges {
        conditions.push(Condition::of_fault("node", &edge.node, "failing", edge.disk_fault.as_ref()).with_part("disk"));
        let place = edge.site.as_ref().unwrap_or(&edge.node);
        for host in &edge.hosts {
            conditions
                .push(Condition::of_fault("origin", &host.host, DOWN, host.origin_fault.as_ref()).with_part(place));
        }
        for certificate in &edge.certificates {
            let near_expiry =
                certificate.expires.as_deref().filter(|time| clock::parse(time) < Some(clock::now() + EXPIRY_WARNING));
            let why = certificate.fault.clone().or(near_expiry.map(|time| format!("it expires at {time}")));
            let name = certificate.names.first().unwrap_or(&certificate.source);
            conditions.push(Condition::of_fault("certificate", name, "at risk", why.as_ref()).with_part(&edge.node));
        }
    }
}
