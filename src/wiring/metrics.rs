//! `/metrics`: the node's status in Prometheus's text format. Names and labels are only ever added.
//!
//! docs/metrics.md is made from the help texts here.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bus::Bus;
use net::http::{Method, StatusCode};
use protocol::discovery::{HostLookupStatus, SourceStatus};
use protocol::gradual::{ShiftState, TimedDrainState};
use protocol::node::GetOwnStatus;
use protocol::pools::PoolStatus;
use protocol::{
    CapacityStatus, ClassStatus, EdgeStatus, HostStatus, ProbeState, ResolverStatus, ServerStatus, SiteStatus, Status,
    ZoneStatus,
};
use steer::ViewState;
use tokio::net::TcpListener;

const SERVER: [&str; 3] = ["service", "server", "site"];

/// Where the figures come from.
#[derive(Clone)]
pub struct Source {
    pub bus: Bus,
    /// The data folder of a node that has a probe. Its host's own figures are there too.
    pub agent: Option<PathBuf>,
    pub dnstap_lost: Arc<AtomicU64>,
}

pub async fn serve(listener: TcpListener, source: Source) {
    net::http::server::serve_text(listener, move |method, path| page(method, path, source.clone())).await;
}

async fn page(method: Method, path: String, Source { bus, agent, dnstap_lost }: Source) -> (StatusCode, String) {
    if path != "/metrics" {
        return (StatusCode::NOT_FOUND, "see /metrics\n".into());
    }
    if method != Method::GET && method != Method::HEAD {
        return (StatusCode::NOT_IMPLEMENTED, "use GET\n".into());
    }
    match bus.call(GetOwnStatus::WHOLE).await {
        Ok(status) => (
            StatusCode::OK,
            render(&status, dnstap_lost.load(Relaxed)) + &agent.as_deref().map(host).unwrap_or_default(),
        ),
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, format!("{error}\n")),
    }
}

fn render(status: &Status, dnstap_lost: u64) -> String {
    let mut page = Page::default();
    if let Some(node) = status.nodes.first() {
        let counters = &node.counters;
        page.family("node_info", "Always 1.", ["name", "version"], [([&*node.name, &node.version], 1)]);
        page.by("dns_queries_total", "Messages received.", "transport", &counters.queries);
        page.by("dns_responses_total", "Replies made.", "rcode", &counters.responses);
        page.by(
            "dns_malformed_total",
            "Messages that got FORMERR, or silence (`short`, `response`).",
            "reason",
            &counters.malformed,
        );
        page.by(
            "dns_limited_total",
            "Replies past the rate limit: `dropped` or `slipped`.",
            "action",
            &counters.limited,
        );
        page.one("dns_truncated_total", "Replies with TC set.", counters.truncated);
        page.one("dns_client_subnet_total", "Queries with a client subnet.", counters.client_subnets);
        page.one("dns_unsent_total", "UDP replies that the kernel would not send.", counters.unsent);
        page.one("dns_tcp_connections", "Open TCP connections.", counters.tcp_open);
        page.one("dns_tcp_evicted_total", "TCP connections closed to make room.", counters.tcp_evicted);
        page.one("dnstap_lost_total", "Exchanges that the dnstap collector did not get.", dnstap_lost);
        page.by(
            "zone_events_total",
            "Transfers, notifications and updates: sent, received, applied, refused or failed.",
            "event",
            &counters.zone_events,
        );
        page.by("checks_total", "Checks made: `passed`, `failed` or `unknown`.", "result", &counters.checks);
        page.by("reloads_total", "Reloads: `applied` or `refused`.", "result", &counters.reloads);
        page.one("reload_failed", "1 if the last reload was refused.", node.reload_error.is_some().into());
        page.by("dns_forwarded_total", "Queries for the servers behind, or for a shard: `answered`, `failed` or `busy`. Only the last are among the replies made.", "result", &counters.forwarded);
        page.one("measured_networks", "Client networks that have a latency.", node.measured_networks as u64);
        page.one("measured_bytes", "The size of the table of latencies.", node.measured_bytes as u64);
        page.one("latency_passive_total", "Round trips taken from TCP connections.", counters.passive_samples);
        page.one(
            "pins",
            "Client networks pinned to a server. Pins that have ended are cleared every ten minutes.",
            node.pins as u64,
        );
        page.one("revision", "The revision of the plan that is served.", node.revision);
        page.family(
            "job_failing",
            "1 for each job in the background that fails; `status` says why.",
            ["job"],
            node.job_faults.keys().map(|job| ([&**job], 1)),
        );
        page.one(
            "panics_total",
            "Internal errors. Each is in the log, and ended one request or one task.",
            counters.panics,
        );
        page.by(
            "task_failures_total",
            "Failures of tasks in the background. Most are started again; `status` names any that is not running.",
            "task",
            &counters.task_failures,
        );
        page.by(
            "descriptor_share",
            "How many file descriptors a part of the node may have open.",
            "part",
            &node.descriptor_shares,
        );
        page.by(
            "connections_evicted_total",
            "Connections closed to make room: to the `console`, for `metrics`, or for `commands`.",
            "listener",
            &counters.connections_evicted,
        );
        page.by(
            "disk_refusals_total",
            "Writes refused to keep the reserve on a disk.",
            "writer",
            &counters.disk_refusals,
        );
        if let Some(lag) = node.lag_seconds {
            page.one("cluster_lag_seconds", "How long it has been behind its cluster.", lag as u64);
            page.one("cluster_spooled_bytes", "History that has not been written yet.", node.spooled_bytes);
            page.one(
                "cluster_faults",
                "Parts of its work in the cluster that fail; `status` names them.",
                node.faults.len() as u64,
            );
        }
    }
    let mut per_zone = |name, help, value: fn(&ZoneStatus) -> Option<u64>| {
        page.family(name, help, ["zone"], status.zones.iter().filter_map(|zone| Some(([&*zone.zone], value(zone)?))));
    };
    per_zone("zone_serial", "The zone's SOA serial.", |zone| Some(zone.serial.into()));
    per_zone("zone_records", "Static records in the zone.", |zone| Some(zone.records as u64));
    per_zone("zone_withheld", "1 while the zone's queries get SERVFAIL, for want of its keys or a copy.", |zone| {
        Some(zone.withheld.into())
    });
    per_zone("zone_fault", "1 while anything is wrong with the zone; `status` says what.", |zone| {
        Some(zone.fault.is_some().into())
    });
    per_zone("zone_signature_expiry_seconds", "When the first signature expires, in Unix time.", |zone| {
        unix_time(&zone.signatures_expire)
    });
    per_zone("zone_copy_expiry_seconds", "When a secondary's copy expires, in Unix time.", |zone| {
        unix_time(&zone.copy_expires)
    });
    let mut per_server = |name, help, value: fn(&ServerStatus) -> u64| {
        page.family(name, help, SERVER, status.servers.iter().map(|server| (labels(server), value(server))));
    };
    per_server("server_up", "0 while the server fails a check.", |server| (server.health != steer::State::Down).into());
    per_server("server_drained", "1 while the server is drained.", |server| server.drained.into());
    per_server("server_in_use", "1 while the server passes Eligible and Tier.", |server| server.in_use.into());
    per_server("server_answers_total", "Answers that held the server.", |server| server.answers);
    page.0
        + &pools(&status.pools)
        + &gradual_changes(status)
        + &signals(status)
        + &discovery(status)
        + &status.resolvers.first().map(resolver).unwrap_or_default()
        + &status
            .edges
            .iter()
            .find(|edge| status.nodes.iter().any(|node| node.name == edge.node))
            .map(edge)
            .unwrap_or_default()
}

fn labels(server: &ServerStatus) -> [&str; 3] {
    [&server.service, &server.server, server.site.as_deref().unwrap_or_default()]
}

fn pools(pools: &[PoolStatus]) -> String {
    let mut page = Page::default();
    let members = pools.iter().flat_map(|pool| {
        [("written", pool.written), ("registered", pool.registered), ("discovered", pool.discovered)]
            .map(|(origin, count)| ([&*pool.pool, origin], count))
    });
    page.family(
        "pool_members",
        "The pool's members: `written`, `registered` or `discovered`.",
        ["pool", "origin"],
        members,
    );
    page.family(
        "pool_members_left_out",
        "Registered and discovered members that are not served; `status` says why.",
        ["pool"],
        pools.iter().map(|pool| ([&*pool.pool], pool.left_out)),
    );
    page.0
}

/// For each site that has a view of the server, whether all its checks are up there.
fn seen_up(server: &ServerStatus) -> BTreeMap<&str, bool> {
    let mut by_site = BTreeMap::new();
    for view in server.views.iter().filter(|view| matches!(view.state, ViewState::Up | ViewState::Down)) {
        if let Some(site) = &view.site {
            *by_site.entry(site.as_str()).or_insert(true) &= view.state == ViewState::Up;
        }
    }
    by_site
}

fn gradual_changes(status: &Status) -> String {
    let mut page = Page::default();
    let labels = ["service", "server"];
    let scheduled = status.timed_drains.iter().filter(|drain| drain.state == TimedDrainState::Scheduled);
    page.one("drains_scheduled", "Drains that have yet to start.", scheduled.count() as u64);
    let shares = status.shifts.iter().filter_map(|it| Some(([&*it.service, &it.server], it.percent? / 100.0)));
    page.family("shift_ratio", "The share of answers that a shift gives the server now.", labels, shares);
    let reverted =
        status.shifts.iter().map(|it| ([&*it.service, &it.server], u8::from(it.state == ShiftState::Reverted)));
    page.family(
        "shift_reverted",
        "1 for a day after a shift has gone back, since its server failed.",
        labels,
        reverted,
    );
    let weights = status.slow_starts.iter().map(|it| ([&*it.service, &it.server], it.percent / 100.0));
    page.family(
        "slow_start_ratio",
        "The share of its weight that a server has, while it is gaining it.",
        labels,
        weights,
    );
    page.0
}

/// A figure that is not known has no sample.
fn signals(status: &Status) -> String {
    let mut page = Page::default();
    let loads = status.servers.iter().filter_map(|server| Some((labels(server), server.load?)));
    page.family("server_load", "The server's load figure, smoothed.", SERVER, loads);
    page.family(
        "server_seen_up",
        "For checks with `from`: 0 while the site named by `from` sees the server down, and 1 while it sees it up.",
        ["service", "server", "site", "from"],
        status.servers.iter().flat_map(|server| {
            let [service, name, site] = labels(server);
            seen_up(server).into_iter().map(move |(from, is_up)| ([service, name, site, from], u8::from(is_up)))
        }),
    );
    let mut per_site = |name, help, value: fn(&SiteStatus) -> Option<f64>| {
        page.family(name, help, ["site"], status.sites.iter().filter_map(|site| Some(([&*site.site], value(site)?))));
    };
    per_site("site_probe_up", "0 while the site's probe is silent.", |site| {
        (site.probe != ProbeState::None).then(|| (site.probe == ProbeState::Live).into())
    });
    per_site("site_set_aside", "1 while the site sees nearly everything fail, and so has no vote.", |site| {
        (site.probe != ProbeState::None).then(|| site.set_aside.is_some().into())
    });
    per_site("site_loss_ratio", "The share of packets to the site that are lost.", |site| {
        Some(site.loss_percent? / 100.0)
    });
    per_site("site_link_bits_per_second", "The sum of the site's switches' rates.", |site| site.link_bits_per_second);
    let mut per_capacity = |name, help, value: fn(&CapacityStatus) -> Option<f64>| {
        page.family(
            name,
            help,
            ["name"],
            status.capacities.iter().filter_map(|one| Some(([&*one.name], value(one)? / 100.0))),
        );
    };
    per_capacity("capacity_used_ratio", "The share of a server's or site's capacity that is in use.", |one| {
        one.used_percent
    });
    per_capacity("capacity_shed_ratio", "The share of its client networks that a server or site sheds.", |one| {
        Some(one.shed_percent)
    });
    let results = status.methods.iter().flat_map(|one| {
        [("full", one.full), ("partial", one.partial), ("silent", one.silent)]
            .map(|(result, count)| ([&*one.site, &one.method, result], count))
    });
    page.family(
        "latency_probes_total",
        "Addresses probed: `full`, `partial` or `silent`.",
        ["site", "method", "result"],
        results,
    );
    page.0
}

fn discovery(status: &Status) -> String {
    let mut page = Page::default();
    let mut per_source = |name, help, value: fn(&SourceStatus) -> usize| {
        let samples = status.sources().map(|source| ([&*source.pool, &source.source], value(source)));
        page.family(name, help, ["pool", "source"], samples);
    };
    per_source("source_up", "0 while no authority can read the source, so that it keeps its last members.", |source| {
        source.reading.fault.is_none().into()
    });
    per_source("source_read", "0 while this authority cannot read the source, although another may.", |source| {
        source.reading.own_fault.is_none().into()
    });
    per_source("source_members", "The members that the source has listed.", |source| source.members);
    let mut per_host = |name, help, value: fn(&HostLookupStatus) -> usize| {
        page.family(name, help, ["host"], status.host_lookups.iter().map(|host| ([&*host.host], value(host))));
    };
    per_host("lookup_up", "0 while a server's `host` does not resolve.", |host| host.reading.fault.is_none().into());
    per_host("lookup_lapsed", "1 once it has not resolved for so long that its servers count as down.", |host| {
        host.lapsed.into()
    });
    page.0
}

fn resolver(resolver: &ResolverStatus) -> String {
    let mut page = Page::default();
    let mut per_class = |name, help, value: fn(&ClassStatus) -> u64| {
        page.family(name, help, ["class"], resolver.classes.iter().map(|class| ([&*class.class], value(class))));
    };
    per_class("resolver_queries_total", "Queries that the cache was searched for.", |class| class.queries);
    per_class("resolver_hits_total", "Queries that the cache answered at once.", |class| class.hits);
    per_class("resolver_upstream_queries_total", "Queries sent to other servers.", |class| class.upstream_queries);
    page.by("resolver_responses_total", "Replies made.", "rcode", &resolver.responses);
    page.by("resolver_events_total", "What was out of the ordinary.", "event", &resolver.events);
    page.one("resolver_resolving", "Names being resolved.", resolver.resolving as u64);
    page.one("resolver_waiting", "Queries that wait for a name to be resolved.", resolver.waiting as u64);
    page.one("resolver_sockets", "Sockets that upstream queries hold.", resolver.sockets as u64);
    page.one("resolver_socket_limit", "Sockets that upstream queries may hold.", resolver.socket_limit as u64);
    page.one(
        "resolver_domains_held_back",
        "Domains that do not answer, and whose new names are refused.",
        resolver.domains_held_back as u64,
    );
    page.one("resolver_cache_entries", "Entries in the cache, expired ones too.", resolver.cache_entries as u64);
    page.one("resolver_cache_bytes", "The cache's size.", resolver.cache_bytes as u64);
    page.one("resolver_cache_evicted_total", "Entries removed to make room.", resolver.cache_evicted);
    page.0
}

fn edge(edge: &EdgeStatus) -> String {
    let mut page = Page::default();
    let mut per_host = |name, help, value: fn(&HostStatus) -> u64| {
        page.family(name, help, ["host"], edge.hosts.iter().map(|host| ([&*host.host], value(host))));
    };
    per_host("edge_requests_total", "Requests answered. An alias counts with its origin.", |host| host.requests);
    per_host("edge_hits_total", "Requests that took no request to the origin.", |host| host.hits);
    per_host("edge_errors_total", "Replies with a status from 500.", |host| host.errors);
    per_host("edge_bytes_total", "Bytes of bodies sent.", |host| host.bytes);
    per_host("edge_origin_requests_total", "Requests to the origin or its backup.", |host| host.origin_requests);
    per_host("edge_origin_bytes_total", "Bytes of bodies received from the origin or its backup.", |host| {
        host.origin_bytes
    });
    per_host(
        "edge_origin_errors_total",
        "Requests to the origin or its backup that got no response, or 500, 502, 503 or 504.",
        |host| host.origin_errors,
    );
    per_host("edge_backup_responses_total", "Responses that the backup gave in the origin's place.", |host| {
        host.backup_responses
    });
    per_host(
        "edge_origin_failed",
        "1 if the origin's last request got no response, or an error for which there is a backup.",
        |host| host.origin_fault.is_some().into(),
    );
    page.one("edge_connections", "Open connections from clients.", edge.connections);
    page.one("edge_connection_limit", "`connections`, or less if descriptors are few.", edge.connection_limit);
    page.one("edge_buffer_bytes", "Requests and replies that are on their way.", edge.buffer_bytes);
    page.one("edge_descriptors", "Connections to origins and files that requests are using.", edge.descriptors);
    page.by(
        "edge_shed_total",
        "What was closed, delayed or refused because connections, buffers or descriptors ran short.",
        "action",
        &edge.shed,
    );
    page.one("edge_connections_refused_total", "Connections past a limit.", edge.connections_refused);
    page.one(
        "edge_requests_refused_total",
        "Requests that were malformed, or for no known host.",
        edge.requests_refused,
    );
    page.one("edge_round_trips_total", "Round trips given to steering.", edge.round_trips);
    page.one("edge_log_dropped_total", "Lines that the access log lost.", edge.log_lines_dropped);
    page.one("edge_memory_bytes", "The cache's size in memory.", edge.memory_bytes);
    page.one("edge_disk_bytes", "The cache's size on disk.", edge.disk_bytes);
    page.one("edge_disk_limit_bytes", "`disk`, or less if the file system lacks the room.", edge.disk_limit_bytes);
    page.one(
        "edge_disk_reserve_evictions_total",
        "Files of the cache that were evicted because something else took room on the disk.",
        edge.disk_evicted_for_reserve,
    );
    page.one("edge_disk_errors_total", "Files of the cache that could not be written or read.", edge.disk_errors);
    let expiries = edge.certificates.iter().filter_map(|certificate| {
        let expiry = unix_time(&certificate.expires)?;
        Some(([certificate.names.first().map_or("", String::as_str), &*certificate.source], expiry))
    });
    page.family(
        "edge_certificate_expiry_seconds",
        "When the certificate expires, in Unix time.",
        ["name", "source"],
        expiries,
    );
    page.0
}

fn unix_time(time: &Option<String>) -> Option<u64> {
    Some(humantime::parse_rfc3339(time.as_ref()?).ok()?.duration_since(std::time::UNIX_EPOCH).ok()?.as_secs())
}

fn host(data_dir: &Path) -> String {
    let mut page = Page::default();
    probe::Host::read(data_dir)
        .0
        .into_iter()
        .for_each(|(name, help, value)| page.family(name, help, [], value.map(|value| ([], value))));
    page.0
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn one(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, help, [], [([], value)]);
    }

    fn by(&mut self, name: &str, help: &str, label: &str, values: &BTreeMap<String, u64>) {
        self.family(name, help, [label], values.iter().map(|(key, value)| ([&**key], *value)));
    }

    fn family<'a, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        labels: [&str; N],
        samples: impl IntoIterator<Item = ([&'a str; N], impl std::fmt::Display)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let listed = if N == 0 { String::new() } else { format!(" Labels: {}.", labels.join(", ")) };
        let _ = writeln!(self.0, "# HELP waypost_{name} {help}{listed}\n# TYPE waypost_{name} {kind}");
        for (texts, value) in samples {
            let escaped = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            let labels =
                std::array::from_fn::<_, N, _>(|at| format!("{}=\"{}\"", labels[at], escaped(texts[at]))).join(",");
            let (open, close) = if N == 0 { ("", "") } else { ("{", "}") };
            let _ = writeln!(self.0, "waypost_{name}{open}{labels}{close} {value}");
        }
    }
}
