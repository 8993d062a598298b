//! The shared table of the zones' documents. No other file here uses the bus.

use std::sync::Arc;

use bus::{Bus, BusError, Row, Table};
use protocol::authority::CatchUpOnZones;
use protocol::{Unreached, streams};
use serde_json::Value;
use tokio::sync::Semaphore;
use wire::Name;

use super::seal::Seal;
use super::update_merging::{self, Edit};

/// A zone's keys, updates or serial, as the table has it. A higher version replaces a lower.
#[derive(Clone, Debug)]
pub struct Document {
    pub key: String,
    pub version: u64,
    pub value: Value,
}

impl From<Row<Value>> for Document {
    fn from(row: Row<Value>) -> Self {
        Self { key: row.key, version: row.stamp, value: row.value.unwrap_or_default() }
    }
}

/// The key of a zone's document of one kind, such as `keys example.com`.
pub fn key(kind: &str, zone: &Name) -> String {
    format!("{kind} {zone}")
}

pub fn kind_of(key: &str) -> &str {
    key.split_once(' ').map_or(key, |(kind, _zone)| kind)
}

pub fn zone_of(key: &str) -> Option<Name> {
    let (_kind, zone) = key.split_once(' ')?;
    Name::parse(zone).ok()
}

pub struct SharedDocuments {
    bus: Bus,
    table: Table<Value>,
    seal: Seal,
    /// Limits the fetches and swaps that are under way.
    slots: Arc<Semaphore>,
}

impl SharedDocuments {
    pub fn open(bus: Bus, seal: Seal, slots: Arc<Semaphore>) -> anyhow::Result<Self> {
        let table = Table::open_merging(&bus, streams::ZONES, update_merging::merge)?;
        Ok(Self { bus, table, seal, slots })
    }

    pub fn table(&self) -> &Table<Value> {
        &self.table
    }

    /// What a secret document must be sealed with before it is shared.
    pub fn seal(&self) -> &Seal {
        &self.seal
    }

    pub async fn fetch(&self, key: &str) -> Result<Option<Document>, BusError> {
        let _slot = self.slots.acquire().await;
        Ok(self.table.fetch(key).await?.map(Document::from))
    }

    /// Stores the document only if the table's still has the version `expected`, and says whether it had.
    pub async fn swap(&self, expected: Option<u64>, document: &Document) -> Result<bool, BusError> {
        let _slot = self.slots.acquire().await;
        let is_swapped = self.table.swap(&document.key, expected, document.version, &document.value).await?;
        // Only the table's copy has the authors of updates, by which they are merged if the bus loses them. The bus has
        // the document by now, so it is not refused for this node's disk; the next exchange reports that fault.
        if is_swapped && let Err(error) = self.table.save().await {
            tracing::warn!("the node's copy of the zones' documents is behind: {error}");
        }
        Ok(is_swapped)
    }

    /// Hands over a document that is to replace any lower version. It goes to the bus when it can.
    pub fn offer(&self, document: &Document) {
        self.table.offer(&document.key, document.version, Some(&document.value));
        self.table.stream().wake_reader();
    }

    /// Says who makes a change now, and when by the bus's clock.
    pub async fn new_edit(&self) -> Result<Edit, BusError> {
        let _slot = self.slots.acquire().await;
        let at = self.table.stream().time().await?.as_millis() as u64;
        Ok(Edit { by: self.bus.node_name().into(), at })
    }

    /// Waits for every authority to serve what the table has now, and returns those that do not. This takes no slot,
    /// since it waits for maintainers that may need one.
    pub async fn lagging_authorities(&self) -> Vec<Unreached> {
        self.bus.broadcast(CatchUpOnZones).await.iter().filter_map(|reply| reply.shortfall()).collect()
    }
}
