//! Which days are read, and which are ranked and compared.

use std::collections::BTreeMap;

use anyhow::{Context, ensure};
use rank::{Day, DayFacts, Period};

use super::usage;
use crate::cli::rank::Rank;
use crate::config::Invalid;

pub struct Periods {
    pub now: Period,
    /// For the results that compare two.
    pub before: Option<Period>,
}

fn compares(arguments: &Rank) -> bool {
    arguments.rising || arguments.reached_rank.is_some() || arguments.reached_bin.is_some()
}

/// As few as can be told before any lookup is read. `latest` is the last day that there is, if that is known.
pub fn to_read(arguments: &Rank, latest: Option<Day>) -> Result<Vec<Period>, Invalid> {
    let &Rank { from, to, against, .. } = arguments;
    if (from, to, against) == (None, None, None) {
        return Ok(vec![Period::ALWAYS]);
    }
    let first = from.or(against.map(|before| Day(before.last.0.saturating_add(1)))).unwrap_or(Day(1));
    let now = Period { first, last: to.or(latest.map(|latest| latest.max(first))).unwrap_or(Period::ALWAYS.last) };
    if against.is_some_and(|before| before.last >= now.first.min(now.last)) {
        return Err(usage("--against must end before the period that it is compared with"));
    } else if now.first > now.last {
        return Err(usage("--from must not be after --to"));
    }
    Ok(against.or(now.before()).filter(|_| compares(arguments)).into_iter().chain([now]).collect())
}

/// An end that was not given is the first or last day that there is.
pub fn settle(arguments: &Rank, days: &BTreeMap<Day, DayFacts>) -> anyhow::Result<Periods> {
    let &Rank { from, to, against, .. } = arguments;
    let mut known = days.keys().copied().filter(|day| *day != Day::UNDATED || !compares(arguments));
    let earliest = known.clone().next();
    let latest = known.next_back();
    let first =
        from.or(against.map(|before| Day(before.last.0.saturating_add(1)))).or(earliest).or(to).unwrap_or_default();
    let mut now = Period { first, last: to.or(latest).unwrap_or(first).max(first) };
    if !compares(arguments) {
        return Ok(Periods { now, before: None });
    }
    if (from, against) == (None, None) {
        let half = (now.last.0 - now.first.0).div_ceil(2);
        ensure!(
            half > 0,
            "a comparison needs two days or more, and the input has {}",
            if days.is_empty() { "none".into() } else { format!("only {now}") }
        );
        now.first = Day(now.last.0 - (half - 1));
    }
    let before = against.or(now.before()).context("there is no day before the period")?;
    for period in [before, now] {
        ensure!(
            days.range(period.first..=period.last).next().is_some(),
            "there is nothing to compare: the input has no lookup of {period}"
        );
    }
    Ok(Periods { now, before: Some(before) })
}
