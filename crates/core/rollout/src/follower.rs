//! Which revision one node is to serve: the committed one, or one that is on trial.

use std::time::{Duration, Instant};

/// A trial ends by itself after this long, in case its coordinator is lost.
const TRIAL_LIFETIME: Duration = Duration::from_secs(90);
/// A committed revision that does not compile with the node's files is tried again this often, in case they are mended.
const RETRY_EVERY: Duration = Duration::from_secs(30);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("a push from {coordinator} is under way")]
pub struct OtherPushUnderWay {
    pub coordinator: String,
}

#[derive(Default)]
pub struct Follower {
    /// The stamp that the shared table had for the committed revision when the node last tried to take it up.
    tried_stamp: Option<u64>,
    /// Present if that try failed.
    refusal: Option<Refusal>,
    trial: Option<Trial>,
    /// When the last trial that was not committed ended.
    taken_back_at: Option<Instant>,
}

struct Refusal {
    reason: String,
    at: Instant,
}

struct Trial {
    coordinator: String,
    began: Instant,
}

impl Follower {
    /// A coordinator may replace its own trial, but not another's.
    pub fn admit_trial(&self, coordinator: &str) -> Result<(), OtherPushUnderWay> {
        match &self.trial {
            Some(trial) if trial.coordinator != coordinator => {
                Err(OtherPushUnderWay { coordinator: trial.coordinator.clone() })
            }
            _ => Ok(()),
        }
    }

    pub fn trial_began(&mut self, coordinator: &str, now: Instant) {
        self.trial = Some(Trial { coordinator: coordinator.into(), began: now });
    }

    pub fn trial_taken_back(&mut self, now: Instant) {
        self.trial = None;
        self.taken_back_at = Some(now);
    }

    /// The coordinator of the revision that is on trial, if one is.
    pub fn trial_coordinator(&self) -> Option<&str> {
        self.trial.as_ref().map(|trial| &*trial.coordinator)
    }

    /// The coordinator of a trial that has waited too long for its commit, and must be taken back.
    pub fn overdue_trial(&self, now: Instant) -> Option<&str> {
        let trial = self.trial.as_ref().filter(|trial| now.duration_since(trial.began) > TRIAL_LIFETIME)?;
        Some(&trial.coordinator)
    }

    /// How long ago the node last served a revision that was not committed. A server may seem down only because of that.
    pub fn time_since_trial(&self, now: Instant) -> Option<Duration> {
        match self.trial {
            Some(_) => Some(Duration::ZERO),
            None => self.taken_back_at.map(|time| now.duration_since(time)),
        }
    }

    /// Whether the node should try to serve the committed revision, which has `stamp` in the shared table.
    pub fn is_behind(&self, stamp: u64, now: Instant) -> bool {
        let is_retry_due = self.refusal.as_ref().is_some_and(|refusal| now.duration_since(refusal.at) > RETRY_EVERY);
        self.tried_stamp != Some(stamp) || is_retry_due
    }

    /// The node serves the committed revision, which ends any trial.
    pub fn commit_taken_up(&mut self, stamp: u64) {
        self.tried_stamp = Some(stamp);
        self.refusal = None;
        self.trial = None;
    }

    pub fn commit_refused(&mut self, stamp: u64, reason: String, now: Instant) {
        self.tried_stamp = Some(stamp);
        self.refusal = Some(Refusal { reason, at: now });
    }

    /// Why the node does not serve the committed revision, if it does not.
    pub fn refusal(&self) -> Option<&str> {
        self.refusal.as_ref().map(|refusal| &*refusal.reason)
    }
}
