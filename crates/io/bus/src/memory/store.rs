//! The streams of a bus in memory.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use protocol::streams::{Position, Retention, StreamSpec};
use tokio::sync::Notify;

use crate::BusError;
use crate::transport::{Bounds, Entry, NewEntry, Reading};

/// The readers of a log in memory are in the same process and never far behind, so it keeps much less than NATS does.
const MAX_RECENT_BYTES: u64 = 4 << 20;
/// What an entry takes of memory beside its content, roughly.
const ENTRY_OVERHEAD: u64 = 128;

pub struct Store {
    /// Names the streams' present life. It is empty for a store that ends with the process, which makes the default
    /// [`Position`] the true start of each stream.
    epoch: String,
    streams: BTreeMap<&'static str, StoredStream>,
    readers: Vec<Reader>,
}

struct Reader {
    stream: &'static str,
    wake: Weak<Notify>,
}

pub struct StoredStream {
    epoch: String,
    retention: Retention,
    entries: BTreeMap<u64, Entry>,
    last_of_key: BTreeMap<String, u64>,
    last_sequence: u64,
    bytes: u64,
}

impl Store {
    pub fn for_process() -> Self {
        Self { epoch: String::new(), streams: BTreeMap::new(), readers: Vec::new() }
    }

    pub fn lasting() -> Self {
        Self { epoch: "first".into(), ..Self::for_process() }
    }

    pub fn stream(&mut self, spec: StreamSpec) -> &mut StoredStream {
        self.streams.entry(spec.name).or_insert_with(|| StoredStream {
            epoch: self.epoch.clone(),
            retention: spec.retention,
            entries: BTreeMap::new(),
            last_of_key: BTreeMap::new(),
            last_sequence: 0,
            bytes: 0,
        })
    }

    pub fn lose_all(&mut self) {
        self.epoch += "+";
        self.streams.clear();
        self.wake_all_readers();
    }

    pub fn add_reader(&mut self, stream: &'static str, wake: &Arc<Notify>) {
        self.readers.retain(|reader| reader.wake.strong_count() > 0);
        self.readers.push(Reader { stream, wake: Arc::downgrade(wake) });
    }

    pub fn wake_readers_of(&self, stream: &str) {
        self.readers.iter().filter(|reader| reader.stream == stream).for_each(Reader::wake);
    }

    pub fn wake_all_readers(&self) {
        self.readers.iter().for_each(Reader::wake);
    }
}

impl Reader {
    fn wake(&self) {
        if let Some(wake) = self.wake.upgrade() {
            wake.notify_one();
        }
    }
}

fn size(content: &[u8]) -> u64 {
    content.len() as u64 + ENTRY_OVERHEAD
}

impl StoredStream {
    pub fn bounds(&self) -> Bounds {
        Bounds {
            first: self.entries.keys().next().copied().unwrap_or(self.last_sequence + 1),
            end: Position { epoch: self.epoch.clone(), sequence: self.last_sequence, time: 0 },
            messages: self.entries.len() as u64,
            bytes: self.bytes,
        }
    }

    pub fn read(&self, after: &Position, max_entries: usize) -> Reading {
        let bounds = self.bounds();
        // A table has holes wherever a key was written again, and those lose nothing.
        let has_lost_entries = self.retention != Retention::LastOfEachKey && bounds.first > after.sequence + 1;
        let has_gap = !after.is_in_same_stream(&bounds.end) || after.sequence > self.last_sequence || has_lost_entries;
        let start = if has_gap { bounds.end.at(bounds.first - 1) } else { after.clone() };
        let following = self.entries.range(start.sequence + 1..).map(|(_, entry)| entry);
        let entries: Vec<Entry> = following.take(max_entries).cloned().collect();
        let next = entries.last().map_or(start, |entry| entry.position.clone());
        Reading { has_gap, entries, has_more: next.sequence < self.last_sequence, next, bounds }
    }

    pub fn last_of_key(&self, key: &str) -> Option<Entry> {
        self.entries.get(self.last_of_key.get(key)?).cloned()
    }

    pub fn still_has(&self, position: &Position) -> bool {
        self.entries.get(&position.sequence).is_some_and(|entry| entry.position == *position)
    }

    /// Returns the new entry's sequence number.
    pub fn append(&mut self, new: NewEntry<'_>, now: Duration) -> Result<u64, BusError> {
        let key = new.key.unwrap_or_default();
        let previous = self.last_of_key.get(key).copied().filter(|sequence| self.entries.contains_key(sequence));
        if new.only_after.is_some_and(|expected| expected != previous.unwrap_or(0)) {
            return Err(BusError::Overtaken);
        }
        match self.retention {
            Retention::LastOfEachKey => {
                if let Some(sequence) = previous {
                    self.remove(sequence);
                }
            }
            Retention::Recent { max_bytes, .. } => {
                while self.bytes > max_bytes.min(MAX_RECENT_BYTES) {
                    self.remove(self.bounds().first);
                }
            }
            Retention::UntilTrimmed { max_bytes } => {
                if max_bytes.is_some_and(|max_bytes| self.bytes + size(new.bytes) > max_bytes) {
                    return Err(BusError::Store("the stream is full".into()));
                }
            }
        }
        self.last_sequence += 1;
        let position =
            Position { epoch: self.epoch.clone(), sequence: self.last_sequence, time: now.as_nanos() as u64 };
        self.entries.insert(self.last_sequence, Entry { position, key: key.into(), content: new.bytes.into() });
        self.last_of_key.insert(key.into(), self.last_sequence);
        self.bytes += size(new.bytes);
        Ok(self.last_sequence)
    }

    pub fn trim(&mut self, first_kept: u64) {
        while let Some(&first) = self.entries.keys().next().filter(|first| **first < first_kept) {
            self.remove(first);
        }
    }

    fn remove(&mut self, sequence: u64) {
        if let Some(entry) = self.entries.remove(&sequence) {
            self.bytes -= size(&entry.content);
        }
    }
}
