//! From the log to the store. One node at a time writes to ClickHouse. Without that, each console writes the figures to
//! a history of its own.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bus::transport::{Bounds, LOOK_EVERY, RETRY_AFTER, Reading, Stream};
use bus::{Bus, Lease, Turn};
use net::Spawner;
use parking_lot::Mutex;
use protocol::history::GetWrittenPosition;
use protocol::streams::{Position, Retention};
use protocol::{CallError, Role};
use tokio::time::{Instant, sleep};

use super::{SETTLING_TIMEOUT, stream_of};
use crate::{Backoff, History, Parcel, Pipeline};

const MAX_PARCELS_AT_ONCE: usize = 4096;
/// A console that is away is waited for until the log has this many parcels, or is half full.
const MAX_AWAITED_PARCELS: u64 = 200_000;
/// The least pause between two writes, since ClickHouse wants few inserts.
const WRITE_PAUSE: Duration = Duration::from_millis(300);
/// A node that has failed to write for this long leaves the work to another, if there is one.
const GIVE_WAY_AFTER: Duration = Duration::from_secs(10);
const POLL_EVERY: Duration = Duration::from_millis(50);

pub struct PipelineWriter {
    bus: Bus,
    history: Arc<History>,
    pipeline: Pipeline,
    log: Box<dyn Stream>,
    /// How far this node has written the log.
    written: Mutex<Position>,
}

impl PipelineWriter {
    /// On a node that has no store for this pipeline, it writes nothing and can still be waited on.
    pub fn start(bus: &Bus, tasks: &Spawner, history: &Arc<History>, pipeline: Pipeline) -> Arc<Self> {
        let log = bus.stream(stream_of(pipeline));
        let writer =
            Arc::new(Self { bus: bus.clone(), history: history.clone(), pipeline, log, written: Mutex::default() });
        if bus.has_role(Role::History) || writer.has_embedded_store() && pipeline == Pipeline::Figures {
            let running = writer.clone();
            tasks.keep_running(pipeline.writing_job(), move || running.clone().run());
        }
        writer
    }

    pub fn written_position(&self) -> Position {
        self.written.lock().clone()
    }

    /// Returns once the store that this node reads from has all that is in the log now.
    pub async fn wait_until_written(&self) -> Result<(), CallError> {
        if self.has_embedded_store() && self.pipeline != Pipeline::Figures {
            return Ok(());
        }
        let end = self.log.bounds().await?.end;
        let began = Instant::now();
        loop {
            let last_written = if self.has_embedded_store() {
                let written = self.written_position();
                if written.is_in_same_stream(&end) { written.sequence } else { 0 }
            } else {
                self.log.bounds().await?.first.saturating_sub(1)
            };
            if last_written >= end.sequence {
                return Ok(());
            }
            if began.elapsed() > SETTLING_TIMEOUT {
                return Err(CallError::failed("the latest figures have not reached the history yet"));
            }
            sleep(POLL_EVERY).await;
        }
    }

    fn has_embedded_store(&self) -> bool {
        self.bus.has_role(Role::Console) && !self.bus.has_role(Role::History)
    }

    async fn run(self: Arc<Self>) -> Result<(), Infallible> {
        // The lease's holder writes to ClickHouse. Where each console writes for itself, the holder trims the log.
        let lease =
            Lease::seek(&self.bus, if self.pipeline == Pipeline::Figures { "figures_lease" } else { "traffic_lease" });
        // What the store has refused is kept, so that each new try does not fetch it again.
        let mut unwritten = None;
        let mut backoff = Backoff::default();
        let mut last_success = Instant::now();
        loop {
            let turn = lease.turn();
            if self.pipeline == Pipeline::Figures {
                self.history.set_prunes_clickhouse(turn == Turn::Mine);
            }
            let has_more = if turn == Turn::Mine || self.has_embedded_store() {
                self.write_next(&mut unwritten, turn).await
            } else {
                unwritten = None;
                Ok(false)
            };
            let health = has_more.clone().and_then(|_| Ok(lease.check()?));
            self.bus.faults().note(self.pipeline.writing_job(), &health);
            if has_more.is_ok() {
                last_success = Instant::now();
            } else if turn == Turn::Mine
                && last_success.elapsed() > GIVE_WAY_AFTER
                && self.bus.roster().with_role(Role::History).len() > 1
            {
                lease.abstain();
            }
            // Only the store is spared by a growing pause. Trouble with the bus is tried again soon.
            let pause = backoff.pause_after(unwritten.is_some());
            if has_more != Ok(true) {
                sleep(pause.max(WRITE_PAUSE)).await;
                self.log.changed(if has_more.is_ok() && turn == Turn::Mine { LOOK_EVERY } else { RETRY_AFTER }).await;
            }
        }
    }

    /// Writes the next parcels of the log, and says whether there are more.
    async fn write_next(&self, unwritten: &mut Option<Arc<Reading>>, turn: Turn) -> Result<bool, CallError> {
        if self.has_embedded_store() && !self.bus.roster().with_role(Role::History).is_empty() {
            let why = "other nodes keep the history in ClickHouse; set `clickhouse` in [history] here too";
            return Err(CallError::failed(why));
        }
        let position = self.written_position();
        let is_retry = unwritten.is_some();
        let reading = match unwritten.take() {
            Some(reading) => reading,
            None => Arc::new(self.log.read(&position, MAX_PARCELS_AT_ONCE).await?),
        };
        let storing = {
            let history = self.history.clone();
            let reading = reading.clone();
            net::blocking(move || store(&history, &reading))
        };
        if let Err(error) = storing.await {
            *unwritten = Some(reading);
            return Err(CallError::failed(error));
        }
        if reading.has_gap && self.has_embedded_store() && position.is_in_same_stream(&reading.next) {
            tracing::warn!("figures left the bus before this console had read them, so its history lacks some");
        }
        self.written.lock().clone_from(&reading.next);
        // The stream may have been made anew since a reading that had to wait, so the next one does the trimming.
        if is_retry {
            return Ok(true);
        }
        if turn == Turn::Mine {
            self.trim(&reading.next, &reading.bounds).await?;
        }
        Ok(reading.has_more)
    }

    /// Removes from the log what every store has, which tells the parcels' nodes to let go of them.
    async fn trim(&self, written_here: &Position, bounds: &Bounds) -> Result<(), CallError> {
        if bounds.first > written_here.sequence {
            return Ok(());
        }
        let is_half_full = matches!(
            stream_of(self.pipeline).retention,
            Retention::UntilTrimmed { max_bytes: Some(max_bytes) } if bounds.bytes >= max_bytes / 2
        );
        let waits_for_consoles = self.has_embedded_store() && bounds.messages < MAX_AWAITED_PARCELS && !is_half_full;
        let written =
            if waits_for_consoles { self.written_by_all(written_here).await } else { Some(written_here.sequence) };
        if let Some(first_kept) = written.map(|written| self.log.trimmable(written + 1))
            && first_kept > bounds.first
        {
            self.log.trim(first_kept).await?;
        }
        Ok(())
    }

    /// How far every console has written into its own history. It is not known while one of them does not say.
    async fn written_by_all(&self, written_here: &Position) -> Option<u64> {
        let replies = self.bus.broadcast(GetWrittenPosition).await;
        let positions =
            replies.into_iter().map(|reply| reply.result.ok().filter(|theirs| theirs.is_in_same_stream(written_here)));
        // `None` is less than any number.
        positions.map(|position| Some(position?.sequence)).min().flatten()
    }
}

fn store(history: &History, reading: &Reading) -> anyhow::Result<()> {
    let parcels = reading.entries.iter().flat_map(|entry| Parcel::read(&entry.content).transpose());
    let parcels = parcels.collect::<anyhow::Result<Vec<_>>>()?;
    if !parcels.is_empty() {
        history.store()?.take(&parcels)?;
    }
    history.tend_embedded(crate::now())
}
