//! The shared table of the zones' documents.

use std::sync::Arc;
use std::time::Duration;

use bus::{Bus, BusError, Item, Table};
use plan::tenure::Epoch;
use protocol::authority::CatchUpOnZones;
use protocol::{Role, Unreached, streams};
use serde_json::Value;
use tokio::sync::Semaphore;
use wire::Name;

use super::seal::Seal;
use super::updates::merging;

/// How many requests to the bus may be under way at once. A zone makes one at a time.
const MAX_REQUESTS: usize = 64;
/// A holder's documents are numbered from its epoch times this. So they outrank the last holder's in the cluster's
/// table, and a number tells whose a document is. Epochs are seconds, and no zone takes so many changes in one.
const NUMBERS_PER_EPOCH: u64 = 1 << 20;

/// A zone's keys, updates or serial, as the table has it. A higher version replaces a lower.
#[derive(Clone, Debug)]
pub struct SharedRow {
    pub key: String,
    pub version: u64,
    pub value: Arc<Value>,
}

impl SharedRow {
    pub fn of(key: String, item: Item) -> Self {
        Self { key, version: item.stamp, value: item.value }
    }
}

pub enum Commit {
    Durable,
    /// Another node changed the document first, and nothing has been changed.
    Overtaken,
}

/// The lowest number that a document of the holder of this epoch can have.
pub fn first_number(epoch: Epoch) -> u64 {
    epoch.saturating_mul(NUMBERS_PER_EPOCH).max(1)
}

/// The random ID that a document gets with its first version. It tells apart two documents that began separately.
pub fn new_lineage() -> String {
    format!("{:016x}", fastrand::u64(..))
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
    table: Arc<Table<Value>>,
    seal: Seal,
    request_permits: Semaphore,
}

impl SharedDocuments {
    pub fn open(bus: Bus, seal: Seal) -> anyhow::Result<Self> {
        let table = Table::open_merging(&bus, streams::ZONES, merging::merge)?.into();
        Ok(Self { bus, table, seal, request_permits: Semaphore::new(MAX_REQUESTS) })
    }

    pub fn table(&self) -> &Arc<Table<Value>> {
        &self.table
    }

    /// What a secret document must be sealed with before it is shared.
    pub fn seal(&self) -> &Seal {
        &self.seal
    }

    pub fn node_name(&self) -> &str {
        self.bus.node_name()
    }

    /// Whether some authority is of release 0.1.0, and so reads a zone's updates only as one document.
    pub fn has_older_authority(&self) -> bool {
        self.bus.roster().has_version_1_with(Role::Authority)
    }

    pub async fn fetch(&self, key: &str) -> Result<Option<SharedRow>, BusError> {
        let _permit = self.request_permits.acquire().await;
        Ok(self.table.fetch_item(key).await?.map(|item| SharedRow::of(key.into(), item)))
    }

    /// Takes all that the bus has, and gives it all that it lacks.
    pub async fn exchange(&self) -> Result<(), BusError> {
        self.table.exchange_unsaved().await
    }

    /// Stores the document only if the table's still has the version `expected`.
    pub async fn swap(&self, expected: Option<u64>, document: &SharedRow) -> Result<Commit, BusError> {
        let _permit = self.request_permits.acquire().await;
        let is_swapped = self.table.swap(&document.key, expected, document.version, &document.value).await?;
        Ok(if is_swapped { Commit::Durable } else { Commit::Overtaken })
    }

    /// Hands over a document that is to replace any lower version. It goes to the bus when it can.
    pub fn offer(&self, document: SharedRow) {
        self.table.offer_item(&document.key, Item::new(document.version, document.value));
        self.table.stream().wake_reader();
    }

    /// The time since 1970 by the bus's clock.
    pub async fn time(&self) -> Result<Duration, BusError> {
        let _permit = self.request_permits.acquire().await;
        self.table.stream().time().await
    }

    /// Waits for every authority to serve what the table has now, and returns those that do not. This takes no permit,
    /// since it waits for maintainers that may need one.
    pub async fn lagging_authorities(&self) -> Vec<Unreached> {
        self.bus.broadcast(CatchUpOnZones).await.iter().filter_map(|reply| reply.shortfall()).collect()
    }
}
