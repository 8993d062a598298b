//! The table `discovery`, and its copy in the data folder.
//!
//! A subject has two rows: its list, and its state. A node that fails writes only the state, so it can never replace a
//! list with an older one.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Once};
use std::time::Duration;

use bus::transport::Stream;
use bus::{Bus, Item, SharedState, Table, Write};
use discovery::{Found, FoundTarget};
use net::Spawner;
use parking_lot::Mutex;
use protocol::{CallError, Role, streams};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use steer::HostState;
use tokio::sync::{Notify, watch};
use tokio::time::{Instant, sleep, timeout};

pub const FILE: &str = "discovery.json";
const VERSION: u32 = 1;
const LIST: &str = "list ";
const STATE: &str = "state ";
/// The file is written whole, so the pause after a write is this many times as long as the write.
const SAVE_RESTRAINT: u32 = 4;
const SAVE_RETRY: Duration = Duration::from_secs(5);
/// A change waits this long to be on disk before it is served, so that a crash seldom brings back an older list.
const SAVE_PATIENCE: Duration = Duration::from_millis(100);
const SAVING: &str = "storing of discovered members";

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct State {
    /// The node that has written this.
    pub reader: String,
    pub failure: Option<Failure>,
    pub warning: Option<String>,
}

/// Times are in seconds since 1970.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct Failure {
    pub why: String,
    pub since: u64,
    /// When a host's servers begin to count as down. A source's members never lapse.
    pub lapses_at: Option<u64>,
}

#[derive(Default, Serialize, Deserialize)]
struct Stored {
    rows: BTreeMap<String, Item>,
}

pub struct Rows {
    bus: Bus,
    tasks: Spawner,
    table: Table<Value>,
    path: PathBuf,
    /// Is told whenever the table may have changed.
    follower: Arc<Notify>,
    following: Once,
    has_unsent: Notify,
    has_unsaved: Notify,
    /// The table's count of changes as of the last write of the file.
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
        Ok(Arc::new(Self {
            bus: bus.clone(),
            tasks: tasks.clone(),
            saved_changes: watch::Sender::new(table.changes()),
            table,
            path,
            follower,
            following: Once::new(),
            has_unsent: Notify::new(),
            has_unsaved: Notify::new(),
            writing: Mutex::new(()),
        }))
    }

    /// The table is followed only from the first subject on, so that a node without any needs no permission for it.
    pub fn start_following(self: &Arc<Self>) {
        self.following.call_once(|| {
            self.bus.follow(&self.tasks, self);
            self.tasks.spawn(Self::JOB, self.clone().keep_sending());
            self.tasks.spawn(SAVING, self.clone().keep_saving());
        });
    }

    pub fn changes(&self) -> u64 {
        self.table.changes()
    }

    /// The keys of the subjects whose rows have changed since [`Self::changes`] was `since`.
    pub fn changed_since(&self, since: u64) -> Vec<String> {
        let subject_of = |key: &str| key.strip_prefix(LIST).or(key.strip_prefix(STATE)).map(String::from);
        self.table.items_changed_since(Some(since)).iter().filter_map(|(key, _)| subject_of(key)).collect()
    }

    /// The keys of the subjects whose reader is this node.
    pub fn read_by_this_node(&self) -> Vec<String> {
        let is_own = |state: &State| state.reader == self.bus.node_name();
        let states = self.table.section::<State>(STATE).rows().into_iter();
        states.filter(|row| row.value.as_ref().is_some_and(is_own)).map(|row| row.key).collect()
    }

    /// Writes a subject's state, and its list if that is given.
    pub fn write(&self, key: &str, state: &State, servers: Option<&[Found]>) {
        // These types have only text as the keys of their maps, so each has a form in JSON.
        let mut writes = vec![Write { key: format!("{STATE}{key}"), value: serde_json::to_value(state).ok() }];
        writes
            .extend(servers.map(|list| Write { key: format!("{LIST}{key}"), value: serde_json::to_value(list).ok() }));
        self.table.set(writes, 0);
        self.has_unsent.notify_one();
    }

    pub fn erase(&self, key: &str) {
        self.table.set([LIST, STATE].map(|row| Write { key: format!("{row}{key}"), value: None }).into(), 0);
        self.has_unsent.notify_one();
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
            let rows = self.table.items_changed_since(None).into_iter().filter(|(_, item)| !item.value.is_null());
            stored::write(&self.path, VERSION, &Stored { rows: rows.collect() })?;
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

    fn value(&self, row: &str, key: &str) -> Option<Arc<Value>> {
        self.table.item(&format!("{row}{key}")).map(|item| item.value).filter(|value| !value.is_null())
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

/// What the table has of one subject.
#[derive(Default)]
pub struct Shared {
    /// They stay when their row is erased, by a node that no longer has the subject in its plan.
    pub servers: Vec<Found>,
    pub state: Option<State>,
    /// The row that `servers` were read from, by which a change is noticed without reading them again.
    list_row: Option<Arc<Value>>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    None,
    State,
    /// The state may have changed too.
    Servers,
}

impl Shared {
    /// Takes what the table has now. A row of a form that this release cannot read counts as absent.
    pub fn refresh(&mut self, rows: &Rows, key: &str) -> Change {
        let state = rows.value(STATE, key).and_then(|value| State::deserialize(&*value).ok());
        let mut change = if state == self.state { Change::None } else { Change::State };
        self.state = state;
        let list_row = rows.value(LIST, key);
        if let Some(row) = &list_row
            && self.list_row.as_ref().is_none_or(|known| !Arc::ptr_eq(known, row))
            && let Ok(servers) = Vec::<Found>::deserialize(&**row)
            && servers != self.servers
        {
            self.servers = servers;
            change = Change::Servers;
        }
        self.list_row = list_row;
        change
    }

    /// Whether the table's list is just this. A subject that has no list yet has no servers.
    pub fn has_list(&self, servers: &[Found]) -> bool {
        self.servers == servers && (self.list_row.is_some() || servers.is_empty())
    }

    pub fn failure(&self) -> Option<&Failure> {
        self.state.as_ref()?.failure.as_ref()
    }

    pub fn addresses(&self) -> Vec<IpAddr> {
        let mut all = Vec::new();
        for server in &self.servers {
            if let FoundTarget::Addresses(addresses) = &server.target {
                all.extend(addresses);
            }
        }
        all
    }

    /// `now` is in seconds since 1970.
    pub fn host_state(&self, now: u64) -> HostState {
        match self.failure() {
            Some(failure) if self.servers.is_empty() || failure.lapses_at.is_some_and(|time| time <= now) => {
                HostState::Lapsed
            }
            _ if self.servers.is_empty() => HostState::Awaited,
            _ => HostState::Resolved,
        }
    }
}
