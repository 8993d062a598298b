//! Nodes, servers and signals now. `status --format json` prints this, so fields are only ever added.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use steer::{SiteView, State};

use crate::gradual::{ShiftStatus, SlowStartStatus, TimedDrainStatus};
use crate::{DrainRule, ZoneStatus};

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Status {
    /// The one that was asked comes first.
    pub nodes: Vec<NodeStatus>,
    pub zones: Vec<ZoneStatus>,
    pub services: Vec<ServiceStatus>,
    pub servers: Vec<ServerStatus>,
    pub pools: Vec<crate::pools::PoolStatus>,
    /// The servers' `host` names that have been looked up.
    pub server_hosts: Vec<crate::pools::HostAddresses>,
    pub signals: Vec<CheckStatus>,
    /// Those that hold now, timed or not.
    pub drains: Vec<DrainRule>,
    /// Services for which a wider drain has been lifted.
    pub drain_exceptions: Vec<DrainRule>,
    /// The drains that have a start, an end or a reason, both those that hold now and those that are scheduled.
    pub timed_drains: Vec<TimedDrainStatus>,
    pub shifts: Vec<ShiftStatus>,
    pub slow_starts: Vec<SlowStartStatus>,
    pub sites: Vec<SiteStatus>,
    pub capacities: Vec<CapacityStatus>,
    pub methods: Vec<MethodStatus>,
    /// How the lookups of `host` names are going. Unless the status is of all services, it has just those in trouble.
    pub host_lookups: Vec<crate::discovery::HostLookupStatus>,
    pub resolvers: Vec<crate::ResolverStatus>,
    pub edges: Vec<crate::EdgeStatus>,
}

impl Status {
    /// The sources of all pools.
    pub fn sources(&self) -> impl Iterator<Item = &crate::discovery::SourceStatus> {
        self.pools.iter().flat_map(|pool| &pool.sources)
    }
}

/// Times are RFC 3339, in UTC.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct NodeStatus {
    pub name: String,
    pub site: Option<String>,
    pub version: String,
    pub listen: Vec<SocketAddr>,
    pub started: String,
    pub plan_loaded: String,
    /// How many checks have yet to give a first result.
    pub checks_awaited: usize,
    /// Why the last reload was refused, if it was.
    pub reload_error: Option<String>,
    pub measured_networks: usize,
    /// Of the table that holds their latencies.
    pub measured_bytes: usize,
    pub pins: usize,
    /// How many file descriptors each part of the node may have open.
    pub descriptor_shares: BTreeMap<String, u64>,
    pub counters: Counters,
    pub roles: Vec<Role>,
    /// The sites that its probe measures from.
    pub probes: Vec<String>,
    /// The one that it serves; 0 before the first.
    pub revision: u64,
    pub state: NodeState,
    /// The last sign of life. This and the rest are known in a cluster.
    pub last_seen: Option<String>,
    /// How long it has been without the bus's news, or has had figures waiting to go.
    pub lag_seconds: Option<f64>,
    pub spooled_bytes: u64,
    pub shard: Option<crate::Shard>,
    /// Why each part of its work in the cluster fails, of those that do.
    pub faults: BTreeMap<String, String>,
    /// What is wrong with each zone at this node, of those with which anything is.
    pub zone_faults: BTreeMap<String, String>,
    /// Why each job in the background fails, of those that do: mail, webhooks, invoicing, and the history's.
    pub job_faults: BTreeMap<String, String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "NodeRole")]
pub enum Role {
    Authority,
    Resolver,
    Edge,
    Probe,
    Traffic,
    Console,
    /// It writes to ClickHouse.
    History,
    /// A newer release's.
    #[serde(other)]
    Unknown,
}

impl Role {
    /// The name of the table in the configuration that switches the role on.
    pub fn table(self) -> &'static str {
        match self {
            Self::Authority => "authority",
            Self::Resolver => "resolver",
            Self::Edge => "edge",
            Self::Probe => "probe",
            Self::Traffic => "traffic",
            Self::Console => "console",
            Self::History => "history",
            Self::Unknown => "unknown",
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum NodeState {
    #[default]
    Live,
    /// It did not reply, so the rest is as it last said.
    Silent,
}

/// Since the node started.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Counters {
    /// Messages received, by transport.
    pub queries: BTreeMap<String, u64>,
    /// By response code.
    pub responses: BTreeMap<String, u64>,
    /// By fault.
    pub malformed: BTreeMap<String, u64>,
    /// Replies past the rate limit: `dropped` or `slipped`.
    pub limited: BTreeMap<String, u64>,
    pub truncated: u64,
    pub client_subnets: u64,
    /// Replies that the kernel would not take, or that had no port to go to.
    pub unsent: u64,
    pub tcp_open: u64,
    pub tcp_evicted: u64,
    /// By result.
    pub checks: BTreeMap<String, u64>,
    pub reloads: BTreeMap<String, u64>,
    /// Queries for the servers behind, by result.
    pub forwarded: BTreeMap<String, u64>,
    /// Round trips taken from TCP connections.
    pub passive_samples: u64,
    /// Transfers, notifications and updates, by what became of them.
    pub zone_events: BTreeMap<String, u64>,
    /// Internal errors, whether they ended one request or a whole task. Each is in the log.
    pub panics: u64,
    /// How often each task in the background has failed, of those that have.
    pub task_failures: BTreeMap<String, u64>,
    /// Connections to the console, the metrics and the control socket that were closed to make room, by listener.
    pub connections_evicted: BTreeMap<String, u64>,
    /// Writes that were refused to keep the reserve on a disk, by what was to be written.
    pub disk_refusals: BTreeMap<String, u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ServiceStatus {
    pub service: String,
    /// How many queries it has chosen servers for, or given an empty answer.
    pub queries: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct ServerStatus {
    pub service: String,
    pub server: String,
    /// The server's addresses, or the name that its entry has.
    pub target: String,
    /// The addresses that are written for it, or that its host has now.
    #[serde(default)]
    pub addresses: Vec<String>,
    /// Those of them that are not eligible now.
    #[serde(default)]
    pub addresses_left_out: Vec<String>,
    /// The name whose addresses it stands for.
    #[serde(default)]
    pub host: Option<String>,
    /// The service whose choice it stands for.
    #[serde(default)]
    pub nested_service: Option<String>,
    /// The pool that it comes from.
    #[serde(default)]
    pub pool: Option<String>,
    /// The clients that it is for, as in `country DE`.
    #[serde(default)]
    pub clients: Vec<String>,
    pub site: Option<String>,
    pub tier: u32,
    pub weight: u32,
    pub health: State,
    pub drained: bool,
    /// Whether some client may be given it now.
    pub in_use: bool,
    /// How many answers have held it.
    pub answers: u64,
    /// Why it is down or drained, or why this node cannot check it.
    pub reason: Option<String>,
    /// Smoothed; absent if it is not known.
    pub load: Option<f64>,
    /// As `signals` names them.
    pub checks: Vec<String>,
    /// What each site sees, for the checks that have `from`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub views: Vec<SiteView>,
}

/// The latest result of one check.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct CheckStatus {
    pub check: String,
    pub time: String,
    /// `passed`, `failed` or `unknown`.
    pub result: String,
    pub took_ms: f64,
    /// What it read, if it is a check that reads a figure.
    pub figure: Option<f64>,
    pub reason: Option<String>,
}

/// A figure is absent if it is not measured, or is stale.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct SiteStatus {
    pub site: String,
    /// Latitude and longitude.
    pub location: Option<[f64; 2]>,
    pub probe: ProbeState,
    pub loss_percent: Option<f64>,
    pub link_bits_per_second: Option<f64>,
    pub link_percent: Option<f64>,
    /// Why its checks have no vote, if it sees nearly everything fail.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub set_aside: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum ProbeState {
    None,
    Live,
    Silent,
}

/// A server or site that has a capacity.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct CapacityStatus {
    /// `site NAME`, or `server NAME of SERVICE`.
    pub name: String,
    pub used_percent: Option<f64>,
    /// Of the client networks that would come to it.
    pub shed_percent: f64,
    /// A network is shed if it loses less than this by moving.
    pub shed_below_ms: f64,
}

/// How one way to measure latency has done at one site.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct MethodStatus {
    pub site: String,
    pub method: String,
    pub full: u64,
    pub partial: u64,
    pub silent: u64,
    /// Why it could not be used.
    pub fault: Option<String>,
}
