//! When a zone's maintainer next has something to do. All times are Unix times, in seconds.

use std::time::Duration;

/// The wait after a file or the cluster has failed.
pub const RETRY_SECONDS: u64 = 2;
/// No sleep is longer, because the wall clock may drift from the timer meanwhile.
const LONGEST_SLEEP: Duration = Duration::from_secs(60);

/// The earliest time at which any part of a maintainer wants to run again.
#[derive(Default)]
pub struct WakeTime {
    earliest: Option<u64>,
}

impl WakeTime {
    pub fn no_later_than(&mut self, time: u64) {
        self.earliest = Some(self.earliest.map_or(time, |earliest| earliest.min(time)));
    }

    pub fn at_once(&mut self) {
        self.no_later_than(0);
    }

    /// A lookup that is under way needs no timer, since its answer wakes the maintainer.
    pub fn in_time_for(&mut self, lookup: NextLookup) {
        if let NextLookup::At(time) = lookup {
            self.no_later_than(time);
        }
    }

    pub fn sleep_from(&self, unix_time: Duration) -> Duration {
        let Some(earliest) = self.earliest else { return LONGEST_SLEEP };
        Duration::from_secs(earliest).saturating_sub(unix_time).min(LONGEST_SLEEP)
    }
}

/// When a lookup that is repeated is next to be made.
#[derive(Clone, Copy, Default)]
pub enum NextLookup {
    #[default]
    Now,
    At(u64),
    /// The next is planned when this one has ended.
    UnderWay,
}

impl NextLookup {
    pub fn is_due(self, now: u64) -> bool {
        match self {
            Self::Now => true,
            Self::At(time) => time <= now,
            Self::UnderWay => false,
        }
    }

    /// Makes the lookup due now, unless it is under way.
    pub fn hasten(&mut self) {
        if let Self::At(_) = self {
            *self = Self::Now;
        }
    }
}
