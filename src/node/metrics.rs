//! `/metrics`: the node's status in Prometheus's text format. Names and labels are only ever added.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::SocketAddr;

use bus::{Bus, Reply, Request, ServerStatus, Status};
use hyper::{Method, StatusCode};
use listen::BindError;
use tokio::net::TcpListener;

use super::http;

pub fn bind(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listener = listen::bind_tcp(address).map_err(|cause| BindError { address, protocol: "metrics", cause })?;
    Ok(TcpListener::from_std(listener)?)
}

pub async fn serve(listener: TcpListener, bus: Bus) {
    http::serve(listener, move |method, path| page(method, path, bus.clone())).await;
}

async fn page(method: Method, path: String, bus: Bus) -> (StatusCode, String) {
    if path != "/metrics" {
        return (StatusCode::NOT_FOUND, "see /metrics\n".into());
    }
    if method != Method::GET && method != Method::HEAD {
        return (StatusCode::NOT_IMPLEMENTED, "use GET\n".into());
    }
    match bus.request(Request::Status).await {
        Ok(Reply::Status(status)) => (StatusCode::OK, render(&status)),
        other => (StatusCode::SERVICE_UNAVAILABLE, other.err().unwrap_or_default() + "\n"),
    }
}

fn render(status: &Status) -> String {
    let mut page = Page::default();
    if let Some(node) = status.nodes.first() {
        let counters = &node.counters;
        page.family(
            "node_info",
            "The node's name and version.",
            [([("name", &*node.name), ("version", &node.version)], 1)],
        );
        page.by("dns_queries_total", "Messages received.", "transport", &counters.queries);
        page.by("dns_responses_total", "Replies made.", "rcode", &counters.responses);
        page.by("dns_malformed_total", "Messages that got FORMERR or silence.", "reason", &counters.malformed);
        page.one("dns_truncated_total", "Replies with TC set.", counters.truncated);
        page.one("dns_client_subnet_total", "Queries with a client subnet.", counters.client_subnets);
        page.one("dns_unsent_total", "UDP replies that the kernel would not send.", counters.unsent);
        page.one("dns_tcp_connections", "Open TCP connections.", counters.tcp_open);
        page.one("dns_tcp_evicted_total", "TCP connections closed to make room.", counters.tcp_evicted);
        page.by("checks_total", "Checks made.", "result", &counters.checks);
        page.by("reloads_total", "Reloads.", "result", &counters.reloads);
        page.one("reload_failed", "1 if the last reload was refused.", node.reload_error.is_some().into());
    }
    page.family(
        "zone_serial",
        "The zone's SOA serial.",
        status.zones.iter().map(|zone| ([("zone", &*zone.zone)], zone.serial.into())),
    );
    page.family(
        "zone_records",
        "Records in the zone.",
        status.zones.iter().map(|zone| ([("zone", &*zone.zone)], zone.records as u64)),
    );
    let mut per_server = |name, help, value: fn(&ServerStatus) -> u64| {
        let samples = status.servers.iter().map(|server| {
            let site = server.site.as_deref().unwrap_or_default();
            ([("service", &*server.service), ("server", &server.server), ("site", site)], value(server))
        });
        page.family(name, help, samples);
    };
    per_server("server_up", "0 while the server fails a check.", |server| (server.health != steer::State::Down).into());
    per_server("server_drained", "1 while the server is drained.", |server| server.drained.into());
    per_server("server_in_use", "1 while some client may be given the server.", |server| server.in_use.into());
    per_server("server_answers_total", "Answers that held the server.", |server| server.answers);
    page.0
}

#[derive(Default)]
struct Page(String);

impl Page {
    fn one(&mut self, name: &str, help: &str, value: u64) {
        self.family(name, help, [([], value)]);
    }

    fn by(&mut self, name: &str, help: &str, label: &str, values: &BTreeMap<String, u64>) {
        self.family(name, help, values.iter().map(|(key, value)| ([(label, &**key)], *value)));
    }

    fn family<'a, const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = ([(&'a str, &'a str); N], u64)>,
    ) {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.0, "# HELP waypost_{name} {help}\n# TYPE waypost_{name} {kind}");
        for (labels, value) in samples {
            let escaped = |text: &str| text.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            let labels = labels.map(|(label, text)| format!("{label}=\"{}\"", escaped(text))).join(",");
            let (open, close) = if N == 0 { ("", "") } else { ("{", "}") };
            let _ = writeln!(self.0, "waypost_{name}{open}{labels}{close} {value}");
        }
    }
}
