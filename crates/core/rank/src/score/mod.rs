//! The questions that sorted cells can answer.

mod change;
mod formula;
mod list;
mod top;

use std::collections::BTreeMap;
use std::io;

pub use change::{Rise, Standing, Target};
pub use formula::{Method, Score};
pub use list::{Band, List, Place, Shape, Unregistered};

use crate::{Day, DayFacts, Figures, Period, SortedCells, Survey};

/// A domain's score in one of the periods that were asked about.
struct PeriodScore {
    /// The position among those periods.
    period: usize,
    score: Score,
}

/// Answers each question by reading the sorted cells once or twice.
pub struct Ranker {
    sorted: SortedCells,
    survey: Survey,
    method: Method,
}

impl Ranker {
    pub fn new(mut sorted: SortedCells, method: Method) -> io::Result<Self> {
        Ok(Self { survey: sorted.survey(method.trust)?, sorted, method })
    }

    /// The days that have any lookup.
    pub fn days(&self) -> &BTreeMap<Day, DayFacts> {
        &self.sorted.days
    }

    pub fn survey(&self) -> &Survey {
        &self.survey
    }

    fn row_limit(&self) -> RowLimit {
        RowLimit(self.sorted.memory as usize / 1024)
    }

    fn totals(&self, period: Period) -> impl Iterator<Item = &Figures> {
        self.survey.totals.range(period.first..=period.last).map(|(_, totals)| totals)
    }

    /// Gives `take` each listed domain in order, with its figures, and its score in each of the `periods` where it has
    /// one. The periods are in order, and do not overlap. A day without any lookup is unknown, and is left out of means.
    #[inline]
    fn scores(
        &mut self,
        periods: &[Period],
        mut take: impl FnMut(&[u8], &[Figures], &[PeriodScore]) -> io::Result<()>,
    ) -> io::Result<()> {
        let day_counts: Vec<usize> = periods.iter().map(|period| self.totals(*period).count()).collect();
        let period_of = |day: Day| {
            Some(periods.partition_point(|period| period.last < day))
                .filter(|at| periods.get(*at).is_some_and(|period| period.contains(day)))
        };
        let method = &self.method;
        let totals = &self.survey.totals;
        let mut scores = Vec::new();
        self.sorted.domains(&self.survey, |domain, days| {
            if !method.lists(domain) {
                return Ok(());
            }
            scores.clear();
            scores.extend(days.chunk_by(|a, b| period_of(a.day) == period_of(b.day)).filter_map(|days| {
                let at = period_of(days[0].day)?;
                Some(PeriodScore { period: at, score: method.score(days, day_counts[at], totals)? })
            }));
            take(domain, days, &scores)
        })
    }
}

/// How many rows fit in memory, for the results that are held whole.
struct RowLimit(usize);

impl RowLimit {
    fn check(&self, rows: usize) -> io::Result<()> {
        let Self(limit) = *self;
        if rows > limit {
            return Err(io::Error::other(format!(
                "the result has more than {limit} rows; ask for fewer, or raise --memory"
            )));
        }
        Ok(())
    }
}
