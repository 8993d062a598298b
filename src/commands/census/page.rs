//! Estimates as text, as a page, and as CSV.

use std::cmp::Reverse;
use std::collections::HashMap;

use audience::log::Log;
use audience::results::{NameResult, PairResult, Results};
use audience::{Estimate, Figures, RankBy, duration_text, number_text};
use chart::{BarChart, Range};

use super::present;
use crate::cli::census::{CensusFormat, Wanted};
use crate::display::html::{Page, Tile};
use crate::display::{Section, Table, section, thousands};
use crate::output::{Rows, count, csv_name, word};

/// How many names get a chart of how their estimate settled.
const CONVERGENCE_CHARTS: usize = 4;
const CONVERGENCE_POINTS: usize = 40;
/// This column stays even where nothing is known.
const RATE_HEADING: &str = "Queries an hour";

pub fn show(results: &Results, log: &Log, wanted: &Wanted, command: &'static str) -> anyhow::Result<()> {
    present(wanted.shown.format, results, || page(results, log, wanted, command), || rows(results))
}

fn page(results: &Results, log: &Log, wanted: &Wanted, command: &'static str) -> Page<'static> {
    let is_passive = log.recording.is_some();
    let max_rows = wanted.shown.max_rows();
    let sum = |figure: fn(&PairResult) -> u64| results.estimates.iter().map(figure).sum::<u64>();
    let observations = if is_passive { sum(|pair| pair.hits as u64) } else { sum(|pair| pair.probes as u64) };
    let hint = if wanted.client_rates.is_empty() { " With --client-rate, they are given as clients too." } else { "" };
    let mut page = Page {
        command,
        title: "Census",
        overview: format!(
            "{} at {}, from {}. Rates are queries an hour that reach the resolver, with 95% intervals.{hint}",
            count(results.names.len(), "name"),
            count(log.series.len(), "resolver"),
            input::large_count(observations, if is_passive { "query" } else { "probe" })
        ),
        tiles: vec![
            Tile { figure: thousands(results.names.len() as u64), label: "names", class: "" },
            Tile { figure: thousands(log.series.len() as u64), label: "resolvers", class: "" },
            Tile { figure: thousands(observations), label: if is_passive { "queries" } else { "probes" }, class: "" },
            Tile { figure: thousands(sum(|pair| pair.refills)), label: "refills", class: "" },
        ],
        findings: Vec::new(),
        caveats: results.notes.clone(),
        charts: Vec::new(),
        sections: vec![
            names_section(results, max_rows),
            comparison_section(results, max_rows),
            pairs_section(results, log, max_rows),
            unusable_section(results),
        ],
    };
    page.sections.retain(|section| !section.tables.is_empty());
    page.sections.iter_mut().flat_map(|section| &mut section.tables).for_each(remove_blank_columns);
    if wanted.shown.format == CensusFormat::Html {
        page.findings = results.names.iter().take(3).filter(|name| name.rank.is_some()).map(finding).collect();
        page.charts = charts(results, log, max_rows);
    }
    page
}

fn finding(name: &NameResult) -> String {
    let audience = match name.figures.clients_text() {
        Some(clients) => format!("{clients} clients"),
        None => format!("{} queries an hour", or_dash(name.figures.rate_text())),
    };
    format!("{}: {audience}, seen at {}.", name.name, count(name.footprint, "resolver"))
}

fn or_dash(cell: Option<String>) -> String {
    cell.unwrap_or("-".into())
}

/// A sentence, after a space, if a table has more rows than are shown.
fn truncation_note(rows: usize, max_rows: usize) -> String {
    if rows > max_rows {
        format!(" The first {max_rows} of {rows} are shown; --top shows more.")
    } else {
        String::new()
    }
}

fn names_section(results: &Results, max_rows: usize) -> Section {
    let row = |name: &NameResult| {
        let cells = [
            or_dash(name.rank.map(|rank| rank.to_string())),
            name.name.clone(),
            or_dash(name.figures.rate_text()),
            or_dash(name.figures.clients_text()),
            format!("{} of {}", name.footprint, name.resolvers),
            or_dash(name.mean_wait_seconds.map(duration_text)),
        ];
        (cells, None)
    };
    let table = Table::new(
        ["#Rank", "Name", "#Queries an hour", "#Clients", "#Footprint", "#Mean wait"],
        results.names.iter().take(max_rows).map(row),
    );
    let measure = match results.ranked_by {
        RankBy::Wait => "the weighted mean wait for a refill",
        RankBy::Population => "the population",
    };
    let note = format!(
        "The population is the sum over resolvers, and the footprint is those with any hit. The rank goes by {measure}.{}",
        truncation_note(results.names.len(), max_rows)
    );
    section("Names", &note, [table])
}

fn comparison_section(results: &Results, max_rows: usize) -> Section {
    let mut shared: Vec<&NameResult> = results.names.iter().filter(|name| name.places_higher.is_some()).collect();
    shared.sort_by_key(|name| Reverse(name.places_higher.map(i64::abs)));
    let row = |name: &&NameResult| {
        let cells = [
            name.name.clone(),
            or_dash(name.rank.map(|rank| thousands(rank as u64))),
            or_dash(name.outside_rank.map(thousands)),
            format!("{:+}", name.places_higher.unwrap_or(0)),
        ];
        (cells, None)
    };
    let table = Table::new(["Name", "#Here", "#There", "#Places higher here"], shared.iter().take(max_rows).map(row));
    let agreement =
        results.rank_correlation.map(|rho| format!(" Their rank correlation is {rho:.2}.")).unwrap_or_default();
    let note = format!("Places are counted among the {} in both.{agreement}", count(shared.len(), "name"));
    section("Beside the other ranking", &note, [table])
}

fn pairs_section(results: &Results, log: &Log, max_rows: usize) -> Section {
    let is_passive = log.recording.is_some();
    let mut pairs: Vec<&PairResult> = results.estimates.iter().collect();
    pairs.sort_by(|a, b| b.figures.size().total_cmp(&a.figures.size()));
    let row = |pair: &&PairResult| {
        let cells = [
            pair.resolver.clone(),
            pair.name.clone(),
            thousands(pair.refills),
            or_dash(pair.figures.rate_text()),
            or_dash(pair.figures.clients_text()),
            if is_passive {
                or_dash(pair.lookups.map(thousands))
            } else {
                pair.corrections.join(", ").replace('_', " ")
            },
        ];
        (cells, None)
    };
    let last_heading = if is_passive { "#Lookups" } else { "Allowed for" };
    let headings = ["Resolver", "Name", "#Refills", "#Queries an hour", "#Clients", last_heading];
    let table = Table::new(headings, pairs.iter().take(max_rows).map(row));
    section("By resolver", truncation_note(pairs.len(), max_rows).trim(), [table])
}

fn unusable_section(results: &Results) -> Section {
    let unusable = results.resolvers.iter().filter(|found| !found.usable);
    let rows = unusable.map(|found| ([found.resolver.clone(), found.reason.clone()], None));
    section("Not measured", "Nothing is known of the clients of these.", [Table::new(["Resolver", "Why"], rows)])
}

fn remove_blank_columns(table: &mut Table) {
    for column in (0..table.columns.len()).rev() {
        let is_blank = table.rows.iter().all(|row| ["", "-"].contains(&row.cells[column].as_str()));
        if is_blank && table.columns[column].heading != RATE_HEADING {
            table.columns.remove(column);
            for row in &mut table.rows {
                row.cells.remove(column);
            }
        }
    }
}

fn charts(results: &Results, log: &Log, max_names: usize) -> Vec<BarChart> {
    let names: Vec<Range> =
        results.names.iter().take(max_names).map(|name| range(name.name.clone(), &name.figures)).collect();
    let title = "Queries an hour, by name".into();
    let overview = BarChart::ranges(title, "95% interval, or up to a bound", "estimate", &names, number_text);
    let convergence = results.names.iter().filter_map(|name| convergence_chart(&name.name, results, log));
    overview.into_iter().chain(convergence.take(CONVERGENCE_CHARTS)).collect()
}

/// Draws how a name's estimate settled at the resolver that refilled it most, if any did so often enough.
fn convergence_chart(name: &str, results: &Results, log: &Log) -> Option<BarChart> {
    let pairs = results.estimates.iter().filter(|pair| pair.name == name && pair.refills >= 10);
    let resolver = &pairs.max_by_key(|pair| pair.refills)?.resolver;
    let point = |estimate: &Estimate| {
        range(format!("after {}", duration_text(estimate.seconds)), &Figures::of(estimate.rate, None))
    };
    let estimates = log.convergence(resolver, name, CONVERGENCE_POINTS);
    let ranges: Vec<Range> = estimates.iter().filter(|estimate| estimate.refills >= 4.0).map(point).collect();
    let title = format!("How the estimate settled: {name} at {resolver}, in queries an hour");
    BarChart::ranges(title, "95% interval", "estimate", &ranges, number_text)
}

fn range(label: String, figures: &Figures) -> Range {
    Range {
        tip: format!("{label}: {}", or_dash(figures.rate_text())),
        label,
        low: figures.rate_low,
        mark: figures.rate_per_hour,
        high: figures.rate_high,
    }
}

fn rows(results: &Results) -> Rows {
    let names: HashMap<_, _> = results.names.iter().map(|name| (&name.name, name)).collect();
    let cell = |figure: Option<f64>| figure.map(|figure| figure.to_string()).unwrap_or_default();
    let row = |pair: &PairResult| {
        let figures = pair.figures;
        let name = names[&pair.name];
        [
            pair.resolver.clone(),
            csv_name(&pair.name).into(),
            pair.refills.to_string(),
            cell(figures.rate_per_hour),
            cell(figures.rate_low),
            cell(figures.rate_high),
            cell(figures.clients),
            figures.bound.map(word).unwrap_or_default(),
            cell(figures.clients_low),
            cell(figures.clients_high),
            pair.more_refills.to_string(),
            cell(pair.lookups.map(|lookups| lookups as f64)),
            cell(name.rank.map(|rank| rank as f64)),
            cell(name.figures.clients),
            name.footprint.to_string(),
        ]
    };
    let header = [
        "resolver",
        "name",
        "refills",
        "rate_per_hour",
        "rate_low",
        "rate_high",
        "clients",
        "bound",
        "clients_low",
        "clients_high",
        "more_refills",
        "lookups",
        "name_rank",
        "name_population",
        "name_footprint",
    ];
    Rows::new(header, results.estimates.iter().map(row))
}
