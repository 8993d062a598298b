//! The JSON forms of a zone's updates: the whole document, and one batch. Both are stored, and both cross the bus.

use std::collections::{BTreeMap, BTreeSet};

use data_encoding::BASE64;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use wire::{Name, Rtype};
use zone::Record;

/// How many deletions of whole sets are remembered. After more, a fork's replaced set keeps the records of both sides.
const MAX_CLEARED_SETS: usize = 256;

/// All that updates have made a zone differ by. Release 0.1.0 reads past `history`, `next_slot` and each line's `edit`,
/// and writes none of them.
#[derive(Serialize, Deserialize)]
#[serde(expecting = "struct Entry")] // The name that errors give it.
pub struct Document {
    /// A random ID that is made with the first update. Two documents that differ in it began apart.
    pub lineage: String,
    /// It rises with each batch.
    pub number: u64,
    pub added: Vec<Line>,
    pub removed: Vec<Line>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub history: Option<EditHistory>,
    /// The row of the shared table that the next batch goes in.
    #[serde(default)]
    pub next_slot: u32,
}

/// The updates that one node took together.
#[derive(Clone, Serialize, Deserialize)]
pub struct Batch {
    pub lineage: String,
    pub number: u64,
    /// The number of the state that it was made from.
    pub parent_number: u64,
    /// Tells that state from others of the same number.
    pub parent_fingerprint: u64,
    /// The start of the history that it is part of.
    pub start: HistoryStart,
    pub edit: EditStamp,
    pub cleared_sets: Vec<ClearedSet>,
    /// The row of the shared table that the batch after this one goes in.
    pub next_slot: u32,
    /// All the lines that each of these names has from now on.
    pub names: BTreeMap<String, NameLines>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct NameLines {
    pub added: Vec<Line>,
    pub removed: Vec<Line>,
}

/// One record that updates have added, or have removed from the file's.
#[derive(Clone, Serialize, Deserialize)]
pub struct Line {
    pub name: String,
    #[serde(rename = "type")]
    pub rtype: String,
    pub ttl: u32,
    /// The record's data in wire format, in base64.
    pub data: String,
    /// The batch that wrote it. It is absent for a record that is older than the history.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub edit: Option<EditStamp>,
}

/// What tells one record from another.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct RecordId<'a> {
    name: &'a str,
    rtype: &'a str,
    data: &'a str,
}

impl Line {
    pub fn of(record: &Record) -> Self {
        let name = Name::from_wire(&record.owner).to_string();
        Self { name, rtype: record.rtype.to_string(), ttl: record.ttl, data: BASE64.encode(&record.data), edit: None }
    }

    pub fn to_record(&self) -> Option<Record> {
        let data = BASE64.decode(self.data.as_bytes()).ok().filter(|data| data.len() <= u16::MAX.into())?;
        Record::checked(&Name::parse(&self.name).ok()?, Rtype::parse(self.rtype.as_bytes())?, self.ttl, &data)
    }

    pub fn id(&self) -> RecordId<'_> {
        RecordId { name: &self.name, rtype: &self.rtype, data: &self.data }
    }

    pub fn written_at(&self) -> u64 {
        self.edit.as_ref().map_or(0, |edit| edit.at)
    }
}

pub fn by_id(lines: &[Line]) -> BTreeMap<RecordId<'_>, &Line> {
    lines.iter().map(|line| (line.id(), line)).collect()
}

/// One batch: the node that took it, and the time in milliseconds by the bus's clock. Edits are ordered by time.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EditStamp {
    pub at: u64,
    pub by: String,
}

/// What a document has taken in, by which two that have gone on apart can be [joined](super::merging).
#[derive(Clone, Serialize, Deserialize)]
pub struct EditHistory {
    pub start: HistoryStart,
    /// The time of each node's last edit that the document has taken in.
    pub latest_edits: BTreeMap<String, u64>,
    /// The latest deletions of whole sets, the oldest first. They let a later replacement of a set win over an earlier.
    pub cleared_sets: BTreeSet<ClearedSet>,
    /// The lineages of documents that began apart, and have been joined into this one.
    pub joined_lineages: BTreeSet<String>,
}

/// The version that a history begins after. Only two histories with one start can be compared.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct HistoryStart {
    pub number: u64,
    /// Absent if the history begins with the zone's first update.
    pub lineage: Option<String>,
}

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ClearedSet {
    pub at: u64,
    pub name: String,
    /// Absent if every type was deleted.
    pub rtype: Option<String>,
}

impl ClearedSet {
    pub fn covers(&self, line: &Line) -> bool {
        self.name.eq_ignore_ascii_case(&line.name) && self.rtype.as_ref().is_none_or(|rtype| *rtype == line.rtype)
    }
}

impl EditHistory {
    pub fn beginning_after(start: HistoryStart) -> Self {
        Self { start, latest_edits: BTreeMap::new(), cleared_sets: BTreeSet::new(), joined_lineages: BTreeSet::new() }
    }

    /// That of a [`Document`] in JSON, without reading the rest.
    pub fn of(document: &Value) -> Option<Self> {
        Self::deserialize(document.get("history")?).ok()
    }

    pub fn has_seen(&self, node: &str, at: u64) -> bool {
        self.latest_edits.get(node).is_some_and(|latest| *latest >= at)
    }

    pub fn includes(&self, other: &Self) -> bool {
        other.latest_edits.iter().all(|(node, at)| self.has_seen(node, *at))
    }

    pub fn add_cleared_sets(&mut self, sets: impl IntoIterator<Item = ClearedSet>) {
        self.cleared_sets.extend(sets);
        while self.cleared_sets.len() > MAX_CLEARED_SETS {
            self.cleared_sets.pop_first();
        }
    }
}
