//! What an edge is asked, and what it says.

use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EdgeRequest {
    Status,
    Purge {
        url: String,
        prefix: bool,
    },
    Prefill(Prefill),
    /// A prefill that nobody asks after for some seconds is given up.
    PrefillProgress(u64),
    /// Which of these the edge lacks, and how much it has of each.
    Lacking(Vec<String>),
    Upload(Vec<Upload>),
    /// `listing` is the hash of an uploaded JSON list of [`PublishedFile`].
    Publish {
        url: String,
        listing: String,
        /// The listing is meant to add to what is served. So a folder that was published by itself within this one
        /// stays, unless the listing has files there.
        #[serde(default)]
        is_addition: bool,
    },
    /// Up to `most` of the files served under a URL, from the one after the URL `after`.
    Files {
        url: Option<String>,
        after: Option<String>,
        most: usize,
    },
    Versions {
        url: Option<String>,
    },
    /// The end of the access log: the lines of one origin, or all.
    Log {
        host: Option<String>,
    },
    Remove {
        url: String,
    },
    Rollback {
        url: String,
        to: Option<u64>,
    },
    Mirror(crate::Mirror),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EdgeReply {
    Status(Box<EdgeStatus>),
    Purged(Purged),
    Prefill(PrefillProgress),
    Lacking(Vec<(String, u64)>),
    Uploaded,
    Log(String),
    /// The version now served, and whether the request changed anything.
    Published(Version, bool),
    Files(Vec<PublishedFile>),
    Versions(Vec<Version>),
    Mirror(crate::Mirrored),
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Purged {
    pub origin: String,
    pub target: String,
    pub prefix: bool,
    /// Why it may not have done what was meant.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Prefill {
    pub urls: Vec<String>,
    /// The URLs are sitemaps, whatever they look like.
    pub sitemap: bool,
    /// To spider: how many links away from them to go.
    pub depth: Option<u32>,
    /// If given, only hosts within these domains are fetched.
    pub within: Option<Vec<String>>,
    pub limit: usize,
    pub jobs: usize,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct PrefillProgress {
    pub id: u64,
    pub known: usize,
    /// Links that were past the limit.
    pub left_out: usize,
    /// Those that have ended since it was last asked.
    pub results: Vec<Prefilled>,
    pub is_done: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Prefilled {
    pub url: String,
    pub status: u16,
    pub bytes: u64,
    pub outcome: PrefillOutcome,
    pub reason: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum PrefillOutcome {
    Stored,
    Present,
    Uncacheable,
    Failed,
}

/// A piece of a file, which its BLAKE3 hash names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Upload {
    pub hash: String,
    pub offset: u64,
    pub base64: String,
    pub is_last: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct PublishedFile {
    /// Within its folder; in a reply, its whole URL without the scheme.
    pub path: String,
    pub bytes: u64,
    pub hash: String,
}

impl PublishedFile {
    /// In one published folder.
    pub const MAX_COUNT: usize = 1_000_000;
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Version {
    pub url: String,
    pub version: u64,
    pub published: String,
    pub files: usize,
    pub bytes: u64,
    pub current: bool,
    /// In the result of a change: what became of the other folders that lie within this one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
}

// `status --format json` prints this, so fields are only ever added.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct EdgeStatus {
    pub node: String,
    pub site: Option<String>,
    pub listen: Vec<SocketAddr>,
    pub listen_tls: Vec<SocketAddr>,
    pub listen_ftp: Vec<SocketAddr>,
    pub connections: u64,
    pub connections_refused: u64,
    /// Requests that were malformed, or for no known host.
    pub requests_refused: u64,
    pub round_trips: u64,
    pub keeps_log: bool,
    pub log_lines_dropped: u64,
    pub memory_bytes: u64,
    pub disk_bytes: u64,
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
