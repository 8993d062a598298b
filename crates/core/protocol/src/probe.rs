//! Calls to the probe. Its measurements are signals, which are not calls.

use std::net::SocketAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Call, Role, Route};

/// A page check: the probe at one site loads a page and its parts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PageRequest {
    pub site: String,
    pub url: String,
    /// If given, only hosts within these domains are loaded.
    pub within: Option<Vec<String>>,
    /// For the page's own host. Other hosts always must be public.
    pub public_only: bool,
    /// Asked for names in `zones`, so that the site is steered as a client there would be.
    pub authority: Option<SocketAddr>,
    pub zones: Vec<String>,
}

impl Call for PageRequest {
    type Reply = PageLoad;
    const NAME: &str = "probe.load_page";
    const ROUTE: Route = Route::Nearest(&[Role::Probe]);
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct PageLoad {
    pub total_ms: f64,
    /// The page first, after any redirects to it.
    pub parts: Vec<PagePart>,
    /// Parts past the limit.
    pub left_out: usize,
}

/// Its times follow each other from `start_ms`. A connection that is used again has no DNS, connect or TLS time.
#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct PagePart {
    pub url: String,
    pub address: Option<SocketAddr>,
    pub status: Option<u16>,
    pub cache_status: Option<String>,
    pub bytes: u64,
    pub start_ms: f64,
    pub dns_ms: f64,
    pub connect_ms: f64,
    pub tls_ms: f64,
    pub first_byte_ms: f64,
    pub transfer_ms: f64,
    /// Why it was not loaded whole.
    pub error: Option<String>,
}
