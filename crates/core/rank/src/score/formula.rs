//! A domain's daily figures to its score, and scores to bins.

use std::collections::BTreeMap;

use crate::{COUNTERS, Counter, Day, Figures, Trust};

pub const BINS: usize = 100;

#[derive(Clone, Debug)]
pub struct Method {
    /// By counter. Their sum is above 0.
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
    /// By counter.
    pub shares: [f64; COUNTERS],
}

impl Method {
    /// `days` are the domain's, out of the `count` in the period. A domain that no counted set asked for has no score.
    #[inline]
    pub(super) fn score(&self, days: &[Figures], count: usize, totals: &BTreeMap<Day, Figures>) -> Option<Score> {
        let mut sum = Score::default();
        let part = |own: u64, all: u64| if all == 0 { 0.0 } else { own as f64 / all as f64 };
        for own in days.iter().filter(|own| own.whole > 0) {
            let all = totals.get(&own.day)?;
            for at in (0..COUNTERS).filter(|at| own.sets[*at] > 0 && *at != Counter::DENIED.at()) {
                sum.shares[at] += (1.0 - self.ttl_hits) * part(own.sets[at], all.sets[at])
                    + self.ttl_hits * part(own.ttl[at], all.ttl[at]);
            }
            if own.whole > 1 && all.whole > 1 {
                sum.magnitude += 10.0 * (own.whole as f64).ln() / (all.whole as f64).ln();
            }
            sum.sets += own.whole as f64;
            sum.hits = sum.hits.saturating_add(own.scored_hits());
        }
        sum.shares.iter_mut().chain([&mut sum.magnitude, &mut sum.sets]).for_each(|figure| *figure /= count as f64);
        let weighted: f64 = sum.shares.iter().zip(self.weights).map(|(share, weight)| share * weight).sum();
        // By magnitude rather than hits, so that a flood cannot raise it. The divisor stays, so that it never lowers a score.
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

/// The lower, the better. The last bits are rounded off, so that equal scores tie in whatever order they were summed.
#[inline]
pub(super) fn order(score: f64) -> u64 {
    !((score.to_bits() + (1 << 15)) >> 16)
}

/// The span of one period's scores.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Scale {
    pub domains: u64,
    /// The least that is above 0, since 0 has no logarithm.
    least: f64,
    most: f64,
}

impl Scale {
    #[inline]
    pub fn add(&mut self, score: f64) {
        self.domains += 1;
        if score > 0.0 && (score < self.least || self.least == 0.0) {
            self.least = score;
        }
        self.most = self.most.max(score);
    }

    pub fn bin(&self, score: f64) -> u8 {
        if score == 0.0 && self.most > 0.0 {
            1
        } else if order(self.least) == order(self.most) {
            BINS as u8
        } else {
            // A score that lies just on an edge must not fall below it by rounding.
            let position = BINS as f64 * (score / self.least).ln() / (self.most / self.least).ln() + 1e-9;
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
