//! Pools: their members as they are now, and the calls that register and remove a server.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use plan::settings::Settings;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Call, Route};

#[derive(Clone, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct PoolStatus {
    pub pool: String,
    /// Whether the API may add servers.
    pub register: bool,
    /// The services that use the pool.
    pub services: Vec<String>,
    /// How many members the plan has.
    pub written: usize,
    pub registered: usize,
    pub discovered: usize,
    /// How many of the registered and discovered members some service of the pool does not have.
    pub left_out: usize,
    pub sources: Vec<crate::discovery::SourceStatus>,
    /// The written members, and then the others by name. A list of pools in the API leaves this empty.
    pub members: Vec<MemberStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct MemberStatus {
    pub server: String,
    pub origin: OriginKind,
    /// The source that has discovered it.
    pub source: Option<String>,
    /// Its addresses, or the name that it stands for.
    pub target: String,
    pub site: Option<String>,
    pub weight: u32,
    pub tier: u32,
    /// When its registration ends, unless it is renewed.
    pub expires: Option<String>,
    /// Why it is not served.
    pub left_out: Option<String>,
    /// The keys of a registered or discovered member. Its `check` is left out, since that may hold a secret.
    #[serde(default, skip_serializing_if = "Settings::is_empty")]
    pub keys: Settings,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[schemars(rename = "MemberOrigin")]
pub enum OriginKind {
    Written,
    Registered,
    Discovered,
    /// A newer release's.
    #[serde(other)]
    Unknown,
}

/// The name in some server's `host`, with the addresses that the node has for it.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct HostAddresses {
    pub host: String,
    pub addresses: Vec<IpAddr>,
    /// The name has not resolved for so long that its servers count as down.
    pub lapsed: bool,
}

/// Adds a server to a pool, or replaces or renews one. The reply comes once that is on this node's disk and in its steering.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Register {
    pub pool: String,
    pub server: String,
    /// The keys of a written server.
    pub keys: Settings,
    /// Without this, the server stays until it is removed.
    pub lifetime: Option<Duration>,
    /// For a customer's request, which has lower limits: the account's domains. Its pools are those within them.
    pub customer_domains: Option<BTreeSet<String>>,
}

impl Call for Register {
    type Reply = Result<Registered, RegistrationRefusal>;
    const NAME: &str = "authority.register";
    const ROUTE: Route = Route::ThisNode;
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Registered {
    pub pool: String,
    pub server: String,
    pub effect: RegistrationEffect,
    /// Its addresses, or the name that it stands for.
    pub target: String,
    /// When the registration ends, unless it is renewed.
    pub expires: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum RegistrationEffect {
    Added,
    Changed,
    /// Nothing but the time of its expiry differs from before.
    Renewed,
}

/// Removes a registered server from a pool.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deregister {
    pub pool: String,
    pub server: String,
}

impl Call for Deregister {
    type Reply = Result<(), RegistrationRefusal>;
    const NAME: &str = "authority.deregister";
    const ROUTE: Route = Route::ThisNode;
}

/// Why a server was not registered or removed. The words name nothing outside the pool, so a customer may read them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum RegistrationRefusal {
    #[error("there is no such pool")]
    NoSuchPool,
    #[error("the pool takes no registrations; set `register = true` in its table")]
    Closed,
    #[error("the plan has a server of that name, in the pool or in a service that uses it")]
    Written,
    #[error("another pool of one of its services has a server of that name; choose another")]
    InOtherPool,
    #[error("the pool has no registered server of that name")]
    NotRegistered,
    #[error("{}", limit.refusal(*most))]
    Full { limit: RegistrationLimit, most: usize },
    /// There is at least one fault.
    #[error("{}", .0.iter().map(|fault| fault.message.as_str()).collect::<Vec<_>>().join("; "))]
    Keys(Vec<plan::KeyFault>),
}

/// What a limit on registrations counts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RegistrationLimit {
    Pool,
    Account,
    AllPools,
    /// The servers of all pools, of which the last part is kept for the provider.
    RoomForCustomers,
    /// All the servers of a service that uses the pool.
    Service,
}

impl RegistrationLimit {
    fn refusal(self, most: usize) -> String {
        let limit = match self {
            Self::Pool => format!("the pool may have {most} registered servers"),
            Self::Account => format!("an account may have {most} registered servers"),
            Self::AllPools => format!("all pools together may have {most} registered servers"),
            Self::Service => format!("a service that uses the pool may have {most} servers"),
            Self::RoomForCustomers => return "the network has no room for more servers; ask the provider".into(),
        };
        format!("{limit} at most; remove some first")
    }
}
