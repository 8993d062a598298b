//! All registrations that a node knows of: those in its copy of the table, and those that have only been announced.

use std::collections::BTreeMap;
use std::path::Path;

use bus::{Bus, Item, Table};
use protocol::streams;
use serde::{Deserialize, Serialize};

use super::row::{self, Entry, Row, Update};
use crate::steering::members::Registration;

pub const FILE: &str = "registrations.json";

/// A version of one row, with its key.
#[derive(Serialize, Deserialize)]
pub struct KeyedItem {
    pub key: String,
    pub item: Item,
}

pub struct Registry {
    table: Table<Row>,
    node: String,
    rows: BTreeMap<String, Row>,
    /// The table's count of changes when `rows` last took them.
    table_changes: Option<u64>,
    highest_stamp: u64,
}

impl Registry {
    /// The table's copy lies in the data folder itself, so that a lone node has one too.
    pub fn open(bus: &Bus, data_dir: &Path) -> anyhow::Result<Self> {
        let table = Table::open_merging_at(bus, streams::REGISTRATIONS, row::merge, data_dir.join(FILE))?;
        Ok(Self { table, node: bus.node_name().into(), rows: BTreeMap::new(), table_changes: None, highest_stamp: 0 })
    }

    /// Another handle on the same copy.
    pub fn table(&self) -> Table<Row> {
        self.table.section("")
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.rows.values().flat_map(Row::entries)
    }

    pub fn find(&self, pool: &str, server: &str) -> Option<&Entry> {
        self.rows.get(&row::key_of(pool, server))?.find(pool, server)
    }

    /// Whatever this node writes from now on has a higher stamp.
    pub fn highest_stamp(&self) -> u64 {
        self.highest_stamp
    }

    /// Takes the rows that have changed in the table.
    pub fn follow_table(&mut self) -> Vec<Update> {
        let since = self.table_changes.replace(self.table.changes());
        let changed = self.table.items_changed_since(since);
        let items: Vec<KeyedItem> = changed.into_iter().map(|(key, item)| KeyedItem { key, item }).collect();
        self.take(&items)
    }

    /// Takes rows, which need not be in the table yet.
    pub fn take(&mut self, items: &[KeyedItem]) -> Vec<Update> {
        let mut updates = Vec::new();
        for KeyedItem { key, item } in items {
            let Some(row) = Row::of(item) else {
                tracing::warn!("row {} of the registrations is of another release", input::quote(key));
                continue;
            };
            let held = self.rows.entry(key.clone()).or_default();
            if *held != row {
                let union = held.union(&row);
                updates.extend(union.updates_since(held));
                self.highest_stamp = self.highest_stamp.max(union.highest_stamp());
                *held = union;
            }
        }
        updates
    }

    /// Writes a server's registration in the table's copy, or with `None` its removal. Returns the new row.
    ///
    /// The stamp is the node's time, unless it has seen a later one. So a request always wins over all that its node
    /// knew of, whatever the clocks show.
    pub fn write(
        &mut self,
        pool: &str,
        server: &str,
        registration: Option<Registration>,
        now_millis: u64,
    ) -> KeyedItem {
        self.highest_stamp = now_millis.max(self.highest_stamp.saturating_add(1));
        let stamp = self.highest_stamp;
        let key = row::key_of(pool, server);
        let row = self.rows.entry(key.clone()).or_default();
        row.put(
            Entry { stamp, pool: pool.into(), server: server.into(), node: self.node.clone(), registration },
            now_millis,
        );
        let item = row.to_item(stamp);
        self.table.offer_item(&key, item.clone());
        KeyedItem { key, item }
    }
}
