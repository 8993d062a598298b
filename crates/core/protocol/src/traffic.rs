//! Calls to `[traffic]`, which analyses a node's own queries.

use std::net::IpAddr;
use std::time::Duration;

use analysis::{Detail, FlatPage, FlatTable, Report};
use serde::{Deserialize, Serialize};

use crate::{Asked, BRIEF, Call, Role, Route};

const NEAREST_ANALYSIS: Route = Route::Nearest(&[Role::Traffic]);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetReport(pub Detail);

impl Call for GetReport {
    type Reply = Box<Report>;
    const NAME: &str = "traffic.report";
    const ROUTE: Route = NEAREST_ANALYSIS;
}

/// One of the tables that `top` shows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetTable {
    pub table: FlatTable,
    pub rows: usize,
    pub anonymous: bool,
}

impl Call for GetTable {
    type Reply = FlatPage;
    const NAME: &str = "traffic.table";
    const ROUTE: Route = NEAREST_ANALYSIS;
}

/// The reply comes once all that the node has counted is on disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SaveDays;

impl Call for SaveDays {
    type Reply = DaysSaved;
    const NAME: &str = "traffic.save_days";
    const ROUTE: Route = NEAREST_ANALYSIS;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DaysSaved {
    /// How many replies the analysis has had no room for.
    pub dropped: u64,
    pub simulated: bool,
    /// The days go to ClickHouse, and not into the data folder.
    pub is_sent: bool,
}

/// How many lookups there have been of each kind.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CountKinds;

impl Call for CountKinds {
    type Reply = Vec<KindCount>;
    const NAME: &str = "traffic.kinds";
    const ROUTE: Route = NEAREST_ANALYSIS;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KindCount {
    pub kind: String,
    pub lookups: u64,
}

/// A node's latest lookups.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListRecent;

impl Call for ListRecent {
    type Reply = Vec<Logged>;
    const NAME: &str = "traffic.recent";
    const ROUTE: Route = Route::Every(Role::Traffic);
    const TIMEOUT: Duration = BRIEF;
}

/// One of a node's latest lookups.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Logged {
    pub time: String,
    pub asked: Asked,
    pub rcode: String,
    pub kind: String,
    pub answers: Vec<IpAddr>,
}
