//! The logs and tables that nodes share. Each is one stream on the bus, named `WAYPOST_NAME` in NATS.

use std::time::Duration;

use serde::{Deserialize, Serialize};

const DAY: u64 = 86_400;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct StreamSpec {
    /// One word. A table's copy in the data folder has this name too.
    pub name: &'static str,
    pub retention: Retention,
}

/// Which entries a stream keeps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Retention {
    /// The last entry of each key. Tables and leases are kept so.
    LastOfEachKey,
    /// The newest entries, within both bounds.
    Recent { max_bytes: u64, max_age: Duration },
    /// Every entry, until a reader trims it. A stream that is full refuses more.
    UntilTrimmed { max_bytes: Option<u64> },
}

impl StreamSpec {
    pub const fn table(name: &'static str) -> Self {
        Self { name, retention: Retention::LastOfEachKey }
    }
}

/// How far a reader has come in a stream.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// Tells the stream from an earlier one of the same name that the bus has lost.
    pub epoch: String,
    pub sequence: u64,
    /// When the bus stored that entry, in nanoseconds, or 0 if that is not known. A server that loses entries gives
    /// their numbers to others, and this tells them apart.
    pub time: u64,
}

impl Position {
    pub fn is_in_same_stream(&self, other: &Self) -> bool {
        self.epoch == other.epoch
    }

    /// The position of another entry of the same stream.
    pub fn at(&self, sequence: u64) -> Self {
        Self { epoch: self.epoch.clone(), sequence, time: 0 }
    }
}

/// Each node's description of itself.
pub const NODES: StreamSpec = StreamSpec::table("nodes");
/// The committed revision, and the account of each customer's domain.
pub const PLAN: StreamSpec = StreamSpec::table("plan");
pub const DRAINS: StreamSpec = StreamSpec::table("drains");
/// The servers that have been registered in pools.
pub const REGISTRATIONS: StreamSpec = StreamSpec::table("registrations");
/// What the pools' sources list, and the addresses of hosts.
pub const DISCOVERY: StreamSpec = StreamSpec::table("discovery");
/// Each zone's sealed keys, dynamic updates and serial.
pub const ZONES: StreamSpec = StreamSpec::table("zones");
/// The records of published folders, and certificates.
pub const CONTENT: StreamSpec = StreamSpec::table("content");
/// Which node has taken each piece of work that only one should do, such as ordering a certificate.
pub const CLAIMS: StreamSpec = StreamSpec::table("claims");

pub const PURGES: StreamSpec = StreamSpec {
    name: "purges",
    retention: Retention::Recent { max_bytes: 64 << 20, max_age: Duration::from_secs(30 * DAY) },
};
/// A pin that is in use is written again every few minutes, so old entries can go.
pub const PINS: StreamSpec = StreamSpec {
    name: "pins",
    retention: Retention::Recent { max_bytes: 256 << 20, max_age: Duration::from_secs(7 * DAY) },
};
/// Parcels of figures on their way to the history. While it is full, they wait in the nodes' spools.
pub const FIGURES: StreamSpec =
    StreamSpec { name: "figures", retention: Retention::UntilTrimmed { max_bytes: Some(256 << 20) } };
/// Parcels of lookups and days on their way to ClickHouse.
pub const TRAFFIC: StreamSpec =
    StreamSpec { name: "traffic", retention: Retention::UntilTrimmed { max_bytes: Some(1 << 30) } };
/// The transactions of the consoles' database.
pub const CONSOLE: StreamSpec = StreamSpec { name: "console", retention: Retention::UntilTrimmed { max_bytes: None } };

/// Consoles make these for the other nodes, which may not be permitted to make streams.
pub const MADE_BY_CONSOLES: [StreamSpec; 10] =
    [REGISTRATIONS, DISCOVERY, PURGES, CONTENT, PINS, ZONES, DRAINS, CLAIMS, FIGURES, TRAFFIC];
