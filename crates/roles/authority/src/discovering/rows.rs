//! The table `discovery`, and its copy in the data folder.
//!
//! Each source and host has two rows: its list, and its state. A node that fails writes only the state, so it can never
//! replace a list with an older one.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};
use std::time::Duration;

use bus::transport::Stream;
use bus::{Bus, Item, SharedState, Table};
use net::Spawner;
use parking_lot::Mutex;
use protocol::{CallError, Role, streams};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

use super::own_file::OwnFile;
use super::publication::{List, State};
use super::slots::{CAPACITY, RowPair, Slots};

pub const FILE: &str = "discovery.json";
const VERSION: u32 = 1;
/// The file is written whole, so the pause after a write is this many times as long as the write.
const SAVE_RESTRAINT: u32 = 4;
const SAVE_RETRY: Duration = Duration::from_secs(5);
/// A change waits this long to be on disk before it is served, so that a crash seldom brings back an older list.
const SAVE_PATIENCE: Duration = Duration::from_millis(100);
const SAVING: &str = "storing of discovered members";

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Stored {
    rows: BTreeMap<String, Item>,
    unshared: BTreeMap<String, RowPair>,
    own_files: BTreeMap<String, OwnFile>,
}

#[derive(Default)]
struct OwnFiles {
    by_key: BTreeMap<String, OwnFile>,
    changes: u64,
}

/// Sources and hosts are named by their keys.
pub struct Rows {
    bus: Bus,
    tasks: Spawner,
    table: Table<Value>,
    slots: Mutex<Slots>,
    own_files: Mutex<OwnFiles>,
    path: PathBuf,
    /// Is told whenever the table may have changed.
    follower: Arc<Notify>,
    following: Once,
    has_unsent: Notify,
    has_unsaved: Notify,
    /// What [`Self::changes`] was at the last write of the file.
    saved_changes: watch::Sender<u64>,
    /// A write goes on after its task has been ended, and must not meet the last write of a stopping node.
    writing: Mutex<()>,
}

impl Rows {
    /// A damaged file is logged and passed over, since the sources soon list their members again. A newer one is an error.
    pub fn open(bus: &Bus, tasks: &Spawner, data_dir: &Path, follower: Arc<Notify>) -> anyhow::Result<Arc<Self>> {
        let path = data_dir.join(FILE);
        let stored: Stored = match stored::read(&path, VERSION, "start without the last discovered members") {
            Ok(stored) => stored.unwrap_or_default(),
            Err(error) if error.is::<stored::Newer>() => return Err(error),
            Err(error) => {
                let cause = input::printable(&error.root_cause().to_string());
                tracing::warn!(
                    "{FILE} cannot be read, so each source and host starts without its last findings: {cause}"
                );
                Stored::default()
            }
        };
        let table = Table::open(bus, streams::DISCOVERY)?;
        for (key, item) in stored.rows {
            table.offer_item(&key, item);
        }
        let slots = Slots::new(table.section(""), CAPACITY, stored.unshared);
        Ok(Arc::new(Self {
            bus: bus.clone(),
            tasks: tasks.clone(),
            saved_changes: watch::Sender::new(slots.changes()),
            table,
            slots: Mutex::new(slots),
            own_files: Mutex::new(OwnFiles { by_key: stored.own_files, changes: 0 }),
            path,
            follower,
            following: Once::new(),
            has_unsent: Notify::new(),
            has_unsaved: Notify::new(),
            writing: Mutex::new(()),
        }))
    }

    /// The table is followed only from the first source or host on, so that a node without any needs no permission for it.
    pub fn start_following(self: &Arc<Self>) {
        self.following.call_once(|| {
            self.bus.follow(&self.tasks, self);
            self.tasks.spawn(Self::JOB, self.clone().keep_sending());
            self.tasks.spawn(SAVING, self.clone().keep_saving());
        });
    }

    /// A count that rises with every change of what the file holds.
    pub fn changes(&self) -> u64 {
        let of_rows = self.slots.lock().changes();
        of_rows + self.own_files.lock().changes
    }

    /// The sources and hosts whose rows in the table have changed since the last call.
    pub fn take_changed(&self) -> HashSet<String> {
        self.slots.lock().take_changed()
    }

    pub fn read(&self, key: &str) -> RowPair {
        self.slots.lock().read(key)
    }

    /// Whether the rows are at this node alone, since the table has no room for them.
    pub fn is_unshared(&self, key: &str) -> bool {
        self.slots.lock().unshared().contains_key(key)
    }

    /// Writes the state, and the list if that is given.
    pub fn write(&self, key: &str, state: &State, list: Option<&List<'_>>) {
        // These types have only text as the keys of their maps, so each has a form in JSON.
        let state = serde_json::to_value(state).unwrap_or_default();
        let list = list.and_then(|list| serde_json::to_value(list).ok());
        self.slots.lock().write(key, state, list);
        self.has_unsent.notify_one();
    }

    pub fn share_what_fits(&self) {
        if self.slots.lock().share_what_fits() {
            self.has_unsent.notify_one();
        }
    }

    /// All the sources and hosts that have rows.
    pub fn keys(&self) -> Vec<String> {
        self.slots.lock().keys()
    }

    pub fn is_crowded(&self) -> bool {
        self.slots.lock().is_crowded()
    }

    pub fn is_published_here(&self, key: &str) -> bool {
        State::of_row(self.read(key).state).is_some_and(|state| state.publisher == self.bus.node_name())
    }

    pub fn erase(&self, keys: &[String]) {
        if !keys.is_empty() {
            self.slots.lock().erase(keys);
            self.has_unsent.notify_one();
        }
    }

    pub fn own_file(&self, key: &str) -> Option<OwnFile> {
        self.own_files.lock().by_key.get(key).cloned()
    }

    pub fn set_own_file(&self, key: &str, file: OwnFile) {
        let mut own_files = self.own_files.lock();
        if own_files.by_key.insert(key.into(), file.clone()) != Some(file) {
            own_files.changes += 1;
        }
    }

    /// The others leave the data folder with the next change.
    pub fn keep_own_files(&self, is_wanted: impl Fn(&str) -> bool) {
        self.own_files.lock().by_key.retain(|key, _| is_wanted(key));
    }

    /// Has the file written, and waits for that only briefly.
    pub async fn save_soon(&self) {
        let changes = self.changes();
        let mut saved_changes = self.saved_changes.subscribe();
        self.has_unsaved.notify_one();
        // A disk that is slow must not hold up the answers, and one that fails is shown in `status`.
        let _in_time_or_not = timeout(SAVE_PATIENCE, saved_changes.wait_for(|saved| *saved >= changes)).await.is_ok();
    }

    /// Says whether the file is up to date.
    pub async fn save(self: &Arc<Self>) -> bool {
        let rows = self.clone();
        let written = net::blocking(move || rows.write_file()).await;
        self.bus.faults().note(SAVING, &written);
        written.is_ok()
    }

    fn write_file(&self) -> Result<(), String> {
        let _alone = self.writing.lock();
        let changes = self.changes();
        if changes != *self.saved_changes.borrow() {
            let unshared = self.slots.lock().unshared().clone();
            let own_files = self.own_files.lock().by_key.clone();
            let rows = self.table.items_changed_since(None).into_iter().filter(|(_, item)| !item.value.is_null());
            stored::write(&self.path, VERSION, &Stored { rows: rows.collect(), unshared, own_files })?;
            self.saved_changes.send_replace(changes);
        }
        Ok(())
    }

    async fn keep_saving(self: Arc<Self>) {
        loop {
            self.has_unsaved.notified().await;
            while !self.save_and_pause().await {
                sleep(SAVE_RETRY).await;
            }
        }
    }

    async fn save_and_pause(self: &Arc<Self>) -> bool {
        let began = Instant::now();
        let is_saved = self.save().await;
        sleep(SAVE_RESTRAINT * began.elapsed()).await;
        is_saved
    }

    async fn keep_sending(self: Arc<Self>) {
        loop {
            self.has_unsent.notified().await;
            // After a failure, the task that follows the table tries again.
            self.bus.faults().note(Self::JOB, &self.catch_up().await);
        }
    }
}

impl SharedState for Rows {
    const JOB: &str = "discovered members";

    fn stream(&self) -> &dyn Stream {
        self.table.stream()
    }

    async fn catch_up(&self) -> Result<(), CallError> {
        let may_write = self.bus.has_role(Role::Authority);
        let exchanged = self.table.exchange_writing(|_, _| may_write).await;
        self.follower.notify_one();
        Ok(exchanged?)
    }
}
