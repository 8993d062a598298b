//! What the history has figures of.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Gauges are stored in thousandths.
pub const GAUGE_SCALE: f64 = 1000.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Metric {
    /// Of a service.
    Queries,
    /// Of a service, by server and site.
    Answers,
    /// Of a service, by server and site. A gauge.
    Load,
    /// Of a host, by site.
    EdgeRequests,
    EdgeHits,
    EdgeBytes,
    EdgeErrors,
    /// Of an account.
    RankingRequests,
    /// The authority's, by response code. This and the rest are for the provider.
    Responses,
    /// By kind.
    Lookups,
    /// By class.
    ResolverQueries,
    ResolverHits,
    ResolverUpstream,
    /// By site. A gauge.
    LossPercent,
    LinkPercent,
}

impl Metric {
    /// As it is stored.
    pub fn name(self) -> &'static str {
        match self {
            Self::Queries => "queries",
            Self::Answers => "answers",
            Self::Load => "load",
            Self::EdgeRequests => "edge_requests",
            Self::EdgeHits => "edge_hits",
            Self::EdgeBytes => "edge_bytes",
            Self::EdgeErrors => "edge_errors",
            Self::RankingRequests => "ranking_requests",
            Self::Responses => "responses",
            Self::Lookups => "lookups",
            Self::ResolverQueries => "resolver_queries",
            Self::ResolverHits => "resolver_hits",
            Self::ResolverUpstream => "resolver_upstream",
            Self::LossPercent => "loss_percent",
            Self::LinkPercent => "link_percent",
        }
    }

    pub fn is_gauge(self) -> bool {
        matches!(self, Self::Load | Self::LossPercent | Self::LinkPercent)
    }

    pub fn is_the_providers(self) -> bool {
        self as u8 >= Self::Responses as u8
    }
}
