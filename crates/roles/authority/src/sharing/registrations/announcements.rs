//! Changed rows, sent straight to the other nodes.
//!
//! To read a table, each node asks the bus for each row by itself. At a hundred changes a second that is too much to do
//! after every change, so nodes read it every two seconds, and meanwhile hear of many changes in one message. A node
//! that misses a message is behind only until its next reading.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bus::transport::subject;
use bus::{Bus, BusError, Item, Subscription};
use futures_util::FutureExt;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::registry::KeyedItem;

const SUBJECT: &str = "registrations";
/// The least time between two messages from one node. Each costs every authority a new lineup for the services concerned.
const PAUSE: Duration = Duration::from_millis(75);
/// The most messages that a node takes as one change.
const MAX_MESSAGES_AT_ONCE: usize = 64;
/// A row that was announced this long ago should have come by the table too.
const OVERDUE_AFTER: Duration = Duration::from_secs(10);
/// The most rows that wait to be compared with the table. Past this, the oldest count as overdue.
const MAX_HEARD: usize = 20_000;

#[derive(Default)]
pub struct Announcements {
    /// The rows that wait to be announced, by key. A newer version replaces an older, so the table's size bounds this.
    unsent: Mutex<BTreeMap<String, Item>>,
    added: Notify,
    heard: Mutex<VecDeque<Heard>>,
}

struct Heard {
    at: Instant,
    row: KeyedItem,
}

pub struct Listener(Subscription<Vec<KeyedItem>>);

impl Announcements {
    pub fn add(&self, rows: Vec<KeyedItem>) {
        self.unsent.lock().extend(rows.into_iter().map(|row| (row.key, row.item)));
        self.added.notify_one();
    }

    /// A change after a calm goes at once.
    pub async fn keep_sending(&self, bus: &Bus) {
        loop {
            self.added.notified().await;
            let unsent = std::mem::take(&mut *self.unsent.lock());
            let rows: Vec<KeyedItem> = unsent.into_iter().map(|(key, item)| KeyedItem { key, item }).collect();
            if !rows.is_empty() {
                bus.announce(subject(SUBJECT, bus.node_name()), &rows);
                tokio::time::sleep(PAUSE).await;
            }
        }
    }

    /// Keeps rows that another node has announced, until they are overdue.
    pub fn note_heard(&self, rows: Vec<KeyedItem>) {
        let at = Instant::now();
        self.heard.lock().extend(rows.into_iter().map(|row| Heard { at, row }));
    }

    /// Takes the rows that were heard long ago. The caller offers them to the table, in case their node has stopped
    /// before it could. To offer them at once would have every node write them to the bus.
    pub fn take_overdue(&self) -> Vec<KeyedItem> {
        let now = Instant::now();
        let mut heard = self.heard.lock();
        let overdue = heard.partition_point(|heard| now - heard.at >= OVERDUE_AFTER);
        let excess = heard.len().saturating_sub(MAX_HEARD);
        heard.drain(..overdue.max(excess)).map(|heard| heard.row).collect()
    }
}

impl Listener {
    pub async fn start(bus: &Bus) -> Result<Self, BusError> {
        Ok(Self(bus.subscribe(&format!("waypost.{SUBJECT}.*"), None).await?))
    }

    /// The rows of the next message, and of any that wait behind it.
    pub async fn next(&mut self) -> Result<Vec<KeyedItem>, BusError> {
        let mut rows = self.0.next().await?;
        for _ in 1..MAX_MESSAGES_AT_ONCE {
            let Some(more) = self.0.next().now_or_never() else { break };
            rows.extend(more?);
        }
        Ok(rows)
    }
}
