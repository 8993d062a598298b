//! What the console asks of the node as a whole, and what commands ask of the console.

use plan::revision::{Declared, Entry, Fault, Revision};
use serde::{Deserialize, Serialize};
use steer::Spread;

use crate::Asked;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NodeRequest {
    Outline,
    /// Compiles the node's files with this revision, and says where that would send the queries. Nothing changes.
    Try(Revision, Vec<Asked>),
    /// Its reply comes once the revision is on disk and is being served.
    Apply(Revision),
    /// Serves it, or again the one that is on disk, and writes nothing.
    Trial(Option<Revision>),
    /// Outside a cluster: its reply comes once ClickHouse has the node's lookups and days.
    Deliver,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum NodeReply {
    Outline(Outline),
    Tried(Vec<Fault>, Vec<Option<Spread>>),
    Applied,
}

/// The plan that is served, as it is written.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outline {
    pub declared: Vec<Declared>,
    pub revision: Revision,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum ConsoleRequest {
    /// One operation of the API, by its id, as the node's operator. The reply is the API's.
    Call { operation: String, input: serde_json::Value, user: String },
    /// From another console: an account's amount on each day from the first time until the second.
    Usage { metric: String, account: i64, days: [i64; 2] },
    /// The entries replace all that are not customers'.
    Push {
        entries: Vec<Entry>,
        note: String,
        dry_run: bool,
        #[serde(default)]
        allow_removals: bool,
        /// The revision against which the user was asked about removals. A change since then is a conflict.
        #[serde(default)]
        base: Option<u64>,
        user: String,
    },
}
