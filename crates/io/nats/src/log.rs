//! Entries in one order, kept by JetStream.
//!
//! A long entry is stored as parts, and then as a list of their sequence numbers.

use std::ops::RangeInclusive;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use async_nats::jetstream::message::StreamMessage;
use futures_util::StreamExt;
use futures_util::future::join_all;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::frame::MAX_BYTES;
use crate::parts::{ALL, Part, Parts};
use crate::stream::{Keeping, Opened, Refusal, Stream, Wanted};
use crate::{Link, subject};

/// The client takes a server for dead when no whole message has come in three seconds. A part of this size, which
/// JetStream sends in base64, arrives in that time at 1.5 Mbit/s.
const PART_BYTES: usize = 384 << 10;
/// A reader asks for as many messages at once as it expects to make these bytes, since their sizes are not known.
const BYTES_IN_FLIGHT: usize = 1 << 20;
const FIRST_WINDOW: usize = 2;
const MAX_WINDOW: usize = 128;
/// An entry of this size is not fetched again only to see that it is still there.
const LARGE_BYTES: usize = 32 << 10;
/// A reading stops once it has this much.
const READING_BYTES: usize = 16 << 20;
/// A bell can be lost, so a reader also looks this often.
const LOOK_EVERY: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_millis(250);
/// The first byte of a list of parts. No other entry starts with it.
const IN_PARTS: u8 = 0xff;

/// How far a reader has come.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// Tells a stream from an earlier one of its name.
    epoch: String,
    pub sequence: u64,
    /// Of that entry, or 0. A server that loses entries gives their numbers to others.
    pub(crate) time: u64,
}

pub struct Entry {
    pub position: Position,
    pub(crate) key: String,
    /// Empty if a part is missing.
    pub bytes: Vec<u8>,
}

#[derive(Clone)]
pub struct Standing {
    /// Those before it are gone.
    pub first: u64,
    pub end: Position,
    pub messages: u64,
    pub bytes: u64,
}

pub struct Reading {
    /// What followed the position is lost, or there was none; so the entries are from the start.
    pub has_gap: bool,
    pub entries: Vec<Entry>,
    /// Where to go on from.
    pub next: Position,
    pub has_more: bool,
    pub standing: Standing,
}

/// The sequence numbers of an entry's first part, and of the entry.
#[derive(Clone, Copy)]
pub struct Appended {
    pub first: u64,
    pub last: u64,
}

impl Position {
    pub fn is_of(&self, other: &Self) -> bool {
        self.epoch == other.epoch
    }

    /// That of an entry which has just been appended to the same stream.
    pub fn at(&self, sequence: u64) -> Self {
        Self { epoch: self.epoch.clone(), sequence, time: 0 }
    }
}

impl Standing {
    fn of(stream: &Stream, opened: &Opened) -> Self {
        let info = opened.cached_info();
        let epoch = info.config.description.clone().unwrap_or(stream.full_name());
        Self {
            first: info.state.first_sequence,
            end: Position { epoch, sequence: info.state.last_sequence, time: 0 },
            messages: info.state.messages,
            bytes: info.state.bytes,
        }
    }
}

/// What the reader has fetched, and need not fetch again.
#[derive(Default)]
struct Memory {
    parts: Parts,
    /// That of a large entry which is known to be in the stream.
    verified: Option<Position>,
    /// The connection on which this was learnt.
    connection: u64,
}

impl Memory {
    /// After a failure or a new connection, the servers may have lost messages.
    fn doubt(&mut self) {
        self.parts.doubt();
        self.verified = None;
    }
}

/// How many messages to ask for at once, when each is expected to have this size.
fn window_for(message_bytes: usize) -> usize {
    (BYTES_IN_FLIGHT / message_bytes.max(1)).clamp(1, MAX_WINDOW)
}

fn nanoseconds(message: &StreamMessage) -> u64 {
    message.time.unix_timestamp_nanos() as u64
}

pub struct Log {
    stream: Stream,
    memory: Mutex<Memory>,
    rung: Arc<Notify>,
    listening: OnceLock<()>,
}

impl Log {
    pub fn new(link: &Link, name: &'static str, keeping: Keeping) -> Self {
        Self {
            stream: Stream { link: link.clone(), name, keeping },
            memory: Mutex::default(),
            rung: Arc::default(),
            listening: OnceLock::new(),
        }
    }

    pub(crate) fn link(&self) -> &Link {
        &self.stream.link
    }

    /// Returns when there may be more to read: sooner if the last try `failed`. It is for one reader.
    pub async fn changed(&self, failed: bool) {
        self.listening.get_or_init(|| {
            _ = self.link().runtime().spawn(listen(self.link().clone(), self.stream.name, Arc::downgrade(&self.rung)))
        });
        let _ = tokio::time::timeout(if failed { RETRY_AFTER } else { LOOK_EVERY }, self.rung.notified()).await;
    }

    /// Has its reader look now.
    pub fn wake(&self) {
        self.rung.notify_one();
    }

    /// With `after`, only if that is the sequence number of the last entry, or 0 and there is none.
    pub async fn append(&self, bytes: &[u8], after: Option<u64>) -> Result<Appended, Refusal> {
        self.append_as(ALL, bytes, after).await
    }

    pub(crate) async fn append_as(&self, key: &str, bytes: &[u8], after: Option<u64>) -> Result<Appended, Refusal> {
        let part_bytes = self.link().room().min(PART_BYTES);
        if bytes.len() <= part_bytes {
            let last = self.append_whole(key, bytes.into(), after).await?;
            return Ok(Appended { first: last, last });
        }
        // A key's parts replace those of its last value. Parts without a key are told apart by their node.
        let node = blake3::hash(self.link().node().as_bytes()).to_hex();
        let writer = if key == ALL { &node[..16] } else { key };
        let mut sequences = Vec::new();
        for (position, part) in bytes.chunks(part_bytes).enumerate() {
            sequences.push(self.stream.publish(&format!("part.{writer}.{position}"), part.into(), None).await?);
        }
        let mut list = vec![IN_PARTS];
        sequences.iter().for_each(|sequence| list.extend(sequence.to_be_bytes()));
        Ok(Appended { first: sequences[0], last: self.append_whole(key, list, after).await? })
    }

    /// As one message, however long it is. Returns its sequence number.
    pub(crate) async fn append_whole(&self, key: &str, bytes: Vec<u8>, after: Option<u64>) -> Result<u64, Refusal> {
        let sequence = self.stream.publish(&format!("entry.{key}"), bytes, after).await?;
        self.link().tell(subject("bell", self.stream.name), &()).await;
        self.wake();
        Ok(sequence)
    }

    /// Makes the stream if there is none.
    pub async fn standing(&self) -> Result<Standing, String> {
        Ok(Standing::of(&self.stream, &self.stream.open().await?))
    }

    /// Up to about `most` entries after a position.
    pub async fn read(&self, after: &Position, most: usize) -> Result<Reading, String> {
        let (opened, mut reading) = self.start_reading(after).await.inspect_err(|_| self.memory.lock().doubt())?;
        if let Err(why) = self.fill(&opened, &mut reading, most).await {
            self.memory.lock().doubt();
            // What has arrived is kept. If the trouble lasts, the next reading reports it.
            if reading.entries.is_empty() {
                return Err(why);
            }
        }
        Ok(reading)
    }

    /// Whether the entry at a position is still there. If it is, the servers have lost none before it.
    pub(crate) async fn still_has(&self, position: &Position) -> Result<bool, String> {
        let (opened, standing) = self.open_for_reading().await?;
        if !position.is_of(&standing.end) || position.time == 0 || standing.first > position.sequence {
            return Ok(false);
        }
        Ok(self.time_at(&opened, position).await? == Some(position.time))
    }

    /// A key's last entry.
    pub(crate) async fn last(&self, key: &str) -> Result<Option<Entry>, String> {
        let (opened, standing) = self.open_for_reading().await?;
        match self.stream.get(&opened, Wanted::LastOf(&format!("entry.{key}"))).await? {
            Some(message) => self.entry(&opened, &standing, message).await.map(Some),
            None => Ok(None),
        }
    }

    /// Removes all before a sequence number.
    pub async fn trim(&self, first: u64) -> Result<(), String> {
        self.stream.trim(first).await
    }

    /// For the reader of a log that several nodes append to: how far it may trim, if it wants to keep the entries from
    /// `first_kept` on. Their parts may lie before that, and so may those of entries that are still being written.
    pub fn trimmable(&self, first_kept: u64) -> u64 {
        self.memory.lock().parts.first_needed(first_kept).unwrap_or(first_kept)
    }

    async fn open_for_reading(&self) -> Result<(Opened, Standing), String> {
        let opened = self.stream.open().await?;
        let standing = Standing::of(&self.stream, &opened);
        let connection = self.link().connections();
        let mut memory = self.memory.lock();
        if std::mem::replace(&mut memory.connection, connection) != connection {
            memory.doubt();
        }
        memory.parts.tidy(standing.first, matches!(self.stream.keeping, Keeping::Untaken(_)));
        Ok((opened, standing))
    }

    /// A reading without entries, which says where they start.
    async fn start_reading(&self, after: &Position) -> Result<(Opened, Reading), String> {
        let (opened, standing) = self.open_for_reading().await?;
        let Standing { first, end, messages, .. } = &standing;
        let mut has_gap = !after.is_of(end)
            || end.sequence < after.sequence
            || self.stream.keeping != Keeping::Latest && *first > after.sequence + 1;
        if !has_gap && after.time != 0 && *messages > 0 {
            has_gap = self.time_at(&opened, after).await?.is_some_and(|time| time != after.time);
        }
        // A reader that has no position yet may be taking up a reading that was cut short.
        if has_gap && *after != Position::default() {
            self.memory.lock().parts = Parts::default();
        }
        let next = if has_gap { end.at(first.saturating_sub(1)) } else { after.clone() };
        let has_more = next.sequence < end.sequence;
        Ok((opened, Reading { has_gap, entries: Vec::new(), next, has_more, standing }))
    }

    /// The time of the message that now has a position's number, if one has.
    async fn time_at(&self, opened: &Opened, position: &Position) -> Result<Option<u64>, String> {
        let state = &opened.cached_info().state;
        if state.last_sequence == position.sequence {
            return Ok(Some(state.last_timestamp.unix_timestamp_nanos() as u64));
        }
        if self.memory.lock().verified.as_ref() == Some(position) {
            return Ok(Some(position.time));
        }
        let Some(message) = self.stream.get(opened, Wanted::Numbered(position.sequence)).await? else {
            return Ok(None);
        };
        if message.payload.len() >= LARGE_BYTES && nanoseconds(&message) == position.time {
            self.memory.lock().verified = Some(position.clone());
        }
        Ok(Some(nanoseconds(&message)))
    }

    /// Adds the entries that follow `reading.next`. If it fails, the reading has those that came before.
    async fn fill(&self, opened: &Opened, reading: &mut Reading, most: usize) -> Result<(), String> {
        let Standing { messages, bytes, .. } = reading.standing;
        let end = reading.standing.end.sequence;
        let mean_bytes = (bytes / messages.max(1)) as usize;
        let mut window =
            if bytes <= BYTES_IN_FLIGHT as u64 { MAX_WINDOW } else { FIRST_WINDOW.min(window_for(mean_bytes)) };
        let mut passed = reading.next.sequence;
        let mut read_bytes = 0;
        while reading.has_more && reading.entries.len() < most && read_bytes < READING_BYTES {
            let range = passed + 1..=end.min(passed + window as u64);
            passed = *range.end();
            let mut largest = mean_bytes;
            for (wanted, found) in self.fetch(opened, range).await {
                let Some(message) = found? else {
                    if matches!(wanted, Wanted::NextFrom(..)) {
                        passed = end;
                    }
                    continue;
                };
                passed = passed.max(message.sequence);
                largest = largest.max(message.payload.len());
                if let Some(entry) = self.take(opened, &reading.standing, message).await? {
                    read_bytes += entry.bytes.len();
                    reading.next = entry.position.clone();
                    reading.entries.push(entry);
                }
            }
            reading.has_more = passed < end;
            window = window_for(largest).min(4 * window);
        }
        Ok(())
    }

    /// Asks for each number of a range by itself, so that no message comes twice. Only the request for the last one
    /// takes the next message if it finds none, which leaps the holes in a table.
    async fn fetch(
        &self,
        opened: &Opened,
        range: RangeInclusive<u64>,
    ) -> Vec<(Wanted<'static>, Result<Option<StreamMessage>, String>)> {
        // A table keeps the parts of values that it no longer has, so its leaps pass over parts.
        let subjects = if self.stream.keeping == Keeping::Latest { "entry.>" } else { ">" };
        let last = *range.end();
        let mut requests = Vec::new();
        for sequence in range {
            if !self.memory.lock().parts.has(sequence) {
                let wanted =
                    if sequence == last { Wanted::NextFrom(last, subjects) } else { Wanted::Numbered(sequence) };
                requests.push(async move { (wanted, self.stream.get(opened, wanted).await) });
            }
        }
        join_all(requests).await
    }

    /// The next message of a reading. A part is remembered, and gives no entry.
    async fn take(
        &self,
        opened: &Opened,
        standing: &Standing,
        message: StreamMessage,
    ) -> Result<Option<Entry>, String> {
        let time = nanoseconds(&message);
        let is_large = message.payload.len() >= LARGE_BYTES;
        if !message.subject.starts_with(&self.stream.subject("entry.")) {
            self.remember_part(&message);
            return Ok(None);
        }
        let entry = self.entry(opened, standing, message).await?;
        let mut memory = self.memory.lock();
        memory.parts.reach(time);
        memory.verified = is_large.then(|| entry.position.clone());
        Ok(Some(entry))
    }

    fn remember_part(&self, message: &StreamMessage) {
        let mut tokens = message.subject.rsplit('.');
        let is_first = tokens.next() == Some("0");
        let writer = tokens.next().unwrap_or_default().into();
        let part = Part { writer, is_first, time: nanoseconds(message), payload: message.payload.to_vec() };
        self.memory.lock().parts.add(message.sequence, part);
    }

    async fn entry(&self, opened: &Opened, standing: &Standing, message: StreamMessage) -> Result<Entry, String> {
        let position = Position { time: nanoseconds(&message), ..standing.end.at(message.sequence) };
        let key = message.subject.rsplit('.').next().unwrap_or_default().into();
        let [IN_PARTS, list @ ..] = &message.payload[..] else {
            return Ok(Entry { position, key, bytes: message.payload.into() });
        };
        let sequences: Vec<u64> = list.as_chunks().0.iter().map(|sequence| u64::from_be_bytes(*sequence)).collect();
        let bytes = self.join_parts(opened, &sequences).await?;
        self.memory.lock().parts.list(&sequences, message.sequence);
        Ok(Entry { position, key, bytes })
    }

    /// Empty if one is missing.
    async fn join_parts(&self, opened: &Opened, mut sequences: &[u64]) -> Result<Vec<u8>, String> {
        let mut bytes = Vec::new();
        let mut window = FIRST_WINDOW;
        while !sequences.is_empty() {
            let (now, later) = sequences.split_at(window.min(sequences.len()));
            sequences = later;
            let mut requests = Vec::new();
            for sequence in now {
                requests.push(self.part(opened, *sequence));
            }
            let mut largest = 0;
            for part in join_all(requests).await {
                let Some(part) = part?.filter(|_| bytes.len() < MAX_BYTES) else { return Ok(Vec::new()) };
                largest = largest.max(part.len());
                bytes.extend(part);
            }
            window = window_for(largest);
        }
        Ok(bytes)
    }

    async fn part(&self, opened: &Opened, sequence: u64) -> Result<Option<Vec<u8>>, String> {
        if let Some(payload) = self.memory.lock().parts.payload(sequence) {
            return Ok(Some(payload));
        }
        let message = self.stream.get(opened, Wanted::Numbered(sequence)).await?;
        let Some(message) = message.filter(|it| it.subject.starts_with(&self.stream.subject("part."))) else {
            return Ok(None);
        };
        self.remember_part(&message);
        Ok(Some(message.payload.into()))
    }
}

/// Wakes a log's reader at each bell, and at each new connection.
async fn listen(link: Link, name: &str, rung: Weak<Notify>) -> Option<()> {
    let mut connections = link.0.health.connections.subscribe();
    let mut bells = link.0.client.subscribe(subject("bell", name)).await.ok()?;
    drop(link);
    loop {
        rung.upgrade()?.notify_one();
        tokio::select! {
            bell = bells.next() => drop(bell?),
            changed = connections.changed() => changed.ok()?,
        }
    }
}
