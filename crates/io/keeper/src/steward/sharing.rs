//! Keeping a zone alike across a cluster.
//!
//! Each node makes its own editions, so that it can go on while it is cut off. For its own changes it takes a serial above
//! any that it has heard of, and it takes over a higher one when it hears of it. So all come to the same serial, and a
//! secondary that has fetched from a node that was behind is later offered a higher one.

use std::time::Duration;

use bus::{ClusterRequest, Document};

use super::{Part, RETRY, Steward};
use crate::ledger::{self, Ledger};
use crate::now;

const SERIAL: &str = "serial";
/// How long an edition waits for what the cluster has.
const PATIENCE: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Sharing {
    /// All has been compared with the cluster's since the last doubt.
    pub is_done: bool,
    due: u64,
    /// The highest serial that the cluster is known to have.
    pub floor: Option<u64>,
}

impl Sharing {
    pub fn start_again(&mut self) {
        self.is_done = false;
    }
}

impl Steward {
    pub(super) async fn share(&mut self) {
        if !self.household.bus.is_clustered() || self.sharing.is_done {
            return;
        } else if self.sharing.due <= now() {
            let before = self.numbers();
            let result =
                tokio::time::timeout(PATIENCE, self.reconcile()).await.unwrap_or(Err("the bus is slow".into()));
            self.is_stale |= self.numbers() != before;
            self.sharing.is_done = self.note(Part::Cluster, result).is_some();
            self.sharing.due = if self.sharing.is_done { 0 } else { now() + RETRY };
        }
        if !self.sharing.is_done {
            self.wake_by(self.sharing.due);
        }
    }

    async fn reconcile(&mut self) -> Result<(), String> {
        let theirs = self.household.fetch(ledger::key(SERIAL, self.zone())).await?;
        self.sharing.floor = self.sharing.floor.max(theirs.map(|document| document.version));
        if let Some(stored) = &mut self.stored {
            stored.updates.reconcile(&self.household).await?;
        }
        match &mut self.signing.ledger {
            Some(ledger) => ledger.reconcile(&self.household).await,
            None => Ok(()),
        }
    }

    pub(super) async fn take_documents(&mut self, documents: Vec<Document>) {
        let (before, mut result) = (self.numbers(), Ok(()));
        for document in documents {
            let keys = self.signing.ledger.as_mut().filter(|ledger| ledger.key() == document.key);
            let updates = self.stored.as_mut().map(|it| &mut it.updates).filter(|ledger| ledger.key() == document.key);
            if let Some(ledger) = keys {
                result = result.and(ledger.take(document, &self.household).await);
            } else if let Some(ledger) = updates {
                result = result.and(ledger.take(document, &self.household).await);
            } else if document.key == ledger::key(SERIAL, self.zone()) {
                self.sharing.floor = self.sharing.floor.max(Some(document.version));
            } else {
                // It is for a file that cannot be read for now.
                self.sharing.start_again();
            }
        }
        self.is_stale |= self.numbers() != before;
        if result.is_err() {
            self.sharing.start_again();
        }
    }

    /// What an edition takes from the cluster.
    fn numbers(&self) -> [Option<u64>; 2] {
        let updates = self.stored.as_ref().map(|stored| &stored.updates);
        [updates.and_then(Ledger::number), self.sharing.floor.max(self.state().mark.serial)]
    }

    pub(super) async fn share_serial(&mut self, serial: Option<u64>) {
        if let Some(version) = serial.filter(|_| self.household.bus.is_clustered() && serial > self.sharing.floor) {
            let document = Document { key: ledger::key(SERIAL, self.zone()), version, value: Default::default() };
            // It waits on no network, so it takes no turn behind what does.
            let _ = self.household.bus.request(bus::Request::Cluster(ClusterRequest::Offer(document))).await;
        }
    }
}
