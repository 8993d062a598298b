//! Pins, in a log that every authority reads.
//!
//! A node that was cut off has made its pins alone, and may have taken healthy servers to be down. So a pin that did not
//! reach the log promptly, or whose reason is in doubt, is shared as a tentative one, which yields to any other.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bus::transport::Stream;
use bus::{Bookmark, Bus, Log, SharedState};
use net::Spawner;
use protocol::CallError;
use protocol::node::GetTimeSinceTrial;
use protocol::streams::{self, Position};
use serde::{Deserialize, Serialize};
use steer::{PinRecord, Record};
use tokio::sync::{Mutex, mpsc};
use tokio::time::Instant;

use crate::control::ControlHandle;
use crate::{PinKind, SharedPin, Steering};

const JOB: &str = "pins";
const SENDING_JOB: &str = "sending of pins";
/// How many batches may wait for the bus. Steering makes up to ten a second.
const MAX_WAITING_BATCHES: usize = 4096;
const MAX_BATCHES_AT_ONCE: usize = 64;
const MAX_ENTRIES_AT_ONCE: usize = 1024;
/// A pin that has waited longer than this may have been made while the node was cut off.
const FRESH_FOR: Duration = Duration::from_secs(2);
const RETRY_AFTER: Duration = Duration::from_millis(250);
const SAVE_POSITION_EVERY: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
struct Entry {
    /// Present if the pins are only for the authorities of this shard.
    shard: Option<String>,
    pins: Vec<Record>,
}

/// The pins that steering has made in one round.
pub struct Batch {
    pins: Vec<SharedPin>,
    made_at: Instant,
    /// Present if some pin is in doubt: how long a server that was only out of this node's reach may seem to be down.
    recovery: Option<Duration>,
}

/// The control task's end of the way to the log.
pub struct PinQueue(mpsc::Sender<Batch>);

pub fn queue() -> (PinQueue, mpsc::Receiver<Batch>) {
    let (sender, receiver) = mpsc::channel(MAX_WAITING_BATCHES);
    (PinQueue(sender), receiver)
}

impl PinQueue {
    /// Never waits. Pins for which there is no room stay tentative, and are shared when their clients renew them.
    pub fn add(&self, pins: Vec<SharedPin>, steering: &Steering, bus: &Bus) {
        if pins.is_empty() {
            return;
        }
        let recovery = pins.iter().any(|pin| pin.kind == PinKind::InDoubt).then(|| steering.recovery());
        if let Err(mpsc::error::TrySendError::Full(_)) =
            self.0.try_send(Batch { pins, made_at: Instant::now(), recovery })
        {
            bus.supervisor().count_failure(SENDING_JOB);
        }
    }
}

pub struct PinSharing {
    bus: Bus,
    control: ControlHandle,
    log: Log<Entry>,
    bookmark: Bookmark,
    progress: Mutex<Progress>,
}

struct Progress {
    read_until: Position,
    /// Where the reading was at `checkpoint_at`. It is saved a while later, when steering has those pins on its own disk.
    checkpoint: Position,
    checkpoint_at: Instant,
}

impl PinSharing {
    pub fn start(
        bus: &Bus,
        tasks: &Spawner,
        control: &ControlHandle,
        made_pins: mpsc::Receiver<Batch>,
    ) -> anyhow::Result<()> {
        let bookmark = Bookmark::new(bus, streams::PINS);
        let position = bookmark.load("read all pins again")?;
        let progress = Progress { read_until: position.clone(), checkpoint: position, checkpoint_at: Instant::now() };
        let sharing = Arc::new(Self {
            bus: bus.clone(),
            control: control.clone(),
            log: Log::new(bus, streams::PINS),
            bookmark,
            progress: Mutex::new(progress),
        });
        bus.follow(tasks, &sharing);
        tasks.spawn(SENDING_JOB, sharing.send_each(made_pins));
        Ok(())
    }

    async fn send_each(self: Arc<Self>, mut made_pins: mpsc::Receiver<Batch>) {
        let mut batches = Vec::new();
        while made_pins.recv_many(&mut batches, MAX_BATCHES_AT_ONCE).await > 0 {
            let mut trust = match batches.iter().filter_map(|batch| batch.recovery).max() {
                Some(recovery) if !self.has_seen_clearly_for(recovery).await => Trust::OnlyCertain,
                _ => Trust::All,
            };
            for is_of_shard in [false, true] {
                loop {
                    let entry = self.entry(&batches, is_of_shard, trust);
                    if entry.pins.is_empty() {
                        break;
                    }
                    let appended = self.log.append(&entry).await;
                    self.bus.faults().note(SENDING_JOB, &appended);
                    if appended.is_ok() {
                        break;
                    }
                    trust = Trust::OnlyRenewed;
                    tokio::time::sleep(RETRY_AFTER).await;
                }
            }
            batches.clear();
        }
    }

    /// The entry for those pins of the batches that are of the node's shard, or for those that are not.
    fn entry(&self, batches: &[Batch], is_of_shard: bool, trust: Trust) -> Entry {
        let mut pins = Vec::new();
        for batch in batches {
            let trust = if batch.made_at.elapsed() < FRESH_FOR { trust } else { Trust::OnlyRenewed };
            for pin in batch.pins.iter().filter(|pin| pin.is_of_shard == is_of_shard) {
                pins.push(if trust.covers(pin.kind) { pin.record } else { PinRecord(pin.record).tentative().0 });
            }
        }
        Entry { shard: self.own_shard().filter(|_| is_of_shard).map(String::from), pins }
    }

    /// Whether a server that seems down here truly is: for this long, the node has served only committed revisions and
    /// has been in reach of the bus, and the bus takes a write now.
    async fn has_seen_clearly_for(&self, period: Duration) -> bool {
        let Ok(since_trial) = self.bus.call(GetTimeSinceTrial).await else { return false };
        if since_trial.is_some_and(|time| time < period) || self.bus.connection().calm_for <= period {
            return false;
        }
        let began = Instant::now();
        self.log.append(&Entry { shard: None, pins: Vec::new() }).await.is_ok() && began.elapsed() < FRESH_FOR
    }

    fn own_shard(&self) -> Option<&str> {
        self.bus.identity().shard.as_ref().map(|shard| &*shard.name)
    }
}

/// Which of a node's pins are shared as they are. The rest are shared as tentative ones.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Trust {
    All,
    OnlyCertain,
    OnlyRenewed,
}

impl Trust {
    fn covers(self, kind: PinKind) -> bool {
        match kind {
            PinKind::Renewed => true,
            PinKind::Certain => self != Self::OnlyRenewed,
            PinKind::InDoubt => self == Self::All,
        }
    }
}

/// Gives steering the pins of these entries. Returns entries with the better pins that their writers have missed.
fn take_entries(steering: &mut Steering, entries: Vec<Entry>) -> Vec<Entry> {
    let shared: Vec<Record> = entries.iter().flat_map(|entry| &entry.pins).copied().collect();
    // A winner that is among these entries is in the log already, and need not be written again.
    let in_log: BTreeSet<Record> = shared.iter().copied().collect();
    steering.take_shared_pins(shared);
    let mut corrections = Vec::new();
    for Entry { shard, pins } in entries {
        let mut pins = steering.pins_that_beat(&pins);
        pins.retain(|pin| !in_log.contains(pin));
        if !pins.is_empty() {
            corrections.push(Entry { shard, pins });
        }
    }
    corrections
}

impl SharedState for PinSharing {
    const JOB: &str = JOB;

    fn stream(&self) -> &dyn Stream {
        self.log.stream()
    }

    async fn catch_up(&self) -> Result<(), CallError> {
        let mut progress = self.progress.lock().await;
        if progress.checkpoint_at.elapsed() > SAVE_POSITION_EVERY {
            let read_until = progress.read_until.clone();
            let due = std::mem::replace(&mut progress.checkpoint, read_until);
            progress.checkpoint_at = Instant::now();
            self.bookmark.save(due).await?;
        }
        loop {
            let reading = self.log.read(&progress.read_until, MAX_ENTRIES_AT_ONCE).await?;
            // Pins that cannot be read, or that the bus has lost, are shared again when their clients renew them.
            let entries = reading.entries.into_iter().filter_map(|entry| entry.content.ok());
            let wanted = entries.filter(|entry| entry.shard.is_none() || entry.shard.as_deref() == self.own_shard());
            let wanted: Vec<Entry> = wanted.filter(|entry| !entry.pins.is_empty()).collect();
            if !wanted.is_empty() {
                // In a backlog, the pins that beat these are most likely further on in the log.
                let is_current = !reading.has_more;
                let corrections = self.control.run(move |control| take_entries(control.steering(), wanted)).await?;
                for correction in corrections.iter().filter(|_| is_current) {
                    self.log.append(correction).await?;
                }
            }
            progress.read_until = reading.next;
            if !reading.has_more {
                return Ok(());
            }
        }
    }
}

#[test]
fn an_entry_of_the_first_release_is_read_and_written_alike() {
    let samples = include_str!("../../../../../tests/fixtures/messages-1/streams.json");
    let samples: serde_json::Value = serde_json::from_str(samples).unwrap();
    let entry = Entry::deserialize(&samples["pins"]).unwrap();
    assert_eq!(serde_json::to_value(entry).unwrap(), samples["pins"]);
}
