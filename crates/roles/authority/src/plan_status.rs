//! The zones, services and sites in the status of a node that does not steer, such as an edge.

use std::sync::Arc;

use bus::Bus;
use net::TaskGroup;
use parking_lot::Mutex;
use plan::Plan;
use protocol::authority::GetSteeringStatus;
use protocol::{CallError, Selection, Status};

use crate::reports::status::status;
use crate::{Drains, Steering};

/// Lists a plan as it is written, with no health and no counts. The list is made once, and the plan is not kept.
pub struct PlanStatus {
    bus: Bus,
    listing: Arc<Mutex<Listings>>,
    _tasks: TaskGroup,
}

struct Listings {
    all: Status,
    /// No service has counts or health here, so this answers any other selection.
    without_services: Status,
}

impl PlanStatus {
    pub async fn start(bus: &Bus, plan: Plan) -> Self {
        // Nothing here uses the signals that the node's own edge makes, so they must not queue up.
        drop(bus.signals().take_receiver());
        let tasks = bus.task_group();
        let listing = Arc::new(Mutex::new(list(plan, bus).await));
        bus.serve(&tasks, &listing, answer);
        Self { bus: bus.clone(), listing, _tasks: tasks }
    }

    pub async fn reload(&self, plan: Plan) {
        let listing = list(plan, &self.bus).await;
        *self.listing.lock() = listing;
    }
}

async fn list(plan: Plan, bus: &Bus) -> Listings {
    let now = bus.clock().now();
    net::blocking(move || {
        // One worker, so that each counter is there with its zero.
        let mut steering = Steering::new(plan, Drains::default(), 1, now);
        steering.stop_awaiting_checks();
        steering.settle(now);
        let view = steering.view();
        Listings { all: status(view, None, &Selection::All), without_services: status(view, None, &Selection::none()) }
    })
    .await
}

async fn answer(listings: Arc<Mutex<Listings>>, call: GetSteeringStatus) -> Result<Status, CallError> {
    let listings = listings.lock();
    Ok(match call {
        GetSteeringStatus(Selection::All) => listings.all.clone(),
        GetSteeringStatus(_) => listings.without_services.clone(),
    })
}
