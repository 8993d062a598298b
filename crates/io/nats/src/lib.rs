//! The bus on NATS. Messages go by core NATS, and each stream is a JetStream stream.
//!
//! Streams are read without JetStream's consumers, and tables do not use its key-value buckets. A reader that knows its
//! own position can see a gap, and permissions need not let anyone make a consumer.

mod config;
mod connection;
mod health;
mod jetstream;
mod messages;
mod parts;
mod stream;
mod timeouts;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bus::BusError;
use bus::transport::{ConnectionState, Delivery, Stream, Transport};
pub use config::Config;
use connection::Connection;
use futures_util::stream::BoxStream;
use messages::Messenger;
use protocol::streams::StreamSpec;
use tokio::runtime::Handle;

/// Waits a moment for a server, and goes on without one: the connection is made again for ever. A server that is of no
/// use, such as one without JetStream, is an error. The connection's tasks run on `runtime`.
pub async fn connect(config: &Config, node: &str, runtime: &Handle) -> anyhow::Result<Arc<dyn Transport>> {
    let connection = Arc::new(Connection::open(config, node, runtime).await?);
    let messenger = Messenger::start(connection.clone()).await?;
    if let Some(why) = connection.why_unfit() {
        anyhow::bail!(why);
    }
    Ok(Arc::new(Nats { connection, messenger }))
}

struct Nats {
    connection: Arc<Connection>,
    messenger: Arc<Messenger>,
}

#[async_trait]
impl Transport for Nats {
    fn state(&self) -> ConnectionState {
        self.connection.state()
    }

    fn can_have_peers(&self) -> bool {
        true
    }

    fn check_subscriptions(&self) -> Result<(), BusError> {
        self.connection.health.check_subscriptions()
    }

    async fn send(&self, subject: &str, message: &[u8]) -> Result<(), BusError> {
        self.messenger.send(subject, None, message).await
    }

    async fn request(&self, subject: &str, message: &[u8], timeout: Duration) -> Result<Vec<u8>, BusError> {
        self.messenger.request(subject, message, timeout).await
    }

    async fn subscribe(&self, subject: &str, group: Option<&str>) -> Result<BoxStream<'static, Delivery>, BusError> {
        self.messenger.subscribe(subject, group).await
    }

    fn stream(&self, spec: StreamSpec) -> Box<dyn Stream> {
        Box::new(stream::NatsStream::new(&self.connection, &self.messenger, spec))
    }
}
