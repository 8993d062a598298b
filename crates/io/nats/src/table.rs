//! Values by key, of which each node keeps a copy on its own disk.
//!
//! Of two values for a key, that with the later stamp wins. So a node can set one while it is cut off, and any node can
//! put back what the servers have lost.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use parking_lot::Mutex;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::task::spawn_blocking;

use crate::{Keeping, Link, Log, Position, Refusal, Unreadable, decode, encode};

const VERSION: u32 = 1;
const MAX_KEYS: usize = 500_000;
/// So many are put back before the log is read again, since other nodes may be doing the same.
const PUT_AT_ONCE: usize = 16;

/// Null stands for a value that is removed. It is kept as it came, with any fields of a newer release.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Item {
    stamp: u64,
    value: Arc<Value>,
}

impl Item {
    fn beats(&self, other: Option<&Self>) -> bool {
        other.is_none_or(|other| {
            self.stamp > other.stamp
                || self.stamp == other.stamp && self != other && self.value.to_string() > other.value.to_string()
        })
    }
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Copy {
    items: BTreeMap<String, Item>,
    #[serde(skip)]
    changes: u64,
}

/// What the log is known to hold.
#[derive(Default)]
struct Theirs {
    position: Position,
    /// The one on which this was learnt. There is none after a failure.
    connection: Option<u64>,
    items: HashMap<String, Item>,
    /// The keys that this node has written, and not yet read back.
    unread: HashSet<String>,
}

pub struct Table {
    pub log: Log,
    path: PathBuf,
    copy: Mutex<Copy>,
    /// How many of the copy's changes are on disk.
    saved: tokio::sync::Mutex<u64>,
    theirs: tokio::sync::Mutex<Theirs>,
}

fn token(key: &str) -> String {
    blake3::hash(key.as_bytes()).to_hex()[..32].into()
}

impl Table {
    pub fn open(link: &Link, name: &'static str, folder: &Path) -> anyhow::Result<Self> {
        let path = folder.join(name).with_extension("json");
        let copy: Copy = stored::read(&path, VERSION, "have it fetched again")?.unwrap_or_default();
        let log = Log::new(link, name, Keeping::Latest);
        let (saved, theirs) = Default::default();
        Ok(Self { log, path, copy: copy.into(), saved, theirs })
    }

    /// It rises with every change of the copy.
    pub fn changes(&self) -> u64 {
        self.copy.lock().changes
    }

    pub fn stamp(&self, key: &str) -> Option<u64> {
        self.copy.lock().items.get(key).map(|item| item.stamp)
    }

    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Option<T> {
        let value = self.copy.lock().items.get(key)?.value.clone();
        T::deserialize(&*value).ok()
    }

    /// Those whose keys start so, by the rest of their keys, with their stamps.
    pub fn all<T: DeserializeOwned>(&self, start: &str) -> Vec<(String, u64, T)> {
        let read = |(key, item): (&String, &Item)| {
            Some((key.strip_prefix(start)?.into(), item.stamp, T::deserialize(&*item.value).ok()?))
        };
        self.copy.lock().items.iter().filter_map(read).collect()
    }

    /// In the copy, as of now. The others get it at the next [`Table::exchange`].
    pub fn set(&self, key: &str, value: &impl Serialize) {
        let now = UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
        self.offer(key, now.max(self.stamp(key).unwrap_or(0).saturating_add(1)), value);
    }

    /// The same, unless the key has a later stamp.
    pub fn offer(&self, key: &str, stamp: u64, value: &impl Serialize) {
        self.merge(key, &Item { stamp, value: serde_json::to_value(value).unwrap_or_default().into() });
    }

    fn merge(&self, key: &str, item: &Item) {
        let Copy { items, changes } = &mut *self.copy.lock();
        if item.beats(items.get(key)) && (items.len() < MAX_KEYS || items.contains_key(key)) {
            items.insert(key.into(), item.clone());
            *changes += 1;
        }
    }

    /// Each value whose stamp is wanted, by its key.
    pub fn values(&self, is_wanted: impl Fn(&str, u64) -> bool) -> Vec<(String, u64, Arc<Value>)> {
        let wanted = |(key, item): (&String, &Item)| {
            is_wanted(key, item.stamp).then(|| (key.clone(), item.stamp, item.value.clone()))
        };
        self.copy.lock().items.iter().filter_map(wanted).collect()
    }

    /// A key's stamp and value, as the servers have it now; or as the copy has, if they have lost that.
    pub async fn fetch(&self, key: &str) -> Result<Option<(u64, Arc<Value>)>, String> {
        self.read_last(key).await?;
        Ok(self.copy.lock().items.get(key).map(|item| (item.stamp, item.value.clone())))
    }

    /// Sets a key for all nodes, unless its stamp is no longer `after`. Says whether it did.
    pub async fn swap(&self, key: &str, after: Option<u64>, stamp: u64, value: Arc<Value>) -> Result<bool, String> {
        let item = Item { stamp, value };
        let bytes = encode(&(key, &item));
        // The parts of a longer entry would be written before it is known to have won.
        self.ensure_room_for(bytes.len()).await?;
        let sequence = self.read_last(key).await?;
        if self.stamp(key) != after {
            return Ok(false);
        }
        match self.log.append_whole(&token(key), bytes, Some(sequence)).await {
            Err(Refusal::Overtaken) => return Ok(false),
            appended => appended?,
        };
        self.merge(key, &item);
        Ok(true)
    }

    async fn ensure_room_for(&self, length: usize) -> Result<(), String> {
        let link = self.log.link();
        if length > link.room() {
            link.refresh_room().await.map_err(|why| format!("cannot learn the max_payload of NATS: {why}"))?;
        }
        match link.room() {
            room if length <= room => Ok(()),
            room => Err(format!(
                "it is more than the {room} bytes that NATS takes at once; raise its max_payload, to 32 MB at most"
            )),
        }
    }

    /// Returns the entry's sequence number, or 0.
    async fn read_last(&self, key: &str) -> Result<u64, String> {
        let Some(entry) = self.log.last(&token(key)).await? else { return Ok(0) };
        match decode::<(String, Item)>(&entry.bytes) {
            Ok((_, item)) => self.merge(key, &item),
            Err(Unreadable::Newer) => return Err("a newer release has written it; upgrade this node".into()),
            Err(Unreadable::Damaged(_)) => {}
        }
        Ok(entry.position.sequence)
    }

    /// Returns once the copy is on disk.
    pub async fn save(&self) -> Result<(), String> {
        let mut saved = self.saved.lock().await;
        if *saved != self.changes() {
            let path = self.path.clone();
            let copy = self.copy.lock().clone();
            let written = spawn_blocking(move || stored::write(&path, VERSION, &copy).map(|()| copy.changes));
            *saved = written.await.map_err(|why| why.to_string())??;
        }
        Ok(())
    }

    /// Takes what the log has, and gives it what it lacks of those that this node `may_write`.
    pub async fn exchange(&self, may_write: impl Fn(&str, &Value) -> bool) -> Result<(), String> {
        let theirs = &mut *self.theirs.lock().await;
        let exchanged = self.trade(theirs, may_write).await;
        if exchanged.is_err() {
            theirs.connection = None;
        }
        self.save().await.and(exchanged)
    }

    async fn trade(&self, theirs: &mut Theirs, may_write: impl Fn(&str, &Value) -> bool) -> Result<(), String> {
        // After a failure or a new connection the servers may have lost some. Unless they have, reading goes on from
        // where it stopped, since a slow link may never carry the whole table in one go.
        let connection = Some(self.log.link().connections());
        if theirs.connection != connection {
            if theirs.position == Position::default() || !self.log.still_has(&theirs.position).await? {
                *theirs = Theirs::default();
            }
            for key in theirs.unread.drain() {
                theirs.items.remove(&key);
            }
            theirs.connection = connection;
        }
        loop {
            let reading = self.log.read(&theirs.position, usize::MAX).await?;
            if reading.has_gap {
                theirs.items.clear();
            }
            let mut is_spoilt = false;
            for entry in &reading.entries {
                match decode::<(String, Item)>(&entry.bytes) {
                    Ok((key, item)) => {
                        self.merge(&key, &item);
                        theirs.unread.remove(&key);
                        theirs.items.insert(key, item);
                    }
                    Err(Unreadable::Newer) => {}
                    Err(Unreadable::Damaged(_)) => {
                        theirs.items.retain(|key, _| token(key) != entry.key);
                        is_spoilt = true;
                    }
                }
            }
            theirs.position = reading.next;
            // Two writers of one long value spoil each other's parts, so they do not try again together.
            if is_spoilt {
                tokio::time::sleep(Duration::from_millis(fastrand::u64(..1000))).await;
            }
            if reading.has_more || is_spoilt {
                continue;
            }
            let is_lacking = |(key, item): &(&String, &Item)| {
                let held = theirs.items.get(*key);
                !held.is_some_and(|held| Arc::ptr_eq(&held.value, &item.value))
                    && item.beats(held)
                    && may_write(key, &item.value)
            };
            let lacking: Vec<_> = self
                .copy
                .lock()
                .items
                .iter()
                .filter(is_lacking)
                .map(|(key, item)| (key.clone(), item.clone()))
                .collect();
            let is_all = lacking.len() <= PUT_AT_ONCE;
            for (key, item) in fastrand::choose_multiple(lacking, PUT_AT_ONCE) {
                self.log.append_as(&token(&key), &encode(&(&key, &item)), None).await?;
                theirs.unread.insert(key.clone());
                theirs.items.insert(key, item);
            }
            if is_all {
                return Ok(());
            }
        }
    }
}
