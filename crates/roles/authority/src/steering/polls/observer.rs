//! What one site, or the authority itself, has found of one check.

use std::time::{Duration, SystemTime};

use plan::{Check, Voting};
use protocol::{CheckResult, Outcome, ProbeState};
use steer::{Health, SiteView, State, ViewState};

use crate::steering::time::age;

/// How long a site is waited for while its probe has not been heard at all. A live probe reports each second.
const UNHEARD_PROBE_WAIT: Duration = Duration::from_secs(5);

pub enum Observer {
    Awaited { since: SystemTime },
    Reporting(Box<Findings>),
    Silent,
}

pub struct Findings {
    pub latest: CheckResult,
    health: Health,
    /// The cause of the last failure.
    pub failure: String,
    /// The latest results that were all passes or all failures. It is absent if there has lately been neither.
    streak: Option<Streak>,
    /// Whether `rise` or `fall` results in a row have borne the state out. A first result gives a state, but not that.
    is_firm: bool,
}

#[derive(Clone, Copy)]
struct Streak {
    passes: bool,
    length: u32,
    first_at: SystemTime,
    last_at: SystemTime,
}

impl Observer {
    pub fn findings(&self) -> Option<&Findings> {
        match self {
            Self::Reporting(findings) => Some(findings),
            Self::Awaited { .. } | Self::Silent => None,
        }
    }

    pub fn is_awaited(&self) -> bool {
        matches!(self, Self::Awaited { .. })
    }

    /// Takes a result, and says whether it may change a vote or the trust in a site.
    pub fn observe(&mut self, result: CheckResult, voting: &Voting) -> bool {
        if let Self::Reporting(findings) = self {
            return findings.observe(result, voting);
        }
        let mut findings = Findings {
            latest: result.clone(),
            health: Health::default(),
            failure: String::new(),
            streak: None,
            is_firm: false,
        };
        findings.observe(result, voting);
        *self = Self::Reporting(findings.into());
        true
    }

    /// Makes a site silent once its probe is, or its result is overdue.
    pub fn expire(&mut self, check: &Check, probe: ProbeState, now: SystemTime) {
        let is_overdue = match self {
            Self::Awaited { since } if probe == ProbeState::None => age(*since, now) > UNHEARD_PROBE_WAIT,
            Self::Awaited { since } => age(*since, now) > check.lifetime(),
            Self::Reporting(findings) => age(findings.latest.at, now) > check.lifetime(),
            Self::Silent => false,
        };
        if is_overdue || probe == ProbeState::Silent {
            *self = Self::Silent;
        }
    }

    /// From now on it takes a whole new streak for this observer to overturn a state.
    pub fn discount_history(&mut self) {
        if let Self::Reporting(findings) = self {
            findings.is_firm = false;
            findings.streak = findings.streak.map(|streak| Streak { length: 0, ..streak });
        }
    }

    pub fn view(&self, check: &str, site: Option<&str>, set_aside: bool) -> SiteView {
        let state = match self {
            Self::Awaited { .. } => ViewState::Awaited,
            Self::Silent => ViewState::Silent,
            Self::Reporting(findings) => match findings.health.state() {
                State::Up => ViewState::Up,
                State::Down => ViewState::Down,
                State::Unknown => ViewState::Unknown,
            },
        };
        let reason = self.findings().and_then(|findings| match &findings.latest.outcome {
            Outcome::Failed(why) | Outcome::Unknown(why) => Some(why.clone()),
            Outcome::Passed => (state == ViewState::Down).then(|| findings.failure.clone()),
        });
        let took_ms = self.findings().map(|findings| findings.latest.took.as_micros() as f64 / 1000.0);
        SiteView { check: check.into(), site: site.map(String::from), state, set_aside, reason, took_ms }
    }
}

impl Findings {
    fn observe(&mut self, result: CheckResult, voting: &Voting) -> bool {
        let before = (self.health.state(), self.is_firm, self.latest.outcome.passed());
        if let Outcome::Failed(why) = &result.outcome {
            self.failure.clone_from(why);
        }
        if let Some(passes) = result.outcome.passed() {
            let streak = match self.streak.filter(|streak| streak.passes == passes) {
                Some(streak) => Streak { length: streak.length.saturating_add(1), last_at: result.at, ..streak },
                None => Streak { passes, length: 1, first_at: result.at, last_at: result.at },
            };
            self.streak = Some(streak);
            self.health.observe(passes, voting.rise, voting.fall);
            self.is_firm |= streak.length >= if passes { voting.rise } else { voting.fall };
        } else if self.streak.is_some_and(|streak| age(streak.last_at, result.at) > result.check.lifetime()) {
            self.streak = None;
            self.health = Health::default();
            self.is_firm = false;
        }
        self.latest = result;
        before != (self.health.state(), self.is_firm, self.latest.outcome.passed())
    }

    /// Up or down, or unknown for no vote. An observer that has just begun goes along with the `established` state,
    /// or one lost packet could take a server out whenever a probe restarts.
    pub fn vote(&self, established: Option<State>) -> State {
        match (self.health.state(), established) {
            (State::Up | State::Down, Some(established)) if !self.is_firm => established,
            (state, _) => state,
        }
    }

    pub fn has_just_passed(&self) -> bool {
        self.latest.outcome == Outcome::Passed
    }

    /// Whether the check is down here, or on its way down.
    pub fn is_failing(&self) -> bool {
        self.health.state() == State::Down || self.latest.outcome.passed() == Some(false)
    }

    /// Whether the check has been down here at the same time as it passed for `other`. Two sites also disagree just
    /// after a server has died or come back, but only because one of them has not looked since. A result is
    /// dated by its end, so each streak is taken to begin one attempt later, when it has surely begun.
    pub fn is_contradicted_by(&self, other: &Self) -> bool {
        let (Some(own), Some(theirs)) = (self.streak, other.streak) else { return false };
        self.health.state() == State::Down
            && !own.passes
            && theirs.passes
            && theirs.first_at + self.latest.took <= own.last_at
            && own.first_at + other.latest.took <= theirs.last_at
    }
}
