//! The explanation of one choice, in the form in which commands print it and the API gives it.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Score, SiteView};

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Explanation {
    pub service: String,
    #[serde(rename = "type")]
    pub rtype: String,
    pub ttl: u32,
    pub client: IpAddr,
    pub class: Option<String>,
    /// By which it is measured, pinned and shed.
    pub network: String,
    /// What put the client in its class: `network`, `asn 64500`, `country DE` or `continent EU`.
    pub matched_by: Option<String>,
    pub location: Option<[f64; 2]>,
    /// The address is private, and neither a class nor a rule names it, so as a client subnet it yields to the resolver's own.
    pub private: bool,
    /// The scope for this address as a client subnet, from the resolver that was given, or one of which nothing is known.
    pub scope: u8,
    /// The Match step is there only if some server has `clients`.
    pub steps: Vec<Step>,
    pub servers: Vec<Verdict>,
    /// One draw.
    pub answer: Vec<String>,
    /// The service that a CNAME in the answer leads to.
    pub then: Option<Box<Explanation>>,
    /// The choices of the nested services that the client may be given. Those that were drawn come first.
    #[serde(default)]
    pub nested: Vec<Explanation>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum StepName {
    Eligible,
    Match,
    Tier,
    Pin,
    Shed,
    Prefer,
    Score,
    Draw,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Step {
    pub step: StepName,
    pub kept: Vec<String>,
    pub note: String,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Verdict {
    pub server: String,
    /// The server's addresses, or the name that its entry has.
    pub target: String,
    /// The server stands for the service that `target` names.
    #[serde(default)]
    pub is_nested: bool,
    /// The clients that the server is for, as in `country DE`.
    #[serde(default)]
    pub clients: Vec<String>,
    pub site: Option<String>,
    pub tier: u32,
    pub weight: u32,
    /// Absent if the server was out before the Score step.
    pub score: Option<Score>,
    pub lost_at: Option<StepName>,
    /// Why it lost; or, for one that did not, what is amiss with its health, and any shift or slow start.
    pub reason: Option<String>,
    /// Its chance of being drawn first.
    pub share: f64,
    /// What each site sees, for the checks that have `from`. Whoever knows the checks fills this in.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub views: Vec<SiteView>,
}
