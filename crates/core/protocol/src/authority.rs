//! Calls to the authority: why it answers as it does, drains, and what authorities ask of each other.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use steer::{Explanation, Spread};

use crate::gradual::TimedDrainStatus;
use crate::{Access, BRIEF, Call, Role, Route, ServerStatus, Status};

const NEAREST_AUTHORITY: Route = Route::Nearest(&[Role::Authority]);
/// A console keeps the drains too, so that a server can be drained while every authority is away.
pub(crate) const NEAREST_WITH_DRAINS: Route = Route::Nearest(&[Role::Authority, Role::Console]);

/// The zones, services, servers and signals of this node. The one entry in `nodes` has only the authority's fields.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetSteeringStatus(pub crate::Selection);

impl Call for GetSteeringStatus {
    type Reply = Status;
    const NAME: &str = "authority.status";
    const ROUTE: Route = Route::ThisNode;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Question {
    pub name: String,
    pub client: IpAddr,
    pub resolver: Option<IpAddr>,
    pub rtype: u16,
}

/// Why a client gets its answer. An authority of the client's shard says, if the client has one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Explain(pub Question);

impl Call for Explain {
    type Reply = Explanation;
    const NAME: &str = "authority.explain";
    const ROUTE: Route = NEAREST_AUTHORITY;
    const ACCESS: Access = Access::Ask;
}

/// As [`Explain`], but the authority that is asked never passes the question on.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ExplainHere(pub Question);

impl Call for ExplainHere {
    type Reply = Explanation;
    const NAME: &str = "authority.explain_here";
    const ROUTE: Route = NEAREST_AUTHORITY;
    const ACCESS: Access = Access::Ask;
}

/// Where these queries would be sent. It has no effect on pins or counts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Preview(pub Vec<Asked>);

impl Call for Preview {
    /// An item for each query, which is `None` if no service answers it.
    type Reply = Vec<Option<Spread>>;
    const NAME: &str = "authority.preview";
    const ROUTE: Route = NEAREST_AUTHORITY;
    const ACCESS: Access = Access::Ask;
}

/// A recorded query.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Asked {
    pub name: String,
    pub rtype: u16,
    pub source: IpAddr,
    pub subnet: Option<(IpAddr, u8)>,
}

/// Takes servers out of the answers of every authority.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Drain(pub DrainRule);

impl Call for Drain {
    type Reply = DrainReport;
    const NAME: &str = "authority.drain";
    const ROUTE: Route = NEAREST_WITH_DRAINS;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Undrain(pub DrainRule);

impl Call for Undrain {
    type Reply = DrainReport;
    const NAME: &str = "authority.undrain";
    const ROUTE: Route = NEAREST_WITH_DRAINS;
}

/// The servers that match every part that is given. It names a server or a site.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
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
    /// The rule's drains that have a start, an end or a reason, as they are now.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub timed_drains: Vec<TimedDrainStatus>,
    /// The scheduled drains that an undrain has cancelled.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub cancelled: Vec<TimedDrainStatus>,
    /// Warnings about those servers and their services.
    pub warnings: Vec<String>,
    /// Warnings about nodes that lack the change. They stand apart because they are not for customers to read.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub node_warnings: Vec<String>,
}

/// Has an authority read the drains from the bus now. The reply comes once they are in force.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CatchUpOnDrains;

impl Call for CatchUpOnDrains {
    type Reply = ();
    const NAME: &str = "authority.catch_up_on_drains";
    const ROUTE: Route = Route::Every(Role::Authority);
    const ACCESS: Access = Access::Ask;
    const TIMEOUT: Duration = BRIEF;
}

/// Has an authority read the zones' keys, updates and serials from the bus now. The reply comes once they are served.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CatchUpOnZones;

impl Call for CatchUpOnZones {
    type Reply = ();
    const NAME: &str = "authority.catch_up_on_zones";
    const ROUTE: Route = Route::Every(Role::Authority);
    const ACCESS: Access = Access::Ask;
    const TIMEOUT: Duration = BRIEF;
}

/// A DNS query that an authority passes on to a member of the client's shard.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Forwarded {
    pub query: Vec<u8>,
    pub source: IpAddr,
    pub is_tcp: bool,
}

impl Call for Forwarded {
    /// The DNS response.
    type Reply = Vec<u8>;
    const NAME: &str = "authority.answer";
    const ROUTE: Route = NEAREST_AUTHORITY;
    const ACCESS: Access = Access::Ask;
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
