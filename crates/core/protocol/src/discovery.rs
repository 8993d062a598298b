//! The sources that list pools' members, and the hosts whose addresses are looked up.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Access, Call, Role, Route};

/// One of a pool's `discover` tables. Times are RFC 3339, in UTC.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct SourceStatus {
    pub pool: String,
    /// Its kind and where it is, such as `file targets.json`.
    pub source: String,
    /// How many members it has listed. While it fails, these are its last ones.
    pub members: usize,
    #[serde(flatten)]
    pub reading: ReadingStatus,
}

/// A name that some server has as its `host`.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct HostLookupStatus {
    pub host: String,
    /// While it does not resolve, these are its last ones.
    pub addresses: Vec<std::net::IpAddr>,
    /// While it does not resolve: the time from which its servers count as down.
    pub lapses_at: Option<String>,
    /// Whether its servers count as down.
    pub lapsed: bool,
    #[serde(flatten)]
    pub reading: ReadingStatus,
}

/// How the reading of a source, or the looking up of a host, is going.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct ReadingStatus {
    /// The authority whose reading all nodes use. There is none before the first.
    pub read_by: Option<String>,
    /// Why no authority can read it.
    pub fault: Option<String>,
    pub failing_since: Option<String>,
    /// Why the authority that gives this status cannot read it, whether or not another can.
    pub own_fault: Option<String>,
    /// The first thing in it that is passed over.
    pub warning: Option<String>,
}

impl SourceStatus {
    /// In words for people: what is served and why, if no authority can read the source.
    pub fn trouble(&self) -> Option<String> {
        let why = self.reading.fault.as_ref()?;
        let since = self.reading.failing_since.as_deref().unwrap_or_default();
        Some(format!("it has failed since {since}, and keeps {}: {why}", input::count(self.members, "member")))
    }
}

impl HostLookupStatus {
    /// In words for people: what is served and why, if the host does not resolve.
    pub fn trouble(&self) -> Option<String> {
        let why = self.reading.fault.as_ref()?;
        Some(match &self.lapses_at {
            Some(time) if !self.lapsed => format!("it does not resolve, and keeps its addresses until {time}: {why}"),
            _ => format!("it does not resolve, so its servers count as down: {why}"),
        })
    }
}

/// Asks an authority which of these sources and hosts it can read, each by the key that names it in the table `discovery`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WhichAreRead(pub Vec<String>);

impl Call for WhichAreRead {
    type Reply = Vec<String>;
    const NAME: &str = "authority.which_are_read";
    const ROUTE: Route = Route::Every(Role::Authority);
    const ACCESS: Access = Access::Ask;
    const TIMEOUT: Duration = Duration::from_secs(1);
}
