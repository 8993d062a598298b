//! Noticing that the wall clock has been set, by comparing it with the steady clock, which nobody can set.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use tokio::sync::watch;

/// In seconds. A smaller difference between the two clocks is rounding, or a correction that harms nothing.
const LEAST_JUMP: u64 = 5;
const COMPARE_EVERY: Duration = Duration::from_secs(1);

/// Both clocks at one moment, in seconds.
#[derive(Clone, Copy)]
pub struct Reading {
    /// Unix time.
    pub wall: u64,
    /// From some moment in the life of this process.
    pub steady: u64,
}

impl Reading {
    pub fn now() -> Self {
        static START: LazyLock<Instant> = LazyLock::new(Instant::now);
        Self { steady: START.elapsed().as_secs(), wall: crate::zones::now() }
    }
}

pub struct JumpDetector {
    last: Reading,
}

impl JumpDetector {
    pub fn new() -> Self {
        Self { last: Reading::now() }
    }

    /// By how many seconds the wall clock has been set forward since the last call. It is negative for a jump back.
    pub fn jump(&mut self) -> Option<i64> {
        let now = Reading::now();
        let last = std::mem::replace(&mut self.last, now);
        let expected = last.wall + now.steady.saturating_sub(last.steady);
        now.wall.checked_signed_diff(expected).filter(|jump| jump.unsigned_abs() >= LEAST_JUMP)
    }
}

/// The receiver sees a change after each jump, so that tasks need not each wake to look. The watch ends with its last copy.
pub fn watch_for_jumps() -> watch::Receiver<()> {
    let (sender, receiver) = watch::channel(());
    tokio::spawn(async move {
        let mut detector = JumpDetector::new();
        while !sender.is_closed() {
            tokio::time::sleep(COMPARE_EVERY).await;
            sender.send_if_modified(|()| detector.jump().is_some());
        }
    });
    receiver
}
