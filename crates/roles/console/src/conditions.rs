//! The state of each thing that can go wrong. The overview shows the bad ones, and their changes become events.

use std::collections::BTreeMap;

use bus::{NodeState, ProbeState, ServerStatus, Status};
use schemars::JsonSchema;
use serde::Serialize;
use steer::State;

use crate::clock::{self, DAY, Seconds};

pub const UP: &str = "up";
pub const DOWN: &str = "down";
pub const DRAINED: &str = "drained";
const EXPIRY_WARNING: Seconds = 14 * DAY;

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct Condition {
    /// `service`, `server`, `site`, `origin`, `node` and others.
    pub kind: &'static str,
    /// For a server, its service.
    pub subject: String,
    /// The server's name, or the site of an origin's edge.
    pub part: String,
    /// `up`, `down`, or a word for what lies between.
    pub state: &'static str,
    pub detail: String,
}

impl Condition {
    pub fn new(kind: &'static str, [subject, part]: [&str; 2], (state, detail): (&'static str, &str)) -> Self {
        Self { kind, subject: subject.into(), part: part.into(), state, detail: detail.into() }
    }

    /// Whether its subject is a domain name, which may be a customer's.
    pub fn is_of_a_name(&self) -> bool {
        ["service", "server", "origin"].contains(&self.kind)
    }
}

pub fn by_service(status: &Status) -> impl Iterator<Item = &[ServerStatus]> {
    status.servers.chunk_by(|one, other| one.service == other.service)
}

/// A failure outranks a drain, so that it raises an alert. The server's `reason` names both.
pub fn of_server(server: &ServerStatus) -> &'static str {
    match server.health {
        State::Down => DOWN,
        _ if server.drained => DRAINED,
        _ => UP,
    }
}

pub fn of_service(servers: &[ServerStatus]) -> (&'static str, &'static str) {
    let first_tier = servers.iter().map(|server| server.tier).min();
    if servers.iter().all(|server| server.drained) {
        (DOWN, "all its servers are drained, so its answers are empty")
    } else if servers.iter().all(|server| of_server(server) != UP) {
        (DOWN, "no server is up")
    } else if servers.iter().any(|server| server.in_use && Some(server.tier) != first_tier) {
        ("failed over", "a spare tier is answering")
    } else {
        (UP, "")
    }
}

pub fn all(status: &Status) -> Vec<Condition> {
    let mut all = Vec::new();
    let mut has_one_up = BTreeMap::<&str, bool>::new();
    let failing =
        |state, why: &Option<String>| (if why.is_some() { state } else { UP }, why.clone().unwrap_or_default());
    let mut add =
        |kind, names: [&str; 2], (state, detail): (_, String)| all.push(Condition::new(kind, names, (state, &detail)));
    for node in &status.nodes {
        let silence = node
            .last_seen
            .as_ref()
            .filter(|_| node.state == NodeState::Silent)
            .map(|time| format!("it was last heard at {time}"));
        add("node", [&node.name, ""], failing("silent", &silence));
        if node.state == NodeState::Live {
            add("node", [&node.name, "plan"], failing("refused", &node.reload_error));
            add("node", [&node.name, "cluster"], failing("failing", &node.faults.values().next().cloned()));
        }
    }
    for zone in status.zones.iter().filter(|zone| !zone.features.is_empty()) {
        let fault = status
            .nodes
            .iter()
            .find_map(|node| Some(format!("at {}: {}", node.name, node.zone_faults.get(&zone.zone)?)));
        add("zone", [&zone.zone, ""], failing(if zone.withheld { DOWN } else { "at risk" }, &fault));
    }
    for servers in by_service(status) {
        let (state, detail) = of_service(servers);
        add("service", [&servers[0].service, ""], (state, detail.into()));
        for server in servers {
            add(
                "server",
                [&server.service, &server.server],
                (of_server(server), server.reason.clone().unwrap_or_default()),
            );
            server.site.iter().for_each(|site| *has_one_up.entry(site).or_default() |= server.health != State::Down);
        }
    }
    for site in &status.sites {
        let (state, detail) = match has_one_up.get(&*site.site) {
            Some(false) => (DOWN, "all its servers are down"),
            _ if site.probe == ProbeState::Silent => ("silent", "its probe does not report"),
            _ => (UP, ""),
        };
        add("site", [&site.site, ""], (state, detail.into()));
    }
    for capacity in &status.capacities {
        let why = (capacity.shed_percent >= 1.0)
            .then(|| format!("{:.0}% of its networks are sent elsewhere", capacity.shed_percent));
        add("capacity", [&capacity.name, ""], failing("shedding", &why));
    }
    for edge in &status.edges {
        add("node", [&edge.node, "disk"], failing("failing", &edge.disk_fault));
        for host in &edge.hosts {
            add("origin", [&host.host, edge.site.as_ref().unwrap_or(&edge.node)], failing(DOWN, &host.origin_fault));
        }
        for certificate in &edge.certificates {
            let expiry =
                certificate.expires.as_deref().filter(|time| clock::parse(time) < Some(clock::now() + EXPIRY_WARNING));
            let why = certificate.fault.clone().or(expiry.map(|time| format!("it expires at {time}")));
            add(
                "certificate",
                [certificate.names.first().unwrap_or(&certificate.source), &edge.node],
                failing("at risk", &why),
            );
        }
    }
    all
}
