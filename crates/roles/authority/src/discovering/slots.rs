//! Where in the table `discovery` each source and host has its rows.
//!
//! A shared table never gives a key back, and the names of hosts that come and go are endless. So the table has a fixed
//! number of *slots*, which are used again. A slot is two rows, a state and a list, and each row names the source or host
//! that it is of. The slot belongs to the one that its state names.
//!
//! Two nodes may take one free slot at once. The later write wins, and the loser, which then has no rows, is published
//! again in another slot. What finds no slot is kept at this node alone, so that each authority goes by its own reading.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use bus::{Item, Table, Write};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::source_or_host::Kind;

const STATE: &str = "state ";
const LIST: &str = "list ";

/// How many slots there are, and how many must be taken for a new source or host to get none.
#[derive(Clone, Copy)]
pub struct Capacity {
    /// This is a power of two, so that any odd stride visits every slot.
    slots: u32,
    /// Some slots always stay free, so that the search for one is short.
    for_sources: usize,
    /// Hosts leave room for sources, since a source may be in reach of just one authority.
    for_hosts: usize,
}

pub const CAPACITY: Capacity = Capacity { slots: 32_768, for_sources: 30_000, for_hosts: 25_000 };

/// One row, which is an object with the `key` of its source or host and the `content`.
#[derive(Clone, Serialize, Deserialize)]
pub struct Row(Arc<Value>);

/// The rows of one source or host.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct RowPair {
    pub state: Option<Row>,
    pub list: Option<Row>,
}

struct RowInSlot {
    slot: u32,
    item: Item,
}

/// Sources and hosts are named by their keys throughout.
pub struct Slots {
    table: Table<Value>,
    capacity: Capacity,
    owners: HashMap<u32, String>,
    /// A source or host has several slots only if nodes have chosen different ones at once. Its latest rows then count.
    slots_by_owner: HashMap<String, Vec<u32>>,
    /// The table's count of changes as of the two maps above. It is absent until they have been filled.
    indexed_at: Option<u64>,
    /// The rows that have found no slot.
    unshared: BTreeMap<String, RowPair>,
    unshared_changes: u64,
    /// The sources and hosts whose rows in the table have changed since [`Self::take_changed`] was last called.
    changed: HashSet<String>,
}

impl Row {
    fn new(key: &str, content: Value) -> Self {
        let mut row = json!({ "key": key });
        row["content"] = content;
        Self(Arc::new(row))
    }

    pub fn content(&self) -> &Value {
        &self.0["content"]
    }

    /// Whether the two are the very same row, which is quicker to tell than whether they are equal.
    pub fn is(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

fn key_named_in(item: &Item) -> Option<&str> {
    item.value["key"].as_str()
}

fn erasure_of(slot: u32) -> [Write<Value>; 2] {
    [STATE, LIST].map(|prefix| Write { key: format!("{prefix}{slot}"), value: None })
}

impl Slots {
    pub fn new(table: Table<Value>, capacity: Capacity, unshared: BTreeMap<String, RowPair>) -> Self {
        let mut slots = Self {
            table,
            capacity,
            owners: HashMap::new(),
            slots_by_owner: HashMap::new(),
            indexed_at: None,
            unshared,
            unshared_changes: 0,
            changed: HashSet::new(),
        };
        slots.index_changes();
        slots.changed.clear();
        slots
    }

    /// A count that rises with every change of a row, shared or not.
    pub fn changes(&self) -> u64 {
        self.table.changes() + self.unshared_changes
    }

    pub fn take_changed(&mut self) -> HashSet<String> {
        self.index_changes();
        std::mem::take(&mut self.changed)
    }

    pub fn unshared(&self) -> &BTreeMap<String, RowPair> {
        &self.unshared
    }

    /// The keys of all sources and hosts that have rows.
    pub fn keys(&self) -> Vec<String> {
        self.slots_by_owner.keys().chain(self.unshared.keys()).cloned().collect()
    }

    /// Whether more than half of the hosts' room is taken.
    pub fn is_crowded(&self) -> bool {
        self.owners.len() > self.capacity.for_hosts / 2
    }

    pub fn read(&mut self, key: &str) -> RowPair {
        self.index_changes();
        let row = |prefix| self.latest_row(prefix, key).map(|latest| Row(latest.item.value));
        self.unshared.get(key).cloned().unwrap_or_else(|| RowPair { state: row(STATE), list: row(LIST) })
    }

    /// Without a `list`, the one before stays.
    pub fn write(&mut self, key: &str, state: Value, list: Option<Value>) {
        self.index_changes();
        let earlier = self.unshared.remove(key).unwrap_or_default();
        let list = list.map(|list| Row::new(key, list)).or(earlier.list);
        self.place(key, RowPair { state: Some(Row::new(key, state)), list });
    }

    pub fn erase(&mut self, keys: &[String]) {
        self.index_changes();
        let mut writes = Vec::new();
        for key in keys {
            self.forget_unshared(key);
            writes.extend(self.slots_of(key).iter().copied().flat_map(erasure_of));
        }
        if !writes.is_empty() {
            self.table.set(writes, 0);
        }
    }

    /// Moves unshared rows into the slots that have come free. Says whether it has moved any.
    pub fn share_what_fits(&mut self) -> bool {
        self.index_changes();
        let mut has_shared = false;
        // The keys of sources sort after those of hosts, so sources get their slots first.
        while self.unshared.last_key_value().is_some_and(|(key, _)| self.free_slot_for(key).is_some())
            && let Some((key, rows)) = self.unshared.pop_last()
        {
            self.place(&key, rows);
            has_shared = true;
        }
        has_shared
    }

    fn place(&mut self, key: &str, rows: RowPair) {
        let latest_state = self.latest_row(STATE, key);
        let least_stamp = latest_state.as_ref().map_or(0, |latest| latest.item.stamp);
        let own_slot = self.latest_row(LIST, key).or(latest_state).map(|latest| latest.slot);
        let Some(slot) = own_slot.or_else(|| self.free_slot_for(key)) else {
            self.unshared.insert(key.into(), rows);
            self.unshared_changes += 1;
            return;
        };
        let write =
            |prefix, row: Row| Write { key: format!("{prefix}{slot}"), value: Some(Arc::unwrap_or_clone(row.0)) };
        let mut writes = Vec::from_iter(rows.state.map(|state| write(STATE, state)));
        if let Some(list) = rows.list {
            writes.push(write(LIST, list));
            let spare_slots = self.slots_of(key).iter().copied().filter(|other| *other != slot);
            writes.extend(spare_slots.flat_map(erasure_of));
        }
        self.table.set(writes, least_stamp);
        self.index_changes();
    }

    /// The search goes by a hash of the key, so that nodes which publish the same source or host choose the same slot.
    fn free_slot_for(&self, key: &str) -> Option<u32> {
        let limit = match Kind::of(key) {
            Kind::Source => self.capacity.for_sources,
            Kind::Host => self.capacity.for_hosts,
        };
        if self.owners.len() >= limit {
            return None;
        }
        let hash = wire::mix(wire::digest(0, key.as_bytes()));
        let first = hash as u32;
        let stride = (hash >> 32) as u32 | 1;
        let count = self.capacity.slots;
        let mut candidates = (0..count).map(|step| first.wrapping_add(step.wrapping_mul(stride)) % count);
        candidates.find(|slot| !self.owners.contains_key(slot))
    }

    fn slots_of(&self, key: &str) -> &[u32] {
        self.slots_by_owner.get(key).map_or(&[], Vec::as_slice)
    }

    fn latest_row(&self, prefix: &str, key: &str) -> Option<RowInSlot> {
        let row_in = |&slot: &u32| Some(RowInSlot { slot, item: self.table.item(&format!("{prefix}{slot}"))? });
        let own_rows = self.slots_of(key).iter().filter_map(row_in).filter(|row| key_named_in(&row.item) == Some(key));
        own_rows.max_by_key(|row| (row.item.stamp, row.slot))
    }

    fn index_changes(&mut self) {
        let since = self.indexed_at.replace(self.table.changes());
        for (row_key, item) in self.table.items_changed_since(since) {
            let slot_after = |prefix: &str| row_key.strip_prefix(prefix)?.parse::<u32>().ok();
            if let Some(slot) = slot_after(STATE) {
                self.set_owner(slot, key_named_in(&item));
            } else if let Some(slot) = slot_after(LIST) {
                self.changed.extend(self.owners.get(&slot).cloned());
            }
        }
    }

    fn set_owner(&mut self, slot: u32, owner: Option<&str>) {
        if let Some(former) = self.owners.remove(&slot) {
            let mut slots = self.slots_by_owner.remove(&former).unwrap_or_default();
            slots.retain(|other| *other != slot);
            if !slots.is_empty() {
                self.slots_by_owner.insert(former.clone(), slots);
            }
            self.changed.insert(former);
        }
        if let Some(owner) = owner {
            self.owners.insert(slot, owner.into());
            self.slots_by_owner.entry(owner.into()).or_default().push(slot);
            self.forget_unshared(owner);
            self.changed.insert(owner.into());
        }
    }

    fn forget_unshared(&mut self, key: &str) {
        if self.unshared.remove(key).is_some() {
            self.unshared_changes += 1;
        }
    }
}

#[cfg(test)]
mod tests {
    use bus::memory::Network;
    use bus::{Bus, Settings};
    use net::{Clock, Supervisor};
    use protocol::{NodeStatus, streams};

    use super::*;

    const SMALL: Capacity = Capacity { slots: 8, for_sources: 6, for_hosts: 4 };

    fn slots_at(network: &Network, node: &str) -> Slots {
        let (bus, _tasks) = Bus::start(Settings {
            identity: NodeStatus { name: node.into(), ..NodeStatus::default() },
            transport: network.connect(node),
            folder: None,
            clock: Clock::simulated(std::time::UNIX_EPOCH),
            supervisor: Supervisor::default(),
            runtime: tokio::runtime::Handle::current(),
        });
        Slots::new(Table::open(&bus, streams::DISCOVERY).unwrap(), SMALL, BTreeMap::new())
    }

    /// Writes a list that is just the key.
    fn publish(slots: &mut Slots, key: &str) {
        slots.write(key, json!("state"), Some(json!(key)));
    }

    fn has_list(slots: &mut Slots, key: &str) -> bool {
        slots.read(key).list.is_some_and(|list| list.content() == key)
    }

    async fn exchange(one: &Slots, other: &Slots) {
        for slots in [one, other, one] {
            slots.table.exchange().await.unwrap();
        }
    }

    #[tokio::test]
    async fn hosts_that_come_and_go_use_the_same_keys_again() {
        let mut slots = slots_at(&Network::within_process(), "fra");
        for key in (0..200).map(|number| format!("host {number}")) {
            publish(&mut slots, &key);
            assert!(has_list(&mut slots, &key) && slots.unshared.is_empty());
            slots.erase(&[key]);
        }
        assert_eq!(slots.table.items_changed_since(None).len(), 16);
    }

    #[tokio::test]
    async fn a_host_without_a_slot_is_served_from_this_node_and_shared_once_there_is_room() {
        let network = Network::within_process();
        let [mut fra, mut nyc] = ["fra", "nyc"].map(|node| slots_at(&network, node));
        for key in ["host a", "host b", "host c", "host d", "host late", "source s"] {
            publish(&mut fra, key);
        }
        fra.write("host late", json!("failing"), None);
        exchange(&fra, &nyc).await;
        assert!(has_list(&mut fra, "host late") && !has_list(&mut nyc, "host late"));
        assert!(has_list(&mut nyc, "source s"));
        assert!(!fra.share_what_fits());

        fra.erase(&["host a".into(), "host b".into()]);
        assert!(fra.share_what_fits());
        exchange(&fra, &nyc).await;
        assert!(has_list(&mut nyc, "host late") && !has_list(&mut nyc, "host a"));
    }

    #[tokio::test]
    async fn of_two_hosts_that_take_one_slot_at_once_the_loser_is_told_and_gets_another() {
        let network = Network::within_process();
        let [mut fra, mut nyc] = ["fra", "nyc"].map(|node| slots_at(&network, node));
        let mut keys = (0..).map(|number| format!("host {number}"));
        let rival = keys.find(|key| fra.free_slot_for(key) == fra.free_slot_for("host a")).unwrap();
        publish(&mut fra, "host a");
        publish(&mut nyc, &rival);
        fra.take_changed();
        nyc.take_changed();
        exchange(&fra, &nyc).await;

        let (loser, lost_at) = if has_list(&mut fra, "host a") { (&*rival, &mut nyc) } else { ("host a", &mut fra) };
        assert!(lost_at.take_changed().contains(loser) && lost_at.read(loser).list.is_none());
        publish(lost_at, loser);
        exchange(&fra, &nyc).await;
        for slots in [&mut fra, &mut nyc] {
            assert!(has_list(slots, "host a") && has_list(slots, &rival));
        }
    }
}
