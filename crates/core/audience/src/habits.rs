//! How a cache keeps time, as far as its entries show it. At a query a second, a wrong guess costs tens of percent.

use crate::steps::{self, Step};
use crate::{Micros, Observation, SECOND, Series};

/// How much likelier, as a logarithm, the gaps must be under another habit than the usual one.
const EVIDENCE: f64 = 3.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Clock {
    /// An entry ends on a tick of whole seconds, so each gap is rounded down.
    #[default]
    Whole,
    /// It ends just a TTL after its fill, so the errors of rounding cancel.
    Exact,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Habits {
    pub clock: Clock,
    /// How many seconds before its end a query renews an entry: the prefetch window. It is -1 where an entry is still
    /// given out at 0.
    pub lead: i64,
    /// The other clock is not ruled out, so intervals cover both.
    pub is_doubtful: bool,
}

impl Habits {
    /// The series are one resolver's.
    pub fn of(all: &[&Series]) -> Self {
        let steps: Vec<Vec<Step>> = all.iter().map(|series| steps::of(series)).collect();
        let ttl = all.iter().find_map(|series| Some(i64::from(series.observations.last()?.ttl)));
        let lead = prefetch(&steps.iter().flatten().filter(|step| Some(step.ttl) == ttl).copied().collect::<Vec<_>>());
        if lead > 0 {
            return Self { lead, ..Self::default() };
        }
        let mut exact = 0.0;
        let mut served_at_zero = 0.0;
        for evidence in all.iter().zip(&steps).filter_map(|(series, steps)| evidence(series, steps)) {
            exact += evidence.exact;
            served_at_zero += evidence.served_at_zero;
        }
        if served_at_zero > f64::max(exact, EVIDENCE) {
            Self { lead: -1, ..Self::default() }
        } else if exact > EVIDENCE {
            Self { clock: Clock::Exact, lead: 0, is_doubtful: exact < 2.0 * EVIDENCE }
        } else {
            Self { is_doubtful: exact > 0.0, ..Self::default() }
        }
    }

    /// Whether the earlier entry was lost before its time.
    pub(crate) fn is_eviction(self, step: &Step) -> bool {
        step.earliness() > steps::slack(step.ttl).max(1).max(if step.gap().is_some() { self.lead } else { 0 })
    }
}

/// How much likelier, as a logarithm, one series's gaps are under each habit than under whole seconds.
struct Evidence {
    exact: f64,
    served_at_zero: f64,
}

/// Long gaps tell nothing, since probes seldom see them whole and their rounding does not matter.
fn evidence(series: &Series, steps: &[Step]) -> Option<Evidence> {
    let longest = if series.is_complete { i64::MAX } else { steps.last()?.ttl - 2 };
    let timely = steps.iter().filter(|step| series.is_complete || 2 * step.span <= 3 * step.ttl);
    let gaps: Vec<i64> = timely.filter_map(Step::gap).filter(|gap| (-1..longest).contains(gap)).collect();
    let count = gaps.len() as f64;
    let zeros = gaps.iter().filter(|gap| **gap <= 0).count() as f64;
    let overlaps = gaps.iter().filter(|gap| **gap < 0).count() as f64;
    let sum = gaps.iter().sum::<i64>() as f64 + overlaps;
    if sum <= overlaps || sum / count > longest as f64 / 10.0 {
        return None;
    }
    // Under an exact clock, a gap shows as 0 unless it holds a tick.
    let whole = geometric(count, sum);
    let rate = count / sum;
    let within_second = -(-rate).exp_m1();
    let has_tick = within_second / rate;
    let exact = zeros * (1.0 - has_tick).ln() + (count - zeros) * (has_tick * within_second).ln()
        - rate * (sum - count + zeros)
        - whole;
    let late = if zeros > 0.0 { f64::NEG_INFINITY } else { geometric(count, sum - count) - whole };
    let is_early = |[earlier, later]: &[Observation; 2]| {
        let life = Micros::from(earlier.ttl) * SECOND;
        earlier.remaining.and(later.remaining).is_some() && (life - SECOND..life).contains(&(later.time - earlier.time))
    };
    let against_whole = match series.is_complete {
        _ if steps::is_steady(&series.observations) => 0.0,
        // No tick of whole seconds explains these.
        false => EVIDENCE * overlaps,
        // An authority sees the fills themselves, and under whole seconds some come less than a TTL apart.
        true if series.observations.array_windows().any(is_early) => f64::NEG_INFINITY,
        true => -count * has_tick.ln(),
    };
    Some(Evidence { exact: exact + against_whole, served_at_zero: late + against_whole })
}

/// The prefetch window in seconds, or 0 if there is none. Unbound's is a tenth of the TTL, and BIND's 2 s unless it is set to as much as 10.
fn prefetch(steps: &[Step]) -> i64 {
    let Some(ttl) = steps.last().map(|step| step.ttl) else { return 0 };
    let widest = (ttl / 10 + 2).max(10.min(ttl / 3));
    let gaps = || steps.iter().filter_map(Step::gap);
    let count = |range: std::ops::RangeInclusive<i64>| gaps().filter(|gap| range.contains(gap)).count() as f64;
    // Refills after evictions fall there too, about as thickly as just before it.
    let before = |seconds: i64| count(-widest - seconds..=-widest - 1) / seconds as f64;
    let by_eviction = before((ttl - widest).max(1)).max(before(widest));
    let stands_out = |seen: f64, seconds: i64| {
        let expected = by_eviction * seconds as f64;
        seen > expected + 5.0 * expected.sqrt() + f64::from(by_eviction > 0.0)
    };
    // The first second of the window is the fullest, which tells it from a probe's jitter, and from a stray eviction.
    let is_edge = |lead: &i64| {
        let at_edge = count(-lead..=-lead);
        at_edge > 0.0
            && count(-lead..=-1) >= 0.6 * count(0..=lead - 1) - 1.0
            && stands_out(count(-lead..=-1), *lead)
            && at_edge >= 0.6 * count(1 - lead..=1 - lead) - 3.0
            && (by_eviction == 0.0 || stands_out(count(-lead..=1 - lead), 2))
    };
    let leads: std::collections::BTreeSet<i64> =
        gaps().map(|gap| -gap).filter(|lead| (1..=widest).contains(lead)).collect();
    leads
        .into_iter()
        .rev()
        .find(|lead| is_edge(lead) && (*lead > 1 || count(-1..=-1) >= 0.8 * count(0..=0)))
        .unwrap_or(0)
}

/// The greatest log-likelihood of so many waits, in whole seconds, with this sum.
pub(crate) fn geometric(count: f64, sum: f64) -> f64 {
    let part = |term: f64| if term > 0.0 { term * (term / (count + sum)).ln() } else { 0.0 };
    part(count) + part(sum)
}
