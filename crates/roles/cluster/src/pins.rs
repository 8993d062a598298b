//! Pins, in a log that every authority reads.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bus::{Notice, Pinning, SharedPins, Signal};
use nats::{Keeping, Link, Log, Position};
use serde::{Deserialize, Serialize};
use steer::{PinRecord, Record};
use tokio::sync::{Mutex, mpsc};

use crate::{Envoy, Result, blocking};

/// A pin that is in use is written again every few minutes.
const KEEPING: Keeping = Keeping::Recent(256 << 20, Duration::from_secs(7 * 86_400));
const FILE: &str = "pins.json";
const VERSION: u32 = 1;
const SAVE_EVERY: Duration = Duration::from_secs(60);
const NOTICES_AT_ONCE: usize = 64;
/// A pin that has waited longer may have been made while the node was cut off.
const FRESH: Duration = Duration::from_secs(2);

pub type Queue = mpsc::Receiver<Notice>;

pub struct Pins {
    pub log: Log,
    /// How far it has read; and where it was some time ago, which is saved next.
    position: Mutex<(Position, Position, Instant)>,
}

#[derive(Serialize, Deserialize)]
struct Entry {
    shard: Option<String>,
    pins: Vec<Record>,
}

impl Pins {
    pub fn open(link: &Link, folder: &Path) -> anyhow::Result<Self> {
        let position: Position = stored::read(&folder.join(FILE), VERSION, "read all pins again")?.unwrap_or_default();
        Ok(Self { log: Log::new(link, "pins", KEEPING), position: (position.clone(), position, Instant::now()).into() })
    }
}

impl Envoy {
    fn shard_name(&self) -> Option<String> {
        self.config.shard.as_ref().map(|shard| shard.name.clone())
    }

    pub(crate) async fn catch_up_on_pins(&self) -> Result<()> {
        let (position, earlier, since) = &mut *self.pins.position.lock().await;
        // By now the authority has those on its own disk.
        if since.elapsed() > SAVE_EVERY {
            let path = self.folder.join(FILE);
            let saved = std::mem::replace(earlier, position.clone());
            *since = Instant::now();
            blocking(move || stored::write(&path, VERSION, &saved).map_err(anyhow::Error::msg)).await?;
        }
        loop {
            let reading = self.pins.log.read(position, 1024).await?;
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
        let began = Instant::now();
        let nothing = nats::encode(&Entry { shard: None, pins: Vec::new() });
        self.link.calm_for() > since && self.pins.log.append(&nothing, None).await.is_ok() && began.elapsed() < FRESH
    }
}

pub async fn share(envoy: Arc<Envoy>, mut queue: Queue) {
    let mut notices = Vec::new();
    while queue.recv_many(&mut notices, NOTICES_AT_ONCE).await > 0 {
        let all: Vec<_> =
            notices.drain(..).filter_map(|it| if let Notice::Pins(pins) = it { Some(pins) } else { None }).collect();
        let replaces = |batch: &&SharedPins| batch.pins.iter().any(|(.., kind)| *kind == Pinning::Replacing);
        let is_sure = match all.iter().filter(replaces).map(|batch| batch.recovery).max() {
            Some(recovery) => !envoy.revisions.casts_doubt(recovery) && envoy.is_in_touch(recovery).await,
            None => true,
        };
        let mut has_failed = false;
        for (is_of_shard, shard) in [(false, None), (true, envoy.shard_name())] {
            loop {
                let mut pins = Vec::new();
                for batch in &all {
                    let is_fresh = !has_failed && batch.at.elapsed() < FRESH;
                    pins.extend(batch.pins.iter().filter(|pin| pin.1 == is_of_shard).map(
                        |&(pin, _, kind)| match kind {
                            Pinning::Renewed => pin,
                            Pinning::New if is_fresh => pin,
                            Pinning::Replacing if is_fresh && is_sure => pin,
                            _ => PinRecord(pin).tentative().0,
                        },
                    ));
                }
                if pins.is_empty()
                    || envoy.pins.log.append(&nats::encode(&Entry { shard: shard.clone(), pins }), None).await.is_ok()
                {
                    break;
                }
                has_failed = true;
                tokio::time::sleep(Duration::from_millis(250)).await;
            }
        }
    }
}
