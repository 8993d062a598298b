//! One period's list, its shape, and the names that nobody has registered.

use std::io;

use super::board::Board;
use super::formula::{BINS, Scale, order};
use crate::{COUNTERS, Counter, Figures, Level, Period, Ranker, Score};

const SCORE_VALUES: usize = 4 + COUNTERS;

pub struct List {
    board: Board<SCORE_VALUES>,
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
    /// All of them, whatever the `top`.
    pub fn domains(&self) -> u64 {
        self.scale.domains
    }

    /// From the best down, for as long as `take` says to go on.
    pub fn each(self, mut take: impl FnMut(&str, Place) -> io::Result<bool>) -> io::Result<()> {
        self.board.each(|rank, domain, &[hits, ref fractions @ ..]| {
            let [score, magnitude, sets, shares @ ..] = fractions.map(f64::from_bits);
            take(
                domain,
                Place { rank, bin: self.scale.bin(score), score: Score { score, magnitude, sets, hits, shares } },
            )
        })
    }
}

impl Ranker {
    pub fn list(&mut self, period: Period, top: usize) -> io::Result<List> {
        let mut list = List { board: Board::new(top, &self.sorted), scale: Scale::default() };
        self.scores(&[period], |domain, _, scores| {
            let [(_, Score { score, magnitude, sets, hits, shares })] = scores else { return Ok(()) };
            list.scale.add(*score);
            list.board.add(order(*score), domain, || {
                let mut values = [*hits; SCORE_VALUES];
                let fractions = [score, magnitude, sets].into_iter().chain(shares);
                values[1..].iter_mut().zip(fractions).for_each(|(value, fraction)| *value = fraction.to_bits());
                values
            })
        })?;
        Ok(list)
    }

    pub fn shape(&mut self, period: Period, list: &List) -> io::Result<Shape> {
        let mut shape = Shape { bins: [0; BINS], bands: Vec::new() };
        self.scores(&[period], |_, days, scores| {
            let [(_, score)] = scores else { return Ok(()) };
            shape.bins[usize::from(list.scale.bin(score.score)) - 1] += 1;
            let days = days.iter().filter(|own| period.contains(own.day));
            let front: f64 = days.flat_map(|own| [Counter::WWW, Counter::EXACT].map(|c| own.hits[c.at()] as f64)).sum();
            let hits = score.hits.max(1);
            let at = score.hits.max(1).ilog2() as usize;
            shape.bands.resize(shape.bands.len().max(at + 1), Band::default());
            shape.bands[at].domains += 1;
            shape.bands[at].www_and_exact += front / hits as f64;
            Ok(())
        })?;
        Ok(shape)
    }

    /// By resolver sets. Returns how many there are in all.
    pub fn unregistered(&mut self, period: Period, level: Level, top: usize) -> io::Result<(u64, Vec<Unregistered>)> {
        let mut board = Board::<2>::new(top, &self.sorted);
        let mut count = 0;
        let denied = Counter::DENIED.at();
        let day_count = self.totals(period).count();
        self.scores(&[], |domain, days, _| {
            let days = days.iter().filter(|own| period.contains(own.day));
            // It may have been registered since. A query whose response was lost does not show that, so most decide.
            let is_free = |last: &Figures| {
                let again = if level == Level::Tld { last.hits[denied] } else { 0 };
                last.hits[denied] > last.scored_hits().saturating_sub(again)
            };
            if !days.clone().next_back().is_some_and(is_free) {
                return Ok(());
            }
            let [sets, hits] = days.fold([0u64; 2], |[sets, hits], own| {
                [sets.saturating_add(own.sets[denied]), hits.saturating_add(own.hits[denied])]
            });
            count += 1;
            board.add(!sets, domain, || [sets, hits])
        })?;
        let mut rows = Vec::new();
        let limit = self.row_limit();
        board.each(|rank, domain, &[sets, hits]| {
            rows.push(Unregistered { rank, domain: domain.into(), sets: sets as f64 / day_count as f64, hits });
            limit(rows.len()).map(|()| true)
        })?;
        Ok((count, rows))
    }

    /// Refuses more rows than fit in memory, for the results that are held whole.
    pub(super) fn row_limit(&self) -> impl Fn(usize) -> io::Result<()> + use<> {
        let most = self.sorted.memory as usize / 1024;
        move |rows| match rows <= most {
            true => Ok(()),
            false => {
                Err(io::Error::other(format!("the result has more than {most} rows; ask for fewer, or raise --memory")))
            }
        }
    }
}
