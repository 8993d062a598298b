//! A stream of the bus, kept by JetStream.
//!
//! A long entry is stored as parts, and then as a list of their sequence numbers. Whoever appends an entry also rings
//! the stream's bell, which is a plain message that wakes its readers.

use std::ops::RangeInclusive;
use std::sync::{Arc, Once, Weak};
use std::time::Duration;

use async_nats::jetstream::message::StreamMessage;
use async_nats::{Client, SubscribeError};
use async_trait::async_trait;
use bus::BusError;
use bus::frame::{self, MAX_BYTES};
use bus::transport::{Appended, Bounds, Entry, NewEntry, Reading, Stream, subject};
use futures_util::StreamExt;
use futures_util::future::join_all;
use parking_lot::Mutex;
use protocol::streams::{Position, Retention, StreamSpec};
use tokio::sync::{Notify, watch};

use crate::connection::Connection;
use crate::jetstream::{JetStream, Opened, Wanted};
use crate::messages::Messenger;
use crate::parts::{ALL, Part, Parts};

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
/// The first byte of a list of parts. No other entry starts with it.
const IN_PARTS: u8 = 0xff;

fn bounds_of(stream: &JetStream, opened: &Opened) -> Bounds {
    let info = opened.cached_info();
    let epoch = info.config.description.clone().unwrap_or(stream.full_name());
    Bounds {
        first: info.state.first_sequence,
        end: Position { epoch, sequence: info.state.last_sequence, time: 0 },
        messages: info.state.messages,
        bytes: info.state.bytes,
    }
}

/// What the reader has fetched, and need not fetch again.
#[derive(Default)]
struct Memory {
    parts: Parts,
    /// The position of a large entry that is known to be in the stream.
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

pub struct NatsStream {
    stream: JetStream,
    messenger: Arc<Messenger>,
    memory: Mutex<Memory>,
    wake: Arc<Notify>,
    /// Only a stream that somebody waits on listens for its bell.
    bell_listener: Once,
}

#[async_trait]
impl Stream for NatsStream {
    async fn bounds(&self) -> Result<Bounds, BusError> {
        Ok(bounds_of(&self.stream, &self.stream.open().await?))
    }

    async fn time(&self) -> Result<Duration, BusError> {
        self.stream.server_time().await
    }

    async fn read(&self, after: &Position, max_entries: usize) -> Result<Reading, BusError> {
        let (opened, mut reading) = self.start_reading(after).await.inspect_err(|_| self.memory.lock().doubt())?;
        if let Err(error) = self.fill(&opened, &mut reading, max_entries).await {
            self.memory.lock().doubt();
            // What has arrived is kept. If the trouble lasts, the next reading reports it.
            if reading.entries.is_empty() {
                return Err(error);
            }
        }
        Ok(reading)
    }

    async fn last_of_key(&self, key: &str) -> Result<Option<Entry>, BusError> {
        let (opened, bounds) = self.open_for_reading().await?;
        match self.stream.get(&opened, Wanted::LastOf(&format!("entry.{key}"))).await? {
            Some(message) => self.entry(&opened, &bounds, message).await.map(Some),
            None => Ok(None),
        }
    }

    async fn still_has(&self, position: &Position) -> Result<bool, BusError> {
        let (opened, bounds) = self.open_for_reading().await?;
        if !position.is_in_same_stream(&bounds.end) || position.time == 0 || bounds.first > position.sequence {
            return Ok(false);
        }
        Ok(self.time_at(&opened, position).await? == Some(position.time))
    }

    async fn append(&self, entry: NewEntry<'_>) -> Result<Appended, BusError> {
        let part_bytes = self.connection().max_payload().min(PART_BYTES);
        if entry.bytes.len() <= part_bytes {
            return self.publish_entry(entry).await;
        }
        // A key's parts replace those of its last value. Parts without a key are told apart by their node.
        let node = blake3::hash(self.connection().node.as_bytes()).to_hex();
        let writer = entry.key.unwrap_or(&node[..16]);
        let mut sequences = Vec::new();
        for (position, part) in entry.bytes.chunks(part_bytes).enumerate() {
            sequences.push(self.stream.publish(&format!("part.{writer}.{position}"), part.into(), None).await?);
        }
        let mut list = vec![IN_PARTS];
        list.extend(sequences.iter().flat_map(|sequence| sequence.to_be_bytes()));
        let appended = self.publish_entry(NewEntry { bytes: &list, ..entry }).await?;
        Ok(Appended { first: sequences[0], ..appended })
    }

    async fn append_whole(&self, entry: NewEntry<'_>) -> Result<Appended, BusError> {
        self.connection().ensure_room_for(entry.bytes.len()).await?;
        self.publish_entry(entry).await
    }

    async fn trim(&self, first_kept: u64) -> Result<(), BusError> {
        self.stream.trim(first_kept).await
    }

    fn trimmable(&self, first_kept: u64) -> u64 {
        self.memory.lock().parts.first_needed(first_kept).unwrap_or(first_kept)
    }

    async fn changed(&self, timeout: Duration) {
        self.bell_listener.call_once(|| {
            let connection = self.connection();
            let bell = Bell {
                client: connection.client.clone(),
                subject: self.bell_subject(),
                connections: connection.health.connections.subscribe(),
                wake: Arc::downgrade(&self.wake),
            };
            connection.tasks.keep_running("news of shared state", move || bell.clone().listen());
        });
        let _woken_or_not = tokio::time::timeout(timeout, self.wake.notified()).await;
    }

    fn wake_reader(&self) {
        self.wake.notify_one();
    }
}

impl NatsStream {
    pub fn new(connection: &Arc<Connection>, messenger: &Arc<Messenger>, spec: StreamSpec) -> Self {
        Self {
            stream: JetStream { connection: connection.clone(), spec },
            messenger: messenger.clone(),
            memory: Mutex::default(),
            wake: Arc::default(),
            bell_listener: Once::new(),
        }
    }

    fn connection(&self) -> &Connection {
        &self.stream.connection
    }

    fn bell_subject(&self) -> String {
        subject("bell", self.stream.spec.name)
    }

    /// Stores an entry as one message, and wakes the stream's readers.
    async fn publish_entry(&self, entry: NewEntry<'_>) -> Result<Appended, BusError> {
        let subject = format!("entry.{}", entry.key.unwrap_or(ALL));
        let sequence = self.stream.publish(&subject, entry.bytes.into(), entry.only_after).await?;
        // Readers that miss the bell look again within two seconds.
        let _ = self.messenger.send(&self.bell_subject(), None, &frame::encode(&())).await;
        self.wake_reader();
        Ok(Appended { first: sequence, last: sequence })
    }

    async fn open_for_reading(&self) -> Result<(Opened, Bounds), BusError> {
        let opened = self.stream.open().await?;
        let bounds = bounds_of(&self.stream, &opened);
        let connection = self.connection().generation();
        let mut memory = self.memory.lock();
        if std::mem::replace(&mut memory.connection, connection) != connection {
            memory.doubt();
        }
        memory.parts.tidy(bounds.first, matches!(self.stream.spec.retention, Retention::UntilTrimmed { .. }));
        Ok((opened, bounds))
    }

    /// A reading without entries, which says where they start.
    async fn start_reading(&self, after: &Position) -> Result<(Opened, Reading), BusError> {
        let (opened, bounds) = self.open_for_reading().await?;
        let Bounds { first, end, messages, .. } = &bounds;
        let mut has_gap = !after.is_in_same_stream(end)
            || end.sequence < after.sequence
            || self.stream.spec.retention != Retention::LastOfEachKey && *first > after.sequence + 1;
        if !has_gap && after.time != 0 && *messages > 0 {
            has_gap = self.time_at(&opened, after).await?.is_some_and(|time| time != after.time);
        }
        // A reader that has no position yet may be taking up a reading that was cut short.
        if has_gap && *after != Position::default() {
            self.memory.lock().parts = Parts::default();
        }
        let next = if has_gap { end.at(first.saturating_sub(1)) } else { after.clone() };
        let has_more = next.sequence < end.sequence;
        Ok((opened, Reading { has_gap, entries: Vec::new(), next, has_more, bounds }))
    }

    /// The time of the message that now has a position's number, if one has.
    async fn time_at(&self, opened: &Opened, position: &Position) -> Result<Option<u64>, BusError> {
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
    async fn fill(&self, opened: &Opened, reading: &mut Reading, max_entries: usize) -> Result<(), BusError> {
        let Bounds { messages, bytes, .. } = reading.bounds;
        let end = reading.bounds.end.sequence;
        let mean_bytes = (bytes / messages.max(1)) as usize;
        let mut window =
            if bytes <= BYTES_IN_FLIGHT as u64 { MAX_WINDOW } else { FIRST_WINDOW.min(window_for(mean_bytes)) };
        let mut passed = reading.next.sequence;
        let mut read_bytes = 0;
        while reading.has_more && reading.entries.len() < max_entries && read_bytes < READING_BYTES {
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
                if let Some(entry) = self.take(opened, &reading.bounds, message).await? {
                    read_bytes += entry.content.len();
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
    ) -> Vec<(Wanted<'static>, Result<Option<StreamMessage>, BusError>)> {
        // A table keeps the parts of values that it no longer has, so its leaps pass over parts.
        let subjects = if self.stream.spec.retention == Retention::LastOfEachKey { "entry.>" } else { ">" };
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
    async fn take(&self, opened: &Opened, bounds: &Bounds, message: StreamMessage) -> Result<Option<Entry>, BusError> {
        let time = nanoseconds(&message);
        let is_large = message.payload.len() >= LARGE_BYTES;
        if !message.subject.starts_with(&self.stream.subject("entry.")) {
            self.remember_part(&message);
            return Ok(None);
        }
        let entry = self.entry(opened, bounds, message).await?;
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

    async fn entry(&self, opened: &Opened, bounds: &Bounds, message: StreamMessage) -> Result<Entry, BusError> {
        let position = Position { time: nanoseconds(&message), ..bounds.end.at(message.sequence) };
        let key = message.subject.rsplit('.').next().unwrap_or_default().into();
        let [IN_PARTS, list @ ..] = &message.payload[..] else {
            return Ok(Entry { position, key, content: message.payload.into() });
        };
        let sequences: Vec<u64> = list.as_chunks().0.iter().map(|sequence| u64::from_be_bytes(*sequence)).collect();
        let content = self.join_parts(opened, &sequences).await?;
        self.memory.lock().parts.list(&sequences, message.sequence);
        Ok(Entry { position, key, content })
    }

    /// Empty if one is missing.
    async fn join_parts(&self, opened: &Opened, mut sequences: &[u64]) -> Result<Vec<u8>, BusError> {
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

    async fn part(&self, opened: &Opened, sequence: u64) -> Result<Option<Vec<u8>>, BusError> {
        if let Some(payload) = self.memory.lock().parts.payload(sequence) {
            return Ok(Some(payload));
        }
        let message = self.stream.get(opened, Wanted::Numbered(sequence)).await?;
        let Some(message) = message.filter(|message| message.subject.starts_with(&self.stream.subject("part."))) else {
            return Ok(None);
        };
        self.remember_part(&message);
        Ok(Some(message.payload.into()))
    }
}

/// Wakes a stream's reader at each ring of its bell, and at each new connection.
#[derive(Clone)]
struct Bell {
    client: Client,
    subject: String,
    connections: watch::Receiver<u64>,
    wake: Weak<Notify>,
}

impl Bell {
    /// Ends once the reader or the connection is gone.
    async fn listen(mut self) -> Result<(), SubscribeError> {
        let mut rings = self.client.subscribe(self.subject).await?;
        while let Some(wake) = self.wake.upgrade() {
            wake.notify_one();
            drop(wake);
            tokio::select! {
                Some(_) = rings.next() => {}
                Ok(()) = self.connections.changed() => {}
                else => break,
            }
        }
        Ok(())
    }
}
