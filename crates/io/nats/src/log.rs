//! Entries in one order, kept by JetStream.
//!
//! An entry that is longer than the server takes is stored as parts, and then as a list of their sequence numbers.

use std::collections::BTreeMap;
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use async_nats::jetstream::context::{GetStreamErrorKind, PublishErrorKind};
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::stream::{self, DiscardPolicy, RawMessageErrorKind, Stream};
use futures_util::StreamExt;
use futures_util::future::try_join_all;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::frame::MAX_BYTES;
use crate::{Link, subject};

/// So many entries are asked for at once: more while they are small.
const WINDOW: [u64; 2] = [16, 256];
const SMALL_BYTES: usize = 32 << 10;
/// A reading stops once it has this much.
const READING_BYTES: usize = 16 << 20;
/// A bell can be lost, so a reader also looks this often.
const LOOK_EVERY: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_millis(250);
/// The first byte of a list of parts. No other entry starts with it.
const IN_PARTS: u8 = 0xff;
/// The key of entries that have none.
const ALL: &str = "all";

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keeping {
    /// The last entry of each key.
    Latest,
    /// The oldest go, past these bytes or this age.
    Recent(i64, Duration),
    /// All until it is trimmed. Past these bytes it refuses more; -1 is no bound.
    Untaken(i64),
}

/// How far a reader has come.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Position {
    /// Tells a stream from an earlier one of its name.
    epoch: String,
    pub sequence: u64,
    /// Of that entry, or 0. A server that loses entries gives their numbers to others.
    time: u64,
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

#[derive(Debug)]
pub enum Refusal {
    /// Another entry came first.
    Overtaken,
    /// It may have been stored all the same.
    Failed(String),
}

impl From<Refusal> for String {
    fn from(refusal: Refusal) -> Self {
        if let Refusal::Failed(why) = refusal { why } else { "another node wrote first".into() }
    }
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

pub struct Log {
    pub(crate) link: Link,
    name: &'static str,
    keeping: Keeping,
    rung: Arc<Notify>,
    listening: OnceLock<()>,
}

fn nanoseconds(message: &StreamMessage) -> u64 {
    message.time.unix_timestamp_nanos() as u64
}

impl Log {
    pub fn new(link: &Link, name: &'static str, keeping: Keeping) -> Self {
        Self { link: link.clone(), name, keeping, rung: Arc::default(), listening: OnceLock::new() }
    }

    /// Returns when there may be more to read: sooner if the last try `failed`. It is for one reader.
    pub async fn changed(&self, failed: bool) {
        self.listening.get_or_init(|| {
            _ = self.link.runtime().spawn(listen(self.link.clone(), self.name, Arc::downgrade(&self.rung)))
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
        let (mut parts, is_long) = (Vec::new(), bytes.len() > self.link.room());
        for (part, position) in bytes.chunks(self.link.room()).zip(0..).filter(|_| is_long) {
            parts.push(self.publish(self.subject(&format!("part.{key}.{position}")), part.into(), None).await?);
        }
        let list = || [IN_PARTS].into_iter().chain(parts.iter().flat_map(|part| part.to_be_bytes())).collect();
        let payload = if is_long { list() } else { bytes.into() };
        let last = self.publish(self.subject(&format!("entry.{key}")), payload, after).await?;
        self.link.tell(subject("bell", self.name), &()).await;
        self.wake();
        Ok(Appended { first: parts.first().copied().unwrap_or(last), last })
    }

    /// Makes the stream if there is none.
    pub async fn standing(&self) -> Result<Standing, String> {
        Ok(self.open().await?.1)
    }

    /// Up to about `most` entries after a position.
    pub async fn read(&self, after: &Position, most: usize) -> Result<Reading, String> {
        let (stream, standing) = self.open().await?;
        let (Standing { first, end, messages, .. }, info) = (&standing, stream.cached_info());
        let mut has_gap = !after.is_of(end)
            || end.sequence < after.sequence
            || self.keeping != Keeping::Latest && *first > after.sequence + 1;
        if !has_gap && after.time != 0 && *messages > 0 {
            let time = match end.sequence == after.sequence {
                true => Some(info.state.last_timestamp.unix_timestamp_nanos() as u64),
                false => self.get(&stream, after.sequence, None).await?.as_ref().map(nanoseconds),
            };
            has_gap = time.is_some_and(|time| time != after.time);
        }
        let mut next = if has_gap { end.at(first.saturating_sub(1)) } else { after.clone() };
        let (mut entries, mut bytes, mut has_more) = (Vec::new(), 0, next.sequence < end.sequence);
        let mut window = WINDOW[0];
        while has_more && entries.len() < most && bytes < READING_BYTES {
            let wanted = next.sequence + 1..=end.sequence.min(next.sequence + window);
            let found = try_join_all(wanted.map(|from| self.get(&stream, from, Some(self.subject("entry.>"))))).await?;
            let are_small = found.iter().flatten().all(|message| message.payload.len() < SMALL_BYTES);
            window = if are_small { (4 * window).min(WINDOW[1]) } else { WINDOW[0] };
            has_more = found.last().is_some_and(|last| last.as_ref().is_some_and(|last| last.sequence < end.sequence));
            for (sequence, message) in BTreeMap::from_iter(found.into_iter().flatten().map(|it| (it.sequence, it))) {
                next = Position { time: nanoseconds(&message), ..end.at(sequence) };
                let whole = self.whole(&stream, &message).await?;
                bytes += whole.len();
                let key = message.subject.rsplit('.').next().unwrap_or_default().into();
                entries.push(Entry { position: next.clone(), key, bytes: whole });
            }
        }
        Ok(Reading { has_gap, entries, next, has_more, standing })
    }

    /// A key's last entry, and its time in nanoseconds since 1970.
    pub(crate) async fn last(&self, key: &str) -> Result<Option<(u64, u64, Vec<u8>)>, String> {
        let found = self
            .open()
            .await?
            .0
            .raw_message_builder()
            .last_by_subject(self.subject(&format!("entry.{key}")))
            .send()
            .await;
        Ok(self.found(found)?.map(|message| (message.sequence, nanoseconds(&message), message.payload.into())))
    }

    /// Removes all before a sequence number.
    pub async fn trim(&self, first: u64) -> Result<(), String> {
        let stream = self.open().await?.0;
        // NATS takes 0 for "everything".
        stream.purge().sequence(first.max(1)).await.map(drop).map_err(|why| self.failed(why))
    }

    fn subject(&self, rest: &str) -> String {
        format!("waypost.log.{}.{rest}", self.name)
    }

    fn stream_name(&self) -> String {
        format!("WAYPOST_{}", self.name.to_uppercase())
    }

    fn failed(&self, why: impl std::fmt::Display) -> String {
        // Such a log may only be full.
        if !matches!(self.keeping, Keeping::Untaken(_)) {
            *self.link.0.health.last_trouble.lock() = std::time::Instant::now();
        }
        let refusal = || self.link.refusal(&self.stream_name()).or(self.link.refusal(&self.subject("")));
        self.link
            .ready()
            .err()
            .or_else(refusal)
            .unwrap_or(format!("JetStream does not serve {}: {why}", self.stream_name()))
    }

    async fn open(&self) -> Result<(Stream, Standing), String> {
        self.link.ready().map_err(|why| self.failed(why))?;
        let streams = &self.link.0.streams;
        let stream = match streams.get_stream(self.stream_name()).await {
            Err(error) if matches!(error.kind(), GetStreamErrorKind::JetStream(error) if error.code() == 404) => {
                // Another node may be making it too.
                let made = streams.create_stream(self.config()).await.map(drop);
                streams
                    .get_stream(self.stream_name())
                    .await
                    .map_err(|why| made.map_or_else(|why| why.to_string(), |()| why.to_string()))
            }
            found => found.map_err(|why| why.to_string()),
        };
        let stream = stream.map_err(|why| self.link.unfit().unwrap_or(self.failed(why)))?;
        let stream::Info { config, state, cluster, .. } = stream.cached_info();
        if config.num_replicas > 1 && cluster.as_ref().is_none_or(|cluster| cluster.leader.is_none()) {
            return Err(self.failed("it has no leader"));
        }
        let end = Position {
            epoch: config.description.clone().unwrap_or(self.stream_name()),
            sequence: state.last_sequence,
            time: 0,
        };
        let standing = Standing { first: state.first_sequence, end, messages: state.messages, bytes: state.bytes };
        Ok((stream, standing))
    }

    fn config(&self) -> stream::Config {
        let is_cluster = self.link.0.client.try_server_info().is_some_and(|server| server.cluster.is_some());
        let usual = stream::Config {
            name: self.stream_name(),
            description: Some(format!("Waypost {:016x}", fastrand::u64(..))),
            subjects: vec![self.subject(">")],
            num_replicas: self.link.0.replicas.unwrap_or(if is_cluster { 3 } else { 1 }),
            ..stream::Config::default()
        };
        match self.keeping {
            Keeping::Latest => stream::Config { max_messages_per_subject: 1, ..usual },
            Keeping::Recent(max_bytes, max_age) => stream::Config { max_bytes, max_age, ..usual },
            Keeping::Untaken(max_bytes) => stream::Config { max_bytes, discard: DiscardPolicy::New, ..usual },
        }
    }

    async fn publish(&self, subject: String, payload: Vec<u8>, after: Option<u64>) -> Result<u64, Refusal> {
        self.link.ready().map_err(|why| Refusal::Failed(self.failed(why)))?;
        let mut message = PublishMessage::build().payload(payload.into());
        if let Some(after) = after {
            message = message.expected_last_subject_sequence(after);
        }
        let stored = async { self.link.0.streams.send_publish(subject, message).await?.await }.await;
        stored.map(|ack| ack.sequence).map_err(|why| match why.kind() {
            PublishErrorKind::WrongLastSequence => Refusal::Overtaken,
            // The same, while the other entry is still on its way to the replicas.
            _ if why.to_string().contains("wrong last sequence") => Refusal::Overtaken,
            _ => Refusal::Failed(self.failed(why)),
        })
    }

    /// The message of that number; or with `matching`, the first from there on that has such a subject.
    async fn get(
        &self,
        stream: &Stream,
        sequence: u64,
        matching: Option<String>,
    ) -> Result<Option<StreamMessage>, String> {
        let request = stream.raw_message_builder().sequence(sequence);
        self.found(match matching {
            Some(subject) => request.next_by_subject(subject).send().await,
            None => request.send().await,
        })
    }

    fn found(&self, result: Result<StreamMessage, stream::RawMessageError>) -> Result<Option<StreamMessage>, String> {
        match result {
            Err(why) if why.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
            result => result.map(Some).map_err(|why| self.failed(why)),
        }
    }

    async fn whole(&self, stream: &Stream, message: &StreamMessage) -> Result<Vec<u8>, String> {
        let [IN_PARTS, list @ ..] = &message.payload[..] else { return Ok(message.payload.to_vec()) };
        let mut bytes = Vec::new();
        for sequence in list.as_chunks().0 {
            match self.get(stream, u64::from_be_bytes(*sequence), None).await? {
                Some(part) if bytes.len() < MAX_BYTES => bytes.extend(part.payload),
                _ => return Ok(Vec::new()),
            }
        }
        Ok(bytes)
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
