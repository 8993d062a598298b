//! The zones, services and sites in the status of a node that does not steer, such as an edge.

use std::sync::Arc;
use std::time::SystemTime;

use bus::Bus;
use net::TaskGroup;
use parking_lot::Mutex;
use plan::Plan;
use protocol::authority::GetSteeringStatus;
use protocol::{CallError, Status};

use crate::reports::status::status;
use crate::{Drains, Steering};

/// Lists a plan as it is written, with no health and no counts.
pub struct PlanStatus {
    bus: Bus,
    /// It gets no signal and no query. It is kept so that a new plan costs only what that changes.
    steering: Arc<Mutex<Steering>>,
    _tasks: TaskGroup,
}

impl PlanStatus {
    pub async fn start(bus: &Bus, plan: Plan) -> Self {
        // Nothing here uses the signals that the node's own edge makes, so they must not queue up.
        drop(bus.signals().take_receiver());
        let tasks = bus.task_group();
        let now = bus.clock().now();
        let steering = net::blocking(move || {
            // One worker, so that each counter is there with its zero.
            let mut steering = Steering::new(plan, Drains::default(), 1, now);
            settle(&mut steering, now);
            Arc::new(Mutex::new(steering))
        })
        .await;
        bus.serve(&tasks, &steering, answer);
        Self { bus: bus.clone(), steering, _tasks: tasks }
    }

    pub async fn reload(&self, plan: Plan) {
        let steering = self.steering.clone();
        let now = self.bus.clock().now();
        net::blocking(move || {
            let mut steering = steering.lock();
            steering.reload(plan, now);
            settle(&mut steering, now);
        })
        .await;
    }
}

/// Serves the newest plan at once. This node makes no checks, so what steering asks for is dropped.
fn settle(steering: &mut Steering, now: SystemTime) {
    steering.stop_awaiting_checks();
    steering.settle(now);
    drop(steering.take_output());
    drop(steering.take_retired());
}

async fn answer(
    steering: Arc<Mutex<Steering>>,
    GetSteeringStatus(selection): GetSteeringStatus,
) -> Result<Status, CallError> {
    Ok(net::blocking(move || status(steering.lock().view(), None, &selection)).await)
}
