//! Which days are read, and which are ranked and compared.

use std::collections::BTreeMap;

use crate::{Day, DayFacts, Period};

/// What the user has said of the days.
#[derive(Clone, Copy)]
pub struct PeriodChoice {
    pub from: Option<Day>,
    pub to: Option<Day>,
    /// The earlier period of a comparison.
    pub against: Option<Period>,
    /// Whether the wanted result compares two periods.
    pub compares: bool,
}

pub struct Periods {
    pub now: Period,
    /// Set for the results that compare two periods.
    pub before: Option<Period>,
}

/// The choice contradicts itself, whatever the input.
#[derive(Debug, thiserror::Error)]
pub enum InvalidPeriods {
    #[error("--against must end before the period that it is compared with")]
    Overlapping,
    #[error("--from must not be after --to")]
    Reversed,
}

/// The input lacks the days for a comparison.
#[derive(Debug, thiserror::Error)]
pub enum NothingToCompare {
    #[error("a comparison needs two days or more, and the input has none")]
    NoDays,
    #[error("a comparison needs two days or more, and the input has only {0}")]
    OneDay(Period),
    #[error("there is no day before the period")]
    NoEarlierDay,
    #[error("there is nothing to compare: the input has no lookup of {0}")]
    NoLookups(Period),
}

impl PeriodChoice {
    /// The fewest days that must be read, as far as can be told before any lookup is. `latest` is the last day that
    /// there is, if that is known.
    pub fn to_read(self, latest: Option<Day>) -> Result<Vec<Period>, InvalidPeriods> {
        if self.from.is_none() && self.to.is_none() && self.against.is_none() {
            return Ok(vec![Period::ALWAYS]);
        }
        let first = self.first_day().unwrap_or(Day(1));
        let last = self.to.or(latest.map(|latest| latest.max(first))).unwrap_or(Period::ALWAYS.last);
        if self.against.is_some_and(|before| before.last >= first.min(last)) {
            return Err(InvalidPeriods::Overlapping);
        }
        if first > last {
            return Err(InvalidPeriods::Reversed);
        }
        let now = Period { first, last };
        let before = if self.compares { self.against.or(now.before()) } else { None };
        Ok(before.into_iter().chain([now]).collect())
    }

    /// Settles the periods once the days are known. An end that was not given is the first or last day that there is.
    pub fn settle(self, days: &BTreeMap<Day, DayFacts>) -> Result<Periods, NothingToCompare> {
        let mut known = days.keys().copied().filter(|day| *day != Day::UNDATED || !self.compares);
        let earliest = known.clone().next();
        let latest = known.next_back();
        let first = self.first_day().or(earliest).or(self.to).unwrap_or_default();
        let mut now = Period { first, last: self.to.or(latest).unwrap_or(first).max(first) };
        if !self.compares {
            return Ok(Periods { now, before: None });
        }
        // With no start given, the later half of the days is compared with the earlier half.
        if self.first_day().is_none() {
            let half = (now.last.0 - now.first.0).div_ceil(2);
            if half == 0 {
                return Err(if days.is_empty() { NothingToCompare::NoDays } else { NothingToCompare::OneDay(now) });
            }
            now.first = Day(now.last.0 - (half - 1));
        }
        let before = self.against.or(now.before()).ok_or(NothingToCompare::NoEarlierDay)?;
        for period in [before, now] {
            if days.range(period.first..=period.last).next().is_none() {
                return Err(NothingToCompare::NoLookups(period));
            }
        }
        Ok(Periods { now, before: Some(before) })
    }

    /// The day that was given, or else the one after the earlier period.
    fn first_day(self) -> Option<Day> {
        self.from.or(self.against.map(|before| Day(before.last.0.saturating_add(1))))
    }
}
