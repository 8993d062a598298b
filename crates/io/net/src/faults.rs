//! What goes wrong with the work that a node does in the background.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;

/// The jobs that are failing, each with the reason. Clones share one list, which is part of the node's status.
#[derive(Clone, Default)]
pub struct JobFaults(Arc<Mutex<BTreeMap<&'static str, String>>>);

impl JobFaults {
    /// Records how a job's last turn went. Its failing and its recovering are logged, once each.
    pub fn note(&self, job: &'static str, fault: Option<String>) {
        let mut faults = self.0.lock();
        match fault {
            Some(why) if faults.insert(job, why.clone()).is_none() => {
                tracing::warn!("the work on {job} fails: {}", input::printable(&why));
            }
            None if faults.remove(job).is_some() => tracing::info!("the work on {job} goes on"),
            _ => {}
        }
    }

    pub fn all(&self) -> BTreeMap<String, String> {
        self.0.lock().iter().map(|(job, why)| (job.to_string(), why.clone())).collect()
    }
}
