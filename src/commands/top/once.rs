//! `top` when piped: every table once, dnstop's in dnstop's own layout.

use std::time::{Duration, Instant};

use analysis::{FlatPage, FlatTable};
use serde::Serialize;

use super::feed::Feed;
use super::views::{KINDS_BY_NAME, View, headings};
use crate::cli::traffic::Top;
use crate::commands::report::{USUAL_THRESHOLDS, sections};
use crate::display::text;
use crate::output::{Format, Rows, emit, remark};

/// Each table has as many rows as dnstop prints.
const ROWS: usize = 50;

#[derive(Serialize)]
struct Entry {
    table: String,
    /// A source and a name have a space between them.
    item: String,
    count: u64,
}

pub fn run(feed: &mut Feed, interval: Duration, arguments: &Top) -> anyhow::Result<()> {
    read_all(feed, interval, arguments)?;
    print_tables(feed, arguments)
}

/// Reads to the end of the input, or a live source for one interval.
fn read_all(feed: &mut Feed, interval: Duration, arguments: &Top) -> anyhow::Result<()> {
    let started = Instant::now();
    let mut progress_shown = Instant::now();
    while feed.read()? {
        if let Some(reading) = feed.reading()
            && reading.live
            && started.elapsed() >= interval
        {
            reading.stop();
        }
        if arguments.progress && progress_shown.elapsed() >= interval {
            progress_shown = Instant::now();
            let totals = feed.table(FlatTable::Opcodes, 0)?;
            remark(&format!(
                "{:.1} s: {} queries, {} replies\n",
                started.elapsed().as_secs_f64(),
                totals.queries,
                totals.responses
            ));
        }
    }
    Ok(())
}

fn print_tables(feed: &mut Feed, arguments: &Top) -> anyhow::Result<()> {
    let counted = feed.table(FlatTable::Opcodes, 0)?;
    let mut tables =
        vec![FlatTable::Sources, FlatTable::Destinations, FlatTable::Types, FlatTable::Opcodes, FlatTable::Rcodes];
    let levels = 1..=counted.levels.min(arguments.levels);
    tables.extend(levels.clone().map(FlatTable::Names));
    if counted.with_sources && !arguments.no_pairs {
        tables.extend(levels.map(FlatTable::SourcesAndNames));
    }
    let pages: Vec<(FlatTable, FlatPage)> =
        tables.into_iter().map(|table| Ok((table, feed.table(table, ROWS)?))).collect::<anyhow::Result<_>>()?;
    if counted.simulated {
        remark("This is the demo: its own queries are simulated traffic.\n");
    }
    if counted.pruned {
        remark(
            "warning: the memory bound was reached, so small rows were dropped and counts may be low; --memory raises it\n",
        );
    }

    warn_of_missing_responses(feed, arguments.output.format);

    let mut parts: Vec<Vec<String>> = pages.iter().map(|(table, page)| dnstop_table(*table, page)).collect();
    if arguments.output.format == Format::Text {
        let report = feed.report(10, USUAL_THRESHOLDS)?;
        let trees = [
            sections::domain_tree(&report.domain_tree, report.lookups),
            sections::address_tree(&report.address_tree, report.lookups),
        ];
        let extra = [sections::kinds(&report)].into_iter().chain(trees).chain([sections::bytes(&report)]);
        parts.extend(extra.filter(|section| !section.tables.is_empty()).map(|section| text::section(&section, None)));
    }
    let entries: Vec<Entry> = (pages.iter())
        .filter(|(table, _)| feed.why_empty(*table).is_none())
        .flat_map(|(table, page)| {
            page.rows.iter().map(|row| Entry {
                table: View::Flat(*table).title(),
                item: usual_spelling(*table, row.keys.join(" ")),
                count: row.count,
            })
        })
        .collect();
    let rows = || {
        Rows::new(
            ["table", "item", "count"],
            entries.iter().map(|entry| [entry.table.clone(), entry.item.clone(), entry.count.to_string()]),
        )
    };
    emit(arguments.output.format, &entries, || parts.join(&String::new()).join("\n") + "\n", rows)
}

/// The text keeps dnstop's table of rcodes, which without `-R` is of the queries' own field, so that the two can be compared.
fn warn_of_missing_responses(feed: &Feed, format: Format) {
    if let Some(why) = feed.why_empty(FlatTable::Rcodes) {
        remark(&format!("warning: the Rcode table says nothing of how queries were answered. {why}\n"));
    }
    if feed.lacks_responses() && format == Format::Text {
        remark(&format!("warning: {KINDS_BY_NAME}\n"));
    }
}

/// Spells an item as `dump` and `report` do, where dnstop has `A?` and `Notimpl`.
fn usual_spelling(table: FlatTable, item: String) -> String {
    match table {
        FlatTable::Types | FlatTable::Opcodes | FlatTable::Rcodes => {
            item.trim_end_matches('?').replace("Notimpl", "Notimp").to_uppercase()
        }
        _ => item,
    }
}

fn dnstop_table(table: FlatTable, page: &FlatPage) -> Vec<String> {
    let headings = headings(table);
    let widths: Vec<usize> = (0..headings.len())
        .map(|at| page.rows.iter().map(|row| row.keys[at].len()).fold(headings[at].len(), usize::max))
        .collect();
    let line = |keys: Vec<String>, [count, share, sum]: [String; 3]| {
        keys.iter().zip(&widths).map(|(key, width)| format!("{key:width$} ")).collect::<String>()
            + &format!("{count:>9} {share:>6} {sum:>6}")
    };
    let mut lines = vec![
        line(headings.iter().map(|heading| (*heading).into()).collect(), ["Count", "%", "cum%"].map(String::from)),
        line(widths.iter().map(|width| "-".repeat(*width)).collect(), [9, 6, 6].map(|width| "-".repeat(width))),
    ];
    let share = |count: u64| format!("{:.1}", 100.0 * count as f64 / page.total as f64);
    let mut sum = 0;
    for row in &page.rows {
        sum += row.count;
        lines.push(line(row.keys.clone(), [row.count.to_string(), share(row.count), share(sum)]));
    }
    lines
}
