//! A domain's daily figures to its score, and scores to bins.

use std::collections::BTreeMap;

use crate::{COUNTERS, Counter, Day, Figures, Trust};

pub const BINS: usize = 100;

#[derive(Clone, Debug)]
pub struct Method {
    /// The weight of each counter. Their sum is above 0.
    pub weights: [f64; COUNTERS],
    /// What the weight of `other` is multiplied by at magnitude 10. At magnitude 0 it stays as it is.
    pub other_boost: f64,
    /// How much of each share comes from hits weighted by TTL, rather than from sets.
    pub ttl_hits: f64,
    pub trust: Trust,
    /// If there are any, only domains at or below these are listed. They are written as they are printed.
    pub within: Vec<String>,
}

impl Default for Method {
    fn default() -> Self {
        let mut weights = [0.0; COUNTERS];
        weights[..3].copy_from_slice(&[1.0, 0.5, 0.2]);
        Self { weights, other_boost: 1.0, ttl_hits: 0.0, trust: Trust::default(), within: Vec::new() }
    }
}

/// A domain over one period. Every fraction is a daily mean.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Score {
    pub score: f64,
    pub magnitude: f64,
    pub sets: f64,
    pub hits: u64,
    /// For each counter, the domain's share of all sets.
    pub shares: [f64; COUNTERS],
}

impl Method {
    /// `days` are the domain's, out of the `day_count` in the period. A domain that no counted set asked for has no score.
    #[inline]
    pub(super) fn score(&self, days: &[Figures], day_count: usize, totals: &BTreeMap<Day, Figures>) -> Option<Score> {
        let mut sum = Score::default();
        let share = |domain: u64, total: u64| if total == 0 { 0.0 } else { domain as f64 / total as f64 };
        for domain in days.iter().filter(|domain| domain.whole > 0) {
            let total = totals.get(&domain.day)?;
            for at in (0..COUNTERS).filter(|at| domain.sets[*at] > 0 && *at != Counter::DENIED.at()) {
                sum.shares[at] += (1.0 - self.ttl_hits) * share(domain.sets[at], total.sets[at])
                    + self.ttl_hits * share(domain.ttl[at], total.ttl[at]);
            }
            if domain.whole > 1 && total.whole > 1 {
                sum.magnitude += 10.0 * (domain.whole as f64).ln() / (total.whole as f64).ln();
            }
            sum.sets += domain.whole as f64;
            sum.hits = sum.hits.saturating_add(domain.scored_hits());
        }
        for share in &mut sum.shares {
            *share /= day_count as f64;
        }
        sum.magnitude /= day_count as f64;
        sum.sets /= day_count as f64;
        let weighted: f64 = sum.shares.iter().zip(self.weights).map(|(share, weight)| share * weight).sum();
        // The boost follows magnitude rather than hits, so that a flood cannot raise it. The sum of the weights does not
        // grow with it, so that it never lowers a score.
        let other = Counter::OTHER.at();
        let boost = sum.shares[other] * self.weights[other] * (self.other_boost - 1.0) * sum.magnitude / 10.0;
        sum.score = (weighted + boost) / self.weights.iter().sum::<f64>();
        Some(sum).filter(|sum| sum.sets > 0.0)
    }

    #[inline]
    pub(super) fn lists(&self, domain: &[u8]) -> bool {
        let is_below = |above: &String| {
            above == "." || domain.strip_suffix(above.as_bytes()).is_some_and(|rest| matches!(rest, [] | [.., b'.']))
        };
        domain != b"." && (self.within.is_empty() || self.within.iter().any(is_below))
    }
}

/// A sort key that is the lower the better the score. The last bits are rounded off, so that equal scores tie in whatever order they were summed.
#[inline]
pub(super) fn sort_key(score: f64) -> u64 {
    !((score.to_bits() + (1 << 15)) >> 16)
}

/// The span of one period's scores.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Scale {
    pub domains: u64,
    /// The lowest score above 0, since 0 has no logarithm.
    lowest: f64,
    highest: f64,
}

impl Scale {
    #[inline]
    pub fn add(&mut self, score: f64) {
        self.domains += 1;
        if score > 0.0 && (score < self.lowest || self.lowest == 0.0) {
            self.lowest = score;
        }
        self.highest = self.highest.max(score);
    }

    pub fn bin(&self, score: f64) -> u8 {
        if score == 0.0 && self.highest > 0.0 {
            1
        } else if sort_key(self.lowest) == sort_key(self.highest) {
            BINS as u8
        } else {
            // A score that lies just on an edge must not fall below it by rounding.
            let position = BINS as f64 * (score / self.lowest).ln() / (self.highest / self.lowest).ln() + 1e-9;
            (position as u8).min(BINS as u8 - 1) + 1
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bins_are_equal_on_a_logarithmic_scale() {
        let bins = |scores: &[f64]| {
            let mut scale = Scale::default();
            scores.iter().for_each(|score| scale.add(*score));
            scores.iter().map(|score| scale.bin(*score)).collect::<Vec<_>>()
        };
        assert_eq!(bins(&[0.001, 0.01, 0.1, 0.0]), [1, 51, 100, 1]);
        assert_eq!(bins(&[0.1 + 0.2, 0.3]), [100, 100]);
        assert_eq!(bins(&[0.0, 0.0]), [100, 100]);
    }
}
