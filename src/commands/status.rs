//! `waypost status`.

use std::path::Path;

use anyhow::bail;
use bus::{CheckStatus, NodeStatus, Reply, Request, ServerStatus, Status};
use input::printable;

use crate::node::control;
use crate::output::{Format, Rows, count, emit, word};

pub fn run(config: &Path, format: Format) -> anyhow::Result<()> {
    let Reply::Status(status) = control::ask(config, &Request::Status)? else { bail!(super::ODD_REPLY) };
    emit(format, &status, || text(&status), || csv_rows(&status.servers))
}

pub fn text(status: &Status) -> String {
    let mut parts: Vec<String> = status.nodes.iter().map(|node| node_text(node, status)).collect();
    if !status.servers.is_empty() {
        parts.push(servers_text(&status.servers));
    }
    if !status.signals.is_empty() {
        let row = |signal: &CheckStatus| {
            let took = format!("{:.1} ms", signal.took_ms);
            [
                signal.check.clone(),
                signal.result.clone(),
                took,
                signal.time.clone(),
                signal.reason.clone().unwrap_or_default(),
            ]
        };
        parts.push(Rows::new(["CHECK", "LAST RESULT", "TOOK", "AT", ""], status.signals.iter().map(row)).text());
    }
    if !status.drains.is_empty() {
        let rules = status
            .drains
            .iter()
            .map(|rule| ("drained:", rule))
            .chain(status.drain_exceptions.iter().map(|rule| ("except: ", rule)));
        parts.push(rules.map(|(label, rule)| format!("{label} {}\n", printable(&rule.to_string()))).collect());
    }
    parts.join("\n")
}

fn node_text(node: &NodeStatus, status: &Status) -> String {
    let site = node.site.as_ref().map(|site| format!(" at site {site}")).unwrap_or_default();
    let listen: Vec<String> = node.listen.iter().map(ToString::to_string).collect();
    let (zones, records) =
        (count(status.zones.len(), "zone"), count(status.zones.iter().map(|zone| zone.records).sum(), "record"));
    let [queries, malformed] =
        [&node.counters.queries, &node.counters.malformed].map(|counts| counts.values().sum::<u64>());
    let mut lines = vec![
        format!("node     {}{site}, waypost {}, up since {}", node.name, node.version, node.started),
        format!("dns      {}; queries {queries}, malformed {malformed}", listen.join(", ")),
        format!("plan     {zones} with {records}, loaded {}", node.plan_loaded),
    ];
    lines.extend(
        (node.checks_awaited > 0)
            .then(|| format!("waiting  for the first result of {}", count(node.checks_awaited, "check"))),
    );
    lines.extend(node.reload_error.iter().map(|why| format!("reload   REFUSED: {why}")));
    lines.iter().map(|line| printable(line) + "\n").collect()
}

pub fn servers_text(servers: &[ServerStatus]) -> String {
    let row = |server: &ServerStatus| {
        let state = if server.drained { "drained".into() } else { word(server.health) };
        let in_use = if server.in_use { "yes" } else { "no" };
        let [service, name, target, site, tier, weight, _, _, _, answers, reason] = cells(server);
        [service, name, target, site, tier, weight, state, in_use.into(), answers, reason]
    };
    Rows::new(
        ["SERVICE", "SERVER", "TARGET", "SITE", "TIER", "WEIGHT", "STATE", "IN USE", "ANSWERS", ""],
        servers.iter().map(row),
    )
    .text()
}

pub fn csv_rows(servers: &[ServerStatus]) -> Rows {
    let header =
        ["service", "server", "target", "site", "tier", "weight", "health", "drained", "in_use", "answers", "reason"];
    Rows::new(header, servers.iter().map(cells))
}

fn cells(server: &ServerStatus) -> [String; 11] {
    [
        server.service.clone(),
        server.server.clone(),
        server.target.clone(),
        server.site.clone().unwrap_or_default(),
        server.tier.to_string(),
        server.weight.to_string(),
        word(server.health),
        server.drained.to_string(),
        server.in_use.to_string(),
        server.answers.to_string(),
        server.reason.clone().unwrap_or_default(),
    ]
}
