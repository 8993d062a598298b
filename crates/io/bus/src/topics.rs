//! Messages that are not stored and get no reply. They suit news that is soon repeated, such as measurements.

use std::marker::PhantomData;
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::BoxStream;
use net::Spawner;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::mpsc;

use crate::transport::{Delivery, Transport};
use crate::{Bus, BusError, frame};

/// How many messages may wait for a connection that is slow. Past this, the next are dropped.
const MAX_WAITING: usize = 16_384;
const TASK: &str = "announcements to other nodes";

struct Announcement {
    subject: String,
    message: Vec<u8>,
}

/// The queue between those who announce and the connection, so that a stuck connection holds none of them up.
pub struct Announcements(mpsc::Sender<Announcement>);

impl Announcements {
    pub fn start(transport: Arc<dyn Transport>, tasks: &Spawner) -> Self {
        let (queue, mut waiting) = mpsc::channel(MAX_WAITING);
        tasks.spawn(TASK, async move {
            while let Some(Announcement { subject, message }) = waiting.recv().await {
                if let Err(error) = transport.send(&subject, &message).await {
                    // The node's status shows a lost connection, and a later message takes this one's place.
                    tracing::debug!("a message for {subject} was not sent: {error}");
                }
            }
        });
        Self(queue)
    }
}

pub struct Subscription<T> {
    deliveries: BoxStream<'static, Delivery>,
    message_type: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned> Subscription<T> {
    /// Messages that this release cannot read are passed over. After an error, the caller must subscribe again.
    pub async fn next(&mut self) -> Result<T, BusError> {
        loop {
            let delivery = self.deliveries.next().await.ok_or_else(subscription_ended)?;
            match frame::decode(&delivery.message) {
                Ok(message) => return Ok(message),
                Err(why) => tracing::debug!("an announcement is passed over: {why}"),
            }
        }
    }
}

pub fn subscription_ended() -> BusError {
    BusError::Disconnected("its subscription has ended".into())
}

impl Bus {
    /// Tells whichever other nodes listen now. It never waits.
    pub fn announce(&self, subject: String, message: &impl Serialize) {
        if !self.transport().can_have_peers() {
            return;
        }
        let announcement = Announcement { subject, message: frame::encode(message) };
        if let Err(mpsc::error::TrySendError::Full(_)) = self.0.announcements.0.try_send(announcement) {
            self.supervisor().count_failure(TASK);
        }
    }

    /// The last word of `subject` may be `*`. Of the nodes that name one `group`, each message goes to only one.
    pub async fn subscribe<T>(&self, subject: &str, group: Option<&str>) -> Result<Subscription<T>, BusError> {
        let deliveries = self.transport().subscribe(subject, group).await?;
        Ok(Subscription { deliveries, message_type: PhantomData })
    }
}
