//! Noticing that the wall clock has been set, by comparing it with the steady clock, which nobody can set.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::Notify;
use tokio::time::Instant;

/// A smaller difference between the two clocks is rounding, or a correction that harms nothing.
const LEAST_JUMP_SECONDS: u64 = 5;
const COMPARE_EVERY: Duration = Duration::from_secs(1);

/// A node's wall clock and its steady clock.
#[derive(Clone, Copy)]
pub struct Clocks {
    wall: net::Clock,
    started: Instant,
}

/// Both clocks at one moment, in seconds.
#[derive(Clone, Copy)]
pub struct Reading {
    /// The Unix time.
    pub wall: u64,
    /// The time since the [`Clocks`] were made.
    pub steady: u64,
}

impl Clocks {
    pub fn new(wall: net::Clock) -> Self {
        Self { wall, started: Instant::now() }
    }

    pub fn unix_time(&self) -> Duration {
        self.wall.unix_time()
    }

    pub fn unix_seconds(&self) -> u64 {
        self.wall.unix_seconds()
    }

    pub fn read(&self) -> Reading {
        Reading { steady: self.started.elapsed().as_secs(), wall: self.unix_seconds() }
    }
}

pub struct JumpDetector {
    last: Reading,
}

impl JumpDetector {
    pub fn new(now: Reading) -> Self {
        Self { last: now }
    }

    /// By how many seconds the wall clock has been set forward since the last call. It is negative for a jump back.
    pub fn jump(&mut self, now: Reading) -> Option<i64> {
        let last = std::mem::replace(&mut self.last, now);
        let expected = last.wall + now.steady.saturating_sub(last.steady);
        now.wall.checked_signed_diff(expected).filter(|jump| jump.unsigned_abs() >= LEAST_JUMP_SECONDS)
    }
}

/// Wakes every zone's maintainer after a jump, so that they need not each wake every second to look for one.
#[derive(Default)]
pub struct ClockJumps {
    count: AtomicU64,
    jumped: Notify,
}

impl ClockJumps {
    /// Starts the task that looks for jumps. That task ends once the returned value is gone.
    pub fn watch(clock: Clocks, spawner: &net::Spawner) -> Arc<Self> {
        let jumps = Arc::new(Self::default());
        let watched = Arc::downgrade(&jumps);
        spawner.spawn("watching the clock", async move {
            let mut detector = JumpDetector::new(clock.read());
            loop {
                tokio::time::sleep(COMPARE_EVERY).await;
                let Some(jumps) = watched.upgrade() else { return };
                if detector.jump(clock.read()).is_some() {
                    jumps.count.fetch_add(1, SeqCst);
                    jumps.jumped.notify_waiters();
                }
            }
        });
        jumps
    }

    /// How many jumps there have been.
    pub fn count(&self) -> u64 {
        self.count.load(SeqCst)
    }

    /// Returns once there have been more jumps than `seen`.
    pub async fn more_than(&self, seen: u64) {
        // The future is made before the count is read, so that a jump between the two still wakes it.
        let jumped = self.jumped.notified();
        if self.count() == seen {
            jumped.await;
        }
    }
}
