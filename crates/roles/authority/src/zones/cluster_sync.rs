//! Keeping a zone alike across a cluster.
//!
//! Each node makes its own editions, so that it can go on while it is cut off. For its own changes it takes a serial
//! above any that it has heard of, and it takes over a higher one when it hears of it. So all come to the same serial,
//! and a secondary that has fetched from a node that was behind is later offered a higher one.

use std::time::Duration;

use super::context::ZoneContext;
use super::faults::FaultKind;
use super::key_document::{self, KeyDocument};
use super::schedule::{NextLookup, RETRY_SECONDS};
use super::shared::{self, SharedRow};
use super::updates::UpdateHandler;

/// The kind of the document whose version is the zone's serial. It has no content.
const SERIAL_KIND: &str = "serial";
/// How long an edition waits for what the cluster has.
const COMPARE_TIMEOUT: Duration = Duration::from_secs(3);

/// This node's side of what is shared of a zone.
pub struct LocalDocuments<'a> {
    pub updates: &'a mut UpdateHandler,
    /// Absent if the file has not been read.
    pub keys: Option<&'a mut KeyDocument>,
}

/// A document of the cluster's that this node cannot serve.
pub struct RejectedDocument {
    pub key: String,
    pub reason: String,
}

impl RejectedDocument {
    /// What it is, such as "keys of example.com". A batch of updates is not told from the updates as a whole.
    pub fn description(&self) -> String {
        let (kind, zone) = self.key.split_once(' ').unwrap_or_default();
        format!("{} of {zone}", kind.split('.').next().unwrap_or(kind))
    }
}

#[derive(Default)]
pub struct ClusterSync {
    is_in_step: bool,
    next_comparison: NextLookup,
    highest_serial: Option<u64>,
    /// The serial of the edition that was last published here.
    own_serial: Option<u64>,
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
            let result = tokio::time::timeout(COMPARE_TIMEOUT, self.compare(&mut local, zone)).await;
            let result = result.unwrap_or_else(|_| Err("the bus is slow".into()));
            let result = local.updates.catch_up(zone).await.and(result);
            self.is_in_step = zone.faults.record(FaultKind::Cluster, result).is_some();
            self.next_comparison =
                if self.is_in_step { NextLookup::Now } else { NextLookup::At(zone.now() + RETRY_SECONDS) };
        }
        zone.wake.in_time_for(self.next_comparison);
    }

    async fn compare(&mut self, local: &mut LocalDocuments<'_>, zone: &mut ZoneContext) -> Result<(), String> {
        let key = shared::key(SERIAL_KIND, zone.name());
        if let Some(serial) = zone.resources.shared.fetch(&key).await.map_err(|why| why.to_string())? {
            self.hear_of_serial(serial.version, zone);
        }
        if let Some(keys) = &mut local.keys {
            keys.reconcile(&zone.resources).await?;
        }
        local.updates.fetch(zone).await
    }

    /// Takes documents that have changed in the cluster, and returns those that it cannot.
    pub async fn take(
        &mut self,
        documents: Vec<SharedRow>,
        local: LocalDocuments<'_>,
        zone: &mut ZoneContext,
    ) -> Vec<RejectedDocument> {
        const UNREADABLE: &str = "this node's files of the zone cannot be read";
        let LocalDocuments { updates, mut keys } = local;
        let mut rejected = Vec::new();
        let mut keys_of_updates = Vec::new();
        for document in documents {
            match shared::kind_of(&document.key) {
                key_document::KIND if zone.planned.maintenance.signing.is_some() => {
                    let taken = match &mut keys {
                        Some(keys) => keys.take(&document, &zone.resources).await,
                        None => Err(UNREADABLE.into()),
                    };
                    rejected.extend(taken.err().map(|reason| RejectedDocument { key: document.key, reason }));
                }
                SERIAL_KIND => self.hear_of_serial(document.version, zone),
                kind if updates.note_changed_row(kind) => keys_of_updates.push(document.key),
                _ => {}
            }
        }
        if !keys_of_updates.is_empty() {
            let taken = if zone.stored.is_loaded() { updates.catch_up(zone).await } else { Err(UNREADABLE.into()) };
            if let Err(reason) = taken {
                rejected
                    .extend(keys_of_updates.into_iter().map(|key| RejectedDocument { key, reason: reason.clone() }));
            }
        }
        if !rejected.is_empty() {
            self.compare_again();
        }
        rejected
    }

    fn hear_of_serial(&mut self, serial: u64, zone: &mut ZoneContext) {
        zone.needs_build |= Some(serial) > self.highest_serial.max(self.own_serial);
        self.highest_serial = self.highest_serial.max(Some(serial));
    }

    /// Tells the cluster of a serial that is now served here, if that is higher than any it is known to have.
    pub fn share_serial(&mut self, serial: u64, zone: &ZoneContext) {
        self.own_serial = Some(serial);
        if zone.resources.has_peers && Some(serial) > self.highest_serial {
            let key = shared::key(SERIAL_KIND, zone.name());
            zone.resources.shared.offer(SharedRow { key, version: serial, value: Default::default() });
        }
    }
}
