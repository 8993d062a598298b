//! What a node tells the console of the changes that were made at its command line, for the audit log.

use serde::{Deserialize, Serialize};

use crate::{CacheRequest, CacheSelection, ClusterRequest, DrainRule, EdgeRequest, Request};

/// A record names so many URLs of a prefill, or entries of a reload.
pub const MAX_AUDITED_NAMES: usize = 100;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CommandRecord {
    /// Random. A record is sent until a console confirms it, and the console knows a repeat by this.
    pub id: String,
    /// In seconds since 1970.
    pub time: i64,
    /// Where the command was run, if that is a node of a cluster.
    pub node: Option<String>,
    pub user: String,
    pub change: NetworkChange,
    /// Which edges the change has yet to reach.
    pub shortfall: Option<String>,
}

/// A change that a role other than the console makes.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NetworkChange {
    Drain(DrainRule),
    Undrain(DrainRule),
    Purge {
        url: String,
        prefix: bool,
    },
    Prefill {
        urls: Vec<String>,
        /// How many more URLs it was given than are named here.
        unnamed: usize,
    },
    Publish {
        url: String,
    },
    Unpublish {
        url: String,
    },
    ServeVersion {
        url: String,
        /// Without one, the version before the current.
        version: Option<u64>,
    },
    FlushCache(CacheSelection),
    ForgetNode(String),
    /// The entries of the node's own files whose settings differ from before.
    Reload(Vec<ReloadedEntry>),
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ReloadedEntry {
    pub kind: plan::revision::Kind,
    pub name: String,
}

impl NetworkChange {
    /// What a command's request changes, if anything.
    ///
    /// These matches have no wildcard, so that whoever adds a request has to decide whether it is audited.
    pub fn of(request: &Request) -> Option<Self> {
        match request {
            Request::Drain(rule) => Some(Self::Drain(rule.clone())),
            Request::Undrain(rule) => Some(Self::Undrain(rule.clone())),
            Request::Cache(CacheRequest::Flush(selection)) => Some(Self::FlushCache(selection.clone())),
            Request::Edge(request) | Request::Edges(request) => Self::at_edge(request),
            Request::Cluster(request) => Self::of_cluster(request),
            Request::At(_, request) => Self::of(request),
            // The console records its own operations.
            Request::Console(_) | Request::Audit(_) => None,
            // These only read.
            Request::Status
            | Request::Explain { .. }
            | Request::Preview(_)
            | Request::Traffic(_)
            | Request::Resolver
            | Request::Cache(CacheRequest::List { .. } | CacheRequest::Explain { .. })
            | Request::Page(_) => None,
            // Roles send these to each other, to carry out a change that is recorded where it began.
            Request::Node(_) | Request::SetDrains(_) | Request::Answer(_) | Request::Documents(_) => None,
        }
    }

    fn at_edge(request: &EdgeRequest) -> Option<Self> {
        match request {
            EdgeRequest::Purge { url, prefix } => Some(Self::Purge { url: url.clone(), prefix: *prefix }),
            EdgeRequest::Prefill(prefill) => Some(Self::Prefill {
                urls: prefill.urls.iter().take(MAX_AUDITED_NAMES).cloned().collect(),
                unnamed: prefill.urls.len().saturating_sub(MAX_AUDITED_NAMES),
            }),
            EdgeRequest::Publish { url, .. } => Some(Self::Publish { url: url.clone() }),
            EdgeRequest::Remove { url } => Some(Self::Unpublish { url: url.clone() }),
            EdgeRequest::Rollback { url, to } => Some(Self::ServeVersion { url: url.clone(), version: *to }),
            // An upload is not served until it is published.
            EdgeRequest::Upload(_)
            | EdgeRequest::Status
            | EdgeRequest::PrefillProgress(_)
            | EdgeRequest::Lacking(_)
            | EdgeRequest::Files { .. }
            | EdgeRequest::Versions { .. }
            | EdgeRequest::Log { .. }
            | EdgeRequest::Mirror(_) => None,
        }
    }

    fn of_cluster(request: &ClusterRequest) -> Option<Self> {
        match request {
            ClusterRequest::Forget(node) => Some(Self::ForgetNode(node.clone())),
            ClusterRequest::RollOut(_)
            | ClusterRequest::Commit(_)
            | ClusterRequest::Abandon
            | ClusterRequest::Owners(_)
            | ClusterRequest::Settle { .. }
            | ClusterRequest::AwaitEdges(_)
            | ClusterRequest::Claim(_)
            | ClusterRequest::Prove { .. }
            | ClusterRequest::Forward(..)
            | ClusterRequest::CensusLogs
            | ClusterRequest::Fetch(_)
            | ClusterRequest::Swap(..)
            | ClusterRequest::Offer(_)
            | ClusterRequest::AwaitAuthorities => None,
        }
    }
}
