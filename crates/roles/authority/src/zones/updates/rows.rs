//! A zone's updates in the cluster's table, and what a node has to do to come into step with them.
//!
//! ```text
//! updates ZONE      the whole document, as it was at some number
//! updates.N ZONE    one batch since, in slot N
//! ```
//!
//! Each state names the slot that the next batch goes in, and that is written only if no later batch is there. So all
//! nodes put the batches in one order. After an eighth as many batches as the document has records, the document is shared
//! anew and the slots are used again from 0. That keeps both the rows and the bytes for each batch in bounds.
//!
//! If the bus loses its store, nodes can go on apart. A node that finds anything in the table that it can neither follow
//! nor account for puts its own document there. The table [joins](super::merging) that with the one that it has, and every
//! node takes the result.

use std::sync::{Arc, Weak};

use bus::{Item, Table};
use serde::Deserialize;
use serde_json::Value;
use wire::Name;

use super::document::{Batch, Document, EditHistory};
use super::state::Updates;
use crate::zones::shared;

pub const KIND: &str = "updates";
const RECORDS_PER_SLOT: usize = 8;
const MIN_SLOTS: usize = 8;
const MAX_SLOTS: usize = 16_384;

/// The slot that a kind of row stands for, if it is a batch's.
pub fn slot_of(kind: &str) -> Option<u32> {
    kind.strip_prefix(KIND)?.strip_prefix('.')?.parse().ok()
}

/// One zone's rows, as this node's copy of the table has them. Reading the document blocks.
#[derive(Clone)]
pub struct Rows {
    pub table: Arc<Table<Value>>,
    pub zone: Name,
    /// The lowest number that the updates of the zone's present holder can have.
    pub first_number: u64,
}

/// What a node remembers from one comparison with the rows to the next.
#[derive(Clone, Default)]
pub struct LastComparison {
    /// The document that was last compared with the node's own.
    document: Weak<Value>,
    /// Whether it has been checked that the table has all that the node's disk has.
    has_checked_completeness: bool,
    /// The slots that have changed since the last comparison.
    pub changed_slots: Vec<u32>,
}

/// How a node's updates get further.
pub enum Advance {
    ByBatches { next: Updates, batches: Vec<Batch> },
    ByDocument(Updates),
}

pub struct Comparison {
    pub advance: Option<Advance>,
    /// The table lacks something that the node has, or has something that the node cannot take.
    pub must_offer: bool,
    /// It holds once the advance has been stored.
    pub seen: LastComparison,
}

pub enum ComparisonError {
    /// The cluster's updates began apart from the node's, and cannot be joined with them.
    OtherLineage,
    Unreadable(String),
}

/// How the table's document stands to the node's own state.
enum Relation {
    NothingNew,
    Later(Updates),
    Forked,
}

impl Rows {
    pub fn document_key(&self) -> String {
        shared::key(KIND, &self.zone)
    }

    pub fn slot_key(&self, slot: u32) -> String {
        shared::key(&format!("{KIND}.{slot}"), &self.zone)
    }

    pub fn document(&self) -> Option<Item> {
        self.table.item(&self.document_key())
    }

    /// A row that cannot be read counts as empty, and is written over in time.
    pub fn batch(&self, slot: u32) -> Option<Batch> {
        Batch::deserialize(&*self.table.item(&self.slot_key(slot))?.value).ok()
    }

    /// The slot for the batch after the one that is about to follow `updates`.
    pub fn slot_after(&self, updates: &Updates) -> u32 {
        let slots = (updates.differences.records() / RECORDS_PER_SLOT).clamp(MIN_SLOTS, MAX_SLOTS);
        let next = updates.next_slot.saturating_add(1);
        let has_room = !self.table.is_half_full() || self.table.stamp(&self.slot_key(next)).is_some();
        if (next as usize) < slots && has_room { next } else { 0 }
    }

    /// The number and the next slot that the document leads to, with the batches that follow it.
    pub fn end_of_table(&self) -> Option<ChainEnd> {
        let document = self.document()?;
        let next_slot = document.value["next_slot"].as_u64().unwrap_or(0) as u32;
        Some(self.follow(ChainEnd { number: document.stamp, next_slot }))
    }

    pub fn follow(&self, mut end: ChainEnd) -> ChainEnd {
        while let Some(row) = self.table.item(&self.slot_key(end.next_slot))
            && row.value["parent_number"] == end.number
            && row.stamp > end.number
        {
            end = ChainEnd { number: row.stamp, next_slot: row.value["next_slot"].as_u64().unwrap_or(0) as u32 };
        }
        end
    }

    /// Whether [`Self::compare`] would have to read the document.
    pub fn has_new_document(&self, seen: &LastComparison) -> bool {
        self.document().is_some_and(|document| !Weak::ptr_eq(&seen.document, &Arc::downgrade(&document.value)))
    }

    pub fn compare(&self, ours: Option<&Updates>, seen: &LastComparison) -> Result<Comparison, ComparisonError> {
        let mut batches = Vec::new();
        // Following the batches first spares a node that is in step from ever reading the document.
        let mut state = ours.map(|ours| self.follow_batches(ours, &mut batches)).transpose()?;
        let mut is_replaced = false;
        let mut must_offer = false;
        let document = self.document();
        let compared = document.as_ref().map_or_else(Weak::new, |document| Arc::downgrade(&document.value));
        if let Some(document) = document.filter(|_| !Weak::ptr_eq(&seen.document, &compared)) {
            match self.relation(state.as_ref(), &document)? {
                Relation::NothingNew => {}
                Relation::Later(theirs) => {
                    state = Some(self.follow_batches(&theirs, &mut Vec::new())?);
                    is_replaced = true;
                }
                Relation::Forked => must_offer = true,
            }
        }

        if let Some(state) = &state {
            let mut news = seen.changed_slots.iter().chain([&state.next_slot]).filter_map(|slot| self.batch(*slot));
            must_offer |= news.any(|batch| !state.has_seen(&batch));
            must_offer |=
                !seen.has_checked_completeness && self.end_of_table().is_none_or(|end| end.number < state.number);
        }
        let advance = match state {
            Some(next) if is_replaced => Some(Advance::ByDocument(next)),
            Some(next) if !batches.is_empty() => Some(Advance::ByBatches { next, batches }),
            _ => None,
        };
        Ok(Comparison {
            advance,
            must_offer,
            seen: LastComparison { document: compared, has_checked_completeness: true, changed_slots: Vec::new() },
        })
    }

    fn follow_batches(&self, from: &Updates, followed: &mut Vec<Batch>) -> Result<Updates, ComparisonError> {
        let next_batch = |state: &Updates| {
            let batch = self.batch(state.next_slot).filter(|batch| state.is_followed_by(batch));
            followed.extend(batch.clone());
            Ok(batch)
        };
        from.after(&self.zone, next_batch).map_err(ComparisonError::Unreadable)
    }

    fn relation(&self, ours: Option<&Updates>, document: &Item) -> Result<Relation, ComparisonError> {
        let their_history = EditHistory::of(&document.value);
        let is_of_our_lineage = ours.is_some_and(|ours| {
            let has_joined_ours = |history: &EditHistory| history.joined_lineages.contains(&ours.lineage);
            document.value["lineage"] == ours.lineage || their_history.as_ref().is_some_and(has_joined_ours)
        });
        if document.stamp < self.first_number && !is_of_our_lineage {
            // It is the last holder's.
            return Ok(Relation::NothingNew);
        }
        let Some(ours) = ours else { return self.read(document).map(Relation::Later) };
        let histories = ours.history.as_deref().zip(their_history.as_ref());
        match histories.filter(|(our_history, their_history)| our_history.start == their_history.start) {
            Some((our_history, their_history)) => {
                if is_of_our_lineage && document.stamp > ours.number && their_history.includes(our_history) {
                    self.read(document).map(Relation::Later)
                } else if document.stamp <= ours.number && our_history.includes(their_history) {
                    Ok(Relation::NothingNew)
                } else {
                    Ok(Relation::Forked)
                }
            }
            None if is_of_our_lineage => self.relation_by_number(ours, document),
            None => Err(ComparisonError::OtherLineage),
        }
    }

    /// Without a common history the higher number wins, and a fork shows only when both sides have come to the same.
    fn relation_by_number(&self, ours: &Updates, document: &Item) -> Result<Relation, ComparisonError> {
        if document.stamp < ours.number {
            return Ok(if document.stamp <= ours.start().number { Relation::NothingNew } else { Relation::Forked });
        }
        let theirs = self.read(document)?;
        Ok(if document.stamp == ours.number && !theirs.differences.changed_since(&ours.differences).is_empty() {
            Relation::Forked
        } else if document.stamp > ours.number || theirs.history.is_some() {
            Relation::Later(theirs)
        } else {
            Relation::NothingNew
        })
    }

    fn read(&self, document: &Item) -> Result<Updates, ComparisonError> {
        let document =
            Document::deserialize(&*document.value).map_err(|why| ComparisonError::Unreadable(why.to_string()))?;
        Updates::from_document(document, &self.zone).map_err(ComparisonError::Unreadable)
    }
}

/// Where a run of batches has led.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct ChainEnd {
    pub number: u64,
    pub next_slot: u32,
}
