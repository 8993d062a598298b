//! What is read from steering without changing it: explanations, previews, the status, the report on a drain, and the
//! records for secondaries.

mod drains;
mod explain;
mod pools;
mod preview;
mod secondaries;
mod selection;
mod shifts;
pub mod status;
pub mod zone_search;

use std::time::SystemTime;

use plan::Plan;
use steer::{Client, Lane, Measured, Question};

use crate::answering::snapshot::ServedService;
use crate::steering::lineups::Lineups;
use crate::steering::members::Members;
use crate::steering::probes::Probes;
use crate::steering::served_plan::ServedPlan;
use crate::steering::servers::ServerFacts;
use crate::steering::service_index::ServiceIndex;
use crate::steering::services::Services;
use crate::steering::shedding::Shedding;
use crate::steering::workers::Workers;
pub use drains::{cancelled_drains, drain_report, warn_if_never_drained};
pub use explain::{ExplainCause, ExplainError, explain};
pub use preview::preview;
pub use secondaries::{Offer, Offers};
pub use shifts::shift_report;

/// The parts of a [`Steering`](crate::Steering), borrowed for reading.
#[derive(Clone, Copy)]
pub struct View<'a> {
    pub plan: &'a Plan,
    pub served: &'a ServedPlan,
    pub services: &'a Services,
    pub members: &'a Members,
    pub index: &'a ServiceIndex,
    pub facts: &'a ServerFacts,
    pub lineups: &'a Lineups,
    pub probes: &'a Probes,
    pub measured: &'a Measured,
    pub shedding: &'a Shedding,
    pub workers: &'a Workers,
    pub passive_samples: u64,
    pub now: SystemTime,
    /// If steering has only some of the services that the plan's zones name: their positions as the zones have them, in
    /// order.
    pub only_services: Option<&'a [usize]>,
}

impl<'a> View<'a> {
    /// The service at a position in the plan, with its present members.
    fn service(self, position: usize) -> &'a ServedService {
        self.lineups.table().get(position)
    }

    /// The position in steering of the service that a zone names by `id`.
    fn position_of(self, id: u32) -> Option<usize> {
        self.only_services.map_or(Some(id as usize), |only| only.binary_search(&(id as usize)).ok())
    }

    /// What a worker would put to its chooser.
    fn question(self, service: &'a ServedService, lane: Lane, client: Client) -> Question<'a> {
        service.question(self.plan, self.measured, lane, client)
    }
}
