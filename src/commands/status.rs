//! `waypost status`.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use input::printable;
use protocol::gradual::{SlowStartStatus, TimedDrainState, TimedDrainStatus};
use protocol::{
    CheckStatus, DrainRule, NodeStatus, ProbeState, ResolverStatus, ServerStatus, SiteStatus, Status, ZoneStatus,
};

use super::pools;
use super::site_views::{ServerViews, views_text};
use crate::client::Client;
use crate::output::{Format, Rows, count, emit, word};

pub fn run(config: &Path, format: Format) -> anyhow::Result<()> {
    let status = Client::of(config)?.status()?;
    emit(format, &status, || text(&status), || csv_rows(&status.servers))
}

pub fn text(status: &Status) -> String {
    let mut parts: Vec<String> = status.nodes.iter().take(1).map(|node| node_text(node, status)).collect();
    if status.nodes.iter().any(|node| node.last_seen.is_some()) {
        parts.push(nodes_text(&status.nodes));
    }
    parts.extend(job_faults_text(&status.nodes));
    parts.extend(zones_text(status));
    if !status.servers.is_empty() {
        parts.push(servers_text(&status.servers));
    }
    parts.extend(views_text(status.servers.iter().map(|server| ServerViews {
        server: format!("{} of {}", server.server, server.service),
        views: &server.views,
    })));
    parts.extend(pools::text(&status.pools));
    let at =
        |node: &str| if status.nodes.len() > 1 { format!("node     {}\n", printable(node)) } else { String::new() };
    parts.extend(status.resolvers.iter().map(|resolver| at(&resolver.node) + &resolver_text(resolver)));
    parts.extend(status.edges.iter().map(|edge| at(&edge.node) + &super::edge::status::text(edge)));
    parts.extend(super::sources::text(status));
    parts.extend(signals_text(status));
    if !status.signals.is_empty() {
        let row = |signal: &CheckStatus| {
            let took = format!("{:.1} ms", signal.took_ms);
            [
                signal.check.clone(),
                signal.result.clone(),
                took,
                signal.figure.map(figure).unwrap_or_default(),
                signal.time.clone(),
                signal.reason.clone().unwrap_or_default(),
            ]
        };
        parts.push(
            Rows::new(["CHECK", "LAST RESULT", "TOOK", "FIGURE", "AT", ""], status.signals.iter().map(row)).text(),
        );
    }
    parts.extend(super::shift::table(&status.shifts));
    parts.extend(slow_starts_text(status));
    parts.extend(drains_text(status));
    parts.join("\n")
}

fn slow_starts_text(status: &Status) -> Option<String> {
    let line = |SlowStartStatus { service, server, percent }: &SlowStartStatus| {
        printable(&format!("slow start: server `{server}` in service `{service}` has {percent}% of its weight")) + "\n"
    };
    (!status.slow_starts.is_empty()).then(|| status.slow_starts.iter().map(line).collect())
}

fn drains_text(status: &Status) -> Option<String> {
    let active = status.timed_drains.iter().filter(|drain| drain.state == TimedDrainState::Active);
    let timed: BTreeSet<DrainRule> = active.map(TimedDrainStatus::rule).collect();
    let line = |label: &str, rule: &DrainRule| format!("{label} {}\n", printable(&rule.to_string()));
    let mut text: String =
        status.drains.iter().filter(|rule| !timed.contains(rule)).map(|rule| line("drained:", rule)).collect();
    text.extend(status.timed_drains.iter().map(super::drain::timed_line));
    text.extend(status.drain_exceptions.iter().map(|rule| line("except: ", rule)));
    (!text.is_empty()).then_some(text)
}

fn nodes_text(nodes: &[NodeStatus]) -> String {
    let row = |node: &NodeStatus| {
        let shard = node.shard.iter().map(|shard| format!("shard {}", shard.name));
        let roles: Vec<_> = node.roles.iter().map(word).chain(shard).collect();
        let faults: Vec<_> =
            node.faults.iter().map(|(task, why)| format!("{task}: {why}")).chain(node.reload_error.clone()).collect();
        [
            node.name.clone(),
            node.site.clone().unwrap_or_default(),
            roles.join(", "),
            node.version.clone(),
            node.revision.to_string(),
            word(node.state),
            node.lag_seconds.map(|seconds| format!("{seconds:.1} s")).unwrap_or_default(),
            node.last_seen.clone().unwrap_or_default(),
            faults.join("; "),
        ]
    };
    Rows::new(["NODE", "SITE", "ROLES", "VERSION", "REVISION", "STATE", "LAG", "LAST SEEN", ""], nodes.iter().map(row))
        .text()
}

fn job_faults_text(nodes: &[NodeStatus]) -> Option<String> {
    let mut text = String::new();
    for node in nodes {
        let place = if nodes.len() > 1 { format!(" at {}", node.name) } else { String::new() };
        text.extend(
            node.job_faults.iter().map(|(job, why)| printable(&format!("FAULT    {job}{place}: {why}")) + "\n"),
        );
    }
    (!text.is_empty()).then_some(text)
}

/// Plain zones have nothing to tell.
fn zones_text(status: &Status) -> Vec<String> {
    let zones: Vec<_> = status.zones.iter().filter(|zone| !zone.features.is_empty()).collect();
    let row = |zone: &&ZoneStatus| {
        let serial = if zone.withheld { "WITHHELD".into() } else { zone.serial.to_string() };
        let [signatures, copy] =
            [&zone.signatures_expire, &zone.copy_expires].map(|it| it.clone().unwrap_or("-".into()));
        [zone.zone.clone(), serial, zone.features.join(", "), signatures, copy]
    };
    let keys = zones.iter().flat_map(|zone| zone.keys.iter().map(move |key| (zone, key))).map(|(zone, key)| {
        let waits = format!("the parent has what `waypost ds {}` prints", zone.zone);
        let until =
            key.until.clone().unwrap_or(if key.stage == "ready" { waits } else { "its successor is active".into() });
        [zone.zone.clone(), key.tag.to_string(), key.role.clone(), key.stage.clone(), until]
    });
    let at = |node: &NodeStatus| if status.nodes.len() > 1 { format!(" at {}", node.name) } else { String::new() };
    let faults = status.nodes.iter().flat_map(|node| {
        node.zone_faults
            .iter()
            .map(move |(zone, why)| printable(&format!("FAULT    zone {zone}{}: {why}", at(node))) + "\n")
    });
    let header = ["ZONE", "SERIAL", "IS", "SIGNATURES EXPIRE", "COPY EXPIRES"];
    let tables = [
        (!zones.is_empty()).then(|| Rows::new(header, zones.iter().map(row)).text()),
        faults.reduce(|all, more| all + &more),
        zones
            .iter()
            .any(|zone| !zone.keys.is_empty())
            .then(|| Rows::new(["ZONE", "KEY", "ROLE", "STAGE", "UNTIL"], keys).text()),
    ];
    tables.into_iter().flatten().collect()
}

fn resolver_text(resolver: &ResolverStatus) -> String {
    let listen: Vec<String> = resolver.listen.iter().map(ToString::to_string).collect();
    let [used, limit] =
        [resolver.cache_bytes, resolver.cache_limit_bytes].map(|bytes| bytes as f64 / f64::from(1 << 20));
    let counts = resolver
        .events
        .iter()
        .chain(resolver.responses.get_key_value("SERVFAIL"))
        .chain(resolver.responses.get_key_value("REFUSED"));
    let counts: String =
        counts.filter(|(_, count)| **count > 0).map(|(what, count)| format!(", {what} {count}")).collect();
    // Of many classes, only those that have asked.
    let classes =
        resolver.classes.iter().filter(|class| class.queries > 0 || resolver.classes.len() <= 50).map(|class| {
            let rate = class.hit_rate.map(|rate| format!("{:.1}%", 100.0 * rate)).unwrap_or_default();
            [
                class.class.clone(),
                class.represent.join(", "),
                class.queries.to_string(),
                rate,
                class.upstream_queries.to_string(),
            ]
        });
    let held_back = resolver.held_back.iter().map(|held| {
        let domain = input::printable(&held.domain);
        format!("held     {domain} does not answer; {} queries refused in {} s\n", held.refused, held.seconds)
    });
    let mut held_back: String = held_back.collect();
    if let unlisted @ 1.. = resolver.domains_held_back.saturating_sub(resolver.held_back.len()) {
        held_back += &format!("held     and {unlisted} more domains\n");
    }
    format!(
        "resolver {}; replies {}{counts}\ncache    entries {}, {used:.1} of {limit:.0} MiB, evicted {}, being resolved {}\n{held_back}\n{}",
        listen.join(", "),
        resolver.responses.values().sum::<u64>(),
        resolver.cache_entries,
        resolver.cache_evicted,
        resolver.resolving,
        Rows::new(["CLASS", "SUBNET SENT", "QUERIES", "HIT RATE", "UPSTREAM"], classes).text()
    )
}

/// The tables of sites, capacities and latency methods, as far as there is anything in them.
fn signals_text(status: &Status) -> Vec<String> {
    let percent = |percent: Option<f64>| percent.map(|percent| format!("{percent:.1}%")).unwrap_or_default();
    let sites = status.sites.iter().map(|site| {
        let link =
            site.link_bits_per_second.map(|bits| format!("{} ({:.1} Mbit/s)", percent(site.link_percent), bits / 1e6));
        let note = site.set_aside.as_ref().map(|why| format!("SET ASIDE: {why}")).unwrap_or_default();
        [site.site.clone(), word(site.probe), percent(site.loss_percent), link.unwrap_or("-".into()), note]
    });
    let capacities = status
        .capacities
        .iter()
        .map(|one| [one.name.clone(), percent(one.used_percent), percent(Some(one.shed_percent))]);
    let methods = status.methods.iter().map(|one| {
        let tried = one.full + one.partial + one.silent;
        let [full, partial] =
            [one.full, one.partial].map(|count| percent((tried > 0).then(|| 100.0 * count as f64 / tried as f64)));
        [one.site.clone(), one.method.clone(), tried.to_string(), full, partial, one.fault.clone().unwrap_or_default()]
    });
    let is_measured = |site: &SiteStatus| {
        site.probe != ProbeState::None || site.loss_percent.is_some() || site.link_percent.is_some()
    };
    let tables = [
        (status.sites.iter().any(is_measured), Rows::new(["SITE", "PROBE", "LOSS", "LINK", ""], sites)),
        (!status.capacities.is_empty(), Rows::new(["CAPACITY OF", "USED", "SHED"], capacities)),
        (!status.methods.is_empty(), Rows::new(["SITE", "METHOD", "TRIED", "FULL", "PARTIAL", ""], methods)),
    ];
    tables.iter().filter(|(wanted, _)| *wanted).map(|(_, rows)| rows.text()).collect()
}

fn figure(figure: f64) -> String {
    format!("{figure:.*}", if figure < 100.0 { 2 } else { 0 })
}

fn node_text(node: &NodeStatus, status: &Status) -> String {
    let site = node.site.as_ref().map(|site| format!(" at site {site}")).unwrap_or_default();
    let listen: Vec<String> = node.listen.iter().map(ToString::to_string).collect();
    let zones = count(status.zones.len(), "zone");
    let records = count(status.zones.iter().map(|zone| zone.records).sum(), "record");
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
    let [dropped, slipped] = ["dropped", "slipped"].map(|action| node.counters.limited.get(action).unwrap_or(&0));
    lines.extend(
        (dropped + slipped > 0).then(|| format!("limited  past `rate_limit`: dropped {dropped}, slipped {slipped}")),
    );
    lines.retain(|line| !listen.is_empty() || !line.starts_with("dns"));
    let networks = count(node.measured_networks, "network");
    let pins = count(node.pins, "pin");
    lines.extend((node.measured_networks + node.pins > 0).then(|| format!("clients  {networks} measured, {pins}")));
    let forwarded = node
        .counters
        .forwarded
        .iter()
        .filter(|(_, count)| **count > 0)
        .map(|(result, count)| format!("{count} {result}"));
    lines.extend(forwarded.reduce(|all, more| format!("{all}, {more}")).map(|all| format!("forward  {all}")));
    lines.extend(counts_line("evicted  connections:", &node.counters.connections_evicted));
    lines.extend(counts_line("disk     writes refused:", &node.counters.disk_refusals));
    lines.extend(node.reload_error.iter().map(|why| format!("reload   REFUSED: {why}")));
    lines.iter().map(|line| printable(line) + "\n").collect()
}

/// There is no line if nothing has been counted.
fn counts_line(label: &str, counts: &BTreeMap<String, u64>) -> Option<String> {
    let counts: Vec<String> =
        counts.iter().map(|(name, count)| format!("{} {count}", name.replace('_', " "))).collect();
    (!counts.is_empty()).then(|| format!("{label} {}", counts.join(", ")))
}

pub fn servers_text(servers: &[ServerStatus]) -> String {
    let row = |server: &ServerStatus| {
        let state = match server.health {
            steer::State::Down if server.drained => "down, drained".into(),
            _ if server.drained => "drained".into(),
            health => word(health),
        };
        let in_use = if server.in_use { "yes" } else { "no" };
        let [service, name, target, site, tier, weight, _, _, _, answers, reason, load] = cells(server);
        [service, name, target, site, tier, weight, state, in_use.into(), load, answers, reason]
    };
    Rows::new(
        ["SERVICE", "SERVER", "TARGET", "SITE", "TIER", "WEIGHT", "STATE", "IN USE", "LOAD", "ANSWERS", ""],
        servers.iter().map(row),
    )
    .text()
}

pub fn csv_rows(servers: &[ServerStatus]) -> Rows {
    let header = [
        "service", "server", "target", "site", "tier", "weight", "health", "drained", "in_use", "answers", "reason",
        "load",
    ];
    Rows::new(header, servers.iter().map(cells))
}

fn cells(server: &ServerStatus) -> [String; 12] {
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
        server.load.map(figure).unwrap_or_default(),
    ]
}
