//! Pins, in a log that every authority reads.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bus::{Notice, SharedPins, Signal};
use nats::{Keeping, Link, Log, Position};
use serde::{Deserialize, Serialize};
use steer::{PinRecord, Record};
use tokio::sync::{Mutex, mpsc};

use crate::{Envoy, Result};

/// A pin that is in use is written again every few minutes.
const KEEPING: Keeping = Keeping::Recent(256 << 20, Duration::from_secs(7 * 86_400));
const NOTICES_AT_ONCE: usize = 64;
/// A replacement that has waited longer may have been made while the node was cut off.
const FRESH: Duration = Duration::from_secs(2);

pub type Queue = mpsc::Receiver<Notice>;

pub struct Pins {
    pub log: Log,
    position: Mutex<Position>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    shard: Option<String>,
    pins: Vec<Record>,
}

impl Pins {
    pub fn new(link: &Link) -> Self {
        Self { log: Log::new(link, "pins", KEEPING), position: Mutex::default() }
    }
}

impl Envoy {
    fn shard_name(&self) -> Option<String> {
        self.config.shard.as_ref().map(|shard| shard.name.clone())
    }

    pub(crate) async fn catch_up_on_pins(&self) -> Result<()> {
        let mut position = self.pins.position.lock().await;
        loop {
            let reading = self.pins.log.read(&position, 256).await?;
            let entries = reading.entries.iter().flat_map(|entry| nats::decode::<Entry>(&entry.bytes));
            let wanted = entries.filter(|entry| entry.shard.is_none() || entry.shard == self.shard_name());
            self.local.publish(wanted.map(|entry| Signal::Pins(entry.pins)).collect()).await;
            *position = reading.next;
            if !reading.has_more {
                return Ok(());
            }
        }
    }

    /// Whether a majority of the servers takes a write now, and has been in reach for so long.
    async fn is_in_touch(&self, since: Duration) -> bool {
        let (began, nothing) = (Instant::now(), nats::encode(&Entry { shard: None, pins: Vec::new() }));
        self.link.calm_for() > since && self.pins.log.append(&nothing, None).await.is_ok() && began.elapsed() < FRESH
    }
}

pub async fn share(envoy: Arc<Envoy>, mut queue: Queue) {
    let mut notices = Vec::new();
    while queue.recv_many(&mut notices, NOTICES_AT_ONCE).await > 0 {
        let (mut all, mut recovery) = (Vec::new(), None);
        for notice in notices.drain(..) {
            if let Notice::Pins(SharedPins { pins, recovery: own }) = notice {
                recovery = recovery.max(pins.iter().any(|(.., replaces)| *replaces).then_some(own));
                all.extend(pins);
            }
        }
        let is_sure = match recovery {
            Some(recovery) => envoy.is_in_touch(recovery).await,
            None => true,
        };
        for (is_of_shard, shard) in [(false, None), (true, envoy.shard_name())] {
            let told = |&(pin, _, replaces): &(Record, bool, bool)| {
                if replaces && !is_sure { PinRecord(pin).tentative().0 } else { pin }
            };
            let pins: Vec<_> = all.iter().filter(|pin| pin.1 == is_of_shard).map(told).collect();
            let entry = (!pins.is_empty()).then(|| nats::encode(&Entry { shard, pins }));
            while let Some(entry) = &entry
                && envoy.pins.log.append(entry, None).await.is_err()
            {
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        }
    }
}
