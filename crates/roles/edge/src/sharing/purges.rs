//! Applying purges at one edge. Each comes straight from the node that took it, and again through the log of purges.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use bus::transport::Stream;
use bus::{Bookmark, Bus, Log, SharedState};
use net::Spawner;
use protocol::edge::ApplyPurge;
use protocol::streams::{self, Position};
use protocol::{CallError, Purged};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

/// An edge that has missed more purges than this empties its cache, which is quicker.
const MAX_MISSED: u64 = 10_000;
const MAX_ENTRIES_AT_ONCE: usize = 256;
/// How many of the latest purges are remembered, so that one which comes both ways is applied once.
const MAX_REMEMBERED: usize = 4096;
/// A purge that is applied again after a crash costs only a miss, so the position need not be saved after each.
const SAVE_POSITION_EVERY: Duration = Duration::from_secs(1);
/// How long a start waits for the purges that the edge has missed.
const MAX_START_DELAY: Duration = Duration::from_secs(3);

/// A cache that purges apply to.
pub trait Purgeable: Send + Sync + 'static {
    /// Once this succeeds, the purge would survive a power cut. [`CallError::NotDurable`] means that it holds until the
    /// node stops.
    fn purge(&self, url: &str, prefix: bool) -> impl Future<Output = Result<Purged, CallError>> + Send;

    fn purge_all(&self) -> impl Future<Output = Result<(), CallError>> + Send;
}

pub struct PurgeFollower<C> {
    bus: Bus,
    cache: C,
    log: Log<ApplyPurge>,
    bookmark: Bookmark,
    progress: Mutex<Progress>,
    /// When the last reading that reached the end of the log began.
    caught_up_at: parking_lot::Mutex<Option<Instant>>,
    /// The cache could not save some purge. The position is then saved no more, so the next start applies it again.
    has_unsaved_purge: AtomicBool,
    /// The latest purges, the oldest first. The lock also makes purges take turns.
    applied: Mutex<VecDeque<Applied>>,
}

struct Progress {
    applied_until: Position,
    saved: Position,
    saved_at: Instant,
}

struct Applied {
    id: u64,
    result: Result<Purged, CallError>,
}

impl<C: Purgeable> PurgeFollower<C> {
    /// Returns once the cache has had the purges that it has missed, so that it can take its first client. If the bus is
    /// away, that is once it has been tried.
    pub async fn start(bus: &Bus, tasks: &Spawner, cache: C) -> anyhow::Result<Arc<Self>> {
        let bookmark = Bookmark::new(bus, streams::PURGES);
        let position = bookmark.load("empty the cache")?;
        let progress = Progress { applied_until: position.clone(), saved: position, saved_at: Instant::now() };
        let follower = Arc::new(Self {
            bus: bus.clone(),
            cache,
            log: Log::new(bus, streams::PURGES),
            bookmark,
            progress: Mutex::new(progress),
            caught_up_at: Default::default(),
            has_unsaved_purge: AtomicBool::new(false),
            applied: Mutex::default(),
        });
        bus.serve(tasks, &follower, Self::apply_directly);
        // A failure here is met again, and reported, by the task that follows the log.
        let is_late = timeout(MAX_START_DELAY, follower.catch_up()).await.is_err();
        if is_late && !follower.applied.lock().await.is_empty() {
            tracing::warn!("the edge has missed more purges than it can apply now, so the whole cache is purged");
            if let Err(error) = follower.cache.purge_all().await {
                tracing::error!("{error}");
            }
        }
        bus.follow(tasks, &follower);
        Ok(follower)
    }

    /// For whatever must not go ahead of purges that the edge may have missed while the bus was away.
    pub async fn catch_up_after_trouble(&self) -> Result<(), CallError> {
        let caught_up_at = *self.caught_up_at.lock();
        if caught_up_at.is_none_or(|time| time.elapsed() > self.bus.connection().calm_for) {
            self.catch_up().await?;
        }
        Ok(())
    }

    async fn apply_directly(self: Arc<Self>, purge: ApplyPurge) -> Result<Purged, CallError> {
        let purged = self.apply_once(purge).await?;
        self.bus.roster().check_own_name()?;
        Ok(purged)
    }

    async fn apply_once(&self, ApplyPurge { id, url, prefix }: ApplyPurge) -> Result<Purged, CallError> {
        let mut applied = self.applied.lock().await;
        if let Some(earlier) = applied.iter().rfind(|earlier| earlier.id == id) {
            return earlier.result.clone();
        }
        let result = self.cache.purge(&url, prefix).await;
        if !is_settled(&result) {
            return result;
        }
        if let Err(CallError::NotDurable(_)) = result {
            self.has_unsaved_purge.store(true, Relaxed);
        }
        if applied.len() == MAX_REMEMBERED {
            applied.pop_front();
        }
        applied.push_back(Applied { id, result: result.clone() });
        result
    }

    /// Applies the next purges of the log, and says whether there are more.
    async fn apply_next(&self, position: &mut Position) -> Result<bool, CallError> {
        let reading = self.log.read(position, MAX_ENTRIES_AT_ONCE).await?;
        let can_apply_each = !reading.has_gap
            && reading.bounds.end.sequence - position.sequence <= MAX_MISSED
            && reading.entries.iter().all(|entry| entry.content.is_ok());
        if !can_apply_each {
            self.cache.purge_all().await?;
            if *position != Position::default() {
                tracing::warn!("some purges cannot be had from the bus, so the whole cache is purged");
            }
            *position = reading.bounds.end;
            return Ok(false);
        }
        for entry in reading.entries {
            if let Ok(purge) = entry.content {
                let result = self.apply_once(purge).await;
                if !is_settled(&result) {
                    // The position stays before this purge, so that it is tried again.
                    result?;
                }
            }
            *position = entry.position;
        }
        *position = reading.next;
        Ok(reading.has_more)
    }
}

/// Whether the cache has done all that it can about a purge. One that is refused would be refused again, and one that
/// is not durable holds for now.
fn is_settled(result: &Result<Purged, CallError>) -> bool {
    matches!(result, Ok(_) | Err(CallError::Refused(_) | CallError::NotDurable(_)))
}

impl<C: Purgeable> SharedState for PurgeFollower<C> {
    const JOB: &str = "purges";

    fn stream(&self) -> &dyn Stream {
        self.log.stream()
    }

    async fn catch_up(&self) -> Result<(), CallError> {
        let mut progress = self.progress.lock().await;
        let began = Instant::now();
        while self.apply_next(&mut progress.applied_until).await? {}
        *self.caught_up_at.lock() = Some(began);

        let Progress { applied_until, saved, saved_at } = &mut *progress;
        let is_due = !applied_until.is_in_same_stream(saved) || saved_at.elapsed() >= SAVE_POSITION_EVERY;
        if applied_until != saved && is_due && !self.has_unsaved_purge.load(Relaxed) {
            self.bookmark.save(applied_until.clone()).await?;
            saved.clone_from(applied_until);
            *saved_at = Instant::now();
        }
        Ok(())
    }
}
