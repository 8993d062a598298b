//! Keeping a zone alike across a cluster.
//!
//! Each node makes its own editions, so that it can go on while it is cut off. For its own changes it takes a serial above
//! any that it has heard of, and it takes over a higher one when it hears of it. So all come to the same serial, and a
//! secondary that has fetched from a node that was behind is later offered a higher one.

use std::time::Duration;

use bus::{ClusterRequest, Document};
use dnssec::Keyring;

use super::{Part, RETRY, Steward};
use crate::zones::ledger::{self, Content, Ledger, Updates};
use crate::zones::now;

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

    pub fn hasten(&mut self) {
        self.due = 0;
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

    /// Returns the key of each that it cannot take, and why.
    pub(super) async fn take_documents(&mut self, documents: Vec<Document>) -> Vec<(String, String)> {
        let before = self.numbers();
        let mut untaken = Vec::new();
        for document in documents {
            let key = document.key.clone();
            untaken.extend(self.take_document(document).await.err().map(|why| (key, why)));
        }
        self.is_stale |= self.numbers() != before;
        if !untaken.is_empty() {
            self.sharing.start_again();
        }
        untaken
    }

    async fn take_document(&mut self, document: Document) -> Result<(), String> {
        let unreadable = || String::from("its own file cannot be read");
        match document.key.split(' ').next().unwrap_or_default() {
            Keyring::KIND if self.kept.upkeep.signing.is_some() => {
                self.signing.ledger.as_mut().ok_or_else(unreadable)?.take(document, &self.household).await?
            }
            Updates::KIND => {
                self.stored.as_mut().ok_or_else(unreadable)?.updates.take(document, &self.household).await?
            }
            SERIAL => self.sharing.floor = self.sharing.floor.max(Some(document.version)),
            _ => {}
        }
        Ok(())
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
