//! The zones, services and sites in the status of a node that does not steer, such as an edge.

use std::sync::Arc;

use bus::Bus;
use net::TaskGroup;
use parking_lot::Mutex;
use plan::Plan;
use protocol::authority::GetSteeringStatus;
use protocol::{CallError, Status};

use crate::reports::status::status;
use crate::{Drains, Steering};

/// Lists a plan as it is written, with no health and no counts. The list is made once, and the plan is not kept.
pub struct PlanStatus {
    bus: Bus,
    listing: Arc<Mutex<Status>>,
    _tasks: TaskGroup,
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

async fn list(plan: Plan, bus: &Bus) -> Status {
    let now = bus.clock().now();
    net::blocking(move || {
        // One worker, so that each counter is there with its zero.
        let mut steering = Steering::new(plan, Drains::default(), 1, now);
        steering.stop_awaiting_checks();
        steering.replace_drains(Drains::default());
        status(steering.view(), None)
    })
    .await
}

async fn answer(listing: Arc<Mutex<Status>>, _: GetSteeringStatus) -> Result<Status, CallError> {
    Ok(listing.lock().clone())
}
