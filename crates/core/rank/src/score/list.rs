//! One period's list, its shape, and the names that nobody has registered.

use std::io;

use super::PeriodScore;
use super::formula::{BINS, Scale, sort_key};
use super::top::TopDomains;
use crate::{COUNTERS, Counter, Figures, Level, Period, Ranker, Score};

const SCORE_VALUES: usize = 4 + COUNTERS;

pub struct List {
    best: TopDomains<SCORE_VALUES>,
    scale: Scale,
}

/// A domain's place in one period's list.
#[derive(Clone, Debug, PartialEq)]
pub struct Place {
    pub rank: u64,
    pub bin: u8,
    pub score: Score,
}

/// What a list is like as a whole.
pub struct Shape {
    /// The number of domains in each, from bin 1 up.
    pub bins: [u64; BINS],
    /// The band at position `n` has the domains with 2 to the `n` hits or more, but not twice as many.
    pub bands: Vec<Band>,
}

/// Domains of about one size, and the sum of the shares of their hits that are www or exact.
#[derive(Clone, Copy, Default)]
pub struct Band {
    pub domains: u64,
    pub www_and_exact: f64,
}

pub struct Unregistered {
    pub rank: u64,
    pub domain: String,
    /// The daily mean.
    pub sets: f64,
    pub hits: u64,
}

impl List {
    /// How many domains have a score, however few of them are listed.
    pub fn domains(&self) -> u64 {
        self.scale.domains
    }

    /// Gives `take` each domain from the best down, for as long as it says to go on.
    pub fn each(self, mut take: impl FnMut(&str, Place) -> io::Result<bool>) -> io::Result<()> {
        self.best.each(|rank, domain, values| {
            let score = unpack(values);
            take(domain, Place { rank, bin: self.scale.bin(score.score), score })
        })
    }
}

/// A score as the numbers of a record in a run.
#[inline]
fn pack(Score { score, magnitude, sets, hits, shares }: &Score) -> [u64; SCORE_VALUES] {
    let mut values = [0; SCORE_VALUES];
    values[..4].copy_from_slice(&[*hits, score.to_bits(), magnitude.to_bits(), sets.to_bits()]);
    values[4..].copy_from_slice(&shares.map(f64::to_bits));
    values
}

#[inline]
fn unpack(values: &[u64; SCORE_VALUES]) -> Score {
    let [hits, fractions @ ..] = *values;
    let [score, magnitude, sets, shares @ ..] = fractions.map(f64::from_bits);
    Score { score, magnitude, sets, hits, shares }
}

impl Ranker {
    pub fn list(&mut self, period: Period, top: usize) -> io::Result<List> {
        let mut list = List { best: TopDomains::new(top, &self.sorted), scale: Scale::default() };
        self.scores(&[period], |domain, _, scores| {
            let [PeriodScore { score, .. }] = scores else { return Ok(()) };
            list.scale.add(score.score);
            list.best.add(sort_key(score.score), domain, || pack(score))
        })?;
        Ok(list)
    }

    pub fn shape(&mut self, period: Period, list: &List) -> io::Result<Shape> {
        let mut shape = Shape { bins: [0; BINS], bands: Vec::new() };
        self.scores(&[period], |_, days, scores| {
            let [PeriodScore { score, .. }] = scores else { return Ok(()) };
            shape.bins[usize::from(list.scale.bin(score.score)) - 1] += 1;
            let days = days.iter().filter(|figures| period.contains(figures.day));
            let www_and_exact: f64 =
                days.flat_map(|figures| [Counter::WWW, Counter::EXACT].map(|c| figures.hits[c.at()] as f64)).sum();
            let hits = score.hits.max(1);
            let at = hits.ilog2() as usize;
            shape.bands.resize(shape.bands.len().max(at + 1), Band::default());
            shape.bands[at].domains += 1;
            shape.bands[at].www_and_exact += www_and_exact / hits as f64;
            Ok(())
        })?;
        Ok(shape)
    }

    /// How many unregistered domains were asked for, and the `top` of them by resolver sets.
    pub fn unregistered(&mut self, period: Period, level: Level, top: usize) -> io::Result<(u64, Vec<Unregistered>)> {
        let mut best = TopDomains::<2>::new(top, &self.sorted);
        let mut count = 0;
        let denied = Counter::DENIED.at();
        let day_count = self.totals(period).count();
        self.scores(&[], |domain, days, _| {
            let days = days.iter().filter(|figures| period.contains(figures.day));
            // A domain may have been registered since, so only its last day counts. A query whose response was lost looks
            // like one for a domain that exists, so the majority decides. A denied top-level domain is among the scored too.
            let is_free = |last: &Figures| {
                let counted_twice = if level == Level::Tld { last.hits[denied] } else { 0 };
                last.hits[denied] > last.scored_hits().saturating_sub(counted_twice)
            };
            if !days.clone().next_back().is_some_and(is_free) {
                return Ok(());
            }
            let mut sets = 0u64;
            let mut hits = 0u64;
            for figures in days {
                sets = sets.saturating_add(figures.sets[denied]);
                hits = hits.saturating_add(figures.hits[denied]);
            }
            count += 1;
            best.add(!sets, domain, || [sets, hits])
        })?;
        let mut rows = Vec::new();
        let row_limit = self.row_limit();
        best.each(|rank, domain, &[sets, hits]| {
            rows.push(Unregistered { rank, domain: domain.into(), sets: sets as f64 / day_count as f64, hits });
            row_limit.check(rows.len())?;
            Ok(true)
        })?;
        Ok((count, rows))
    }
}
