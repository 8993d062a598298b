//! One name's rate at one resolver: refills over the time for which a query would have made one.

use crate::statistics::{Z_ONE_SIDE, gamma, interval};
use crate::steps::{self, Found, Step};
use crate::{Clock, Habits, SECOND, Series, eviction, hours};

/// After a silence of more TTLs than this, the series starts afresh.
const LONGEST_STEP: f64 = 3.5;
/// With less idle time than this for each refill, in seconds, nearly all gaps are 0.
const LEAST_MEAN_GAP: f64 = 0.1;
const MAX_ROUNDS: usize = 30;
const MAX_HIDDEN: i64 = 8;
/// A wait or two may be just over a TTL by chance. As a logarithm, how much likelier it must be that they hid entries.
const BEYOND_CHANCE: f64 = 15.0;

/// A rate in queries a second. Intervals and bounds are for 95%.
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
    /// The refills that were seen, and those that lost probes are likely to have hidden.
    pub refills: f64,
    pub probes: usize,
    pub hits: usize,
    pub evictions: usize,
    pub is_by_hour: bool,
    pub habits: Habits,
    /// The time from the first probe to the last.
    pub seconds: f64,
    /// The TTL at the last probe.
    pub ttl: u32,
    pub(crate) summand: Summand,
}

/// A rate without the excess that few refills give it. Such rates, and their variances, may be added up.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Summand {
    pub rate: f64,
    pub variance: f64,
}

/// Refills and idle seconds, as they are to be expected given what was seen.
#[derive(Clone, Copy, Default)]
pub(crate) struct Tally {
    pub refills: f64,
    pub idle: f64,
    /// How many refills' worth of precision is lost to what was not seen.
    pub doubt: f64,
    pub seconds: f64,
    /// The logarithm of the likelihood.
    pub likelihood: f64,
}

impl std::ops::Add for Tally {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        let Self { refills, idle, doubt, seconds, likelihood } = other;
        Self {
            refills: self.refills + refills,
            idle: self.idle + idle,
            doubt: self.doubt + doubt,
            seconds: self.seconds + seconds,
            likelihood: self.likelihood + likelihood,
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
    pub fn summand(self, clock: Clock) -> Summand {
        if self.refills <= 0.0 {
            return Summand::default();
        }
        let cached = (1.0 - self.idle / self.seconds.max(1.0)).clamp(0.0, 1.0);
        let half = if clock == Clock::Whole { 0.5 } else { 0.0 };
        let rate = Self { refills: (self.refills - cached).max(self.refills / 2.0), idle: self.idle + half, ..self }
            .rate(clock);
        Summand { rate, variance: rate * rate / (self.information(rate) - cached).max(0.5) }
    }
}

impl Estimate {
    /// The series must be tidy.
    pub fn of(series: &Series, habits: Habits) -> Self {
        let mut steps = steps::of(series);
        steps.retain(|step| series.is_complete || step.span as f64 <= LONGEST_STEP * step.ttl as f64);
        // A prefetch window goes with its TTL.
        let last_ttl = steps.last().map(|last| last.ttl);
        steps.retain(|step| habits.lead <= 0 || Some(step.ttl) == last_ttl);
        let (evicted, kept): (Vec<Step>, Vec<Step>) = steps.iter().partition(|step| habits.is_eviction(step));
        let tallies = tallies(&kept, habits, series.is_complete);
        let all = tallies.iter().fold(Tally::default(), |sum, tally| sum + *tally);
        let ends = series.observations.first().zip(series.observations.last());
        let pooled = all.rate(habits.clock);
        let mut estimate = Self {
            rate: Rate::Unknown,
            refills: all.refills,
            probes: series.observations.len(),
            hits: series.observations.iter().filter(|probe| probe.remaining.is_some()).count(),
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
        let has_idle_time = all.idle > LEAST_MEAN_GAP * all.refills;
        let fitted = if has_hidden && has_idle_time { eviction::fit(&steps, habits, hourly.is_some()) } else { None };
        estimate.rate = match fitted {
            // Then the TTL is wrong, or several caches take turns.
            _ if evicted.len() as f64 > 2.0 * all.refills + 2.0 => Rate::Unknown,
            Some(fit) if fit.rate > (1.0 / LEAST_MEAN_GAP).ln_1p() => Rate::Unknown,
            Some(eviction::Fit { rate, limits, refills, is_by_hour }) => {
                estimate.refills = refills;
                estimate.is_by_hour = is_by_hour;
                estimate.summand = Summand { rate, variance: ((limits[1] - limits[0]) / 4.0).powi(2) };
                known(rate, limits)
            }
            None if all.refills < 0.5 && all.idle >= 1.0 => Rate::AtMost(gamma(1.0, Z_ONE_SIDE) / all.idle),
            None if all.refills < 0.5 => Rate::Unknown,
            None if all.idle <= LEAST_MEAN_GAP * all.refills => at_least(all.refills, all.idle),
            None => match hourly {
                Some(Summand { rate, variance }) => {
                    estimate.is_by_hour = true;
                    estimate.summand = Summand { rate, variance };
                    known(rate, interval(rate, rate * rate / variance, false))
                }
                None => {
                    let has_unfinished = kept.last().is_some_and(|last| last.found == Found::Miss);
                    let interval_under = |clock| {
                        let rate = all.rate(if habits.is_doubtful { clock } else { habits.clock });
                        interval(rate, all.information(pooled), has_unfinished)
                    };
                    let [low, _] = interval_under(Clock::Whole);
                    let [_, high] = interval_under(Clock::Exact);
                    known(estimate.summand.rate, [low, high])
                }
            },
        };
        estimate
    }
}

/// Gives a tally for each step. A long wait may really have been short ones, with entries between them that no probe saw. Which it was depends on
/// the rate, and the rate on that, so the two are worked out in turn until they agree. They may do so at a low rate and at a
/// high one, so both are tried.
fn tallies(steps: &[Step], habits: Habits, is_complete: bool) -> Vec<Tally> {
    let at = |guess: Guess| steps.iter().map(|step| tally(step, habits, guess)).collect::<Vec<_>>();
    let sum = |tallies: &[Tally]| tallies.iter().fold(Tally::default(), |sum, tally| sum + *tally);
    let fewest = at(Guess::Fewest);
    if is_complete || sum(&fewest).refills == 0.0 {
        return fewest;
    }
    let [low, high] = [fewest, at(Guess::Most)].map(|mut tallies| {
        let mut rate = 0.0;
        for _ in 0..MAX_ROUNDS {
            let last = std::mem::replace(&mut rate, sum(&tallies).rate(habits.clock));
            if (rate - last).abs() <= 1e-4 * rate {
                break;
            }
            tallies = at(Guess::At(rate));
        }
        tallies
    });
    if sum(&high).likelihood > sum(&low).likelihood + BEYOND_CHANCE { high } else { low }
}

/// A guess at how many entries went unseen.
#[derive(Clone, Copy)]
enum Guess {
    Fewest,
    Most,
    /// As many as this rate makes likely.
    At(f64),
}

/// The seconds into a step from which a query makes a refill.
pub(crate) fn opening(step: &Step, habits: Habits) -> i64 {
    step.left.map_or(0, |left| (left - habits.lead).max(0))
}

/// The seconds from a fill until the next is possible.
fn life(step: &Step, habits: Habits) -> i64 {
    (step.ttl - habits.lead).max(1)
}

fn tally(step: &Step, habits: Habits, guess: Guess) -> Tally {
    let seconds = step.span as f64;
    let life = life(step, habits);
    let start = opening(step, habits);
    let (seen, wait, hidden_life) = match step.found {
        Found::Same => (0.0, (step.span - start).max(0), i64::MAX / 2),
        Found::Miss => (0.0, (step.span - start).max(0), life.max(step.ttl)),
        Found::Fill(fill) => (1.0, fill - start, life),
    };
    // A wait may come out a little under 0 by the rounding of times.
    let max_hidden = ((wait + 2) / hidden_life).clamp(0, MAX_HIDDEN);
    let idle = |hidden: i64| wait - hidden * hidden_life;
    let sure =
        |hidden: i64| Tally { refills: seen + hidden as f64, idle: idle(hidden) as f64, seconds, ..Tally::default() };
    let rate = match guess {
        Guess::Fewest => return sure(0),
        Guess::Most => return sure(max_hidden),
        Guess::At(rate) => rate,
    };
    let at_once = (-(-rate).exp_m1()).ln();
    let likelihood = |hidden: i64| {
        let under = idle(hidden).min(0) as f64;
        let idle = idle(hidden).max(0) as f64;
        let ways: f64 = (1..=hidden).map(|nth| (1.0 + idle / nth as f64).ln()).sum();
        ways + (seen + hidden as f64) * at_once - rate * idle + 5.0 * under
    };
    let best = (0..=max_hidden).map(likelihood).fold(f64::MIN, f64::max);
    if max_hidden == 0 {
        return Tally { likelihood: best, ..sure(0) };
    }
    let weights: Vec<f64> = (0..=max_hidden).map(|hidden| (likelihood(hidden) - best).exp()).collect();
    let total: f64 = weights.iter().sum();
    let mean = |of: &dyn Fn(i64) -> f64| {
        weights.iter().zip(0..).map(|(weight, hidden)| weight * of(hidden)).sum::<f64>() / total
    };
    let hidden = mean(&|hidden| hidden as f64);
    let mean_idle = mean(&|hidden| idle(hidden) as f64);
    let doubt = mean(&|other| (other as f64 - hidden - rate * (idle(other) as f64 - mean_idle)).powi(2));
    Tally { refills: seen + hidden, idle: mean_idle, doubt, seconds, likelihood: best + total.ln() }
}
