//! Messages that are not stored. One that is longer than the server takes goes in pieces.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use async_nats::{Message, StatusCode, Subscriber};
use bus::BusError;
use bus::frame::MAX_BYTES;
use bus::transport::Delivery;
use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::connection::Connection;
use crate::timeouts::{EXCHANGE_TIMEOUT, drain};

/// Small enough for a slow link, and large enough that the longest reply has no more than the 512 pieces that the
/// shipped permissions allow.
const PIECE_BYTES: usize = 512 << 10;
const MAX_UNFINISHED: usize = 64;

/// The callers that wait for a reply, by the subject on which it is to come.
type Callers = Mutex<HashMap<String, oneshot::Sender<Result<Vec<u8>, BusError>>>>;

pub struct Messenger {
    connection: Arc<Connection>,
    /// All replies come on subjects below this one, through one subscription.
    inbox: String,
    callers: Arc<Callers>,
}

impl Messenger {
    pub async fn start(connection: Arc<Connection>) -> anyhow::Result<Arc<Self>> {
        let inbox = connection.client.new_inbox();
        let callers = Arc::new(Callers::default());
        let replies = connection.client.subscribe(format!("{inbox}.*")).await?;
        connection.tasks.spawn("replies from other nodes", hand_out_replies(replies, callers.clone()));
        Ok(Arc::new(Self { connection, inbox, callers }))
    }

    pub async fn subscribe(
        &self,
        subject: &str,
        group: Option<&str>,
    ) -> Result<BoxStream<'static, Delivery>, BusError> {
        let client = &self.connection.client;
        let messages = match group {
            Some(group) => client.queue_subscribe(subject.to_owned(), group.into()).await,
            None => client.subscribe(subject.to_owned()).await,
        };
        let messages =
            messages.map_err(|why| BusError::Disconnected(format!("cannot subscribe to {subject}: {why}")))?;
        let mut unfinished = Unfinished::default();
        Ok(Box::pin(messages.filter_map(move |Message { payload, reply, .. }| {
            // A reply goes only to an inbox, or a node could be made to publish where the caller may not.
            let reply_to =
                reply.filter(|subject| subject.starts_with("waypost.inbox.")).map(|subject| subject.to_string());
            std::future::ready(unfinished.add(&payload).map(|message| Delivery { message, reply_to }))
        })))
    }

    pub async fn request(&self, subject: &str, message: &[u8], max_wait: Duration) -> Result<Vec<u8>, BusError> {
        let (caller, reply) = oneshot::channel();
        let waiting = Waiting { callers: &self.callers, subject: format!("{}.{:x}", self.inbox, fastrand::u64(..)) };
        self.callers.lock().insert(waiting.subject.clone(), caller);
        let violation = self.connection.health.next_violation(subject);
        self.send(subject, Some(&waiting.subject), message).await?;
        tokio::select! {
            reply = timeout(max_wait, reply) => match reply {
                Ok(Ok(reply)) => reply,
                Ok(Err(_subscription_ended)) => Err(BusError::NoResponder),
                Err(_late) => Err(BusError::TimedOut),
            },
            error = violation => Err(error),
        }
    }

    pub async fn send(&self, subject: &str, reply_to: Option<&str>, message: &[u8]) -> Result<(), BusError> {
        self.connection.check_connected()?;
        let client = &self.connection.client;
        let stuck = || BusError::Disconnected("the connection to NATS is stuck".into());
        let pieces = message.chunks(self.connection.max_payload().min(PIECE_BYTES));
        let mut head = PieceHead { message_id: fastrand::u64(..), position: 0, count: pieces.len() as u32 };
        let mut queued_bytes = 0;
        for piece in pieces {
            // The client's pings would otherwise wait behind the whole message, and it would take the server for dead.
            if queued_bytes >= PIECE_BYTES {
                drain(&self.connection).await.map_err(|_| stuck())?;
                queued_bytes = 0;
            }
            queued_bytes += piece.len();
            let payload = head.followed_by(piece).into();
            head.position += 1;
            let publishing = async {
                match reply_to {
                    Some(inbox) => client.publish_with_reply(subject.to_owned(), inbox.to_owned(), payload).await,
                    None => client.publish(subject.to_owned(), payload).await,
                }
            };
            let published = timeout(EXCHANGE_TIMEOUT, publishing).await.map_err(|_| stuck())?;
            published.map_err(|why| BusError::Disconnected(why.to_string()))?;
        }
        Ok(())
    }
}

async fn hand_out_replies(mut replies: Subscriber, callers: Arc<Callers>) {
    let mut unfinished = Unfinished::default();
    while let Some(Message { subject, payload, status, .. }) = replies.next().await {
        let reply = if status == Some(StatusCode::NO_RESPONDERS) {
            Err(BusError::NoResponder)
        } else if let Some(whole) = unfinished.add(&payload) {
            Ok(whole)
        } else {
            continue;
        };
        if let Some(caller) = callers.lock().remove(subject.as_str()) {
            // A caller that has just given up needs no reply.
            let _ = caller.send(reply);
        }
    }
}

/// Takes a caller off the list, however its wait ends.
struct Waiting<'a> {
    callers: &'a Callers,
    subject: String,
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.callers.lock().remove(&self.subject);
    }
}

/// Each piece starts with these three numbers, in big-endian order.
#[derive(Clone, Copy)]
struct PieceHead {
    message_id: u64,
    position: u32,
    count: u32,
}

impl PieceHead {
    fn followed_by(self, content: &[u8]) -> Vec<u8> {
        [&self.message_id.to_be_bytes()[..], &self.position.to_be_bytes(), &self.count.to_be_bytes(), content].concat()
    }

    /// Returns the head, and the content that follows it.
    fn split_from(piece: &[u8]) -> Option<(Self, &[u8])> {
        let (message_id, rest) = piece.split_first_chunk()?;
        let (position, rest) = rest.split_first_chunk()?;
        let (count, content) = rest.split_first_chunk()?;
        let head = Self {
            message_id: u64::from_be_bytes(*message_id),
            position: u32::from_be_bytes(*position),
            count: u32::from_be_bytes(*count),
        };
        Some((head, content))
    }
}

/// Messages whose later pieces have not come, the oldest first.
#[derive(Default)]
struct Unfinished(VecDeque<PartialMessage>);

struct PartialMessage {
    id: u64,
    next_position: u32,
    bytes: Vec<u8>,
}

impl Unfinished {
    /// Returns the whole message, if this piece is its last and none before is missing.
    fn add(&mut self, piece: &[u8]) -> Option<Vec<u8>> {
        let (head, content) = PieceHead::split_from(piece)?;
        let mut bytes = Vec::new();
        if head.position > 0 {
            let awaits_piece =
                |partial: &PartialMessage| partial.id == head.message_id && partial.next_position == head.position;
            bytes = self.0.remove(self.0.iter().position(awaits_piece)?)?.bytes;
        }
        bytes.extend_from_slice(content);
        if head.position.saturating_add(1) >= head.count {
            return Some(bytes);
        }
        self.0.push_back(PartialMessage { id: head.message_id, next_position: head.position + 1, bytes });
        while self.0.len() > MAX_UNFINISHED
            || self.0.iter().map(|partial| partial.bytes.len()).sum::<usize>() > MAX_BYTES
        {
            self.0.pop_front();
        }
        None
    }
}

#[test]
fn pieces_of_two_messages_are_joined_apart_and_a_hole_gives_nothing() {
    let mut unfinished = Unfinished::default();
    let piece = |id: u8, position: u8, text: &str| {
        [&[0, 0, 0, 0, 0, 0, 0, id, 0, 0, 0, position, 0, 0, 0, 3], text.as_bytes()].concat()
    };
    let pieces = [(1, 0, "a"), (2, 0, "x"), (1, 1, "b"), (2, 2, "z"), (1, 2, "c"), (3, 1, "?")];
    let joined: Vec<_> = pieces.iter().filter_map(|(id, at, text)| unfinished.add(&piece(*id, *at, text))).collect();
    assert_eq!(joined, [b"abc"]);
}
