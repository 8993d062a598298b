//! Keeping a zone alike across a cluster.
//!
//! Each node makes its own editions, so that it can go on while it is cut off. For its own changes it takes a serial
//! above any that it has heard of, and it takes over a higher one when it hears of it. So all come to the same serial,
//! and a secondary that has fetched from a node that was behind is later offered a higher one.

use std::time::Duration;

use dnssec::Keyring;

use super::context::ZoneContext;
use super::faults::FaultKind;
use super::schedule::{NextLookup, RETRY_SECONDS};
use super::shared::{self, Document};
use super::stored_updates::Updates;
use super::versioned::{Content, VersionedDocument};

/// The kind of the document whose version is the zone's serial. It has no content.
const SERIAL_KIND: &str = "serial";
/// How long an edition waits for what the cluster has.
const COMPARE_TIMEOUT: Duration = Duration::from_secs(3);

/// This node's documents of a zone. Each is absent if its file has not been read.
pub struct LocalDocuments<'a> {
    pub updates: Option<&'a mut VersionedDocument<Updates>>,
    pub keys: Option<&'a mut VersionedDocument<Keyring>>,
}

/// A document of the cluster's that this node cannot serve.
pub struct RejectedDocument {
    pub key: String,
    pub reason: String,
}

/// What an edition takes from the cluster, apart from keys. When this changes, the zone is built again.
#[derive(PartialEq)]
struct Progress {
    updates_number: Option<u64>,
    serial: Option<u64>,
}

#[derive(Default)]
pub struct ClusterSync {
    is_in_step: bool,
    next_comparison: NextLookup,
    highest_serial: Option<u64>,
}

impl ClusterSync {
    /// Whether every document has been compared with the cluster's since there was last a reason to doubt them.
    pub fn is_in_step(&self) -> bool {
        self.is_in_step
    }

    /// The highest serial that the cluster is known to have.
    pub fn highest_serial(&self) -> Option<u64> {
        self.highest_serial
    }

    pub fn compare_again(&mut self) {
        self.is_in_step = false;
    }

    pub fn hasten(&mut self) {
        self.next_comparison.hasten();
    }

    pub async fn compare_if_due(&mut self, mut local: LocalDocuments<'_>, zone: &mut ZoneContext) {
        if self.is_in_step {
            return;
        }
        if self.next_comparison.is_due(zone.now()) {
            let before = self.progress(&local, zone);
            let result = tokio::time::timeout(COMPARE_TIMEOUT, self.compare(&mut local, zone)).await;
            let result = result.unwrap_or_else(|_| Err("the bus is slow".into()));
            zone.needs_build |= self.progress(&local, zone) != before;
            self.is_in_step = zone.faults.record(FaultKind::Cluster, result).is_some();
            self.next_comparison =
                if self.is_in_step { NextLookup::Now } else { NextLookup::At(zone.now() + RETRY_SECONDS) };
        }
        zone.wake.in_time_for(self.next_comparison);
    }

    async fn compare(&mut self, local: &mut LocalDocuments<'_>, zone: &ZoneContext) -> Result<(), String> {
        let shared = &zone.resources.shared;
        if let Some(serial) =
            shared.fetch(&shared::key(SERIAL_KIND, zone.name())).await.map_err(|why| why.to_string())?
        {
            self.hear_of_serial(serial.version);
        }
        if let Some(updates) = &mut local.updates {
            updates.reconcile(shared).await?;
        }
        if let Some(keys) = &mut local.keys {
            keys.reconcile(shared).await?;
        }
        Ok(())
    }

    /// Takes documents that have changed in the cluster, and returns those that it cannot.
    pub async fn take(
        &mut self,
        documents: Vec<Document>,
        mut local: LocalDocuments<'_>,
        zone: &mut ZoneContext,
    ) -> Vec<RejectedDocument> {
        let before = self.progress(&local, zone);
        let mut rejected = Vec::new();
        for document in documents {
            let key = document.key.clone();
            if let Err(reason) = self.take_one(document, &mut local, zone).await {
                rejected.push(RejectedDocument { key, reason });
            }
        }
        zone.needs_build |= self.progress(&local, zone) != before;
        if !rejected.is_empty() {
            self.compare_again();
        }
        rejected
    }

    async fn take_one(
        &mut self,
        document: Document,
        local: &mut LocalDocuments<'_>,
        zone: &ZoneContext,
    ) -> Result<(), String> {
        const UNREADABLE: &str = "its own file cannot be read";
        let shared = &zone.resources.shared;
        match shared::kind_of(&document.key) {
            Keyring::KIND if zone.planned.maintenance.signing.is_some() => {
                local.keys.as_mut().ok_or(UNREADABLE)?.take(document, shared).await?;
            }
            Updates::KIND => local.updates.as_mut().ok_or(UNREADABLE)?.take(document, shared).await?,
            SERIAL_KIND => self.hear_of_serial(document.version),
            _ => {}
        }
        Ok(())
    }

    fn hear_of_serial(&mut self, serial: u64) {
        self.highest_serial = self.highest_serial.max(Some(serial));
    }

    fn progress(&self, local: &LocalDocuments<'_>, zone: &ZoneContext) -> Progress {
        Progress {
            updates_number: local.updates.as_ref().and_then(|updates| updates.number()),
            serial: self.highest_serial.max(zone.stored.state().version.serial),
        }
    }

    /// Tells the cluster of a serial that is now served here, if that is higher than any it is known to have.
    pub fn share_serial(&self, serial: Option<u64>, zone: &ZoneContext) {
        if let Some(version) = serial
            && serial > self.highest_serial
        {
            let key = shared::key(SERIAL_KIND, zone.name());
            zone.resources.shared.offer(&Document { key, version, value: Default::default() });
        }
    }
}
