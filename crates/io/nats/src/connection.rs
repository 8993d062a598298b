//! A node's one connection to NATS.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use async_nats::connection::State;
use async_nats::{Client, jetstream};
use bus::BusError;
use bus::transport::{ConnectionState, subject};
use net::{Supervisor, TaskGroup};
use tokio::runtime::Handle;
use tokio::time::timeout;

use crate::Config;
use crate::health::Health;
use crate::timeouts::{EXCHANGE_TIMEOUT, LONGEST_WAIT};

/// This much of a message's size is left for its headers.
const HEADER_BYTES: usize = 1024;
/// JetStream sends a message in base64, and a server closes a connection for which 64 MiB wait.
const MAX_MESSAGE_BYTES: usize = 32 << 20;
const OLDEST_SERVER: [i64; 2] = [2, 11];
const FIRST_CONNECTION_WAIT: Duration = Duration::from_secs(1);

pub struct Connection {
    pub node: String,
    pub config: Config,
    pub client: Client,
    pub jetstream: jetstream::Context,
    pub health: Arc<Health>,
    pub tasks: TaskGroup,
}

impl Connection {
    pub async fn open(config: &Config, node: &str, runtime: &Handle) -> anyhow::Result<Self> {
        let health = Arc::new(Health::new());
        let mut connections = health.connections.subscribe();
        let inbox = subject("inbox", config.user().unwrap_or(node));
        let listener = health.clone();
        let options = config.options()?.name(node).custom_inbox_prefix(&inbox).event_callback(move |event| {
            listener.take_event(event);
            async {}
        });
        let connected = runtime.spawn(options.connect(config.servers.clone())).await?;
        let client = connected.context("cannot use the servers of [cluster]")?;
        let _connected_or_not = timeout(FIRST_CONNECTION_WAIT, connections.changed()).await;
        let mut jetstream = {
            let _within = runtime.enter();
            jetstream::new(client.clone())
        };
        jetstream.set_timeout(LONGEST_WAIT);
        let tasks = Supervisor::of_process().group_on(runtime);
        Ok(Self { node: node.into(), config: config.clone(), client, jetstream, health, tasks })
    }

    pub fn state(&self) -> ConnectionState {
        let is_connected = self.is_connected();
        let calm_for = if is_connected { self.health.time_since_trouble() } else { Duration::ZERO };
        ConnectionState { is_connected, generation: self.generation(), calm_for }
    }

    pub fn generation(&self) -> u64 {
        *self.health.connections.borrow()
    }

    pub fn is_connected(&self) -> bool {
        self.client.connection_state() == State::Connected
    }

    /// The client would queue messages while it is not connected, and send them long after their sender gave up.
    pub fn check_connected(&self) -> Result<(), BusError> {
        if self.is_connected() { Ok(()) } else { Err(self.health.why_disconnected()) }
    }

    /// What one message may hold, beside its headers. It can differ after each new connection.
    pub fn max_payload(&self) -> usize {
        self.client.max_payload().clamp(2 * HEADER_BYTES, MAX_MESSAGE_BYTES) - HEADER_BYTES
    }

    /// Fails unless one message can hold this many bytes.
    pub async fn ensure_room_for(&self, bytes: usize) -> Result<(), BusError> {
        if bytes > self.max_payload() {
            let refreshed = self.refresh_max_payload().await;
            refreshed.map_err(|why| BusError::Disconnected(format!("cannot learn the max_payload of NATS: {why}")))?;
        }
        let max_bytes = self.max_payload();
        if bytes <= max_bytes { Ok(()) } else { Err(BusError::TooLarge { max_bytes }) }
    }

    /// A server that reloads with a higher `max_payload` tells only its new connections. So a second connection asks
    /// for it, and this one is made anew if that has more room.
    async fn refresh_max_payload(&self) -> anyhow::Result<()> {
        let servers = &self.config.servers;
        let second = self.config.options()?.max_reconnects(servers.len()).connect(servers.clone()).await?;
        timeout(EXCHANGE_TIMEOUT, second.flush()).await??;
        if second.max_payload() > self.client.max_payload() {
            let mut connections = self.health.connections.subscribe();
            self.client.force_reconnect().await?;
            timeout(EXCHANGE_TIMEOUT, connections.changed()).await??;
        }
        Ok(())
    }

    /// Why the server that the node is connected to cannot carry the bus, if it cannot.
    pub fn why_unfit(&self) -> Option<String> {
        let server = self.client.try_server_info().filter(|_| self.is_connected())?;
        let [major, minor] = OLDEST_SERVER;
        if !self.client.is_server_compatible(major, minor, 0) {
            let version = server.version;
            return Some(format!("the NATS server is version {version}; Waypost needs {major}.{minor} or later"));
        }
        (!server.jetstream).then(|| "the NATS server has no JetStream; start it as `nats-server -js`".into())
    }
}
