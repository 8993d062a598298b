//! One JetStream stream, a request at a time.

use std::fmt::Display;
use std::time::{Duration, Instant};

use async_nats::jetstream::ErrorCode;
use async_nats::jetstream::context::{CreateStreamError, CreateStreamErrorKind, GetStreamErrorKind, PublishErrorKind};
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::stream::{self, DiscardPolicy, RawMessageErrorKind};

use crate::Link;
use crate::patience::patiently;

/// What a server says when it cannot reserve the space for a stream.
const NO_ROOM: [ErrorCode; 2] = [ErrorCode::INSUFFICIENT_RESOURCES, ErrorCode::STORAGE_RESOURCES_EXCEEDED];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Keeping {
    /// The last entry of each key.
    Latest,
    /// The oldest go, past these bytes or this age.
    Recent(i64, Duration),
    /// All until it is trimmed. Past these bytes it refuses more; -1 is no bound.
    Untaken(i64),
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

/// Which message is asked for. Subjects are given without the stream's prefix.
#[derive(Clone, Copy)]
pub enum Wanted<'a> {
    Numbered(u64),
    /// The first from that number on that has such a subject.
    NextFrom(u64, &'a str),
    LastOf(&'a str),
}

/// A stream as it was a moment ago.
pub type Opened = stream::Stream;

pub struct Stream {
    pub link: Link,
    pub name: &'static str,
    pub keeping: Keeping,
}

impl Stream {
    pub fn subject(&self, rest: &str) -> String {
        format!("waypost.log.{}.{rest}", self.name)
    }

    pub fn full_name(&self) -> String {
        format!("WAYPOST_{}", self.name.to_uppercase())
    }

    /// Makes the stream if there is none.
    pub async fn open(&self) -> Result<Opened, String> {
        self.link.ready().map_err(|why| self.failed(why))?;
        let streams = &self.link.0.streams;
        let found = match self.exchange(streams.get_stream(self.full_name())).await? {
            Err(error) if matches!(error.kind(), GetStreamErrorKind::JetStream(error) if error.code() == 404) => {
                let made = self.exchange(streams.create_stream(self.config())).await?;
                // Another node may have been making it too.
                let found = self.exchange(streams.get_stream(self.full_name())).await?;
                found.map_err(|why| made.map_or_else(|why| why_not_made(&why), |_| why.to_string()))
            }
            found => found.map_err(|why| why.to_string()),
        };
        let opened = found.map_err(|why| self.link.unfit().unwrap_or(self.failed(why)))?;
        let stream::Info { config, cluster, .. } = opened.cached_info();
        if config.num_replicas > 1 && cluster.as_ref().is_none_or(|cluster| cluster.leader.is_none()) {
            return Err(self.failed("it has no leader"));
        }
        Ok(opened)
    }

    /// With `after`, only if that is the number of the subject's last message. Returns the new message's number.
    pub async fn publish(&self, subject: &str, payload: Vec<u8>, after: Option<u64>) -> Result<u64, Refusal> {
        self.link.ready().map_err(|why| Refusal::Failed(self.failed(why)))?;
        let mut message = PublishMessage::build().payload(payload.into());
        if let Some(after) = after {
            message = message.expected_last_subject_sequence(after);
        }
        let storing = async { self.link.0.streams.send_publish(self.subject(subject), message).await?.await };
        let stored = self.exchange(storing).await.map_err(Refusal::Failed)?;
        stored.map(|ack| ack.sequence).map_err(|why| match why.kind() {
            PublishErrorKind::WrongLastSequence => Refusal::Overtaken,
            // The same, while the other entry is still on its way to the replicas.
            _ if why.to_string().contains("wrong last sequence") => Refusal::Overtaken,
            _ => Refusal::Failed(self.failed(why)),
        })
    }

    pub async fn get(&self, opened: &Opened, wanted: Wanted<'_>) -> Result<Option<StreamMessage>, String> {
        let request = opened.raw_message_builder();
        let request = match wanted {
            Wanted::Numbered(sequence) => request.sequence(sequence),
            Wanted::NextFrom(sequence, subject) => request.sequence(sequence).next_by_subject(self.subject(subject)),
            Wanted::LastOf(subject) => request.last_by_subject(self.subject(subject)),
        };
        match self.exchange(request.send()).await? {
            Err(why) if why.kind() == RawMessageErrorKind::NoMessageFound => Ok(None),
            result => result.map(Some).map_err(|why| self.failed(why)),
        }
    }

    /// Removes all before a sequence number.
    pub async fn trim(&self, first: u64) -> Result<(), String> {
        let opened = self.open().await?;
        // NATS takes 0 for "everything".
        let purging = opened.purge().sequence(first.max(1)).into_future();
        self.exchange(purging).await?.map(drop).map_err(|why| self.failed(why))
    }

    async fn exchange<T>(&self, request: impl Future<Output = T>) -> Result<T, String> {
        patiently(&self.link, request).await.map_err(|why| self.failed(why))
    }

    fn failed(&self, why: impl Display) -> String {
        // Such a log may only be full.
        if !matches!(self.keeping, Keeping::Untaken(_)) {
            *self.link.0.health.last_trouble.lock() = Instant::now();
        }
        let refusal = || self.link.refusal(&self.full_name()).or(self.link.refusal(&self.subject("")));
        self.link
            .ready()
            .err()
            .or_else(refusal)
            .unwrap_or(format!("JetStream does not serve {}: {why}", self.full_name()))
    }

    fn config(&self) -> stream::Config {
        let is_cluster = self.link.0.client.try_server_info().is_some_and(|server| server.cluster.is_some());
        let usual = stream::Config {
            name: self.full_name(),
            description: Some(format!("Waypost {:016x}", fastrand::u64(..))),
            subjects: vec![self.subject(">")],
            num_replicas: self.link.0.config.replicas.unwrap_or(if is_cluster { 3 } else { 1 }),
            ..stream::Config::default()
        };
        match self.keeping {
            Keeping::Latest => stream::Config { max_messages_per_subject: 1, ..usual },
            Keeping::Recent(max_bytes, max_age) => stream::Config { max_bytes, max_age, ..usual },
            Keeping::Untaken(max_bytes) => stream::Config { max_bytes, discard: DiscardPolicy::New, ..usual },
        }
    }
}

fn why_not_made(error: &CreateStreamError) -> String {
    match error.kind() {
        CreateStreamErrorKind::JetStream(cause) if NO_ROOM.contains(&cause.error_code()) => {
            format!("{error}; the streams reserve 1.6 GiB, so raise the servers' max_file_store or the account's limit")
        }
        _ => error.to_string(),
    }
}
