//! Each result of `rank`, as columns and rows.

use chart::{Bar, BarChart, Part};
use rank::{Counter, Day, Level, Period, Periods, Place, Ranker, RateCard, Rules, Shape, Standing, Target};
use wire::Name;

use super::notes::Notes;
use super::print::{Field, Heading, Printer, RowSubject};
use crate::cli::rank::{Rank, RankFormat};
use crate::display::thousands;

/// More rows than this are not for reading.
const MAX_SHOWN: usize = 100_000;
const MAX_CHARTED_DAYS: usize = 4000;
const PLACE_COLUMNS: [&str; 8] = ["rank", "score", "bin", "magnitude", "www", "exact", "other", "hits"];
const STANDING_COLUMNS: [&str; 9] =
    ["rank", "domain", "score", "bin", "sets", "previous_rank", "previous_score", "previous_bin", "previous_sets"];

/// All that a result is printed from, besides the ranker.
pub struct Context<'a> {
    pub arguments: &'a Rank,
    pub rules: &'a Rules,
    pub rates: Option<RateCard>,
    pub periods: Periods,
    pub notes: Notes,
    pub warnings: Vec<String>,
}

pub fn show(context: Context<'_>, ranker: Ranker) -> anyhow::Result<()> {
    let arguments = context.arguments;
    let target = arguments.reached_rank.map(Target::Rank).or(arguments.reached_bin.map(Target::Bin));
    if let Some(name) = &arguments.history {
        return history(context, ranker, name);
    }
    if let Some(before) = context.periods.before {
        let periods = [before, context.periods.now];
        return match target {
            Some(target) => reached(&context, ranker, periods, target),
            None => rising(&context, ranker, periods),
        };
    }
    if arguments.unregistered { unregistered(&context, ranker) } else { list(&context, ranker) }
}

fn list(context: &Context<'_>, mut ranker: Ranker) -> anyhow::Result<()> {
    let list = ranker.list(context.periods.now, context.max_rows())?;
    let is_page = context.arguments.format == RankFormat::Html;
    let charts = if is_page { charts(&ranker.shape(context.periods.now, &list)?) } else { Vec::new() };
    let mut columns = context.place_columns();
    columns.insert(1, "domain".into());
    let note = "The score is a weighted mean of www, exact and other: the shares of all resolver sets that asked in each way. \
                Bins run from 1 to 100, and magnitude from 0 to 10.";
    let title = format!("{} by audience", context.subject());
    let mut printer = Printer::start(
        context,
        Heading { title, note, subject: RowSubject::Domains, total: list.domains(), columns, charts },
    )?;
    list.each(|domain, place| {
        let mut row = context.place_fields(&place);
        row.insert(1, Field::Name(domain));
        printer.row(&row)
    })?;
    printer.finish()
}

fn history(mut context: Context<'_>, mut ranker: Ranker, name: &Name) -> anyhow::Result<()> {
    let domain = match context.rules.recipe.level {
        Level::Domain => context.rules.suffixes.domain(name.wire()),
        Level::Tld => analysis::top_level(name.wire()),
    };
    let domain = Name::from_wire(domain.unwrap_or(name.wire())).to_string();
    let days = ranker.history(&domain, context.periods.now)?;
    if days.iter().all(|(_, place)| place.is_none()) {
        context.warnings.push(format!("no counted lookup is for {domain}"));
    }
    let columns: Vec<String> = ["day".into()].into_iter().chain(context.place_columns()).collect();
    let title = format!("History of {domain}");
    let width = columns.len();
    let note = "Each day is ranked by itself. A day without figures had no counted lookup for the domain.";
    let charts = history_chart(&days, context.periods.now).into_iter().collect();
    let mut printer = Printer::start(
        &context,
        Heading { title, note, subject: RowSubject::Days, total: days.len() as u64, columns, charts },
    )?;
    let shown = context.arguments.top.filter(|top| *top > 0).unwrap_or(usize::MAX);
    for (day, place) in &days[days.len().saturating_sub(shown)..] {
        let day = day.to_string();
        let mut row: Vec<Field<'_>> =
            [Field::Text(&day)].into_iter().chain(place.iter().flat_map(|place| context.place_fields(place))).collect();
        row.resize(width, Field::Absent);
        printer.row(&row)?;
    }
    printer.finish()
}

fn rising(context: &Context<'_>, mut ranker: Ranker, periods: [Period; 2]) -> anyhow::Result<()> {
    let (total, rises) = ranker.rising(periods, context.max_rows())?;
    let note = "Their share of all resolver sets grew by more than chance explains among so many domains. The surest come first. \
                Sets are daily means.";
    let title = format!("{} that are rising", context.subject());
    let columns = context.columns(STANDING_COLUMNS.into_iter().chain(["chance"]));
    let mut printer = Printer::start(
        context,
        Heading { title, note, subject: RowSubject::Domains, total, columns, charts: Vec::new() },
    )?;
    for rise in &rises {
        let row = standing_fields(&rise.standing).into_iter().chain([Field::Chance(rise.chance)]);
        printer.row(&row.chain(context.price(&rise.standing.now)).collect::<Vec<_>>())?;
    }
    printer.finish()
}

fn reached(context: &Context<'_>, mut ranker: Ranker, periods: [Period; 2], target: Target) -> anyhow::Result<()> {
    let standings = ranker.reached(periods, target)?;
    let title = match target {
        Target::Rank(rank) => format!("{} that newly reached rank {}", context.subject(), thousands(rank)),
        Target::Bin(bin) => format!("{} that newly reached bin {bin}", context.subject()),
    };
    let note = "Sets are daily means. Bins are on each period's own scale.";
    let total = standings.len() as u64;
    let heading = Heading {
        title,
        note,
        subject: RowSubject::Domains,
        total,
        columns: context.columns(STANDING_COLUMNS),
        charts: Vec::new(),
    };
    let mut printer = Printer::start(context, heading)?;
    for standing in standings.iter().take(context.max_rows()) {
        printer.row(&standing_fields(standing).into_iter().chain(context.price(&standing.now)).collect::<Vec<_>>())?;
    }
    printer.finish()
}

fn unregistered(context: &Context<'_>, mut ranker: Ranker) -> anyhow::Result<()> {
    let (total, rows) = ranker.unregistered(context.periods.now, context.rules.recipe.level, context.max_rows())?;
    let note = "By the daily mean of the resolver sets that were told so. A domain that is registered but not delegated looks the same.";
    let title = format!("{} that do not exist", context.subject());
    let columns = context.columns(["rank", "domain", "sets", "hits"]);
    let mut printer = Printer::start(
        context,
        Heading { title, note, subject: RowSubject::Domains, total, columns, charts: Vec::new() },
    )?;
    for row in &rows {
        printer.row(&[
            Field::Count(row.rank),
            Field::Name(&row.domain),
            Field::Mean(row.sets),
            Field::Count(row.hits),
        ])?;
    }
    printer.finish()
}

impl Context<'_> {
    fn max_rows(&self) -> usize {
        let format = self.arguments.format;
        let limit = if matches!(format, RankFormat::Text | RankFormat::Html) { MAX_SHOWN } else { usize::MAX };
        match self.arguments.top {
            Some(0) => limit,
            Some(top) => top.min(limit),
            None if format == RankFormat::Text => 20,
            None if format == RankFormat::Html => 100,
            None => limit,
        }
    }

    fn subject(&self) -> &'static str {
        if self.rules.recipe.level == Level::Tld { "Top-level domains" } else { "Domains" }
    }

    /// The columns of these names, and one for the price if there is a rate card.
    fn columns(&self, names: impl IntoIterator<Item = impl Into<String>>) -> Vec<String> {
        names.into_iter().map(Into::into).chain(self.rates.iter().map(|_| "price".into())).collect()
    }

    fn price(&self, place: &Place) -> Option<Field<'_>> {
        self.rates.as_ref().map(|rates| rates.price(place).map_or(Field::Absent, Field::Text))
    }

    fn place_columns(&self) -> Vec<String> {
        self.columns(
            PLACE_COLUMNS
                .map(String::from)
                .into_iter()
                .chain(self.rules.recipe.counters.iter().map(ToString::to_string)),
        )
    }

    fn place_fields(&self, place @ Place { rank, bin, score }: &Place) -> Vec<Field<'_>> {
        let share = |counter: Counter| Field::Share(score.shares[counter.at()]);
        let mut fields = Vec::with_capacity(16);
        fields.extend([
            Field::Count(*rank),
            Field::Score(score.score),
            Field::Count((*bin).into()),
            Field::Mean(score.magnitude),
        ]);
        fields.extend([Counter::WWW, Counter::EXACT, Counter::OTHER].map(share));
        fields.push(Field::Count(score.hits));
        fields.extend((0..self.rules.recipe.counters.len()).map(Counter::extra).map(share).chain(self.price(place)));
        fields
    }
}

fn standing_fields(Standing { domain, before, now }: &Standing) -> Vec<Field<'_>> {
    let fields = |place: &Place| {
        [
            Field::Count(place.rank),
            Field::Score(place.score.score),
            Field::Count(place.bin.into()),
            Field::Mean(place.score.sets),
        ]
    };
    let mut row = [fields(now), before.as_ref().map_or([Field::Absent; 4], fields)].concat();
    row.insert(1, Field::Name(domain));
    row
}

/// A single day makes no chart, and nor do lookups without a date.
fn history_chart(days: &[(Day, Option<Place>)], period: Period) -> Option<BarChart> {
    if period.first == Day::UNDATED || period.first >= period.last {
        return None;
    }
    let millionths = |place: &Option<Place>| place.as_ref().map_or(0, |place| (place.score.score * 1e6).round() as u64);
    let bar = |day: Day| Bar {
        label: day.to_string(),
        parts: days.iter().filter(|(other, _)| *other == day).map(|(_, place)| millionths(place)).collect(),
    };
    let bars: Vec<Bar> = (period.first.0..=period.last.0).take(MAX_CHARTED_DAYS).map(Day).map(bar).collect();
    let legend = vec![Part { label: "score", class: "first" }];
    BarChart::stacked("Score on each day".into(), legend, &bars, |score| (score as f64 / 1e6).to_string())
}

/// An empty list has no charts.
fn charts(shape: &Shape) -> Vec<BarChart> {
    let Some(by_size) = size_chart(shape) else { return Vec::new() };
    bin_chart(shape).into_iter().chain([by_size]).collect()
}

fn bin_chart(shape: &Shape) -> Option<BarChart> {
    let bins = shape.bins.iter().zip(1..);
    let bars: Vec<Bar> =
        bins.map(|(domains, bin)| Bar { label: format!("bin {bin}"), parts: vec![*domains] }).collect();
    BarChart::stacked("Domains in each bin".into(), vec![Part { label: "domains", class: "first" }], &bars, thousands)
}

/// Each band has the domains whose hits lie between two powers of two.
fn size_chart(shape: &Shape) -> Option<BarChart> {
    let mut bars = Vec::new();
    for (power, band) in shape.bands.iter().enumerate().skip_while(|(_, band)| band.domains == 0) {
        let label = if power == 0 {
            "1 hit".into()
        } else {
            format!("{} to {} hits", thousands(1 << power), thousands(u64::MAX >> (63 - power)))
        };
        let www_and_exact = (100.0 * band.www_and_exact / band.domains.max(1) as f64).round() as u64;
        let parts = if band.domains == 0 { Vec::new() } else { vec![100 - www_and_exact, www_and_exact] };
        bars.push(Bar { label, parts });
    }
    let legend = vec![Part { label: "other", class: "second" }, Part { label: "www and exact", class: "first" }];
    let title = "A domain's hits by kind of name, against its size".into();
    BarChart::stacked(title, legend, &bars, |share| format!("{share}%"))
}
