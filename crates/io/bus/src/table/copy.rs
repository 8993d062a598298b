//! One node's copy of a table, and the rule by which one value replaces another.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::Value;

pub const MAX_KEYS: usize = 500_000;

/// Given a key and two differing items for it, makes one that has the changes of both. That must have a higher stamp
/// than either, and be the same whichever comes first. It gives nothing where the higher stamp is simply to win.
pub type Merge = fn(key: &str, one: &Item, other: &Item) -> Option<Item>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Item {
    pub stamp: u64,
    /// Null stands for a value that was removed. A value is kept as it came, with any fields of a newer release.
    pub value: Arc<Value>,
    #[serde(skip)]
    pub(super) change: u64,
}

impl Item {
    pub fn new(stamp: u64, value: Arc<Value>) -> Self {
        Self { stamp, value, change: 0 }
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        self.stamp == other.stamp && (Arc::ptr_eq(&self.value, &other.value) || self.value == other.value)
    }

    /// A tie of stamps is broken by the text of the values, so that all nodes choose the same one.
    pub(super) fn beats(&self, other: &Self) -> bool {
        if self.stamp != other.stamp {
            return self.stamp > other.stamp;
        }
        !self.is_same(other) && self.value.to_string() > other.value.to_string()
    }
}

/// A copy as it is stored.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Items {
    items: BTreeMap<String, Item>,
}

impl Items {
    /// Takes an item that was stored later than the rest.
    pub fn replay(&mut self, key: String, item: Item) {
        if self.items.get(&key).is_none_or(|held| item.beats(held)) {
            self.items.insert(key, item);
        }
    }
}

pub struct TableCopy {
    items: BTreeMap<String, Item>,
    changes: u64,
    /// The key of each item that has changed since the copy was read, by its latest change.
    keys_by_change: BTreeMap<u64, String>,
    merge: Merge,
}

impl TableCopy {
    pub fn new(stored: Items, merge: Merge) -> Self {
        Self { items: stored.items, changes: 0, keys_by_change: BTreeMap::new(), merge }
    }

    pub fn to_stored(&self) -> Items {
        Items { items: self.items.clone() }
    }

    pub fn changes(&self) -> u64 {
        self.changes
    }

    pub fn get(&self, key: &str) -> Option<&Item> {
        self.items.get(key)
    }

    pub fn select(&self, is_wanted: impl Fn(&str, &Item) -> bool) -> Vec<(String, Item)> {
        let wanted = self.items.iter().filter(|(key, item)| is_wanted(key, item));
        wanted.map(|(key, item)| (key.clone(), item.clone())).collect()
    }

    pub fn key_count(&self) -> usize {
        self.items.len()
    }

    /// The items that have changed since [`Self::changes`] was `since`, or with `None` all items.
    pub fn changed_since(&self, since: Option<u64>) -> Vec<(String, Item)> {
        let Some(since) = since else { return self.select(|_, _| true) };
        let keys = self.keys_by_change.range(since + 1..).map(|(_, key)| key);
        keys.filter_map(|key| Some((key.clone(), self.items.get(key)?.clone()))).collect()
    }

    pub fn merge(&mut self, key: &str, new: Item) {
        let winner = match self.items.get(key) {
            None if self.items.len() >= MAX_KEYS => {
                return tracing::warn!("a shared table has {MAX_KEYS} keys, so {} is left out", input::quote(key));
            }
            None => new,
            Some(held) if held.is_same(&new) => return,
            Some(held) => match (self.merge)(key, held, &new) {
                Some(merged) => merged,
                None if new.beats(held) => new,
                None => return,
            },
        };
        self.changes += 1;
        if let Some(replaced) = self.items.insert(key.into(), Item { change: self.changes, ..winner }) {
            self.keys_by_change.remove(&replaced.change);
        }
        self.keys_by_change.insert(self.changes, key.into());
    }
}

#[test]
fn the_first_releases_entries_of_tables_are_read_and_written_alike() {
    let samples = include_str!("../../../../../tests/fixtures/messages-1/streams.json");
    let samples: Value = serde_json::from_str(samples).unwrap();
    for table in ["nodes", "plan", "drains", "zones", "content"] {
        let entry = <(String, Item)>::deserialize(&samples[table]).unwrap();
        assert_eq!(serde_json::to_value(entry).unwrap(), samples[table]);
    }
}
