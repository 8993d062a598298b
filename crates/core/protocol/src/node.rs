//! Calls to the node itself: its status, its membership, and the life of its plan.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use plan::revision::{Declared, Fault, RelativeRevision, Revision};
use serde::{Deserialize, Serialize};
use steer::Spread;

use crate::{Access, Asked, BRIEF, Call, Route, Selection, Status};

/// Shows that a node is running and can be reached.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ping;

impl Call for Ping {
    type Reply = ();
    const NAME: &str = "node.ping";
    const ROUTE: Route = Route::EveryNode;
    const ACCESS: Access = Access::Ask;
    const TIMEOUT: Duration = BRIEF;
}

/// The status of one node and its roles.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetOwnStatus {
    /// If this is false, the node leaves out what any other could say too, and sends only its own state and counts.
    pub whole: bool,
    #[serde(default, skip_serializing_if = "Selection::is_all")]
    pub services: Selection,
}

impl GetOwnStatus {
    pub const WHOLE: Self = Self { whole: true, services: Selection::All };
    pub const BRIEF: Self = Self { whole: false, services: Selection::All };
}

impl Call for GetOwnStatus {
    type Reply = Status;
    const NAME: &str = "node.own_status";
    const ROUTE: Route = Route::ThisNode;
    const ACCESS: Access = Access::Ask;
    const TIMEOUT: Duration = BRIEF;
}

/// The status of all nodes. Health and signals are as the nearest authority sees them, and counts are summed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetNetworkStatus;

impl Call for GetNetworkStatus {
    type Reply = Status;
    const NAME: &str = "node.network_status";
    const ROUTE: Route = Route::ThisNode;
}

/// As [`GetNetworkStatus`], with only some of the services.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetSelectedStatus(pub Selection);

impl Call for GetSelectedStatus {
    type Reply = Status;
    const NAME: &str = "node.selected_status";
    const ROUTE: Route = Route::ThisNode;
}

/// Takes a node that has stopped off the list of members.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Forget {
    pub node: String,
}

impl Call for Forget {
    type Reply = ();
    const NAME: &str = "node.forget";
    const ROUTE: Route = Route::ThisNode;
}

/// The plan that the node serves, as it is written. A revision that is only on trial is not part of it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetOutline;

impl Call for GetOutline {
    type Reply = Arc<Outline>;
    const NAME: &str = "node.outline";
    const ROUTE: Route = Route::ThisNode;
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Outline {
    /// The tables in the node's own files. Only a node with a console lists them.
    pub declared: Vec<Declared>,
    pub revision: Revision,
}

/// Compiles a revision with the node's own files, and says where it would send these queries. Nothing changes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckRevision {
    pub revision: Arc<Revision>,
    pub queries: Vec<Asked>,
}

impl Call for CheckRevision {
    type Reply = Checked;
    const NAME: &str = "node.check_revision";
    const ROUTE: Route = Route::ThisNode;
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Checked {
    pub faults: Vec<Fault>,
    /// For each query, where it would go, unless no service answers it. It is empty if the revision does not compile.
    pub spreads: Vec<Option<Spread>>,
}

/// Brings every node to serve a revision on trial. The caller then records it and sends [`CommitRevision`], or sends
/// [`AbandonRollout`]. If any node fails with the revision, all go back and the call is refused.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RollOut {
    pub revision: Arc<Revision>,
}

impl Call for RollOut {
    type Reply = TrialOutcome;
    const NAME: &str = "node.roll_out";
    const ROUTE: Route = Route::ThisNode;
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum TrialOutcome {
    Serving {
        warnings: Vec<Fault>,
    },
    /// The revision does not compile, so it is served nowhere. At least one of the faults is an error.
    Invalid {
        faults: Vec<Fault>,
    },
}

/// Makes a revision the one that every node keeps and starts with, unless the cluster has a later one. It fails if
/// this node cannot serve it. Other nodes that cannot, or that are away, take it up when they can.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CommitRevision {
    pub revision: Arc<Revision>,
}

impl Call for CommitRevision {
    type Reply = ();
    const NAME: &str = "node.commit_revision";
    const ROUTE: Route = Route::ThisNode;
}

/// Takes back what this node has rolled out and not committed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AbandonRollout;

impl Call for AbandonRollout {
    type Reply = ();
    const NAME: &str = "node.abandon_rollout";
    const ROUTE: Route = Route::ThisNode;
}

/// A step of a rollout: serve this revision until it is committed or taken back.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BeginTrial {
    /// The node that runs the rollout.
    pub coordinator: String,
    pub revision: Arc<Revision>,
}

impl Call for BeginTrial {
    type Reply = TrialOutcome;
    const NAME: &str = "node.begin_trial";
    const ROUTE: Route = Route::EveryNode;
}

/// A large revision as its differences from the committed one, which every node that is up to date has.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NextRevision {
    /// The [digest](Revision::digest_of_entries) of the committed revision.
    pub base: [u8; input::Digest::LEN],
    pub revision: RelativeRevision,
}

/// As [`CheckRevision`] without queries.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CheckNextRevision(pub NextRevision);

impl Call for CheckNextRevision {
    /// Nothing if the node has another committed revision, and so needs the whole.
    type Reply = Option<Checked>;
    const NAME: &str = "node.check_next_revision";
    const ROUTE: Route = Route::ThisNode;
}

/// As [`BeginTrial`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BeginNextTrial {
    pub coordinator: String,
    pub next: NextRevision,
}

impl Call for BeginNextTrial {
    /// Nothing if the node has another committed revision, and so needs the whole.
    type Reply = Option<TrialOutcome>;
    const NAME: &str = "node.begin_next_trial";
    const ROUTE: Route = Route::EveryNode;
}

/// A step of a rollout: go back to the committed revision, if this coordinator's is on trial.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EndTrial {
    pub coordinator: String,
}

impl Call for EndTrial {
    type Reply = ();
    const NAME: &str = "node.end_trial";
    const ROUTE: Route = Route::EveryNode;
}

/// A step of a rollout: read the committed revision from the bus now, and serve it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CatchUpOnPlan;

impl Call for CatchUpOnPlan {
    type Reply = ();
    const NAME: &str = "node.catch_up_on_plan";
    const ROUTE: Route = Route::EveryNode;
    const ACCESS: Access = Access::Ask;
}

/// How long ago the node last served a revision that was not committed. It is zero during a trial.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetTimeSinceTrial;

impl Call for GetTimeSinceTrial {
    type Reply = Option<Duration>;
    const NAME: &str = "node.time_since_trial";
    const ROUTE: Route = Route::ThisNode;
}

/// The ID of the account that has each customer's domain.
pub type DomainOwners = BTreeMap<String, i64>;

/// Tells every node whose each domain is, so that each counts usage under the right account.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ShareDomainOwners(pub DomainOwners);

impl Call for ShareDomainOwners {
    type Reply = ();
    const NAME: &str = "node.share_domain_owners";
    const ROUTE: Route = Route::ThisNode;
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GetDomainOwners;

impl Call for GetDomainOwners {
    type Reply = DomainOwners;
    const NAME: &str = "node.domain_owners";
    const ROUTE: Route = Route::ThisNode;
}

/// The logs that one node's `census_logs` names.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ReadCensusLogs;

impl Call for ReadCensusLogs {
    type Reply = CensusLogs;
    const NAME: &str = "node.read_census_logs";
    const ROUTE: Route = Route::EveryNode;
}

/// The census logs of all nodes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct GatherCensusLogs;

impl Call for GatherCensusLogs {
    type Reply = CensusLogs;
    const NAME: &str = "node.gather_census_logs";
    const ROUTE: Route = Route::ThisNode;
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct CensusLogs {
    pub logs: Vec<CensusLog>,
    /// A sentence for each log that could not be had.
    pub notes: Vec<String>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CensusLog {
    /// The node and the path, as in `fra-1:/var/log/census.csv`.
    pub name: String,
    pub text: String,
}
