//! One name's rate at one resolver: refills over the time for which a query would have made one.

use crate::statistics::{Z_ONE_SIDE, gamma, interval};
use crate::steps::{self, Found, Step};
use crate::{Clock, Habits, SECOND, Series, eviction, hours};

/// After a silence of more TTLs than this, the series starts afresh.
const LONGEST_STEP: f64 = 3.5;
/// With less idle time than this for each refill, in seconds, nearly all gaps are 0.
const LEAST_MEAN_GAP: f64 = 0.1;
const MAX_ROUNDS: usize = 30;

/// In queries a second. Intervals and bounds are for 95%.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rate {
    Known {
        rate: f64,
        low: f64,
        high: f64,
    },
    /// The entry is refilled within the second, nearly always.
    AtLeast(f64),
    /// It was never refilled.
    AtMost(f64),
    /// No two probes say anything together.
    Unknown,
}

#[derive(Clone, Debug)]
pub struct Estimate {
    pub rate: Rate,
    /// With those that lost probes are likely to have hidden.
    pub refills: f64,
    pub probes: usize,
    pub hits: usize,
    pub evictions: usize,
    pub is_by_hour: bool,
    pub habits: Habits,
    /// From the first probe to the last, and the last TTL, in seconds.
    pub seconds: f64,
    pub ttl: u32,
    /// The rate without the excess that few refills give it, and its variance. These are what may be added up.
    pub(crate) summand: (f64, f64),
}

/// Refills and idle seconds, as they are to be expected given what was seen.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub refills: f64,
    pub idle: f64,
    /// How many refills' worth of precision is lost to what was not seen.
    pub doubt: f64,
    pub seconds: f64,
}

impl std::ops::Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let Self { refills, idle, doubt, seconds } = other;
        Self {
            refills: self.refills + refills,
            idle: self.idle + idle,
            doubt: self.doubt + doubt,
            seconds: self.seconds + seconds,
        }
    }
}

impl Tally {
    /// Gaps that are rounded down are geometric, and not exponential.
    pub fn rate(self, clock: Clock) -> f64 {
        let plain = self.refills / self.idle.max(LEAST_MEAN_GAP * self.refills).max(0.5);
        if clock == Clock::Whole { plain.ln_1p() } else { plain }
    }

    /// The exact refills that would give the same precision.
    fn information(self, rate: f64) -> f64 {
        (self.refills - self.doubt).max(self.refills / 4.0) * (rate / (2.0 * (rate / 2.0).sinh())).powi(2)
    }

    /// A busy entry has a set number of refills and a random idle time, which makes their ratio too high by one refill.
    pub fn summand(self, clock: Clock) -> (f64, f64) {
        if self.refills <= 0.0 {
            return (0.0, 0.0);
        }
        let cached = (1.0 - self.idle / self.seconds.max(1.0)).clamp(0.0, 1.0);
        let half = if clock == Clock::Whole { 0.5 } else { 0.0 };
        let rate = Self { refills: (self.refills - cached).max(self.refills / 2.0), idle: self.idle + half, ..self }
            .rate(clock);
        (rate, rate * rate / (self.information(rate) - cached).max(0.5))
    }
}

impl Estimate {
    /// The series is tidy.
    pub fn of(series: &Series, habits: Habits) -> Self {
        let mut steps = steps::of(series);
        steps.retain(|step| series.is_complete || step.span as f64 <= LONGEST_STEP * step.ttl as f64);
        let (evicted, kept): (Vec<Step>, Vec<Step>) = steps.iter().partition(|step| habits.is_eviction(step));
        let tallies = tallies(&kept, habits, series.is_complete);
        let all = tallies.iter().fold(Tally::default(), |sum, tally| sum + *tally);
        let (ends, pooled) = (series.observations.first().zip(series.observations.last()), all.rate(habits.clock));
        let mut estimate = Self {
            rate: Rate::Unknown,
            refills: all.refills,
            probes: series.observations.len(),
            hits: series.observations.iter().filter(|one| one.remaining.is_some()).count(),
            evictions: evicted.len(),
            is_by_hour: false,
            habits,
            seconds: ends.map_or(0.0, |(first, last)| (last.time - first.time) as f64 / SECOND as f64),
            ttl: ends.map_or(0, |(_, last)| last.ttl),
            summand: all.summand(habits.clock),
        };
        let hourly = hours::average(kept.iter().map(|step| step.at).zip(tallies), habits.clock);
        // An entry that comes and goes between two probes leaves a long gap that never was.
        let has_hidden = !series.is_complete
            && !evicted.is_empty()
            && (hourly.is_none() || evicted.len() as f64 >= 0.02 * all.refills);
        let known = |rate, [low, high]: [f64; 2]| Rate::Known { rate, low, high };
        let at_least =
            |refills: f64, idle: f64| Rate::AtLeast((refills / gamma(idle.max(0.0) + 1.0, Z_ONE_SIDE)).ln_1p());
        estimate.rate = match has_hidden.then(|| eviction::fit(&steps, habits)).flatten() {
            Some((rate, _, refills)) if rate > (1.0 / LEAST_MEAN_GAP).ln_1p() => {
                at_least(refills, LEAST_MEAN_GAP * refills)
            }
            Some((rate, limits, refills)) => {
                (estimate.refills, estimate.summand) = (refills, (rate, ((limits[1] - limits[0]) / 4.0).powi(2)));
                known(rate, limits)
            }
            None if all.refills < 0.5 && all.idle >= 1.0 => Rate::AtMost(gamma(1.0, Z_ONE_SIDE) / all.idle),
            None if all.refills < 0.5 => Rate::Unknown,
            None if all.idle <= LEAST_MEAN_GAP * all.refills => at_least(all.refills, all.idle),
            None => match hourly {
                Some((rate, variance)) => {
                    (estimate.is_by_hour, estimate.summand) = (true, (rate, variance));
                    known(rate, interval(rate, rate * rate / variance, false))
                }
                None => known(
                    estimate.summand.0,
                    interval(
                        pooled,
                        all.information(pooled),
                        kept.last().is_some_and(|last| last.found == Found::Miss),
                    ),
                ),
            },
        };
        estimate
    }
}

/// By step. A long wait may really have been short ones, with entries between them that no probe saw. Which it was depends on
/// the rate, and the rate on that, so the two are worked out in turn until they agree.
fn tallies(steps: &[Step], habits: Habits, is_complete: bool) -> Vec<Tally> {
    let sum = |tallies: &mut dyn Iterator<Item = Tally>| tallies.fold(Tally::default(), |sum, tally| sum + tally);
    let at = |rate: Option<f64>| steps.iter().map(|step| tally(step, habits, rate)).collect::<Vec<_>>();
    let mut tallies = at(None);
    if is_complete {
        return tallies;
    }
    let plain = sum(&mut steps
        .iter()
        .zip(&tallies)
        .filter(|(step, _)| step.span - opening(step, habits) < life(step, habits))
        .map(|(_, tally)| *tally));
    let mut rate = if plain.refills >= 3.0 { plain } else { sum(&mut tallies.iter().copied()) }.rate(habits.clock);
    for _ in 0..MAX_ROUNDS {
        tallies = at(Some(rate).filter(|rate| *rate > 0.0));
        let last = std::mem::replace(&mut rate, sum(&mut tallies.iter().copied()).rate(habits.clock));
        if (rate - last).abs() <= 1e-4 * rate {
            break;
        }
    }
    tallies
}

/// From when a query makes a refill.
pub(crate) fn opening(step: &Step, habits: Habits) -> i64 {
    step.left.map_or(0, |left| (left - habits.lead).max(0))
}

/// From a fill until the next is possible.
fn life(step: &Step, habits: Habits) -> i64 {
    (step.ttl - habits.lead).max(1)
}

/// Without a `rate`, nothing is taken to be hidden.
fn tally(step: &Step, habits: Habits, rate: Option<f64>) -> Tally {
    let (seconds, life, start) = (step.span as f64, life(step, habits), opening(step, habits));
    let (seen, wait, hidden_life) = match step.found {
        Found::Same => return Tally { idle: (step.span - start).max(0) as f64, seconds, ..Tally::default() },
        Found::Miss => (0.0, (step.span - start).max(0), life.max(step.ttl)),
        Found::Fill(fill) => (1.0, fill - start, life),
    };
    // A wait may come out a little under 0 by the rounding of times.
    let most = (wait + 2) / hidden_life;
    let Some(rate) = rate.filter(|_| most > 0) else {
        return Tally { refills: seen, idle: wait as f64, doubt: 0.0, seconds };
    };
    let idle = |hidden: i64| wait - hidden * hidden_life;
    let likelihood = |hidden: i64| {
        let (idle, at_once) = (idle(hidden), -(-rate).exp_m1());
        let ways: f64 = (1..=hidden).map(|nth| ((idle.max(0) + nth) as f64 / nth as f64 * at_once).ln()).sum();
        ways - rate * idle.max(0) as f64 + 5.0 * idle.min(0) as f64
    };
    let best = (0..=most).map(likelihood).fold(f64::MIN, f64::max);
    let mean = |of: &dyn Fn(i64) -> f64| {
        let weights = (0..=most).map(|hidden| (hidden, (likelihood(hidden) - best).exp()));
        weights.clone().map(|(hidden, weight)| weight * of(hidden)).sum::<f64>()
            / weights.map(|(_, weight)| weight).sum::<f64>()
    };
    let (hidden, mean_idle) = (mean(&|hidden| hidden as f64), mean(&|hidden| idle(hidden) as f64));
    let doubt = mean(&|other| (other as f64 - hidden - rate * (idle(other) as f64 - mean_idle)).powi(2));
    Tally { refills: seen + hidden, idle: mean_idle, doubt, seconds }
}
