//! Values by key, of which each node keeps a copy on its own disk.
//!
//! Of two values for a key, the one with the higher stamp wins. So a node can set one while it is cut off, and any node
//! can put back what the bus has lost. There are three ways to write, which differ in where the stamp comes from:
//!
//! - [`Table::set`], for what an operator commands. The stamp is the time of the command, so the later of two wins.
//! - [`Table::offer`], for a value that has a version of its own.
//! - [`Table::swap`], for a value that must follow from the one before it. It needs the bus.

mod copy;
mod files;
mod replication;
mod unsent;

use std::marker::PhantomData;
use std::path::PathBuf;
use std::sync::Arc;

pub use copy::{Item, Merge};
use protocol::streams::StreamSpec;
use replication::Replica;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::transport::Stream;
use crate::{Bus, BusError};

/// A table, or the part of one whose keys start alike, with values of one type.
pub struct Table<T> {
    replica: Arc<Replica>,
    prefix: &'static str,
    value_type: PhantomData<fn(T) -> T>,
}

pub struct Row<T> {
    pub key: String,
    pub stamp: u64,
    /// Absent if the value was removed, or is of a form that this release cannot read.
    pub value: Option<T>,
    /// What [`Table::changes`] was just after this row last changed.
    pub change: u64,
}

/// One key of a command.
pub struct Write<T> {
    pub key: String,
    /// `None` removes the key's value.
    pub value: Option<T>,
}

impl<T: Serialize + DeserializeOwned> Table<T> {
    /// Reads the node's copy, if it keeps one.
    pub fn open(bus: &Bus, spec: StreamSpec) -> anyhow::Result<Self> {
        Self::open_merging(bus, spec, |_, _, _| None)
    }

    /// As [`Self::open`], for a table with values that can be merged when two nodes have changed them apart.
    pub fn open_merging(bus: &Bus, spec: StreamSpec, merge: Merge) -> anyhow::Result<Self> {
        Ok(Self::of(Replica::open(bus, spec, merge, bus.file(&format!("{}.json", spec.name)))?))
    }

    /// As [`Self::open_merging`], with the copy at `path`. It is kept there even by a lone node.
    pub fn open_merging_at(bus: &Bus, spec: StreamSpec, merge: Merge, path: PathBuf) -> anyhow::Result<Self> {
        Ok(Self::of(Replica::open(bus, spec, merge, Some(path))?))
    }

    fn of(replica: Replica) -> Self {
        Self { replica: Arc::new(replica), prefix: "", value_type: PhantomData }
    }

    /// The rows whose keys start with `prefix`, by the rest of their keys.
    pub fn section<U>(&self, prefix: &'static str) -> Table<U> {
        Table { replica: self.replica.clone(), prefix, value_type: PhantomData }
    }

    pub fn stream(&self) -> &dyn Stream {
        self.replica.stream()
    }

    /// A count that rises with every change of the node's copy, in any section.
    pub fn changes(&self) -> u64 {
        self.replica.copy().changes()
    }

    pub fn stamp(&self, key: &str) -> Option<u64> {
        self.item(key).map(|item| item.stamp)
    }

    pub fn get(&self, key: &str) -> Option<T> {
        read(&self.item(key)?.value)
    }

    pub fn row(&self, key: &str) -> Option<Row<T>> {
        self.item(key).map(|item| row(key.into(), &item))
    }

    pub fn rows(&self) -> Vec<Row<T>> {
        self.rows_where(|_, _| true)
    }

    /// The rows that `is_wanted` picks, given each one's key and [`Row::change`].
    pub fn rows_where(&self, is_wanted: impl Fn(&str, u64) -> bool) -> Vec<Row<T>> {
        let wanted = self
            .replica
            .copy()
            .select(|key, item| key.strip_prefix(self.prefix).is_some_and(|rest| is_wanted(rest, item.change)));
        wanted.into_iter().map(|(key, item)| row(key[self.prefix.len()..].into(), &item)).collect()
    }

    /// Changes the node's copy by a command that is given now. The other nodes get it at the next [`Self::exchange`].
    /// All its keys get one stamp, which is above `least_stamp` and above any that they have had.
    pub fn set(&self, writes: Vec<Write<T>>, least_stamp: u64) {
        let writes = writes.into_iter().map(|write| (self.full_key(&write.key), json(write.value.as_ref())));
        self.replica.command(writes.collect(), least_stamp);
    }

    /// As [`Self::set`], for one key.
    pub fn set_one(&self, key: &str, value: &T) {
        self.replica.command([(self.full_key(key), json(Some(value)))].into(), 0);
    }

    /// Changes the node's copy, unless the key has a higher stamp there. `None` removes the key's value.
    pub fn offer(&self, key: &str, stamp: u64, value: Option<&T>) {
        self.replica.copy().merge(&self.full_key(key), Item::new(stamp, json(value)));
    }

    /// A key's row as the bus has it now, or as the node's copy has it if the bus has lost that.
    pub async fn fetch(&self, key: &str) -> Result<Option<Row<T>>, BusError> {
        self.replica.read_key(&self.full_key(key)).await?;
        Ok(self.row(key))
    }

    /// Sets a key for all nodes, unless its stamp is no longer `expected`. Says whether it did.
    pub async fn swap(&self, key: &str, expected: Option<u64>, stamp: u64, value: &T) -> Result<bool, BusError> {
        self.replica.swap(&self.full_key(key), expected, Item::new(stamp, json(Some(value)))).await
    }

    /// Takes what the bus has, gives it what it lacks, and saves the node's copy. The copy is saved even if the bus
    /// cannot be reached, and the error is then the bus's.
    pub async fn exchange(&self) -> Result<(), BusError> {
        self.exchange_writing(|_, _| true).await
    }

    /// As [`Self::exchange`], for a node that may write only some rows. `may_write` is given each one's key and JSON.
    pub async fn exchange_writing(&self, may_write: impl Fn(&str, &Value) -> bool + Sync) -> Result<(), BusError> {
        let exchanged = self.replica.exchange(&may_write).await;
        self.replica.save().await.and(exchanged)
    }

    /// As [`Self::exchange`], but it leaves the saving to whoever follows the table.
    pub async fn exchange_unsaved(&self) -> Result<(), BusError> {
        self.replica.exchange(&|_, _| true).await
    }

    /// Returns once the node's copy is on disk.
    pub async fn save(&self) -> Result<(), BusError> {
        self.replica.save().await
    }

    /// Whether the table has half as many keys as it has room for. A writer that can do without a new key should then.
    pub fn is_half_full(&self) -> bool {
        self.replica.copy().key_count() >= copy::MAX_KEYS / 2
    }

    /// The items of all sections that have changed since [`Self::changes`] was `since`, or with `None` all items.
    pub fn items_changed_since(&self, since: Option<u64>) -> Vec<(String, Item)> {
        self.replica.copy().changed_since(since)
    }

    /// As [`Self::offer`], for a value that is JSON already.
    pub fn offer_item(&self, key: &str, item: Item) {
        self.replica.copy().merge(&self.full_key(key), item);
    }

    /// As [`Self::fetch`], but it gives the JSON itself.
    pub async fn fetch_item(&self, key: &str) -> Result<Option<Item>, BusError> {
        self.replica.read_key(&self.full_key(key)).await?;
        Ok(self.item(key))
    }

    /// A key's stamp and JSON. Unlike [`Self::row`], it copies nothing of a large value.
    pub fn item(&self, key: &str) -> Option<Item> {
        self.replica.copy().get(&self.full_key(key)).cloned()
    }

    fn full_key(&self, key: &str) -> String {
        format!("{}{key}", self.prefix)
    }
}

fn row<T: DeserializeOwned>(key: String, item: &Item) -> Row<T> {
    Row { key, stamp: item.stamp, value: read(&item.value), change: item.change }
}

fn read<T: DeserializeOwned>(value: &Value) -> Option<T> {
    Option::<T>::deserialize(value).ok().flatten()
}

fn json<T: Serialize>(value: Option<&T>) -> Arc<Value> {
    // Only a map whose keys are not strings has no JSON, and no table has one.
    Arc::new(serde_json::to_value(value).unwrap_or_default())
}
