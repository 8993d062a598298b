//! Which of a node's jobs of sharing are failing, and since when.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::sync::Arc;
use std::time::Duration;

use input::printable;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::transport::Transport;

/// The name of the fault of a node that is cut off. Every node follows the list of nodes, so that job stands for the bus.
pub const BUS_FAULT: &str = "bus";

pub struct SharingFaults {
    transport: Arc<dyn Transport>,
    by_job: Mutex<BTreeMap<&'static str, Fault>>,
}

struct Fault {
    reason: String,
    since: Instant,
}

impl SharingFaults {
    pub(crate) fn new(transport: Arc<dyn Transport>) -> Self {
        Self { transport, by_job: Mutex::default() }
    }

    /// Records how a job's last turn went. Its failing is logged once. While the whole bus is lost, only that is logged.
    pub fn note<T>(&self, job: &'static str, result: &Result<T, impl Display>) {
        let mut faults = self.by_job.lock();
        let Err(error) = result else {
            if faults.remove(job).is_some() && job == BUS_FAULT {
                tracing::info!("the bus is back");
            }
            return;
        };
        let reason = format!("{error:#}");
        if let Some(fault) = faults.get_mut(job) {
            fault.reason = reason;
            return;
        }
        if job == BUS_FAULT {
            tracing::warn!("cut off from the bus, and serving what is known: {}", printable(&reason));
        } else if !self.transport.can_have_peers() {
            tracing::warn!("the work on {job} fails: {}", printable(&reason));
        } else if self.transport.state().is_connected && !faults.contains_key(BUS_FAULT) {
            tracing::warn!("trouble with the cluster's {job}: {}", printable(&reason));
        }
        faults.insert(job, Fault { reason, since: Instant::now() });
    }

    pub fn why_cut_off(&self) -> Option<String> {
        self.by_job.lock().get(BUS_FAULT).map(|fault| fault.reason.clone())
    }

    /// Each failing job with its reason. When the bus is lost every other job fails with it, so only that is listed.
    pub fn all(&self) -> BTreeMap<String, String> {
        let faults = self.by_job.lock();
        let is_cut_off = faults.contains_key(BUS_FAULT);
        let listed = faults.iter().filter(|(job, _)| !is_cut_off || **job == BUS_FAULT);
        listed.map(|(job, fault)| (job.to_string(), fault.reason.clone())).collect()
    }

    /// How long the oldest fault has lasted.
    pub fn lag(&self) -> Duration {
        self.by_job.lock().values().map(|fault| fault.since.elapsed()).max().unwrap_or_default()
    }
}
