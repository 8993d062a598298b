//! A row of the table of registrations.
//!
//! A shared table never gives a key back, and the names of servers that come and go are endless. So the table has a
//! fixed number of rows, and a hash of a server's pool and name chooses its row. Two versions of a row merge server by
//! server, so consoles that write one row at once lose nothing.

use std::collections::BTreeMap;
use std::sync::Arc;

use bus::Item;
use serde::{Deserialize, Serialize};

use crate::steering::members::Registration;

/// Nodes find a server by this, so it must never change.
const ROWS: u64 = 16_384;
/// A row remembers this many servers that were removed or have expired. [`Row::floor`] stands for the older ones.
const MAX_ENDED: usize = 8;
/// A row remembers this many of the nodes that have written it: those that have done so last.
const MAX_WRITERS: usize = 16;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Row {
    /// Ordered by pool and server.
    entries: Vec<Entry>,
    /// The highest stamp of an entry that the row has forgotten.
    floor: u64,
    /// For each node, the stamp of its last entry that has reached this version of the row.
    #[serde(default)]
    writers: BTreeMap<String, u64>,
}

/// The last word on one server.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Entry {
    /// Of two entries for a server, the one with the higher stamp wins. The other fields break a tie.
    pub stamp: u64,
    pub pool: String,
    pub server: String,
    /// The node that took the request.
    pub node: String,
    /// It is absent if the server was removed.
    pub registration: Option<Registration>,
}

/// What becomes of one server when a row changes.
pub struct Update {
    pub pool: String,
    pub server: String,
    pub registration: Option<Registration>,
}

pub fn key_of(pool: &str, server: &str) -> String {
    let hash = wire::digest(wire::digest(0, pool.as_bytes()), server.as_bytes());
    format!("{:04x}", wire::mix(hash) % ROWS)
}

impl Entry {
    fn id(&self) -> (&str, &str) {
        (&self.pool, &self.server)
    }

    fn has_ended(&self, now_millis: u64) -> bool {
        self.registration.as_ref().is_none_or(|registration| registration.has_expired(now_millis))
    }

    pub fn update(&self, registration: Option<Registration>) -> Update {
        Update { pool: self.pool.clone(), server: self.server.clone(), registration }
    }
}

impl Row {
    /// Gives nothing for a row of a form that this release cannot read.
    pub fn of(item: &Item) -> Option<Self> {
        Self::deserialize(&*item.value).ok()
    }

    pub fn to_item(&self, stamp: u64) -> Item {
        // Only a map whose keys are not strings has no JSON, and a row has none.
        Item::new(stamp, Arc::new(serde_json::to_value(self).unwrap_or_default()))
    }

    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    pub fn find(&self, pool: &str, server: &str) -> Option<&Entry> {
        self.entries.iter().find(|entry| entry.id() == (pool, server))
    }

    pub fn highest_stamp(&self) -> u64 {
        self.entries.iter().map(|entry| entry.stamp).fold(self.floor, u64::max)
    }

    /// Replaces a server's entry. The stamp of the new one must be above all that the row has.
    pub fn put(&mut self, entry: Entry, now_millis: u64) {
        self.note_writer(&entry.node, entry.stamp);
        self.entries.retain(|held| held.id() != entry.id());
        self.entries.insert(self.entries.partition_point(|held| held.id() < entry.id()), entry);
        let mut ended: Vec<u64> =
            self.entries.iter().filter(|entry| entry.has_ended(now_millis)).map(|entry| entry.stamp).collect();
        ended.sort_unstable();
        if let Some(&newest_to_forget) = ended.iter().rev().nth(MAX_ENDED) {
            self.entries.retain(|entry| entry.stamp > newest_to_forget || !entry.has_ended(now_millis));
            self.floor = self.floor.max(newest_to_forget);
        }
    }

    /// The row that has what both know. It is the same whichever comes first.
    pub fn union(&self, other: &Self) -> Self {
        let mut winners = BTreeMap::<(&str, &str), &Entry>::new();
        for (row, rival) in [(self, other), (other, self)] {
            for entry in &row.entries {
                if !rival.has_forgotten(entry) {
                    winners.entry(entry.id()).and_modify(|held| *held = entry.max(*held)).or_insert(entry);
                }
            }
        }
        let entries = winners.into_values().cloned().collect();
        let mut union = Self { entries, floor: self.floor.max(other.floor), writers: self.writers.clone() };
        for (node, stamp) in &other.writers {
            union.note_writer(node, *stamp);
        }
        union
    }

    /// Whether the row once had an entry, whose server has since ended. That keeps a node which was long away from
    /// bringing a removed server back. An entry from a console that was cut off may be as old, but has never been here.
    fn has_forgotten(&self, entry: &Entry) -> bool {
        let has_had_it = self.writers.get(&entry.node).is_some_and(|last| entry.stamp <= *last);
        has_had_it && entry.stamp <= self.floor && self.find(&entry.pool, &entry.server).is_none()
    }

    fn note_writer(&mut self, node: &str, stamp: u64) {
        let last = self.writers.entry(node.into()).or_default();
        *last = stamp.max(*last);
        if self.writers.len() > MAX_WRITERS
            && let Some(earliest) = self.writers.values().copied().min()
        {
            self.writers.retain(|_, last| *last > earliest);
        }
    }

    /// The servers whose registrations differ from those in `old`.
    pub fn updates_since(&self, old: &Self) -> Vec<Update> {
        let registration_in = |row: &Self, entry: &Entry| row.find(&entry.pool, &entry.server)?.registration.clone();
        let changed = self.entries.iter().filter(|entry| entry.registration != registration_in(old, entry));
        let forgotten = old.entries.iter().filter(|entry| self.find(&entry.pool, &entry.server).is_none());
        let changed = changed.map(|entry| entry.update(entry.registration.clone()));
        changed.chain(forgotten.map(|entry| entry.update(None))).collect()
    }
}

/// The table's [`bus::Merge`].
pub fn merge(_key: &str, one: &Item, other: &Item) -> Option<Item> {
    let (earlier, later) = if one.stamp < other.stamp { (one, other) } else { (other, one) };
    let later_row = Row::of(later)?;
    let union = later_row.union(&Row::of(earlier)?);
    let later_has_all = earlier.stamp < later.stamp && union == later_row;
    (!later_has_all).then(|| union.to_item(later.stamp.saturating_add(1)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(stamp: u64, server: &str, is_registered: bool) -> Entry {
        let registration = is_registered.then(|| Registration { keys: "{}".into(), expires: None, epoch: 0 });
        Entry { stamp, pool: "web".into(), server: server.into(), node: "one".into(), registration }
    }

    fn registered(row: &Row) -> Vec<&str> {
        row.entries.iter().filter(|entry| entry.registration.is_some()).map(|entry| &*entry.server).collect()
    }

    #[test]
    fn two_writers_of_one_row_lose_nothing() {
        let mut one = Row::default();
        one.put(entry(1, "old", true), 0);
        let mut other = one.clone();
        one.put(entry(2, "a", true), 0);
        other.put(entry(3, "b", true), 0);
        other.put(entry(4, "old", false), 0);

        let merged = merge("", &one.to_item(2), &other.to_item(4)).unwrap();
        assert_eq!(merged.value, merge("", &other.to_item(4), &one.to_item(2)).unwrap().value);
        assert_eq!(registered(&Row::of(&merged).unwrap()), ["a", "b"]);
        assert!(merge("", &merged, &one.to_item(2)).is_none() && merged.stamp > 4);
    }

    #[test]
    fn a_registration_at_a_cut_off_console_outlasts_any_number_of_removals_at_another() {
        let mut cut_off = Row::default();
        cut_off.put(Entry { node: "two".into(), ..entry(1, "goes", true) }, 0);
        let mut busy = cut_off.clone();
        cut_off.put(Entry { node: "two".into(), ..entry(2, "unheard", true) }, 0);
        busy.put(entry(3, "goes", false), 0);
        for stamp in 4..100 {
            busy.put(entry(stamp, &format!("s{stamp}"), false), 0);
        }

        let union = busy.union(&cut_off);
        assert_eq!(registered(&union), ["unheard"]);
        assert!(union == cut_off.union(&busy) && union == union.union(&busy));
    }

    #[test]
    fn endless_names_take_bounded_room_and_an_old_copy_brings_no_server_back() {
        let mut row = Row::default();
        row.put(entry(1, "stays", true), 0);
        row.put(entry(2, "goes", true), 0);
        let old_copy = row.clone();
        row.put(entry(3, "goes", false), 0);
        for stamp in 4..100 {
            row.put(entry(stamp, &format!("s{stamp}"), false), 0);
        }

        assert_eq!(row.entries.len(), 1 + MAX_ENDED);
        let union = old_copy.union(&row);
        assert_eq!(registered(&union), ["stays"]);
        let updates = union.updates_since(&old_copy);
        assert!(matches!(&updates[..], [Update { server, registration: None, .. }] if server == "goes"));
    }
}
