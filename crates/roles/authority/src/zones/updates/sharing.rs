//! Keeping a zone's updates alike across a cluster, through its [rows](super::rows).

use serde_json::Value;

use super::document::Batch;
use super::rows::{Advance, ChainEnd, Comparison, ComparisonError, LastComparison, Rows};
use super::state::Updates;
use super::store::UpdateStore;
use crate::zones::context::ZoneContext;
use crate::zones::shared::SharedRow;

const MAX_LINES_FETCHED_AGAIN: usize = 2000;

pub struct UpdateSharing {
    rows: Rows,
    seen: LastComparison,
    /// The number of the state that was last put in the table as a whole.
    offered_number: Option<u64>,
}

/// Whether a node is ready to write the next batch.
pub enum Readiness {
    Ready(BatchDestination),
    /// It had to put something in the table first, or to wait for something there.
    TryAgain,
}

/// The form in which the next batch goes to the cluster.
#[derive(Clone, Copy)]
pub enum BatchDestination {
    /// In its slot, whose row is expected to have this stamp.
    InSlot { replaced: Option<u64>, next_slot: u32 },
    /// As the whole document: for a zone's first batch, and while some authority is of release 0.1.0.
    Whole { replaced: Option<u64> },
}

impl BatchDestination {
    /// The stamp that the row must still have when it is written.
    pub fn replaced(self) -> Option<u64> {
        let (Self::InSlot { replaced, .. } | Self::Whole { replaced }) = self;
        replaced
    }

    pub fn next_slot(self) -> u32 {
        match self {
            Self::InSlot { next_slot, .. } => next_slot,
            Self::Whole { .. } => 0,
        }
    }
}

impl UpdateSharing {
    pub fn new(first_number: u64, zone: &ZoneContext) -> Self {
        let rows = Rows { table: zone.resources.shared.table().clone(), zone: zone.name().clone(), first_number };
        Self { rows, seen: LastComparison::default(), offered_number: None }
    }

    pub fn note_changed_slot(&mut self, slot: u32) {
        if !self.seen.changed_slots.contains(&slot) {
            self.seen.changed_slots.push(slot);
        }
    }

    /// Brings this zone's rows from the bus into the node's copy of the table. It may be cancelled at any point.
    pub async fn fetch(&self, zone: &ZoneContext) -> Result<(), String> {
        let shared = &zone.resources.shared;
        // A large document could take longer than the caller waits. Any later one comes with the table's next exchange.
        let lines_in = |document: bus::Item| document.value["added"].as_array().map_or(0, Vec::len);
        if self.rows.document().map_or(0, lines_in) <= MAX_LINES_FETCHED_AGAIN {
            shared.fetch(&self.rows.document_key()).await.map_err(|why| why.to_string())?;
        }
        let mut fetched: Option<ChainEnd> = None;
        let mut end = self.rows.end_of_table();
        while let Some(reached) = end.filter(|end| Some(*end) != fetched) {
            shared.fetch(&self.rows.slot_key(reached.next_slot)).await.map_err(|why| why.to_string())?;
            fetched = Some(reached);
            end = Some(self.rows.follow(reached));
        }
        Ok(())
    }

    /// Stores what the node's copy of the table has and the node lacks, and the reverse.
    pub async fn catch_up(&mut self, store: &mut UpdateStore, zone: &ZoneContext) -> Result<(), String> {
        let rows = self.rows.clone();
        let ours = store.current().cloned();
        let seen = self.seen.clone();
        let is_in_step = !rows.has_new_document(&seen);
        let records_read = if is_in_step { 0 } else { ours.as_ref().map_or(0, |ours| ours.differences.records()) };
        let compared =
            zone.resources.workers.run_over(records_read, move || Ok(rows.compare(ours.as_ref(), &seen))).await?;
        let Comparison { advance, must_offer, seen } = compared.map_err(|error| match error {
            ComparisonError::Unreadable(why) => format!("the cluster's updates cannot be read: {why}"),
            ComparisonError::OtherLineage => format!(
                "the cluster has other updates for it than {}; to take the cluster's, move that file away and restart",
                zone.folder.updates.display()
            ),
        })?;
        match advance {
            Some(Advance::ByBatches { next, batches }) => store.append(next, batches).await?,
            Some(Advance::ByDocument(next)) => store.replace(next).await?,
            None => {}
        }
        self.seen = seen;
        if let Some(ours) = store.current()
            && (must_offer || zone.resources.shared.has_older_authority() && self.is_document_behind(ours))
        {
            self.offer(ours, zone).await?;
        }
        Ok(())
    }

    fn is_document_behind(&self, ours: &Updates) -> bool {
        self.rows.document().is_none_or(|document| document.stamp < ours.number)
    }

    /// Puts the node's whole document in the table, which joins it with the one that is there if they have forked.
    async fn offer(&mut self, ours: &Updates, zone: &ZoneContext) -> Result<(), String> {
        if self.offered_number == Some(ours.number) {
            return Ok(());
        }
        let resources = zone.resources.clone();
        let key = self.rows.document_key();
        let updates = ours.clone();
        let offer = move || {
            resources.shared.offer(SharedRow {
                key,
                version: updates.number,
                value: to_json(&updates.to_document())?.into(),
            });
            Ok(())
        };
        zone.resources.workers.run_over(ours.differences.records(), offer).await?;
        self.offered_number = Some(ours.number);
        Ok(())
    }

    /// Comes into step with the bus, and says how the next batch is to go there.
    pub async fn prepare(&mut self, store: &mut UpdateStore, zone: &ZoneContext) -> Result<Readiness, String> {
        let shared = &zone.resources.shared;
        let offered_before = self.offered_number;
        shared.exchange().await.map_err(|why| why.to_string())?;
        self.catch_up(store, zone).await?;
        let document_stamp = self.rows.document().map(|document| document.stamp);
        let Some(ours) = store.current().cloned() else {
            return Ok(Readiness::Ready(BatchDestination::Whole { replaced: document_stamp }));
        };
        let is_whole = shared.has_older_authority();
        // The slots may be used again only once the document has all that they hold.
        if (is_whole || ours.next_slot == 0) && self.is_document_behind(&ours) {
            self.offer(&ours, zone).await?;
        }
        if self.offered_number != offered_before {
            return Ok(Readiness::TryAgain);
        }
        if is_whole {
            return Ok(Readiness::Ready(BatchDestination::Whole { replaced: Some(ours.number) }));
        }
        let replaced = self.rows.table.stamp(&self.rows.slot_key(ours.next_slot));
        match replaced.filter(|stamp| *stamp > ours.number) {
            None => Ok(Readiness::Ready(BatchDestination::InSlot { replaced, next_slot: self.rows.slot_after(&ours) })),
            Some(stamp) => self.renumber_above_fork(stamp, ours, store, zone).await.map(|()| Readiness::TryAgain),
        }
    }

    /// The next slot has a batch with a later number, `stamp`. Unless that has come just now, it is from a fork whose nodes
    /// are away. The node then goes on above it, and the two sides are joined when those nodes are back.
    async fn renumber_above_fork(
        &mut self,
        stamp: u64,
        ours: Updates,
        store: &mut UpdateStore,
        zone: &ZoneContext,
    ) -> Result<(), String> {
        // Updates from before a history began cannot be joined, so a node that lacks some must wait for them.
        let must_wait = |batch: Batch| ours.is_followed_by(&batch) || batch.start.number > ours.number;
        if self.rows.has_new_document(&self.seen) || self.rows.batch(ours.next_slot).is_some_and(must_wait) {
            return Ok(());
        }
        let mut renumbered = ours;
        renumbered.number = stamp.saturating_add(1);
        renumbered.next_slot = 0;
        store.replace(renumbered.clone()).await?;
        self.offer(&renumbered, zone).await
    }

    /// The row by which the cluster gets a batch. `slot` is the one that the state before it named, and `next` is the state
    /// after it.
    pub async fn row_for(
        &self,
        destination: BatchDestination,
        slot: u32,
        batch: &Batch,
        next: &Updates,
        zone: &ZoneContext,
    ) -> Result<SharedRow, String> {
        let (key, value) = match destination {
            BatchDestination::InSlot { .. } => (self.rows.slot_key(slot), to_json(batch)?),
            BatchDestination::Whole { .. } => {
                let updates = next.clone();
                let value = zone
                    .resources
                    .workers
                    .run_over(next.differences.records(), move || to_json(&updates.to_document()));
                (self.rows.document_key(), value.await?)
            }
        };
        Ok(SharedRow { key, version: next.number, value: value.into() })
    }
}

fn to_json(content: &impl serde::Serialize) -> Result<Value, String> {
    serde_json::to_value(content).map_err(|why| why.to_string())
}
