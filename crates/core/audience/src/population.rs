//! One name over many resolvers.

use crate::statistics::{Z, interval};
use crate::{Estimate, Rate};

/// Among many resolvers, one has a gap or two of 0 by chance. That is no reason to give only a bound for them all.
const LEAST_FOR_A_BOUND: f64 = 5.0;

pub struct Population {
    pub rate: Rate,
    /// The resolvers with any hit.
    pub footprint: usize,
    /// The refills at one resolver that would give the same precision.
    pub information: f64,
}

impl Population {
    pub fn of<'a>(estimates: impl Iterator<Item = &'a Estimate> + Clone) -> Self {
        let has_known = estimates.clone().any(|estimate| matches!(estimate.rate, Rate::Known { .. }));
        let mut sum = 0.0;
        let mut variance = 0.0;
        let mut at_least = 0.0;
        let mut bounded_refills = 0.0;
        let mut silent = Vec::new();
        let mut resolvers = 0;
        let mut footprint = 0;
        let mut only = Rate::Unknown;
        for estimate in estimates {
            footprint += usize::from(estimate.hits > 0);
            match estimate.rate {
                Rate::AtLeast(least) if estimate.refills >= LEAST_FOR_A_BOUND || !has_known => {
                    at_least += least;
                    bounded_refills = estimate.refills.max(bounded_refills);
                }
                Rate::Known { .. } | Rate::AtLeast(_) => {
                    sum += estimate.summand.rate;
                    variance += estimate.summand.variance;
                }
                Rate::AtMost(bound) => silent.push(bound),
                Rate::Unknown => continue,
            }
            resolvers += 1;
            only = estimate.rate;
        }
        let information = if sum > 0.0 { sum * sum / variance } else { 0.0 };
        let [low, high] = interval(sum, information, false);
        // Among resolvers that never refilled, some three refills' worth may hide: at worst where it was watched least.
        let hidden = silent.into_iter().fold(0.0, f64::max);
        let rate = match resolvers {
            ..2 => only,
            _ if at_least > 0.0 => Rate::AtLeast(low + at_least),
            _ if sum > 0.0 => Rate::Known { rate: sum, low, high: sum + (high - sum).hypot(hidden) },
            _ => Rate::AtMost(hidden),
        };
        Self { rate, footprint, information: if at_least > 0.0 { bounded_refills } else { information } }
    }

    /// How much longer it must be watched, in seconds, if it has been for so long. Nothing if that cannot be told yet.
    pub fn time_until(&self, refills: f64, watched: f64) -> Option<f64> {
        (self.information > 0.0).then(|| watched * (refills / self.information - 1.0).max(0.0))
    }
}

/// How much longer a name must be watched to have the precision of so many refills, given its estimates at all its
/// resolvers. Gives `None` if that cannot be told yet.
pub fn seconds_left<'a>(estimates: impl Iterator<Item = &'a Estimate> + Clone, refills: f64) -> Option<u64> {
    let watched = estimates.clone().map(|estimate| estimate.seconds).fold(0.0, f64::max);
    Population::of(estimates).time_until(refills, watched).map(|seconds| seconds.ceil() as u64)
}

/// How many refills give an estimate within `precision`, a fraction, 95 times in 100.
pub fn refills_for(precision: f64) -> f64 {
    (Z / precision).powi(2).ceil()
}

impl Rate {
    /// 1/rate, in seconds: how long a cache stays empty. A bound stands in for a rate that is not known.
    pub fn wait(self) -> Option<f64> {
        match self {
            Self::Known { rate, .. } | Self::AtLeast(rate) | Self::AtMost(rate) => Some(1.0 / rate),
            Self::Unknown => None,
        }
    }
}

/// The weighted mean of each rate's wait.
pub fn mean_wait(rates: impl Iterator<Item = (Rate, f64)>) -> Option<f64> {
    let mut sum = 0.0;
    let mut weights = 0.0;
    for (rate, weight) in rates {
        if let Some(wait) = rate.wait() {
            sum += weight * wait;
            weights += weight;
        }
    }
    (weights > 0.0).then(|| sum / weights)
}

/// Spearman's correlation of a ranking against the order 1, 2, 3 and so on.
pub fn rank_correlation(ranks: &[usize]) -> Option<f64> {
    let count = ranks.len() as f64;
    let squares =
        ranks.iter().zip(1..).map(|(rank, place): (_, usize)| (rank.abs_diff(place) as f64).powi(2)).sum::<f64>();
    (count > 1.0).then(|| 1.0 - 6.0 * squares / (count * (count * count - 1.0)))
}
