//! What an analysis found. `report --format json` prints this, so fields are only ever added.

mod build;

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{Kind, Micros, Reason};

/// How much of an analysis to show.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Detail {
    /// The length of each list.
    pub top: usize,
    /// The share of all lookups, in percent, that earns a row of the domain tree, and of the address tree.
    pub thresholds: [f64; 2],
    /// Seconds in each step of the time series; chosen to suit if absent.
    pub interval: Option<u64>,
    /// Only the names that the watched address had at this time.
    pub at: Option<Micros>,
    pub anonymous: bool,
}

/// Times are RFC 3339, in UTC.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Report {
    pub queries: u64,
    pub responses: u64,
    pub lookups: u64,
    pub undecodable: u64,
    /// Packets or lookups of a live source that came too fast to be looked at.
    pub dropped: u64,
    pub first: Option<String>,
    pub last: Option<String>,
    pub distinct_names: u64,
    pub distinct_clients: u64,
    pub types: BTreeMap<String, u64>,
    pub rcodes: BTreeMap<String, u64>,
    pub opcodes: BTreeMap<String, u64>,
    pub transports: BTreeMap<String, u64>,
    pub kinds: BTreeMap<String, u64>,
    pub reasons: BTreeMap<String, u64>,
    pub causes: Vec<Cause>,
    /// The lookups of `unknown_tld` that are one label of 7 to 15 letters.
    pub random_labels: u64,
    pub blocklists: Vec<Blocklist>,
    pub domain_tree: Vec<TreeRow>,
    pub address_tree: Vec<TreeRow>,
    pub names: Vec<NameRow>,
    pub clients: Vec<ClientRow>,
    pub servers: Vec<AddressCount>,
    pub bytes: ByteReport,
    pub response_times: ResponseTimes,
    pub unanswered: Worst,
    pub interval_seconds: u64,
    /// Whether the interval was asked for.
    pub interval_chosen: bool,
    pub series: Vec<Step>,
    pub active_clients: Vec<Active>,
    pub services: Vec<ServiceRow>,
    pub conflicts: Vec<ConflictRow>,
    /// The names of the address that was asked about, if one was.
    pub address_names: Option<Vec<Spell>>,
    /// Whether every figure is exact. If not, `notes` says which are not.
    pub exact: bool,
    pub notes: Vec<String>,
    /// What was wrong with the input.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Cause {
    pub reason: Reason,
    pub kind: Kind,
    pub remedy: String,
    #[serde(flatten)]
    pub worst: Worst,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Worst {
    pub lookups: u64,
    pub clients: Vec<AddressCount>,
    pub names: Vec<NameCount>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AddressCount {
    pub address: String,
    pub lookups: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NameCount {
    pub name: String,
    pub lookups: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Blocklist {
    pub zone: String,
    pub listed: u64,
    pub unlisted: u64,
}

/// Rows come parent first, and their `own` counts add up to the whole.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TreeRow {
    /// A domain or a network.
    pub name: String,
    pub depth: usize,
    pub exact: u64,
    pub own: u64,
    pub subtree: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NameRow {
    pub name: String,
    pub lookups: u64,
    pub clients: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClientRow {
    pub address: String,
    pub lookups: u64,
    pub names: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ByteReport {
    pub by_name: Vec<NameBytes>,
    /// The sum over all names, listed or not.
    pub named: u64,
    pub unnamed: u64,
    pub dns: u64,
    /// The part of `named` that came after the TTL ran out.
    pub stale: u64,
    pub stale_by_name: Vec<NameBytes>,
    pub stale_by_client: Vec<ClientBytes>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NameBytes {
    pub name: String,
    pub bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClientBytes {
    pub address: String,
    pub bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ResponseTimes {
    pub measured: u64,
    pub median_ms: Option<f64>,
    pub p90_ms: Option<f64>,
    pub p99_ms: Option<f64>,
    pub max_ms: Option<f64>,
    pub histogram: Vec<TimeBucket>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TimeBucket {
    /// The bucket has the times from the bound of the bucket before, up to this.
    pub below_ms: f64,
    pub lookups: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub time: String,
    pub canonical: u64,
    pub overloaded: u64,
    pub unwanted: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Active {
    /// The start of five minutes.
    pub time: String,
    pub clients: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ServiceRow {
    pub service: String,
    pub questions: u64,
    pub announcements: u64,
    pub hosts: u64,
    pub instances: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ConflictRow {
    pub name: String,
    #[serde(rename = "type")]
    pub rtype: String,
    pub times: u64,
    pub sides: [Side; 2],
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Side {
    pub server: String,
    /// An address, or `NXDOMAIN`.
    pub answer: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spell {
    pub name: String,
    pub from: String,
    /// When its TTL ran out; absent if the source gives no TTLs.
    pub until: Option<String>,
}
