//! How long each key has been at its stage, whatever the wall clock does.
//!
//! A key ring records the Unix time at which each stage began. A clock that was ahead then would park the roll until
//! the true time caught up, and a clock that jumps ahead now would end a wait while caches still depend on it. So a
//! wait for caches is timed by the steady clock from when this node first sees it, and so is any stage that seems to
//! begin in the future. This also keeps a node whose clock is wrong from hurrying the rolls of a whole cluster.

use dnssec::{Keyring, Stage};

use super::clock::Reading;

/// Signatures start this many seconds before they are made, so a smaller error does no harm to them either.
const HARMLESS_ERROR: u64 = 3600;

#[derive(Default)]
pub struct StageTimer {
    /// Absent until a ring has been seen.
    stages: Option<Vec<TimedStage>>,
    /// By the steady clock, when the wall clock was last found to be, or to have been, wrong.
    disturbed_at: Option<u64>,
}

struct TimedStage {
    /// The private key, by which a key is known through its stages.
    key: String,
    stage: Stage,
    /// When this node first saw the key at this stage, by the steady clock.
    seen_at: u64,
    age_when_seen: u64,
}

impl StageTimer {
    pub fn note_jump(&mut self, seconds: i64, now: Reading) {
        if seconds.unsigned_abs() > HARMLESS_ERROR {
            self.disturbed_at = Some(now.steady);
        }
    }

    /// The ring, with each stage's beginning where it truly lies by today's wall clock.
    pub fn corrected(&mut self, ring: &Keyring, now: Reading) -> Keyring {
        let earlier = self.stages.take();
        let mut stages = Vec::new();
        let mut corrected = ring.clone();
        for key in &mut corrected.keys {
            let is_in_future = key.since > now.wall + HARMLESS_ERROR;
            let known = earlier.iter().flatten().find(|timed| timed.key == key.pkcs8 && timed.stage == key.stage);
            let seen_at = known.map_or(now.steady, |known| known.seen_at);
            let age_when_seen = match known {
                Some(known) => known.age_when_seen,
                None if earlier.is_some() => 0,
                // What happened before this process started is known only from the ring.
                None => now.wall.saturating_sub(key.since),
            };
            if is_in_future && known.is_none() {
                self.disturbed_at = Some(now.steady);
            }
            if is_in_future || matches!(key.stage, Stage::Published | Stage::Retired) {
                key.since = now.wall.saturating_sub(age_when_seen + now.steady.saturating_sub(seen_at));
            }
            stages.push(TimedStage { key: key.pkcs8.clone(), stage: key.stage, seen_at, age_when_seen });
        }
        self.stages = Some(stages);
        corrected
    }

    /// The seconds that remain of the `period` after the clock was last found wrong, if any do.
    pub fn unsettled_for(&self, period: u64, now: Reading) -> Option<u64> {
        (self.disturbed_at? + period).checked_sub(now.steady).filter(|left| *left > 0)
    }
}

/// Whether some stage is recorded to begin well after now.
pub fn is_ahead_of_clock(ring: &Keyring, now: Reading) -> bool {
    ring.keys.iter().any(|key| key.since > now.wall + HARMLESS_ERROR)
}
