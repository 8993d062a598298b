//! Keeping a node's copy of a table alike with the table's stream, and on the node's disk.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use net::Clock;
use parking_lot::{Mutex, MutexGuard};
use protocol::streams::{Position, StreamSpec};
use serde_json::Value;
use tokio::time::Instant;

use super::copy::{Item, Merge, TableCopy};
use super::files::{Files, Opened, Saving};
use super::unsent::{BusTime, Unsent};
use crate::frame::{self, Unreadable};
use crate::transport::{Entry, NewEntry, Stream};
use crate::{Bus, BusError};

/// So many rows are put back before the stream is read again, since other nodes may be putting back the same.
const PUT_AT_ONCE: usize = 16;
/// A reading of the bus's clock is uncertain by half its round trip. One that took longer than this is repeated.
const GOOD_ROUND_TRIP: Duration = Duration::from_millis(400);
const MAX_CLOCK_READINGS: usize = 3;

type MayWrite<'a> = dyn Fn(&str, &Value) -> bool + Sync + 'a;

pub struct Replica {
    bus: Bus,
    stream: Box<dyn Stream>,
    /// Whoever takes both locks takes this one first.
    unsent: Mutex<Unsent>,
    copy: Mutex<TableCopy>,
    saved: tokio::sync::Mutex<Saved>,
    in_stream: tokio::sync::Mutex<InStream>,
}

/// What is on disk.
struct Saved {
    /// Absent on a node that keeps no copy.
    files: Option<Files>,
    changes: u64,
    has_unsent: bool,
}

/// What the stream is known to hold.
#[derive(Default)]
struct InStream {
    position: Position,
    /// The generation of the connection on which this was learnt. There is none after a failure.
    connection: Option<u64>,
    items: BTreeMap<String, Item>,
    /// The keys that this node has written, and not yet read back.
    unconfirmed: BTreeSet<String>,
    /// The copy's count of changes when it was last compared with `items`. If this is absent, all of it has to be.
    compared_at: Option<u64>,
    /// The keys for which the stream may lack the copy's item, apart from those that have changed since that comparison.
    doubtful: BTreeSet<String>,
}

/// A row's key in the stream, where only some characters are allowed.
fn stream_key(key: &str) -> String {
    blake3::hash(key.as_bytes()).to_hex()[..32].into()
}

impl Replica {
    pub fn open(bus: &Bus, spec: StreamSpec, merge: Merge, copy_path: Option<PathBuf>) -> anyhow::Result<Self> {
        let opened = copy_path.map(Files::open).transpose()?;
        let (files, items, unsent) = match opened {
            Some(Opened { files, items, unsent }) => (Some(files), items, unsent),
            None => Default::default(),
        };
        let saved = Saved { files, changes: 0, has_unsent: unsent.is_some() };
        let unsent = unsent.unwrap_or_default();
        let mut copy = TableCopy::new(items, merge);
        unsent.restore(&mut copy);
        Ok(Self {
            bus: bus.clone(),
            stream: bus.stream(spec),
            unsent: Mutex::new(unsent),
            copy: Mutex::new(copy),
            saved: saved.into(),
            in_stream: Default::default(),
        })
    }

    pub fn stream(&self) -> &dyn Stream {
        &*self.stream
    }

    pub fn copy(&self) -> MutexGuard<'_, TableCopy> {
        self.copy.lock()
    }

    pub fn command(&self, writes: BTreeMap<String, Arc<Value>>, least_stamp: u64) {
        let mut unsent = self.unsent.lock();
        unsent.add(writes, least_stamp, self.clock(), &mut self.copy());
    }

    /// Merges a key's last entry into the copy. Returns that entry's sequence number, or 0 if there is none.
    pub async fn read_key(&self, key: &str) -> Result<u64, BusError> {
        let Some(entry) = self.stream.last_of_key(&stream_key(key)).await? else { return Ok(0) };
        match frame::decode::<(String, Item)>(&entry.content) {
            Ok((_, item)) => self.copy().merge(key, item),
            Err(Unreadable::Newer) => return Err(Unreadable::Newer.into()),
            // The next write replaces it.
            Err(Unreadable::Damaged(_)) => {}
        }
        Ok(entry.position.sequence)
    }

    pub async fn swap(&self, key: &str, expected: Option<u64>, item: Item) -> Result<bool, BusError> {
        let sequence = self.read_key(key).await?;
        if self.copy().get(key).map(|held| held.stamp) != expected {
            return Ok(false);
        }
        let bytes = frame::encode(&(key, &item));
        let entry = NewEntry { key: Some(&stream_key(key)), bytes: &bytes, only_after: Some(sequence) };
        match self.stream.append_whole(entry).await {
            Ok(_) => self.copy().merge(key, item),
            Err(BusError::Overtaken) => return Ok(false),
            Err(error) => return Err(error),
        }
        Ok(true)
    }

    pub async fn save(&self) -> Result<(), BusError> {
        let mut saved = self.saved.lock().await;
        let Some(mut files) = saved.files.clone() else { return Ok(()) };
        let (unsent, saving, changes) = {
            let unsent = self.unsent.lock();
            let copy = self.copy();
            let has_unsent = !unsent.is_empty();
            if saved.changes == copy.changes() && saved.has_unsent == has_unsent {
                return Ok(());
            }
            let saving = if files.takes_changes() {
                Saving::Changed(copy.changed_since(Some(saved.changes)))
            } else {
                Saving::Whole(copy.to_stored())
            };
            (unsent.clone(), saving, copy.changes())
        };
        let has_unsent = !unsent.is_empty();
        // If this call fails or is cancelled, it is not known where the journal ends.
        saved.files.iter_mut().for_each(Files::close_journal);
        let write = move || files.write(&unsent, &saving).map(|()| files);
        let files = net::blocking(write).await.map_err(BusError::Disk)?;
        *saved = Saved { files: Some(files), changes, has_unsent };
        Ok(())
    }

    pub async fn exchange(&self, may_write: &MayWrite<'_>) -> Result<(), BusError> {
        let mut in_stream = self.in_stream.lock().await;
        let traded = self.trade(&mut in_stream, may_write).await;
        if traded.is_err() {
            in_stream.connection = None;
        }
        traded
    }

    async fn trade(&self, in_stream: &mut InStream, may_write: &MayWrite<'_>) -> Result<(), BusError> {
        self.recheck_after_reconnecting(in_stream).await?;
        loop {
            self.stamp_commands().await?;
            let reading = self.stream.read(&in_stream.position, usize::MAX).await?;
            // A command that came during the reading gets its stamp before it is compared with what was read.
            self.stamp_commands().await?;
            if reading.has_gap {
                in_stream.items.clear();
                in_stream.compared_at = None;
            }
            let mut has_damaged_entry = false;
            for entry in &reading.entries {
                has_damaged_entry |= matches!(self.take_entry(entry, in_stream), Err(Unreadable::Damaged(_)));
            }
            in_stream.position = reading.next;
            if has_damaged_entry {
                // Two writers of one long value spoil each other's parts, so they must not try again together.
                tokio::time::sleep(Duration::from_millis(fastrand::u64(..1000))).await;
            } else if !reading.has_more && self.put_lacking(in_stream, may_write).await? == 0 {
                return Ok(());
            }
        }
    }

    /// After a failure or a new connection, the bus may have lost entries. Unless it has, reading goes on from where it
    /// stopped, since a slow link may never carry the whole table in one go.
    async fn recheck_after_reconnecting(&self, in_stream: &mut InStream) -> Result<(), BusError> {
        let connection = Some(self.bus.connection().generation);
        if in_stream.connection != connection {
            if in_stream.position == Position::default() || !self.stream.still_has(&in_stream.position).await? {
                *in_stream = InStream::default();
            }
            for key in std::mem::take(&mut in_stream.unconfirmed) {
                in_stream.items.remove(&key);
                in_stream.doubtful.insert(key);
            }
            in_stream.connection = connection;
        }
        Ok(())
    }

    async fn stamp_commands(&self) -> Result<(), BusError> {
        if self.unsent.lock().is_empty() {
            return Ok(());
        }
        let mut readings = Vec::new();
        for _ in 0..MAX_CLOCK_READINGS {
            let began = Instant::now();
            let since_1970 = self.stream.time().await?;
            let round_trip = began.elapsed();
            readings.push((round_trip, BusTime { since_1970, at: began + round_trip / 2 }));
            if round_trip <= GOOD_ROUND_TRIP {
                break;
            }
        }
        if let Some((_, reading)) = readings.into_iter().min_by_key(|(round_trip, _)| *round_trip) {
            let mut unsent = self.unsent.lock();
            unsent.stamp(reading, self.clock(), &mut self.copy());
        }
        Ok(())
    }

    fn take_entry(&self, entry: &Entry, in_stream: &mut InStream) -> Result<(), Unreadable> {
        let decoded = frame::decode::<(String, Item)>(&entry.content);
        if let Err(Unreadable::Damaged(_)) = decoded {
            in_stream.items.retain(|key, _| stream_key(key) != entry.key);
            in_stream.compared_at = None;
        }
        let (key, item) = decoded?;
        let mut copy = self.copy();
        copy.merge(&key, item.clone());
        // The copy's own item is remembered where it is the same, so that a large value is in memory only once.
        let item = copy.get(&key).filter(|held| held.is_same(&item)).cloned().unwrap_or(item);
        in_stream.unconfirmed.remove(&key);
        in_stream.doubtful.insert(key.clone());
        in_stream.items.insert(key, item);
        Ok(())
    }

    /// Writes some of the rows that the stream lacks, and returns how many are left.
    async fn put_lacking(&self, in_stream: &mut InStream, may_write: &MayWrite<'_>) -> Result<usize, BusError> {
        let mut lacking = self.lacking_in(in_stream);
        lacking.retain(|(key, item)| may_write(key, &item.value));
        let left = lacking.len().saturating_sub(PUT_AT_ONCE);
        for (key, item) in fastrand::choose_multiple(lacking, PUT_AT_ONCE) {
            let bytes = frame::encode(&(&key, &item));
            self.stream.append(NewEntry { key: Some(&stream_key(&key)), bytes: &bytes, only_after: None }).await?;
            in_stream.unconfirmed.insert(key.clone());
            in_stream.items.insert(key, item);
        }
        Ok(left)
    }

    /// The items that the stream lacks. Only those are looked at for which that may have changed.
    fn lacking_in(&self, in_stream: &mut InStream) -> Vec<(String, Item)> {
        let copy = self.copy();
        let mut candidates = BTreeMap::from_iter(copy.changed_since(in_stream.compared_at));
        candidates.extend(in_stream.doubtful.iter().filter_map(|key| Some((key.clone(), copy.get(key)?.clone()))));
        candidates.retain(|key, item| in_stream.items.get(key).is_none_or(|stored| item.beats(stored)));
        in_stream.compared_at = Some(copy.changes());
        in_stream.doubtful = candidates.keys().cloned().collect();
        candidates.into_iter().collect()
    }

    fn clock(&self) -> Clock {
        self.bus.clock()
    }
}
