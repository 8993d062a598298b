//! What the follower leaves for steering and for `status`. The lock is held only briefly, since failovers wait for it.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use plan::Member;
use protocol::discovery::{HostLookupStatus, SourceStatus};
use protocol::{Selection, Status};
use steer::HostState;
use tokio::sync::Notify;
use tokio::time::Instant;
use wire::Name;

use crate::Steering;

/// A brief status lists a host for this long after its last fault, so that the console sees that it is well again.
const LISTED_AFTER_FAULT: Duration = Duration::from_secs(300);

#[derive(Default)]
pub struct Outbox {
    known: Mutex<Known>,
    has_news: Notify,
}

/// The maps are by the keys of sources and hosts, unless their type says otherwise.
#[derive(Default)]
struct Known {
    members: HashMap<String, SourceMembers>,
    /// What steering has not been given yet. The sources are in the order of their last changes.
    changed_sources: Vec<SourceMembers>,
    changed_hosts: HashMap<Name, HostAddresses>,
    sources: BTreeMap<String, SourceStatus>,
    hosts: BTreeMap<String, HostLookupStatus>,
    /// The hosts that have had a fault, with the time at which it ended if it has.
    troubled_hosts: BTreeMap<String, Option<Instant>>,
    read_here: HashSet<String>,
}

#[derive(Clone)]
pub struct SourceMembers {
    pub pool: String,
    pub source: String,
    pub members: Arc<[Member]>,
}

pub struct HostAddresses {
    pub addresses: Vec<IpAddr>,
    pub state: HostState,
}

impl SourceMembers {
    fn has_origin_of(&self, other: &Self) -> bool {
        self.pool == other.pool && self.source == other.source
    }
}

impl Known {
    fn note_change(&mut self, source: SourceMembers) {
        self.changed_sources.retain(|older| !older.has_origin_of(&source));
        self.changed_sources.push(source);
    }
}

/// These are for the follower.
impl Outbox {
    pub fn set_members(&self, key: &str, source: SourceMembers) {
        let mut known = self.known.lock();
        known.members.insert(key.into(), source.clone());
        known.note_change(source);
        self.has_news.notify_one();
    }

    pub fn set_addresses(&self, host: &Name, addresses: HostAddresses) {
        self.known.lock().changed_hosts.insert(host.clone(), addresses);
        self.has_news.notify_one();
    }

    pub fn set_source_status(&self, key: &str, status: SourceStatus) {
        self.known.lock().sources.insert(key.into(), status);
    }

    pub fn set_host_status(&self, key: &str, status: HostLookupStatus) {
        let mut known = self.known.lock();
        if status.reading.fault.is_some() {
            known.troubled_hosts.insert(key.into(), None);
        } else if let Some(ended) = known.troubled_hosts.get_mut(key) {
            ended.get_or_insert_with(Instant::now);
        }
        known.hosts.insert(key.into(), status);
    }

    pub fn set_read_here(&self, key: &str, is_read: bool) {
        let mut known = self.known.lock();
        if is_read {
            known.read_here.insert(key.into());
        } else {
            known.read_here.remove(key);
        }
    }

    /// Steering forgets the members of a pool that has changed hands, and among them those of its new sources.
    pub fn repeat_all_members(&self) {
        let known = &mut *self.known.lock();
        known.changed_sources.extend(known.members.values().cloned());
        self.has_news.notify_one();
    }

    /// A source's members are taken out of their pool.
    pub fn forget(&self, key: &str) {
        let mut known = self.known.lock();
        known.sources.remove(key);
        known.hosts.remove(key);
        known.troubled_hosts.remove(key);
        known.read_here.remove(key);
        if let Some(gone) = known.members.remove(key) {
            known.note_change(SourceMembers { members: Arc::default(), ..gone });
            self.has_news.notify_one();
        }
    }
}

/// These are for the rest of the role.
impl Outbox {
    /// Returns once there is something to hand over.
    pub async fn news(&self) {
        self.has_news.notified().await;
    }

    pub fn hand_over(&self, steering: &mut Steering) {
        let mut known = self.known.lock();
        let sources = std::mem::take(&mut known.changed_sources);
        let hosts = std::mem::take(&mut known.changed_hosts);
        drop(known);
        for SourceMembers { pool, source, members } in sources {
            steering.replace_members(&pool, &source, members.to_vec());
        }
        for (host, HostAddresses { addresses, state }) in hosts {
            steering.set_host(&host, addresses, state);
        }
    }

    pub fn those_read_here(&self, mut keys: Vec<String>) -> Vec<String> {
        let known = self.known.lock();
        keys.retain(|key| known.read_here.contains(key));
        keys
    }

    /// Only the whole status lists every host. Others are asked for each second, and list those in trouble.
    pub fn add_to_status(&self, status: &mut Status, selection: &Selection) {
        let known = &mut *self.known.lock();
        known.troubled_hosts.retain(|_, ended| ended.is_none_or(|time| time.elapsed() < LISTED_AFTER_FAULT));
        let mut by_pool = HashMap::<&str, Vec<SourceStatus>>::new();
        for source in known.sources.values() {
            by_pool.entry(&source.pool).or_default().push(source.clone());
        }
        for pool in &mut status.pools {
            pool.sources = by_pool.remove(&*pool.pool).unwrap_or_default();
        }
        status.host_lookups = if selection.is_all() {
            known.hosts.values().cloned().collect()
        } else {
            known.troubled_hosts.keys().filter_map(|key| known.hosts.get(key)).cloned().collect()
        };
    }
}
