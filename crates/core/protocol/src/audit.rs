//! What a node tells the console of the changes that were made at its command line, for the audit log.

use serde::{Deserialize, Serialize};

use crate::gradual::{CancelDrain, CancelShift, DrainFor, StartShift};
use crate::{CacheSelection, DrainRule};

/// A record names at most this many URLs of a prefill, or entries of a reload.
pub const MAX_AUDITED_NAMES: usize = 100;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CommandRecord {
    /// A random ID. A record is sent until a console confirms it, and the console knows a repeat by this.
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
    DrainFor(DrainFor),
    CancelDrain(CancelDrain),
    Shift(StartShift),
    CancelShift(CancelShift),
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
