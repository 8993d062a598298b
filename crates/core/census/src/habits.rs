//! How a cache keeps time, as far as its entries show it. At a query a second, a wrong guess costs tens of percent.

use crate::Series;
use crate::steps::{self, Step};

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
}

impl Habits {
    /// The series are one resolver's.
    pub fn of(all: &[&Series]) -> Self {
        let steps: Vec<Vec<Step>> = all.iter().map(|series| steps::of(series)).collect();
        let lead = prefetch(&steps.concat());
        if lead > 0 {
            return Self { lead, ..Self::default() };
        }
        let (mut exact, mut late) = (0.0, 0.0);
        for (series, steps) in all.iter().zip(&steps) {
            let gaps: Vec<i64> = steps
                .iter()
                .filter(|step| step.span <= step.ttl + 1 || series.is_complete)
                .filter_map(Step::gap)
                .filter(|gap| *gap >= -1)
                .collect();
            let (count, sum) = (gaps.len() as f64, gaps.iter().sum::<i64>() as f64);
            // Long gaps are seldom seen whole, and their rounding does not matter.
            if gaps.is_empty() || sum <= 0.0 || !series.is_complete && sum / count > steps[0].ttl as f64 / 6.0 {
                continue;
            }
            let zeros = gaps.iter().filter(|gap| **gap <= 0).count() as f64;
            let overlaps = gaps.iter().filter(|gap| **gap < 0).count() as f64;
            let (whole, rate) = (geometric(count, sum + overlaps), count / (sum + overlaps));
            let first = -(-rate).exp_m1();
            exact += zeros * (1.0 - first / rate).ln() + (count - zeros) * (first * first / rate).ln()
                - rate * (sum + overlaps - count + zeros)
                - whole;
            // No tick of whole seconds explains these.
            exact += if !steps::is_steady(&series.observations) { EVIDENCE * overlaps } else { 0.0 };
            late += if zeros > 0.0 { f64::NEG_INFINITY } else { geometric(count, sum - count) - whole };
        }
        match () {
            _ if late > exact.max(EVIDENCE) => Self { clock: Clock::Whole, lead: -1 },
            _ if exact > EVIDENCE => Self { clock: Clock::Exact, lead: 0 },
            _ => Self::default(),
        }
    }

    /// Whether the earlier entry was lost before its time.
    pub(crate) fn is_eviction(self, step: &Step) -> bool {
        step.earliness() > if step.gap().is_some() { self.lead.max(1) } else { 1 }
    }
}

/// The window, or 0. Unbound's is a tenth of the TTL, and BIND's 2 s unless it is set to as much as 10.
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
        let own = count(-lead..=-lead);
        own > 0.0
            && stands_out(count(-lead..=-1), *lead)
            && own >= 0.6 * count(1 - lead..=1 - lead) - 3.0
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
    let part = |own: f64| if own > 0.0 { own * (own / (count + sum)).ln() } else { 0.0 };
    part(count) + part(sum)
}
