//! Messages that are not stored. One that is longer than the server takes goes in pieces.

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use async_nats::{Client, Message, StatusCode, Subject, Subscriber};
use futures_util::StreamExt;
use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::frame::MAX_BYTES;
use crate::patience::drain;
use crate::{Link, PATIENCE, Unreadable, decode, encode};

/// Each piece starts with its message's id, its position and how many there are.
const HEAD_BYTES: usize = 8 + 4 + 4;
/// Small enough for a slow link, and large enough that the longest reply has no more than the 512 pieces that the
/// shipped permissions allow.
const PIECE_BYTES: usize = 512 << 10;
const MAX_UNFINISHED: usize = 64;

type Waiting = Arc<Mutex<HashMap<String, oneshot::Sender<Option<Vec<u8>>>>>>;

/// Messages whose later pieces have not come.
#[derive(Default)]
struct Unfinished(VecDeque<(u64, u32, Vec<u8>)>);

impl Unfinished {
    fn add(&mut self, piece: &[u8]) -> Option<Vec<u8>> {
        let (head, rest) = piece.split_first_chunk::<HEAD_BYTES>()?;
        let head = u128::from_be_bytes(*head);
        let id = (head >> 64) as u64;
        let position = (head >> 32) as u32;
        let count = head as u32;
        let earlier = self.0.iter().position(|(own, next, _)| (*own, *next) == (id, position));
        let mut bytes = if position == 0 { Vec::new() } else { self.0.remove(earlier?)?.2 };
        bytes.extend_from_slice(rest);
        if position.saturating_add(1) >= count {
            return Some(bytes);
        }
        self.0.push_back((id, position + 1, bytes));
        while self.0.len() > MAX_UNFINISHED || self.0.iter().map(|(.., bytes)| bytes.len()).sum::<usize>() > MAX_BYTES {
            self.0.pop_front();
        }
        None
    }
}

/// The one subscription on which all replies come.
pub(crate) struct Replies {
    inbox: String,
    waiting: Waiting,
}

impl Replies {
    pub async fn start(client: &Client, runtime: &Handle) -> anyhow::Result<Self> {
        let inbox = client.new_inbox();
        let waiting = Waiting::default();
        let mut replies = client.subscribe(format!("{inbox}.*")).await?;
        let askers = waiting.clone();
        runtime.spawn(async move {
            let mut unfinished = Unfinished::default();
            while let Some(Message { subject, payload, status, .. }) = replies.next().await {
                let reply = if status == Some(StatusCode::NO_RESPONDERS) {
                    Some(None)
                } else {
                    unfinished.add(&payload).map(Some)
                };
                if let Some((reply, asker)) =
                    reply.and_then(|reply| Some((reply, askers.lock().remove(subject.as_str())?)))
                {
                    let _ = asker.send(reply);
                }
            }
        });
        Ok(Self { inbox, waiting })
    }
}

/// Forgets a request, however its wait ends.
struct Pending<'a>(&'a Waiting, String);

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        self.0.lock().remove(&self.1);
    }
}

pub struct Inbound {
    link: Link,
    messages: Subscriber,
    unfinished: Unfinished,
}

/// The way back to whoever has asked.
pub struct Asker(Link, Option<Subject>);

impl Inbound {
    pub async fn next<T: DeserializeOwned>(&mut self) -> Option<(Result<T, Unreadable>, Asker)> {
        loop {
            let Message { payload, reply, .. } = self.messages.next().await?;
            // Or a node could be made to publish where the asker may not.
            let reply = reply.filter(|reply| reply.starts_with("waypost.inbox."));
            if let Some(bytes) = self.unfinished.add(&payload) {
                return Some((decode(&bytes), Asker(self.link.clone(), reply)));
            }
        }
    }
}

impl Asker {
    pub async fn reply<T: Serialize>(self, reply: Result<T, String>) {
        if let Self(link, Some(subject)) = self {
            let _ = link.send(subject, None, &encode(&reply)).await;
        }
    }
}

impl Link {
    /// Of the listeners that name one `group`, each message goes to only one.
    pub async fn listen(&self, subject: String, group: Option<&str>) -> Result<Inbound, String> {
        let messages = match group {
            Some(group) => self.0.client.queue_subscribe(subject, group.into()).await,
            None => self.0.client.subscribe(subject).await,
        };
        Ok(Inbound {
            link: self.clone(),
            messages: messages.map_err(|why| why.to_string())?,
            unfinished: Unfinished::default(),
        })
    }

    /// To whichever other nodes listen now.
    pub async fn tell(&self, subject: String, message: &impl Serialize) {
        let _ = self.send(subject.into(), None, &encode(message)).await;
    }

    /// The outer error is that no reply came, and the inner one is the other node's refusal.
    pub async fn ask<T: DeserializeOwned>(
        &self,
        subject: String,
        request: &[u8],
        patience: Duration,
    ) -> Result<Result<T, String>, String> {
        let Replies { inbox, waiting } = &self.0.replies;
        let (asker, reply) = oneshot::channel();
        let pending = Pending(waiting, format!("{inbox}.{:x}", fastrand::u64(..)));
        waiting.lock().insert(pending.1.clone(), asker);
        let mut refusals = self.0.health.refusals.subscribe();
        let quoted = format!("\"{subject}\"");
        self.send(subject.into(), Some(&pending.1), request).await?;
        let refused = async {
            while refusals.changed().await.is_ok()
                && !refusals.borrow().front().is_some_and(|last| last.contains(&quoted))
            {}
        };
        let reply = tokio::select! {
            reply = timeout(patience, reply) => reply,
            () = refused => return Ok(Err(self.refusal(&quoted).unwrap_or_default())),
        };
        match reply {
            Ok(Ok(Some(bytes))) => Ok(decode(&bytes).unwrap_or_else(|why| Err(why.to_string()))),
            Ok(_) => Err("it is not on the bus".into()),
            Err(_) => Err("it did not reply in time".into()),
        }
    }

    async fn send(&self, subject: Subject, reply: Option<&str>, bytes: &[u8]) -> Result<(), String> {
        self.ready()?;
        let client = &self.0.client;
        let id = fastrand::u64(..);
        let pieces = bytes.chunks(self.room().min(PIECE_BYTES));
        let count = pieces.len() as u32;
        let mut queued_bytes = 0;
        for (piece, position) in pieces.zip(0u32..) {
            // The client's pings would otherwise wait behind the whole message, and it would take the server for dead.
            if queued_bytes >= PIECE_BYTES {
                drain(self).await.map_err(|_| "the connection to NATS is stuck")?;
                queued_bytes = 0;
            }
            queued_bytes += piece.len();
            let payload = [&id.to_be_bytes()[..], &position.to_be_bytes(), &count.to_be_bytes(), piece].concat().into();
            let publish = async {
                match reply {
                    Some(reply) => client.publish_with_reply(subject.clone(), reply.to_owned(), payload).await,
                    None => client.publish(subject.clone(), payload).await,
                }
            };
            timeout(PATIENCE, publish)
                .await
                .map_err(|_| "the connection to NATS is stuck")?
                .map_err(|why| why.to_string())?;
        }
        Ok(())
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
