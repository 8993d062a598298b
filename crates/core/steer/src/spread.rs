//! Where the answers to one query would go under one plan.

use serde::{Deserialize, Serialize};

/// The servers that one query may be given, each with its chance.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spread {
    /// The first service on the query's way that has a choice to make.
    pub service: String,
    pub network: String,
    /// Empty for an empty answer.
    pub parts: Vec<Part>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    /// A site, or a server that is at none.
    pub place: String,
    /// Absent when the node that was asked runs a release which tells only places apart.
    #[serde(default)]
    pub server: Option<Destination>,
    /// The chance of being first in the answer, from 0 to 1.
    pub share: f64,
    /// Absent if nothing is known of it.
    pub round_trip_ms: Option<f64>,
}

/// The server at which a query ends, after any aliases.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Destination {
    pub service: String,
    pub name: String,
    /// The address or name that the client is given.
    pub target: String,
    pub site: Option<String>,
}
