//! The wall clock.
//!
//! Durations are measured with [`tokio::time::Instant`] instead, which nobody can set and which a test can pause.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use tokio::time::Instant;

/// The time of day as one node sees it.
#[derive(Clone, Copy, Debug)]
pub struct Clock {
    simulated: Option<SimulatedStart>,
}

/// The moment at which a simulated clock was set, and what it was set to.
#[derive(Clone, Copy, Debug)]
struct SimulatedStart {
    instant: Instant,
    time: SystemTime,
}

impl Clock {
    /// The machine's own clock.
    pub const SYSTEM: Self = Self { simulated: None };

    /// A clock that shows `time` now, and moves on with tokio's clock.
    pub fn simulated(time: SystemTime) -> Self {
        Self { simulated: Some(SimulatedStart { instant: Instant::now(), time }) }
    }

    #[inline]
    pub fn now(&self) -> SystemTime {
        match self.simulated {
            None => SystemTime::now(),
            Some(start) => start.time + start.instant.elapsed(),
        }
    }

    /// The time since 1970. It is zero on a clock that is set to before then.
    #[inline]
    pub fn unix_time(&self) -> Duration {
        self.now().duration_since(UNIX_EPOCH).unwrap_or_default()
    }

    #[inline]
    pub fn unix_seconds(&self) -> u64 {
        self.unix_time().as_secs()
    }

    #[inline]
    pub fn unix_millis(&self) -> u64 {
        self.unix_time().as_millis() as u64
    }

    #[inline]
    pub fn unix_micros(&self) -> u64 {
        self.unix_time().as_micros() as u64
    }
}
