//! Calls to the edge, and what edges ask of each other.

mod cache;
mod live;
mod published;
mod status;

use std::time::Duration;

pub use cache::*;
pub use live::*;
pub use published::*;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
pub use status::*;

use crate::{Access, BRIEF, Call, Role, Route, Unreached};

const NEAREST_EDGE: Route = Route::Nearest(&[Role::Edge]);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetEdgeStatus;

impl Call for GetEdgeStatus {
    type Reply = EdgeStatus;
    const NAME: &str = "edge.status";
    const ROUTE: Route = NEAREST_EDGE;
}

/// The end of an edge's access log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadAccessLog {
    /// Only the lines of this origin, if one is given.
    pub host: Option<String>,
}

impl Call for ReadAccessLog {
    type Reply = String;
    const NAME: &str = "edge.access_log";
    const ROUTE: Route = Route::Every(Role::Edge);
}

/// Has every edge answer an ACME challenge, since the certificate authority may reach any of them.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExpectChallenge {
    pub token: String,
    pub proof: String,
}

impl Call for ExpectChallenge {
    type Reply = ();
    const NAME: &str = "edge.expect_challenge";
    const ROUTE: Route = Route::Every(Role::Edge);
    const ACCESS: Access = Access::Ask;
    const TIMEOUT: Duration = BRIEF;
}

/// Has this node's edge read the shared folders and certificates now. The reply says whether other edges had news.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CatchUpOnContent;

impl Call for CatchUpOnContent {
    type Reply = bool;
    const NAME: &str = "edge.catch_up_on_content";
    const ROUTE: Route = Route::ThisNode;
}

/// A certificate as edges share it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SharedCertificate {
    /// Says what the certificate is for. A later one with the same key replaces an earlier one.
    pub key: String,
    pub issued: u64,
    /// The chain, and then the private key.
    pub pem: [String; 2],
}

/// The result of a change that went to every edge, and which of them have made it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Everywhere<T> {
    pub result: T,
    pub reach: Reach,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Reach {
    /// How many edges have made the change.
    pub edges: usize,
    /// The edges that make the change as soon as they can.
    pub unreached: Vec<Unreached>,
    /// The edges that are still copying files.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub copying: Vec<String>,
}

impl Reach {
    /// What to tell whoever made the change, if some edge lacks it.
    pub fn shortfall(&self) -> Option<String> {
        (!self.unreached.is_empty()).then(|| Unreached::summary(&self.unreached))
    }
}
