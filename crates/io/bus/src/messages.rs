//! What is said on the bus.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use plan::Check;
use serde::{Deserialize, Serialize};
use steer::Explanation;
use traffic::{Detail, FlatPage, FlatTable, Report};

use crate::{ServerStatus, Status};

/// The result of one check.
#[derive(Clone, Debug)]
pub struct Signal {
    pub check: Arc<Check>,
    pub at: SystemTime,
    pub took: Duration,
    pub outcome: Outcome,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    Passed,
    Failed(String),
    /// This node could not make the check, which says nothing of the server.
    Unknown(String),
}

impl Outcome {
    pub fn passed(&self) -> Option<bool> {
        match self {
            Self::Passed => Some(true),
            Self::Failed(_) => Some(false),
            Self::Unknown(_) => None,
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Status,
    Explain { name: String, client: IpAddr, rtype: u16 },
    Drain(DrainRule),
    Undrain(DrainRule),
    Traffic(TrafficRequest),
}

/// A question about the node's own traffic.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TrafficRequest {
    Report(Detail),
    Table {
        table: FlatTable,
        rows: usize,
        anonymous: bool,
    },
    /// Its reply comes once all that the node has counted is on disk.
    SaveDays,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Reply {
    Status(Status),
    Explanation(Explanation),
    Drains(DrainReport),
    Traffic(Box<Report>),
    Table(FlatPage),
    DaysSaved { dropped: u64, simulated: bool },
}

/// The servers that match every part that is given. It names a server or a site.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DrainRule {
    pub server: Option<String>,
    pub site: Option<String>,
    pub service: Option<String>,
}

impl fmt::Display for DrainRule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let parts = [("server", &self.server), ("site", &self.site), ("service", &self.service)];
        let parts: Vec<String> =
            parts.iter().filter_map(|(kind, name)| Some(format!("{kind} `{}`", name.as_ref()?))).collect();
        f.write_str(&parts.join(" in "))
    }
}

/// What a drain or an undrain did.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DrainReport {
    /// The servers that it named, as they are now.
    pub servers: Vec<ServerStatus>,
    pub warnings: Vec<String>,
}
