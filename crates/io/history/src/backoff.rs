//! The pause after a failed write.

use std::time::Duration;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

/// A ClickHouse that has too many parts, or whose quota is used up, only gets worse if it is asked again at once.
#[derive(Default)]
pub struct Backoff(Duration);

impl Backoff {
    /// The pause doubles with each failure in a row, and there is none after a success.
    pub fn pause_after(&mut self, has_failed: bool) -> Duration {
        self.0 = if has_failed { (2 * self.0).clamp(FIRST_PAUSE, LONGEST_PAUSE) } else { Duration::ZERO };
        self.0
    }
}
