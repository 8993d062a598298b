//! Measurements on their way to the authority, and its requests for more.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use ipnet::IpNet;
use plan::{Check, Trains};
use serde::{Deserialize, Serialize};

use crate::MethodStatus;

/// A probe reports this often. After three missed reports it counts as silent.
pub const REPORT_EVERY: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub enum Signal {
    Check(CheckResult),
    SiteCheck(SiteResult),
    /// The round trip from a site to an address. A `partial` one reaches only some router on the way.
    Latency {
        site: Arc<str>,
        address: IpAddr,
        ms: f64,
        partial: bool,
        at: SystemTime,
    },
    /// A packet train from one site to another.
    Loss {
        from: Arc<str>,
        site: Arc<str>,
        sent: u32,
        lost: u32,
        at: SystemTime,
    },
    Probe(ProbeReport),
    /// From another node, which names the check by [`Check::key`].
    Checked {
        key: u64,
        took: Duration,
        outcome: Outcome,
        figure: Option<f64>,
    },
}

#[derive(Clone, Debug)]
pub struct CheckResult {
    pub check: Arc<Check>,
    pub at: SystemTime,
    pub took: Duration,
    pub outcome: Outcome,
    /// What it read, if it is a check that reads one.
    pub figure: Option<f64>,
}

/// One site's result of a check that several sites make.
#[derive(Clone, Debug)]
pub struct SiteResult {
    pub site: Arc<str>,
    pub check: CheckName,
    pub took: Duration,
    pub outcome: Outcome,
    pub figure: Option<f64>,
}

#[derive(Clone, Debug)]
pub enum CheckName {
    /// The result is from this node's own probe.
    Own(Arc<Check>),
    /// It is from another node, which names the check by [`Check::key`].
    Key(u64),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Passed,
    Failed(String),
    /// The check could not be made, which says nothing of the server.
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

/// A probe's sign of life.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ProbeReport {
    /// The probe is at another node, which may have another plan for now.
    #[serde(skip)]
    pub is_remote: bool,
    pub site: Arc<str>,
    /// The networks that the probe may send packets to.
    pub networks: Arc<[IpNet]>,
    pub methods: Vec<MethodStatus>,
}

/// Something that the probe at a site is to measure.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Task {
    pub probe: Arc<str>,
    pub address: IpAddr,
    pub kind: TaskKind,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TaskKind {
    /// A figure that is younger than `refresh` will do.
    Latency {
        method: Option<String>,
        refresh: Duration,
    },
    Train {
        site: Arc<str>,
        trains: Trains,
    },
}
