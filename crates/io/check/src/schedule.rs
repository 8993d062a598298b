//! When a check's attempts are made.

use std::time::Duration;

use tokio::time::Instant;

/// First results are wanted soon, but not as one burst.
const FIRST_ROUND_GAP: Duration = Duration::from_micros(250);
/// The multiples of this fall evenly over an interval, however many there are.
const GOLDEN_RATIO: f64 = 0.618_033_988_749_895;

/// The first attempts of checks that are started together.
pub struct FirstRound {
    start: Instant,
    checks: u32,
}

impl FirstRound {
    pub fn new(start: Instant, checks: usize) -> Self {
        Self { start, checks: u32::try_from(checks).unwrap_or(u32::MAX).max(1) }
    }

    /// However many checks there are, each has its first attempt within its own interval.
    pub fn start_of(&self, place: u32, every: Duration) -> Instant {
        self.start + FIRST_ROUND_GAP.min(every / self.checks) * place
    }
}

/// A first attempt, then a steady beat whose phase spreads the checks over their interval.
pub struct Schedule {
    first: Instant,
    second: Instant,
    every: Duration,
}

impl Schedule {
    pub fn new(first: Instant, every: Duration, ordinal: u32) -> Self {
        let phase = (0.5 + f64::from(ordinal) * GOLDEN_RATIO).fract();
        Self { first, second: first + every.mul_f64(0.5 + phase), every }
    }

    pub fn first(&self) -> Instant {
        self.first
    }

    /// The next beat. Those that a slow attempt overran are skipped, so attempts never overlap or bunch.
    pub fn after(&self, now: Instant) -> Instant {
        let Some(late) = now.checked_duration_since(self.second) else { return self.second };
        now + self.every - Duration::from_nanos((late.as_nanos() % self.every.as_nanos()) as u64)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const EVERY: Duration = Duration::from_secs(10);

    #[test]
    fn checks_that_start_together_spread_over_their_interval() {
        let start = Instant::now();
        let mut per_second = [0; 10];
        for ordinal in 0..1000 {
            let beat = Schedule::new(start, EVERY, ordinal).after(start + 3 * EVERY);
            per_second[(beat - start).as_secs() as usize % 10] += 1;
        }
        assert!(per_second.iter().all(|count| (95..=105).contains(count)), "{per_second:?}");
    }

    #[test]
    fn a_slow_attempt_skips_beats_and_keeps_its_phase() {
        let start = Instant::now();
        let schedule = Schedule::new(start, EVERY, 0);
        assert_eq!(schedule.after(start), start + EVERY);
        assert_eq!(schedule.after(start + Duration::from_secs(34)), start + 4 * EVERY);
    }
}
