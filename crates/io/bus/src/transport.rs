//! What carries the bus: messages that may be lost, and streams of entries that are stored in one order.

use std::time::Duration;

use async_trait::async_trait;
use futures_util::stream::BoxStream;
use protocol::streams::{Position, StreamSpec};

use crate::BusError;

/// A reader can miss the word that a stream has grown, so it also looks this often.
pub const LOOK_EVERY: Duration = Duration::from_secs(2);
/// A reader whose last try failed looks again after this long.
pub const RETRY_AFTER: Duration = Duration::from_millis(250);

/// One node's connection. A node never receives its own messages.
#[async_trait]
pub trait Transport: Send + Sync {
    fn state(&self) -> ConnectionState;

    /// Whether any other node can ever be reached. It spares a lone node the encoding of messages that nobody hears.
    fn can_have_peers(&self) -> bool;

    fn check_subscriptions(&self) -> Result<(), BusError>;

    /// Sends a message to whichever nodes listen now. Nothing is queued for a connection that is not there, so nothing
    /// arrives long after its sender gave up.
    async fn send(&self, subject: &str, message: &[u8]) -> Result<(), BusError>;

    /// Sends a message, and returns the first reply.
    async fn request(&self, subject: &str, message: &[u8], timeout: Duration) -> Result<Vec<u8>, BusError>;

    /// The last word of `subject` may be `*`. Of the listeners that name one `group`, each message goes to only one.
    async fn subscribe(&self, subject: &str, group: Option<&str>) -> Result<BoxStream<'static, Delivery>, BusError>;

    /// The stream is made at its first use, if there is none.
    fn stream(&self, spec: StreamSpec) -> Box<dyn Stream>;
}

#[derive(Clone, Copy, Debug)]
pub struct ConnectionState {
    pub is_connected: bool,
    /// It rises with each new connection. What was sent or acknowledged on an earlier one may have been lost.
    pub generation: u64,
    /// How long it is since the connection, or any use of a stream, last failed.
    pub calm_for: Duration,
}

pub struct Delivery {
    pub message: Vec<u8>,
    /// The subject to send the reply to, if the sender waits for one.
    pub reply_to: Option<String>,
}

/// One reader's and writer's handle on a stream.
///
/// A stream is read by sequence number, and the bus keeps nothing for a reader. So each reader can tell for itself
/// whether it has missed anything.
#[async_trait]
pub trait Stream: Send + Sync {
    async fn bounds(&self) -> Result<Bounds, BusError>;

    /// The time since 1970 by the clock of whatever stores the stream. All nodes share this one clock.
    async fn time(&self) -> Result<Duration, BusError>;

    /// Up to about `max_entries` entries after a position.
    async fn read(&self, after: &Position, max_entries: usize) -> Result<Reading, BusError>;

    async fn last_of_key(&self, key: &str) -> Result<Option<Entry>, BusError>;

    /// Whether the entry at a position is still there. If it is, the store has lost none before it.
    async fn still_has(&self, position: &Position) -> Result<bool, BusError>;

    /// Stores an entry, in parts if it is long.
    async fn append(&self, entry: NewEntry<'_>) -> Result<Appended, BusError>;

    /// Stores an entry in one piece, or fails with [`BusError::TooLarge`]. The parts of a long entry would replace
    /// those of the key's last value before it is known whether the entry's condition holds.
    async fn append_whole(&self, entry: NewEntry<'_>) -> Result<Appended, BusError>;

    /// Removes all entries before a sequence number.
    async fn trim(&self, first_kept: u64) -> Result<(), BusError>;

    /// How far this reader may trim if it wants to keep the entries from `first_kept` on. Their parts may lie before
    /// that, and so may those of entries that other nodes are still writing.
    fn trimmable(&self, first_kept: u64) -> u64;

    /// Returns when there may be more to read, or after `timeout`. Only one task may wait here.
    async fn changed(&self, timeout: Duration);

    /// Ends the wait in [`Stream::changed`] now.
    fn wake_reader(&self);
}

#[derive(Clone, Copy)]
pub struct NewEntry<'a> {
    /// One word. Only streams that keep the last entry of each key need one.
    pub key: Option<&'a str>,
    pub bytes: &'a [u8],
    /// If this is given, the entry is stored only if the key's last entry has this sequence number, or if it is 0 and
    /// there is none.
    pub only_after: Option<u64>,
}

impl<'a> NewEntry<'a> {
    /// An entry without a key or a condition.
    pub fn plain(bytes: &'a [u8]) -> Self {
        Self { key: None, bytes, only_after: None }
    }
}

#[derive(Clone)]
pub struct Entry<T = Vec<u8>> {
    pub position: Position,
    pub key: String,
    /// The bytes are empty if a part of the entry is missing.
    pub content: T,
}

/// How much a stream holds.
#[derive(Clone)]
pub struct Bounds {
    /// The entries before this sequence number are gone.
    pub first: u64,
    pub end: Position,
    pub messages: u64,
    pub bytes: u64,
}

pub struct Reading<T = Vec<u8>> {
    /// What followed the position is lost, or the position is of another stream. The entries are then from the start.
    pub has_gap: bool,
    pub entries: Vec<Entry<T>>,
    /// Where to go on from.
    pub next: Position,
    pub has_more: bool,
    pub bounds: Bounds,
}

/// The sequence numbers of an entry's first part, and of the entry itself.
#[derive(Clone, Copy)]
pub struct Appended {
    pub first: u64,
    pub last: u64,
}

/// The subject of one kind of message, to or from something that has a name.
pub fn subject(kind: &str, name: &str) -> String {
    let mut subject = format!("waypost.{kind}.");
    for byte in name.bytes() {
        if byte.is_ascii_alphanumeric() || b"-_".contains(&byte) {
            subject.push(char::from(byte));
        } else {
            subject += &format!("%{byte:02X}");
        }
    }
    subject
}
