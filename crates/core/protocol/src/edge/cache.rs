//! Purging and prefilling the cache.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Everywhere, NEAREST_EDGE};
use crate::{Access, Call, Role, Route};

/// Drops an object, or all whose URL starts alike, from every edge. Any node takes this call, and keeps the purge for
/// the edges that it cannot reach.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PurgeEverywhere {
    pub url: String,
    pub prefix: bool,
}

impl Call for PurgeEverywhere {
    type Reply = Everywhere<Purged>;
    const NAME: &str = "edge.purge_everywhere";
    const ROUTE: Route = Route::ThisNode;
}

/// One purge, as it goes straight to each edge and also into the log of purges.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ApplyPurge {
    /// A random number, by which an edge that gets the purge both ways applies it once.
    pub id: u64,
    pub url: String,
    pub prefix: bool,
}

impl Call for ApplyPurge {
    type Reply = Purged;
    const NAME: &str = "edge.apply_purge";
    const ROUTE: Route = Route::Every(Role::Edge);
    const ACCESS: Access = Access::Ask;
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

/// Starts to fetch URLs into one edge's cache.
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

impl Call for Prefill {
    type Reply = PrefillProgress;
    const NAME: &str = "edge.prefill";
    const ROUTE: Route = NEAREST_EDGE;
    const ACCESS: Access = Access::Ask;
}

/// A prefill that nobody asks after for some seconds is given up.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetPrefillProgress {
    pub id: u64,
}

impl Call for GetPrefillProgress {
    type Reply = PrefillProgress;
    const NAME: &str = "edge.prefill_progress";
    const ROUTE: Route = NEAREST_EDGE;
    const ACCESS: Access = Access::Ask;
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
