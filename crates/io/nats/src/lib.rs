//! A node's connection to NATS.
//!
//! Messages that may be lost go by [`Link::tell`] and [`Link::ask`]. Those that may not go into a [`Log`], which is a
//! JetStream stream; a [`Table`] and a [`Lease`] are made of one each. A log is read by sequence number, without a
//! consumer, so each reader can tell for itself whether it has missed anything.

mod config;
mod frame;
mod lease;
mod log;
mod messages;
mod parts;
mod patience;
mod stream;
mod table;

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use async_nats::connection::State;
use async_nats::{Client, Event, ServerError, jetstream};
pub use config::Config;
pub use frame::{Unreadable, decode, encode};
pub use lease::{Lease, Turn};
pub use log::{Appended, Entry, Log, Position, Reading, Standing};
pub use messages::{Asker, Inbound};
use net::Thread;
use parking_lot::Mutex;
pub use stream::{Keeping, Refusal};
pub use table::Table;
use tokio::runtime::Handle;
use tokio::sync::watch;

/// For one exchange with a server, on a link that is clear.
const PATIENCE: Duration = Duration::from_secs(3);
const KEPT_REFUSALS: usize = 32;
/// Of a message's room, this is left for its headers.
const HEADER_BYTES: usize = 1024;
/// JetStream sends a message in base64, and a server closes a connection for which 64 MiB wait.
const MAX_MESSAGE_BYTES: usize = 32 << 20;
const OLDEST_SERVER: [i64; 2] = [2, 11];

/// Its clones share one connection, which is made again for ever.
#[derive(Clone)]
pub struct Link(Arc<Shared>);

struct Shared {
    node: String,
    config: Config,
    client: Client,
    streams: jetstream::Context,
    replies: messages::Replies,
    health: Arc<Health>,
    thread: Thread,
}

struct Health {
    /// How many times it has connected.
    connections: watch::Sender<u64>,
    last_trouble: Mutex<Instant>,
    /// Why it is not connected.
    complaint: Mutex<String>,
    /// The last things that its user was not permitted.
    refusals: watch::Sender<VecDeque<String>>,
    /// A subscription that is refused stays dead until the next connection.
    refused_subscription: Mutex<Option<String>>,
}

impl Health {
    fn hear(&self, event: Event) {
        match event {
            Event::Connected => {
                self.complaint.lock().clear();
                self.refusals.send_replace(VecDeque::new());
                *self.refused_subscription.lock() = None;
                self.connections.send_modify(|count| *count += 1);
            }
            Event::Disconnected => *self.last_trouble.lock() = Instant::now(),
            Event::ServerError(ServerError::Other(why)) if why.to_lowercase().contains("permissions") => {
                if why.to_lowercase().contains("for subscription") {
                    *self.refused_subscription.lock() = Some(why.clone());
                }
                self.refusals.send_modify(|refusals| {
                    refusals.push_front(why);
                    refusals.truncate(KEPT_REFUSALS);
                });
            }
            Event::ServerError(why) => *self.complaint.lock() = why.to_string(),
            Event::ClientError(why) => *self.complaint.lock() = why.to_string(),
            _ => {}
        }
    }
}

impl Link {
    /// Waits a moment for a server, and goes on without one. One that is of no use is an error.
    pub async fn start(config: &Config, node: &str) -> anyhow::Result<Self> {
        let thread = Thread::start("cluster")?;
        let health = Arc::new(Health {
            connections: watch::Sender::new(0),
            last_trouble: Instant::now().into(),
            complaint: Mutex::default(),
            refusals: Default::default(),
            refused_subscription: Mutex::default(),
        });
        let hearer = health.clone();
        let mut connections = health.connections.subscribe();
        let inbox = subject("inbox", config.user().unwrap_or(node));
        let options = config.options()?.name(node).custom_inbox_prefix(&inbox).event_callback(move |event| {
            hearer.hear(event);
            async {}
        });
        let connected = thread.runtime.spawn(options.connect(config.servers.clone())).await?;
        let client = connected.context("cannot use the servers of [cluster]")?;
        let _ = tokio::time::timeout(Duration::from_secs(1), connections.changed()).await;
        let mut streams = {
            let _within = thread.runtime.enter();
            jetstream::new(client.clone())
        };
        streams.set_timeout(patience::LONGEST_WAIT);
        let replies = messages::Replies::start(&client, &thread.runtime).await?;
        let link = Self(Arc::new(Shared {
            node: node.into(),
            config: config.clone(),
            client,
            streams,
            replies,
            health,
            thread,
        }));
        link.unfit().map_or(Ok(link), |why| Err(anyhow::Error::msg(why)))
    }

    pub fn node(&self) -> &str {
        &self.0.node
    }

    /// For the tasks that use it.
    pub fn runtime(&self) -> &Handle {
        &self.0.thread.runtime
    }

    /// It rises with each new connection. What was sent or acknowledged before may have been lost.
    pub fn connections(&self) -> u64 {
        *self.0.health.connections.borrow()
    }

    /// How long it is since the connection, or any use of a log, last failed.
    pub fn calm_for(&self) -> Duration {
        if self.is_connected() { self.0.health.last_trouble.lock().elapsed() } else { Duration::ZERO }
    }

    pub fn is_connected(&self) -> bool {
        self.0.client.connection_state() == State::Connected
    }

    /// Fails if the node's user may not hear something that the node listens for. Nothing else would show that.
    pub fn check_subscriptions(&self) -> Result<(), String> {
        let refusal = self.0.health.refused_subscription.lock().clone();
        refusal.map_or(Ok(()), |why| {
            Err(format!("NATS says: {}; permit it, and restart the node", input::printable(&why)))
        })
    }

    /// What one message of NATS may hold, beside its headers. It can differ after each new connection.
    fn room(&self) -> usize {
        self.0.client.max_payload().clamp(2 * HEADER_BYTES, MAX_MESSAGE_BYTES) - HEADER_BYTES
    }

    /// A server that reloads with a higher `max_payload` tells only its new connections. So a second connection asks
    /// for it, and this one is made anew if that has more room.
    async fn refresh_room(&self) -> anyhow::Result<()> {
        let config = &self.0.config;
        let second = config.options()?.max_reconnects(config.servers.len()).connect(config.servers.clone()).await?;
        tokio::time::timeout(PATIENCE, second.flush()).await??;
        if second.max_payload() > self.0.client.max_payload() {
            let mut connections = self.0.health.connections.subscribe();
            self.0.client.force_reconnect().await?;
            tokio::time::timeout(PATIENCE, connections.changed()).await??;
        }
        Ok(())
    }

    fn unfit(&self) -> Option<String> {
        let server = self.0.client.try_server_info().filter(|_| self.is_connected())?;
        let [major, minor] = OLDEST_SERVER;
        if !self.0.client.is_server_compatible(major, minor, 0) {
            return Some(format!(
                "the NATS server is version {}; Waypost needs {major}.{minor} or later",
                server.version
            ));
        }
        (!server.jetstream).then(|| "the NATS server has no JetStream; start it as `nats-server -js`".into())
    }

    /// Nothing is queued for a connection that is not there, so nothing arrives long after it was given up.
    fn ready(&self) -> Result<(), String> {
        match &*self.0.health.complaint.lock() {
            _ if self.is_connected() => Ok(()),
            why if why.is_empty() => Err("no NATS server can be reached".into()),
            why => Err(format!("no NATS server can be reached ({})", input::printable(why))),
        }
    }

    /// A server says that something is not permitted, and then leaves the request unanswered.
    fn refusal(&self, subject: &str) -> Option<String> {
        let refusals = self.0.health.refusals.borrow();
        refusals
            .iter()
            .find(|refusal| refusal.contains(subject))
            .map(|refusal| format!("NATS says: {}", input::printable(refusal)))
    }
}

/// The subject of one kind of message, to or from something that has a name.
pub fn subject(kind: &str, name: &str) -> String {
    let plain = |byte: u8| match byte.is_ascii_alphanumeric() || b"-_".contains(&byte) {
        true => char::from(byte).to_string(),
        false => format!("%{byte:02X}"),
    };
    format!("waypost.{kind}.{}", name.bytes().map(plain).collect::<String>())
}
