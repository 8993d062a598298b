//! Dynamic updates (RFC 2136). All that wait for a zone are tried as one batch, which is made durable, and only then served.

mod document;
pub mod merging;
pub mod queue;
pub mod rows;
mod sharing;
mod state;
pub mod store;
mod trial;

use std::sync::Arc;

use bus::BusError;
use edition::Built;
use transfer::{Differences, Refusal};
use wire::message::Message;
use wire::{Name, Rcode};

use super::builder::BuildInput;
use super::context::ZoneContext;
use super::edition_store::EditionStore;
use super::faults::FaultKind;
use super::shared::{self, Commit};
use document::EditStamp;
use sharing::{BatchDestination, Readiness, UpdateSharing};
use state::{BatchPosition, Updates};
use store::{Stored, UpdateStore, WrittenDocument};
use trial::{Accepted, Trial, Tried};

#[derive(Clone)]
pub struct Update {
    pub message: Arc<Message>,
    /// The TSIG key that the message was signed with.
    pub key: Name,
}

/// How one try at a batch has ended.
pub enum Attempt {
    Settled {
        /// One for each of the first updates. Any others are yet to be tried.
        outcomes: Vec<Result<(), Refusal>>,
        /// If they have changed anything: that is durable, and this edition is yet to be published.
        built: Option<Box<Built>>,
    },
    /// The cluster's updates have moved on. The node has to serve those first, and then try again.
    Overtaken,
    /// So many updates together do not fit one message of the bus.
    TooLarge { updates: usize },
}

/// Keeps what dynamic updates have changed in one zone.
pub struct UpdateHandler {
    /// The lowest number that the updates of the zone's present holder can have.
    first_number: u64,
    store: UpdateStore,
    /// Absent on a node that has no peers. Its own journal is all the order that it needs.
    sharing: Option<UpdateSharing>,
}

impl UpdateHandler {
    pub fn new(zone: &ZoneContext) -> Self {
        let first_number = shared::first_number(zone.epoch);
        Self {
            first_number,
            store: UpdateStore::new(&zone.folder, zone.resources.workers.clone()),
            sharing: zone.resources.has_peers.then(|| UpdateSharing::new(first_number, zone)),
        }
    }

    pub fn resume(&mut self, stored: Stored) {
        self.store.resume(stored);
    }

    /// It rises with each batch, and is 0 before the first.
    pub fn number(&self) -> u64 {
        self.store.current().map_or(0, |updates| updates.number)
    }

    /// How the zone differs from its file. A zone that no longer takes updates is served without the earlier ones.
    pub fn differences_to_serve(&self, zone: &ZoneContext) -> Differences {
        let updates = self.store.current().filter(|_| !zone.planned.maintenance.grants.is_empty());
        updates.map(|updates| updates.differences.clone()).unwrap_or_default()
    }

    /// Notes that a row of the shared table has changed, if that is of the updates, and says whether it is.
    pub fn note_changed_row(&mut self, kind: &str) -> bool {
        let slot = rows::slot_of(kind);
        if let Some((sharing, slot)) = self.sharing.as_mut().zip(slot) {
            sharing.note_changed_slot(slot);
        }
        slot.is_some() || kind == rows::KIND
    }

    /// Brings the cluster's updates to the node, for [`Self::catch_up`] to take. It may be cancelled at any point.
    pub async fn fetch(&self, zone: &ZoneContext) -> Result<(), String> {
        match &self.sharing {
            Some(sharing) => sharing.fetch(zone).await,
            None => Ok(()),
        }
    }

    /// Takes what the node has heard of the cluster's updates. It does not wait for the bus.
    pub async fn catch_up(&mut self, zone: &mut ZoneContext) -> Result<(), String> {
        let before = self.number();
        let Some(sharing) = &mut self.sharing else { return Ok(()) };
        let outcome = sharing.catch_up(&mut self.store, zone).await;
        zone.needs_build |= self.number() != before;
        outcome
    }

    /// Tries the updates on the zone of `input`, and makes durable those with which it can be served.
    pub async fn try_commit(
        &mut self,
        updates: Vec<Update>,
        input: BuildInput,
        zone: &mut ZoneContext,
    ) -> Result<Attempt, Refusal> {
        let mut destination = None;
        if let Some(sharing) = &mut self.sharing {
            // An update's prerequisites are about the zone as the cluster has it.
            let number_of = |store: &UpdateStore| store.current().map(|updates| updates.number);
            let before = number_of(&self.store);
            let prepared = sharing.prepare(&mut self.store, zone).await;
            let has_moved_on = number_of(&self.store) != before;
            zone.needs_build |= has_moved_on;
            match prepared.map_err(server_failure)? {
                Readiness::Ready(ready) if !has_moved_on => destination = Some(ready),
                _ => return Ok(Attempt::Overtaken),
            }
        }

        let shared = &zone.resources.shared;
        let at = shared.time().await.map_err(|why| server_failure(why.to_string()))?.as_millis() as u64;
        let edit = EditStamp { at, by: shared.node_name().into() };
        let before = self.store.current().cloned().unwrap_or_else(|| Updates::none(self.first_number));
        let slot = before.next_slot;
        let position = BatchPosition {
            edit,
            lowest_number: self.first_number,
            next_slot: destination.map_or(0, BatchDestination::next_slot),
        };
        let trial = Trial { planned: zone.planned.clone(), input, before, position };
        let tried = zone.resources.workers.run(move || Ok(trial.run(&updates))).await.map_err(server_failure)?;
        let Tried { outcomes, accepted } = tried?;
        let Some(Accepted { batch, after, built }) = accepted else {
            return Ok(Attempt::Settled { outcomes, built: None });
        };

        EditionStore::reserve(built.edition.serial, zone).await;
        if let Some(why) = zone.faults.get(FaultKind::Disk) {
            return Err(server_failure(why));
        }
        if let Some((sharing, destination)) = self.sharing.as_ref().zip(destination) {
            let row = sharing.row_for(destination, slot, &batch, &after, zone).await.map_err(server_failure)?;
            match zone.resources.shared.swap(destination.replaced(), &row).await {
                Ok(Commit::Durable) => {}
                Ok(Commit::Overtaken) => return Ok(Attempt::Overtaken),
                Err(BusError::TooLarge { .. }) if outcomes.len() > 1 => {
                    return Ok(Attempt::TooLarge { updates: outcomes.len() });
                }
                Err(error @ BusError::TooLarge { .. }) => {
                    return Ok(Attempt::Settled {
                        outcomes: vec![Err(server_failure(error.to_string()))],
                        built: None,
                    });
                }
                Err(error) => return Err(server_failure(error.to_string())),
            }
        }
        self.store.append(after, vec![batch]).await.map_err(server_failure)?;
        Ok(Attempt::Settled { outcomes, built: Some(built.into()) })
    }

    pub fn compact_if_due(&mut self) {
        self.store.compact_if_due();
    }

    pub async fn next_compaction(&mut self) -> WrittenDocument {
        self.store.next_compaction().await
    }

    pub async fn finish_compaction(&mut self, compaction: WrittenDocument, zone: &mut ZoneContext) {
        let finished = self.store.finish(compaction).await;
        zone.faults.record(FaultKind::Compaction, finished);
    }

    /// Returns once nothing more will be written.
    pub async fn stop(&mut self) {
        self.store.abandon_compaction().await;
    }
}

pub fn server_failure(why: impl Into<String>) -> Refusal {
    Refusal::new(Rcode::ServFail, why)
}
