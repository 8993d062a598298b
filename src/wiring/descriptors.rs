//! What each of a node's roles asks of the process's file descriptors.

use net::descriptors::{Demand, Use};
use nix::sys::resource::{Resource, getrlimit};

use crate::config::Settings;

/// How many of each part's sockets are open at once when it is as busy as it is meant to get.
const CHECKS: usize = 4096;
/// A lone node of any roles checks the services in its plan, so that `status` and `explain` can show them.
const CHECKS_WITHOUT_STEERING: usize = 256;
const UPSTREAM_QUERIES: usize = 10_000;
const FORWARDED_QUERIES: usize = 1024;
const LATENCY_PROBES: usize = 256;
const CONSOLE_CONNECTIONS: usize = 1024;
/// A thread that takes TCP connections has a runtime with these, beside its copy of each listener.
const PER_RUNTIME: usize = 4;

/// Gives each role its share. The node's listeners must be bound already, so that they are counted.
pub fn divide(settings: &Settings) {
    // Without a known limit there is nothing to divide, and each part keeps to its own.
    let Ok((limit, _hard_limit)) = getrlimit(Resource::RLIMIT_NOFILE) else { return };
    let open_now = std::fs::read_dir("/proc/self/fd").map_or(0, Iterator::count);
    let for_threads: usize = dns_listeners(settings).map(descriptors_of_threads).sum();
    net::descriptors::divide(limit.try_into().unwrap_or(usize::MAX), open_now + for_threads, &demands(settings));
}

fn dns_listeners(settings: &Settings) -> impl Iterator<Item = &listen::Config> {
    settings.authority.iter().map(|authority| &authority.listeners).chain(&settings.resolver)
}

fn descriptors_of_threads(listeners: &listen::Config) -> usize {
    listeners.threads * (PER_RUNTIME + listeners.listen.len() + listeners.encrypted.iter().count())
}

fn demands(settings: &Settings) -> Vec<Demand> {
    let mut demands = Vec::new();
    let mut ask = |part, wanted| demands.push(Demand { part, wanted });
    ask(Use::Commands, net::accept::MAX_CONNECTIONS);
    let steers = settings.authority.is_some() || settings.probe.is_some() || settings.console.is_some();
    ask(Use::Checks, if steers { CHECKS } else { CHECKS_WITHOUT_STEERING });
    for listeners in dns_listeners(settings) {
        ask(Use::DnsConnections, listeners.tcp.connections);
    }
    for _ in &settings.metrics {
        ask(Use::Metrics, net::accept::MAX_CONNECTIONS);
    }
    for _ in settings.console.iter().flat_map(|console| &console.listen) {
        ask(Use::Console, CONSOLE_CONNECTIONS);
    }
    if settings.authority.is_some() {
        ask(Use::Forwarding, FORWARDED_QUERIES);
    }
    if settings.resolver.is_some() {
        ask(Use::Upstream, UPSTREAM_QUERIES);
    }
    if settings.probe.is_some() {
        ask(Use::Latency, LATENCY_PROBES);
    }
    if let Some(edge) = &settings.edge {
        ask(Use::Edge, edge.descriptors_wanted());
    }
    demands
}
