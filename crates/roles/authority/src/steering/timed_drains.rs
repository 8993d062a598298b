//! Drains that have a start, an end or a reason. Each node starts and ends them by its own clock.

use std::collections::BTreeSet;

use protocol::DrainRule;
use protocol::gradual::{DrainFor, MAX_LENGTH, MAX_REASON_CHARS, Millis, TimedDrainState, TimedDrainStatus, time_text};
use serde::{Deserialize, Serialize};

/// A start that is further back than this is a slip, such as last year's date or a bare number.
const MAX_LATENESS: Millis = 86_400_000;
/// The most drains that may be scheduled for one rule at a time.
const MAX_SCHEDULED: usize = 100;

/// They sort by their rule, and then by their start. No two have both in common.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct TimedDrain {
    pub rule: DrainRule,
    /// It is absent for a drain that began with its command, which thus holds even at a node whose clock is behind.
    pub start: Option<Millis>,
    pub end: Option<Millis>,
    pub reason: Option<String>,
    /// The services for which it has been lifted, if its rule names none.
    #[serde(default)]
    pub except: BTreeSet<String>,
    /// It means nothing for a drain without a start.
    #[serde(default)]
    pub slot: Slot,
}

/// Which of its rule's rows in the shared table a scheduled drain has. The table never gives a key back, so a slot is
/// used again once its drain is over. Each node has slots of its own, so that two which are apart never take the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Slot {
    /// A digest of the name of the node that took the command.
    pub node: u64,
    pub number: usize,
}

/// What is wrong with the times or the reason of a drain.
#[derive(Debug, thiserror::Error)]
pub enum TermsError {
    #[error("a drain must last for some time; leave its length out for one without an end")]
    NoLength,
    #[error("a drain may start ten years from now, and last for ten years, at most")]
    TooFarOff,
    #[error("that drain would have ended at {}, and the node's time is {}", time_text(*end), time_text(*now))]
    Over { end: Millis, now: Millis },
    #[error("{} is more than a day ago; the node's time is {}", time_text(*start), time_text(*now))]
    LongAgo { start: Millis, now: Millis },
    #[error("a reason is one line of up to {MAX_REASON_CHARS} characters")]
    Reason,
    #[error("{MAX_SCHEDULED} drains of {0} are scheduled, and no more may be; cancel some first")]
    TooManyScheduled(DrainRule),
}

impl TimedDrain {
    /// The drain that a command asks for.
    pub fn of(DrainFor { rule, start, length, reason }: DrainFor, now: Millis) -> Result<Self, TermsError> {
        let reason = reason.map(|reason| reason.trim().to_owned()).filter(|reason| !reason.is_empty());
        if reason.as_ref().is_some_and(|it| it.chars().count() > MAX_REASON_CHARS || it.contains(char::is_control)) {
            return Err(TermsError::Reason);
        }
        let begins = start.unwrap_or(now);
        if length.is_some_and(|length| length > MAX_LENGTH) || begins > now + MAX_LENGTH.as_millis() as Millis {
            return Err(TermsError::TooFarOff);
        }
        let end = length.map(|length| begins + length.as_millis() as Millis);
        match end {
            Some(end) if end == begins => Err(TermsError::NoLength),
            Some(end) if end <= now => Err(TermsError::Over { end, now }),
            None if begins + MAX_LATENESS < now => Err(TermsError::LongAgo { start: begins, now }),
            _ => Ok(Self { rule, start: start.filter(|start| *start > now), end, reason, ..Self::default() }),
        }
    }

    /// Whether it only gives the reason for a drain that holds until it is lifted.
    pub fn is_only_a_reason(&self) -> bool {
        self.start.is_none() && self.end.is_none()
    }

    /// Starts are shown in whole seconds, so that is how a command names one.
    pub fn starts_at(&self, time: Millis) -> bool {
        self.start.is_some_and(|start| start / 1000 == time / 1000)
    }

    pub fn has_ended(&self, now: Millis) -> bool {
        self.end.is_some_and(|end| end <= now)
    }

    pub fn is_active(&self, now: Millis) -> bool {
        self.start.is_none_or(|start| start <= now) && !self.has_ended(now)
    }

    pub fn status(&self, now: Millis) -> TimedDrainStatus {
        let DrainRule { server, site, service } = self.rule.clone();
        TimedDrainStatus {
            server,
            site,
            service,
            state: if self.is_active(now) { TimedDrainState::Active } else { TimedDrainState::Scheduled },
            start: self.start.map(time_text),
            end: self.end.map(time_text),
            reason: self.reason.clone(),
            except: self.except.iter().cloned().collect(),
        }
    }
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct TimedDrains {
    pub(crate) drains: BTreeSet<TimedDrain>,
}

impl TimedDrains {
    pub fn of_rule<'a>(&'a self, rule: &DrainRule) -> impl Iterator<Item = &'a TimedDrain> + use<'a> {
        let rule = rule.clone();
        let first = TimedDrain { rule: rule.clone(), ..TimedDrain::default() };
        self.drains.range(first..).take_while(move |drain| drain.rule == rule)
    }

    /// The slot for a new drain at a node: that of the drain which it replaces, or else the node's first free one.
    pub fn slot_for(&self, new: &TimedDrain, node: u64, now: Millis) -> Result<Slot, TermsError> {
        let Some(start) = new.start else { return Ok(Slot::default()) };
        let scheduled = || self.of_rule(&new.rule).filter(|drain| drain.start.is_some() && !drain.has_ended(now));
        if let Some(replaced) = scheduled().find(|drain| drain.starts_at(start)) {
            return Ok(replaced.slot);
        }
        let taken: BTreeSet<Slot> = scheduled().map(|drain| drain.slot).collect();
        let free = (0..MAX_SCHEDULED).map(|number| Slot { node, number }).find(|slot| !taken.contains(slot));
        free.filter(|_| taken.len() < MAX_SCHEDULED).ok_or_else(|| TermsError::TooManyScheduled(new.rule.clone()))
    }

    /// Those that have not ended.
    pub fn current(&self, now: Millis) -> impl Iterator<Item = &TimedDrain> {
        self.drains.iter().filter(move |drain| !drain.has_ended(now))
    }

    /// The rules of those that start or end between two times, whichever of those is the later.
    pub fn changing(&self, before: Millis, now: Millis) -> impl Iterator<Item = &DrainRule> {
        self.drains.iter().filter(move |it| it.is_active(before) != it.is_active(now)).map(|drain| &drain.rule)
    }

    /// Lifts, for one service, the active drains of a rule that names none. Those that are still to come stay whole, so
    /// that a routine undrain does not keep a service in use through a planned outage.
    pub fn lift_for(&mut self, wide_rule: &DrainRule, service: &str, now: Millis) {
        let active: Vec<_> = self.of_rule(wide_rule).filter(|drain| drain.is_active(now)).cloned().collect();
        for mut drain in active {
            self.drains.remove(&drain);
            drain.except.insert(service.into());
            self.drains.insert(drain);
        }
    }
}
