//! Arithmetic on the times that steering is handed.

use std::time::{Duration, SystemTime};

use protocol::gradual::Millis;
use steer::Seconds;

/// Whole seconds since 1970.
pub fn seconds(time: SystemTime) -> Seconds {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_secs() as Seconds)
}

/// A time in the future is as old as it is far off, or a clock that was once ahead would keep a signal fresh for as long.
pub fn age(since: SystemTime, now: SystemTime) -> Duration {
    now.duration_since(since).unwrap_or_else(|ahead| ahead.duration())
}

/// Milliseconds since 1970.
pub fn millis(time: SystemTime) -> Millis {
    time.duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_millis() as Millis)
}
