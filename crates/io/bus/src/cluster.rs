//! What roles ask of their node's cluster, and what they tell it.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;
use plan::revision::Revision;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use steer::Record;

use crate::{Document, EdgeReply};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ClusterRequest {
    /// Has every node compile a revision, then one serve it, then all. If any fails, all go back.
    RollOut(Revision),
    /// Makes it the one that nodes keep, and start with.
    Commit(Revision),
    /// Takes back what has been rolled out and not committed.
    Abandon,
    /// The account of each customer's domain.
    Owners(std::collections::BTreeMap<String, i64>),
    /// Its reply comes once the history has what live nodes have counted; with `days`, for rankings too.
    Settle {
        days: bool,
    },
    /// Which edges serve the latest of a published folder.
    AwaitEdges(String),
    /// Whether this edge is the one to order an origin's certificate.
    Claim(String),
    /// Has every edge answer an ACME challenge.
    Prove {
        token: String,
        proof: String,
    },
    /// A query for a member of a shard.
    Forward(String, Forwarded),
    Forget(String),
    CensusLogs,
    /// Its reply has the document of that key, as of now.
    Fetch(String),
    /// Stores a document, if the cluster's has that version, or none. The reply says whether it did.
    Swap(Option<u64>, Document),
    /// Never fails: the document goes when it can, unless the cluster has a later one.
    Offer(Document),
    /// Which authorities serve what the cluster's documents say now.
    AwaitAuthorities,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Forwarded {
    pub query: Vec<u8>,
    pub source: IpAddr,
    pub is_tcp: bool,
}

/// It needs no reply.
pub enum Notice {
    Pins(SharedPins),
    /// An encoder has pushed to a host's event.
    Pushed(crate::EventName),
    Certificates,
}

pub struct SharedPins {
    /// Each with whether it is of the node's own shard.
    pub pins: Vec<(Record, bool, Pinning)>,
    pub at: std::time::Instant,
    /// How long a server that was only out of this node's reach may still seem to be down.
    pub recovery: Duration,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pinning {
    Renewed,
    New,
    /// It takes the place of a pin to another server.
    Replacing,
}

/// A group of authorities, and the clients that are theirs.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Shard {
    pub name: String,
    #[schemars(with = "Vec<String>")]
    pub networks: Vec<IpNet>,
    /// The members' names in DNS.
    pub servers: Vec<String>,
}

/// Each, with whether it is the node's own and whether some member responds.
pub type Shards = Arc<[(Shard, bool, bool)]>;

/// What a change did at the edges.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Changed {
    pub reply: EdgeReply,
    pub reach: Reach,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
pub struct Reach {
    /// Those at which it has taken effect.
    pub edges: usize,
    /// They make the change as soon as they can.
    pub unreached: Vec<Unreached>,
    /// Those that are still copying files.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub copying: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Unreached {
    pub node: String,
    pub reason: String,
}

impl Reach {
    /// What to tell whoever made the change, if some edge lacks it.
    pub fn shortfall(&self) -> Option<String> {
        let named: Vec<_> =
            self.unreached.iter().map(|Unreached { node, reason }| format!("{node} ({reason})")).collect();
        (!named.is_empty()).then(|| format!("not reached: {}; each makes the change when it is back", named.join(", ")))
    }
}
