//! Calls to the resolver. Commands print its replies as JSON, so fields are only ever added.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Call, Role, Route};

const NEAREST_RESOLVER: Route = Route::Nearest(&[Role::Resolver]);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetResolverStatus;

impl Call for GetResolverStatus {
    type Reply = ResolverStatus;
    const NAME: &str = "resolver.status";
    const ROUTE: Route = NEAREST_RESOLVER;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListCache {
    pub selection: CacheSelection,
    #[serde(rename = "most")]
    pub max_entries: usize,
}

impl Call for ListCache {
    type Reply = CacheListing;
    const NAME: &str = "resolver.list_cache";
    const ROUTE: Route = NEAREST_RESOLVER;
}

/// How one client's question is treated, and what the cache has for it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExplainCache {
    pub name: String,
    pub rtype: u16,
    pub client: IpAddr,
    pub subscriber: Option<String>,
}

impl Call for ExplainCache {
    type Reply = CacheListing;
    const NAME: &str = "resolver.explain_cache";
    const ROUTE: Route = NEAREST_RESOLVER;
}

/// Removes entries from the cache. The reply is their number.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct FlushCache(pub CacheSelection);

impl Call for FlushCache {
    type Reply = usize;
    const NAME: &str = "resolver.flush_cache";
    const ROUTE: Route = NEAREST_RESOLVER;
}

/// Counts are since the node started.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ResolverStatus {
    pub node: String,
    pub listen: Vec<SocketAddr>,
    /// By response code.
    pub responses: BTreeMap<String, u64>,
    pub events: BTreeMap<String, u64>,
    pub resolving: usize,
    /// Clients' queries that wait for a name to be resolved.
    #[serde(default)]
    pub waiting: usize,
    /// Sockets that upstream queries hold.
    #[serde(default)]
    pub sockets: usize,
    #[serde(default)]
    pub socket_limit: usize,
    #[serde(default)]
    pub domains_held_back: usize,
    /// The 20 of those domains that have had the most queries refused.
    #[serde(default)]
    pub held_back: Vec<HeldDomain>,
    pub cache_entries: usize,
    pub cache_bytes: usize,
    pub cache_limit_bytes: usize,
    pub cache_evicted: u64,
    pub classes: Vec<ClassStatus>,
}

/// A domain that has stopped answering. New names in it are refused, but for a few trials.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct HeldDomain {
    pub domain: String,
    /// How long it has been held back.
    pub seconds: u64,
    /// The queries that have been refused in that time.
    pub refused: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct ClassStatus {
    pub class: String,
    /// What is sent upstream for it.
    pub represent: Vec<String>,
    /// Those that the cache was searched for.
    pub queries: u64,
    pub hits: u64,
    /// From 0 to 1, once there has been a query.
    pub hit_rate: Option<f64>,
    pub upstream_queries: u64,
}

/// The entries that match every part that is given.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct CacheSelection {
    pub name: Option<String>,
    /// The names below it too.
    pub below: bool,
    pub rtype: Option<u16>,
    pub class: Option<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CacheListing {
    pub client: Option<ClientView>,
    /// With those that are not listed.
    pub matched: usize,
    pub entries: Vec<CacheEntry>,
}

/// How one client's question is treated.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ClientView {
    pub address: IpAddr,
    pub class: String,
    pub subnet: Option<String>,
    /// Those of local records and blocks that have a rule for it.
    pub lists: Vec<String>,
    pub outcome: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CacheEntry {
    pub name: String,
    #[serde(rename = "type")]
    pub rtype: String,
    pub audience: String,
    pub kind: String,
    /// The seconds that it has left.
    pub ttl: u32,
    pub stale: bool,
    pub secure: bool,
    pub data: Vec<String>,
    pub reason: Option<String>,
}
