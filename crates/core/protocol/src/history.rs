//! Calls that bring the history up to date with what nodes have counted.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::streams::Position;
use crate::{BRIEF, Call, Role, Route};

/// The reply comes once the history has all that the running nodes have counted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Settle {
    /// Also the lookups and days from which rankings are made.
    pub days: bool,
}

impl Call for Settle {
    type Reply = ();
    const NAME: &str = "history.settle";
    const ROUTE: Route = Route::ThisNode;
}

/// The reply comes once all that one node has counted has left it for the history.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HandIn {
    /// Also the lookups and days from which rankings are made.
    pub days: bool,
}

impl Call for HandIn {
    type Reply = ();
    const NAME: &str = "history.hand_in";
    const ROUTE: Route = Route::EveryNode;
}

/// Stores what this node's counters have gained. A new plan drops the counts of entries that it lacks, so this comes first.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SampleCounters;

impl Call for SampleCounters {
    type Reply = ();
    const NAME: &str = "history.sample_counters";
    const ROUTE: Route = Route::ThisNode;
}

/// How far a console has written the log of figures into its own history.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetWrittenPosition;

impl Call for GetWrittenPosition {
    type Reply = Position;
    const NAME: &str = "history.written_position";
    const ROUTE: Route = Route::Every(Role::Console);
    const TIMEOUT: Duration = BRIEF;
}

/// How far a node is behind with handing its parcels to the bus.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetBacklog;

impl Call for GetBacklog {
    type Reply = Backlog;
    const NAME: &str = "history.backlog";
    const ROUTE: Route = Route::ThisNode;
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Backlog {
    /// How long the oldest parcel that is not on the bus has waited.
    pub oldest_wait: Duration,
    /// The size of all parcels that are not yet known to be in the history.
    pub spooled_bytes: u64,
}
