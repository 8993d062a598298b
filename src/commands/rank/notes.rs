//! What a reader of a ranking should know of the days behind it.

use rank::{Day, DayFacts, Level, Period, Periods, Ranker, Recipe};
use serde::Serialize;

use crate::cli::rank::Rank;
use crate::display::{percent, thousands};

/// A day is named if the busiest one has over this many times its lookups.
const THIN_FACTOR: u64 = 10;
const MAX_NAMED: usize = 50;

#[derive(Serialize)]
pub struct Notes {
    /// How many days have any lookup.
    pub days: usize,
    pub missing_days: Vec<String>,
    pub lookups: u64,
    pub counted: u64,
    pub minimised: bool,
    #[serde(skip)]
    pub sentences: Vec<String>,
}

pub fn of(ranker: &Ranker, periods: &Periods, arguments: &Rank, recipe: &Recipe) -> Notes {
    let periods: Vec<Period> = periods.before.into_iter().chain([periods.now]).collect();
    let days: Vec<(&Day, &DayFacts)> =
        periods.iter().flat_map(|period| ranker.days().range(period.first..=period.last)).collect();
    let sum = |of: fn(&DayFacts) -> u64| days.iter().fold(0, |sum: u64, (_, facts)| sum.saturating_add(of(facts)));
    let lookups = sum(|facts| facts.lookups);
    let counted = sum(|facts| facts.counted);
    let minimised = sum(|facts| facts.minimised);
    let unplaced = sum(|facts| facts.unplaced);
    let gaps: Vec<Period> = periods.iter().flat_map(|period| period.gaps(ranker.days().keys().copied())).collect();

    let busiest = days.iter().map(|(_, facts)| facts.lookups).max().unwrap_or(0);
    let thin: Vec<Day> =
        days.iter().filter(|(_, facts)| facts.lookups < busiest / THIN_FACTOR).map(|(day, _)| **day).collect();
    let survey = ranker.survey();
    let is_minimised = minimised > counted / 2;

    let mut sentences = Vec::new();
    if !gaps.is_empty() {
        sentences.push(format!("missing from the period, and left out of the means: {}", listed(&gaps)));
    }
    if !thin.is_empty() {
        sentences.push(format!(
            "under a tenth of the busiest day's lookups, yet weighing as much as any day: {}; --from and --to choose the days",
            listed(&thin)
        ));
    }
    if days.len() > 1 && *days[0].0 == Day::UNDATED {
        sentences.push("lookups without a time count as a day of their own; give their day with --date".into());
    }
    if lookups > 0 && counted == 0 && !arguments.unregistered {
        sentences.push(
            "no lookup counts: each is NXDOMAIN, refused or failed, junk, under .arpa, or for no registrable domain"
                .into(),
        );
    }
    if is_minimised && recipe.level == Level::Domain {
        sentences.push(format!(
            "{} of the lookups look minimised (RFC 9156), so www and other mean little; --weights 0,1,0 or the magnitude is the better guide",
            percent(minimised, counted)
        ));
    }
    if unplaced > 0 {
        sentences.push(format!(
            "{} of the lookups have no known {}, and count as one set",
            percent(unplaced, counted),
            recipe.by.name().replace("subnet", "source").replace("ip", "source")
        ));
    }
    if survey.distrusted > 0 {
        sentences.push(format!(
            "{} of {} resolver sets did not pass the test, and do not count",
            thousands(survey.distrusted),
            thousands(survey.sets)
        ));
    }

    let alike: Vec<Day> = days.iter().filter(|(_, facts)| facts.parts.start_alike()).map(|(day, _)| **day).collect();
    if !alike.is_empty() {
        sentences.push(format!(
            "two inputs of {} start with the same message; if one is the other grown longer, their shared hits count twice",
            listed(&alike)
        ));
    }

    let missing_days = gaps.iter().flat_map(|gap| gap.first.0..=gap.last.0).map(|day| Day(day).to_string()).collect();
    Notes { days: days.len(), missing_days, lookups, counted, minimised: is_minimised, sentences }
}

fn listed(items: &[impl ToString]) -> String {
    let more = (items.len() > MAX_NAMED).then(|| format!("and {} more", items.len() - MAX_NAMED));
    items.iter().take(MAX_NAMED).map(ToString::to_string).chain(more).collect::<Vec<_>>().join(", ")
}
