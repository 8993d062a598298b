//! Cells to daily figures: of all domains together, and of each.

use std::collections::BTreeMap;
use std::io;

use super::{Cell, SortedCells, keys};
use crate::{COUNTERS, Counter, Day, SetId};

/// One day's sums, by counter.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Figures {
    pub day: Day,
    pub sets: [u64; COUNTERS],
    pub hits: [u64; COUNTERS],
    pub ttl: [u64; COUNTERS],
    /// The sets under any counter that is scored.
    pub whole: u64,
}

/// Which sets count. With both conditions, either is enough.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Trust {
    pub proven: bool,
    pub least_days: Option<u16>,
}

/// What one pass over all resolver sets finds: each day's totals, and which sets are trusted.
pub struct Survey {
    pub totals: BTreeMap<Day, Figures>,
    /// The distinct sets of all detailed days, and how many of them do not count.
    pub sets: u64,
    pub distrusted: u64,
    /// The sets that count, in order. It is absent if all do.
    trusted: Option<Vec<SetId>>,
}

impl Figures {
    /// `last` is the set that `whole` last counted; a set's cells come together.
    #[inline]
    fn add(&mut self, cell: &Cell, sets: u64, last: &mut Option<(Day, SetId)>) {
        let at = cell.counter.at();
        if at >= COUNTERS {
            self.whole = sets;
            return;
        }
        for (sums, more) in [(&mut self.sets, sets), (&mut self.hits, cell.hits), (&mut self.ttl, cell.ttl)] {
            sums[at] = sums[at].saturating_add(more);
        }
        if cell.counter != Counter::DENIED && last.replace((cell.day, cell.set)) != Some((cell.day, cell.set)) {
            self.whole = self.whole.saturating_add(1);
        }
    }

    /// The hits under every counter that is scored.
    pub fn scored_hits(&self) -> u64 {
        let scored = self.hits.iter().enumerate().filter(|(at, _)| *at != Counter::DENIED.at());
        scored.fold(0, |sum, (_, hits)| sum.saturating_add(*hits))
    }
}

impl SortedCells {
    pub fn survey(&mut self, trust: Trust) -> io::Result<Survey> {
        let totals = self.days.keys().map(|day| (*day, Figures { day: *day, ..Figures::default() })).collect();
        let mut survey = Survey { totals, sets: 0, distrusted: 0, trusted: (trust != Trust::default()).then(Vec::new) };
        let mut cells = Vec::<Cell>::new();
        let limit = self.memory as usize / 4 / size_of::<SetId>();
        self.by_set.each(|key, values| {
            let cell = keys::from_set(key, values);
            if cells.last().is_some_and(|last| last.set != cell.set) {
                survey.take_set(&mut cells, trust, limit)?;
            }
            if self.days.get(&cell.day).is_some_and(|facts| facts.summary.is_none()) {
                cells.push(cell);
            }
            Ok(true)
        })?;
        survey.take_set(&mut cells, trust, limit)?;
        survey.totals.extend(self.days.iter().filter_map(|(day, facts)| Some((*day, *facts.summary.clone()?))));
        Ok(survey)
    }

    /// Gives `take` each domain in order, with its figures for each day that has any.
    #[inline]
    pub fn domains(
        &mut self,
        survey: &Survey,
        mut take: impl FnMut(&[u8], &[Figures]) -> io::Result<()>,
    ) -> io::Result<()> {
        let summarised: Vec<Day> =
            self.days.iter().filter(|(_, facts)| facts.summary.is_some()).map(|(day, _)| *day).collect();
        let mut name = Vec::new();
        let mut days = Vec::<Figures>::new();
        let mut last = None;
        self.cells(|domain, cell| {
            if survey.trusted.as_ref().is_some_and(|trusted| trusted.binary_search(&cell.set).is_err()) {
                return Ok(());
            }
            if domain != name {
                if !days.is_empty() {
                    take(&name, &days)?;
                }
                domain.clone_into(&mut name);
                days.clear();
                last = None;
            }
            if days.last().is_none_or(|figures| figures.day != cell.day) {
                days.push(Figures { day: cell.day, ..Figures::default() });
            }
            let at = days.len() - 1;
            if summarised.binary_search(&cell.day).is_ok() {
                // Marked as counted already: such a day states its `whole`.
                days[at].add(cell, cell.set.0 as u64, &mut Some((cell.day, cell.set)));
            } else {
                days[at].add(cell, 1, &mut last);
            }
            Ok(())
        })?;
        if days.is_empty() { Ok(()) } else { take(&name, &days) }
    }
}

impl Survey {
    /// Takes all the cells of one set, and leaves `cells` empty. There may be `limit` trusted sets.
    fn take_set(&mut self, cells: &mut Vec<Cell>, trust: Trust, limit: usize) -> io::Result<()> {
        let Some(set) = cells.first().map(|cell| cell.set) else { return Ok(()) };
        let is_trusted = self.trusted.is_none()
            || trust.proven && cells.iter().any(|cell| cell.proven)
            || trust.least_days.is_some_and(|least| cells.chunk_by(|a, b| a.day == b.day).count() >= least.into());
        self.sets += 1;
        if !is_trusted {
            self.distrusted += 1;
            cells.clear();
            return Ok(());
        }
        let mut last = None;
        for cell in cells.drain(..) {
            self.totals.entry(cell.day).or_default().add(&cell, 1, &mut last);
        }
        if let Some(trusted) = &mut self.trusted {
            if trusted.len() >= limit {
                return Err(io::Error::other(format!("more than {limit} resolver sets pass the test; raise --memory")));
            }
            trusted.push(set);
        }
        Ok(())
    }
}
