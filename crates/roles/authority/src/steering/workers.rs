//! What steering shares with the worker threads: the snapshot that they read, and the counts and observations that they write.

use std::sync::Arc;

use arc_swap::ArcSwap;
use steer::Measured;

use crate::Responder;
use crate::answering::counters::WorkerCounters;
use crate::answering::forward::Forwarder;
use crate::answering::observations::{self, ObservationBatch, ObservationReceiver};
use crate::answering::snapshot::{Generation, ServiceTable, Snapshot};

pub struct Workers {
    snapshot: Arc<ArcSwap<Snapshot>>,
    /// The snapshots that have been replaced. They are kept here so that no worker is the one to free them.
    replaced: Vec<Arc<Snapshot>>,
    forwarder: Arc<Forwarder>,
    /// The counts of each worker.
    counters: Vec<Arc<WorkerCounters>>,
    /// The queue from each responder that has been made.
    receivers: Vec<ObservationReceiver>,
}

impl Workers {
    /// The first snapshot has no services, so another must be published before any query is answered.
    pub fn new(count: usize, generation: Arc<Generation>) -> Self {
        let snapshot = Snapshot {
            generation,
            services: ServiceTable::default(),
            measured: Measured::default(),
            probing: false,
            sharding: None,
        };
        Self {
            snapshot: Arc::new(ArcSwap::from_pointee(snapshot)),
            replaced: Vec::new(),
            forwarder: Arc::default(),
            counters: (0..count).map(|_| Arc::default()).collect(),
            receivers: Vec::new(),
        }
    }

    /// Makes a responder for each worker.
    pub fn responders(&mut self, nsid: &str) -> Vec<Responder> {
        let mut responders = Vec::new();
        for (worker, counters) in self.counters.iter().enumerate() {
            let (sender, receiver) = observations::queue();
            self.receivers.push(receiver);
            let forwarder = self.forwarder.clone();
            responders.push(Responder::new(self.snapshot.clone(), worker, counters.clone(), sender, forwarder, nsid));
        }
        responders
    }

    pub fn forwarder(&self) -> &Arc<Forwarder> {
        &self.forwarder
    }

    pub fn publish(&mut self, snapshot: Snapshot) {
        self.replaced.push(self.snapshot.swap(Arc::new(snapshot)));
    }

    /// Frees the snapshots that no worker reads any more, and says whether all workers are on the newest.
    pub fn free_replaced(&mut self) -> bool {
        self.replaced.retain(|snapshot| Arc::strong_count(snapshot) > 1);
        self.replaced.is_empty()
    }

    /// Whether the published snapshot lacks something other than a lineup.
    pub fn is_behind(&self, measured: &Measured, is_probing: bool) -> bool {
        let published = self.snapshot.load();
        !measured.latencies.is_same(&published.measured.latencies)
            || !measured.pins.is_same(&published.measured.pins)
            || !Arc::ptr_eq(&measured.prices, &published.measured.prices)
            || is_probing != published.probing
    }

    pub fn take_observations(&mut self) -> ObservationBatch {
        let mut batch = ObservationBatch::default();
        for receiver in &mut self.receivers {
            receiver.empty_into(&mut batch);
        }
        batch
    }

    pub fn add_counts_to(&self, total: &mut protocol::Counters) {
        for counters in &self.counters {
            counters.add_to(total);
        }
    }
}
