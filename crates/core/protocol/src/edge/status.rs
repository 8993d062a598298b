//! The status of an edge.

use std::collections::BTreeMap;
use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

// `status --format json` prints this, so fields are only ever added.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct EdgeStatus {
    pub node: String,
    pub site: Option<String>,
    pub listen: Vec<SocketAddr>,
    pub listen_tls: Vec<SocketAddr>,
    pub listen_ftp: Vec<SocketAddr>,
    pub connections: u64,
    /// The configured `connections`, or fewer if the limit on open files is low.
    #[serde(default)]
    pub connection_limit: u64,
    pub connections_refused: u64,
    /// The bytes of requests and replies that are on their way.
    #[serde(default)]
    pub buffer_bytes: u64,
    /// The connections to origins and the files that requests are using.
    #[serde(default)]
    pub descriptors: u64,
    /// What has been closed, delayed or refused because something that clients share ran short, by what was done.
    #[serde(default)]
    pub shed: BTreeMap<String, u64>,
    /// Requests that were malformed, or for no known host.
    pub requests_refused: u64,
    pub round_trips: u64,
    pub keeps_log: bool,
    pub log_lines_dropped: u64,
    pub memory_bytes: u64,
    pub disk_bytes: u64,
    /// The configured `disk`, or less if the file system has no room for that.
    #[serde(default)]
    pub disk_limit_bytes: u64,
    /// Files of the cache that were evicted because something else had taken room on the disk.
    #[serde(default)]
    pub disk_evicted_for_reserve: u64,
    pub disk_errors: u64,
    /// Why nothing is written to disk for now.
    pub disk_fault: Option<String>,
    pub hosts: Vec<HostStatus>,
    pub events: Vec<EventStatus>,
    pub certificates: Vec<CertificateStatus>,
}

/// Since the node started. An alias counts with its origin, and bytes are those of bodies.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct HostStatus {
    pub host: String,
    pub aliases: Vec<String>,
    pub requests: u64,
    pub hits: u64,
    pub bytes: u64,
    pub errors: u64,
    pub origin_requests: u64,
    pub origin_bytes: u64,
    /// Requests to the origin or its backup that got no response, or 500, 502, 503 or 504.
    #[serde(default)]
    pub origin_errors: u64,
    /// Responses that came from the backup.
    #[serde(default)]
    pub backup_responses: u64,
    /// Why the origin's last request failed, if it did. An error status counts only where there is a backup.
    pub origin_fault: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct EventStatus {
    pub host: String,
    pub name: String,
    pub path: String,
    pub state: EventState,
    pub pushed: bool,
    pub files: usize,
    pub bytes: u64,
    pub last_push: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum EventState {
    Scheduled,
    Open,
    Ended,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct CertificateStatus {
    pub names: Vec<String>,
    /// A file, or "acme".
    pub source: String,
    pub expires: Option<String>,
    /// Why it could not be loaded or renewed.
    pub fault: Option<String>,
}
