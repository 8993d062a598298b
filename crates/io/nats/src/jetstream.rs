//! One JetStream stream, a request at a time.

use std::error::Error;
use std::fmt::Display;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use async_nats::jetstream::context::{
    CreateStreamError, CreateStreamErrorKind, GetStreamErrorKind, PublishError, PublishErrorKind,
};
use async_nats::jetstream::message::{PublishMessage, StreamMessage};
use async_nats::jetstream::stream::{self, DiscardPolicy, RawMessageErrorKind};
use async_nats::jetstream::{self, ErrorCode};
use bus::BusError;
use protocol::streams::{Retention, StreamSpec};
use serde_json::{Value, json};

use crate::connection::Connection;
use crate::timeouts::unless_silent;

/// What a server says when it cannot reserve the space for a stream.
const NO_ROOM: [ErrorCode; 2] = [ErrorCode::INSUFFICIENT_RESOURCES, ErrorCode::STORAGE_RESOURCES_EXCEEDED];
/// JetStream's way to say that a stream has no bound.
const UNBOUNDED: i64 = -1;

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

pub struct JetStream {
    pub connection: Arc<Connection>,
    pub spec: StreamSpec,
}

impl JetStream {
    pub fn subject(&self, rest: &str) -> String {
        format!("waypost.log.{}.{rest}", self.spec.name)
    }

    pub fn full_name(&self) -> String {
        format!("WAYPOST_{}", self.spec.name.to_uppercase())
    }

    /// Makes the stream if there is none.
    pub async fn open(&self) -> Result<Opened, BusError> {
        self.connection.check_connected().map_err(|why| self.failed(why))?;
        let streams = &self.connection.jetstream;
        let found = match self.exchange(streams.get_stream(self.full_name())).await? {
            Err(error) if matches!(error.kind(), GetStreamErrorKind::JetStream(error) if error.code() == 404) => {
                let made = self.exchange(streams.create_stream(self.config())).await?;
                // Another node may have been making it too.
                let found = self.exchange(streams.get_stream(self.full_name())).await?;
                found.map_err(|why| made.map_or_else(|why| why_not_made(&why), |_| why.to_string()))
            }
            found => found.map_err(|why| why.to_string()),
        };
        let opened = found.map_err(|why| {
            let failure = self.failed(why);
            self.connection.why_unfit().map_or(failure, BusError::Store)
        })?;
        let stream::Info { config, cluster, .. } = opened.cached_info();
        if config.num_replicas > 1 && cluster.as_ref().is_none_or(|cluster| cluster.leader.is_none()) {
            return Err(self.failed("it has no leader"));
        }
        Ok(opened)
    }

    /// The time since 1970 at the stream's leader. It is the field `ts` of the stream's info, which the client leaves out.
    pub async fn server_time(&self) -> Result<Duration, BusError> {
        self.connection.check_connected().map_err(|why| self.failed(why))?;
        let ask = async || {
            let subject = format!("STREAM.INFO.{}", self.full_name());
            let info = self.exchange(self.connection.jetstream.request::<_, _, Value>(subject, &json!({}))).await?;
            let info = info.map_err(|why| self.failed(why))?;
            let time = info["ts"].as_str().and_then(|text| humantime::parse_rfc3339(text).ok());
            Ok::<_, BusError>(time.and_then(|time| time.duration_since(UNIX_EPOCH).ok()))
        };
        if let Some(time) = ask().await? {
            return Ok(time);
        }
        // The reply was an error, most likely because there is no such stream yet.
        self.open().await?;
        ask().await?.ok_or_else(|| self.failed("its server does not tell the time"))
    }

    /// With `only_after`, it fails unless that is the number of the subject's last message. Returns the new one's number.
    pub async fn publish(&self, subject: &str, payload: Vec<u8>, only_after: Option<u64>) -> Result<u64, BusError> {
        self.connection.check_connected().map_err(|why| self.failed(why))?;
        let mut message = PublishMessage::build().payload(payload.into());
        if let Some(sequence) = only_after {
            message = message.expected_last_subject_sequence(sequence);
        }
        let storing = async { self.connection.jetstream.send_publish(self.subject(subject), message).await?.await };
        match self.exchange(storing).await? {
            Ok(acknowledgement) => Ok(acknowledgement.sequence),
            Err(error) if is_overtaken(&error) => Err(BusError::Overtaken),
            Err(error) => Err(self.failed(error)),
        }
    }

    pub async fn get(&self, opened: &Opened, wanted: Wanted<'_>) -> Result<Option<StreamMessage>, BusError> {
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

    pub async fn trim(&self, first_kept: u64) -> Result<(), BusError> {
        let opened = self.open().await?;
        // NATS takes 0 for "everything".
        let purging = opened.purge().sequence(first_kept.max(1)).into_future();
        self.exchange(purging).await?.map(drop).map_err(|why| self.failed(why))
    }

    async fn exchange<T>(&self, request: impl Future<Output = T>) -> Result<T, BusError> {
        unless_silent(&self.connection, request).await.map_err(|why| self.failed(why))
    }

    /// The error for a failed request. A lost connection or a missing permission is named in place of its symptom.
    fn failed(&self, symptom: impl Display) -> BusError {
        // A stream that is kept until it is trimmed may only be full, which is no trouble of the bus.
        if !matches!(self.spec.retention, Retention::UntilTrimmed { .. }) {
            self.connection.health.note_trouble();
        }
        if let Err(disconnected) = self.connection.check_connected() {
            return disconnected;
        }
        let name = self.full_name();
        let is_of_this_stream = |subject: &str| subject.ends_with(&name) || subject.starts_with(&self.subject(""));
        let violation = self.connection.health.past_violation(is_of_this_stream);
        violation.unwrap_or_else(|| BusError::Store(format!("JetStream does not serve {name}: {symptom}")))
    }

    fn config(&self) -> stream::Config {
        let is_cluster = self.connection.client.try_server_info().is_some_and(|server| server.cluster.is_some());
        let usual = stream::Config {
            name: self.full_name(),
            // This is the stream's epoch, by which readers tell it from one of the same name that was lost.
            description: Some(format!("Waypost {:016x}", fastrand::u64(..))),
            subjects: vec![self.subject(">")],
            num_replicas: self.connection.config.replicas.unwrap_or(if is_cluster { 3 } else { 1 }),
            ..stream::Config::default()
        };
        match self.spec.retention {
            Retention::LastOfEachKey => stream::Config { max_messages_per_subject: 1, ..usual },
            Retention::Recent { max_bytes, max_age } => {
                stream::Config { max_bytes: max_bytes as i64, max_age, ..usual }
            }
            Retention::UntilTrimmed { max_bytes } => {
                let max_bytes = max_bytes.map_or(UNBOUNDED, |bytes| bytes as i64);
                stream::Config { max_bytes, discard: DiscardPolicy::New, ..usual }
            }
        }
    }
}

/// A server gives the second code while the other entry is still on its way to the replicas.
fn is_overtaken(error: &PublishError) -> bool {
    let code =
        error.source().and_then(|cause| cause.downcast_ref::<jetstream::Error>()).map(jetstream::Error::error_code);
    error.kind() == PublishErrorKind::WrongLastSequence || code == Some(ErrorCode::STREAM_WRONG_LAST_SEQUENCE_CONSTANT)
}

fn why_not_made(error: &CreateStreamError) -> String {
    match error.kind() {
        CreateStreamErrorKind::JetStream(cause) if NO_ROOM.contains(&cause.error_code()) => {
            format!("{error}; the streams reserve 1.6 GiB, so raise the servers' max_file_store or the account's limit")
        }
        _ => error.to_string(),
    }
}
