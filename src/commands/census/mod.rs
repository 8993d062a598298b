//! `waypost census`. The estimates are made in the `audience` crate, and the probes in the `census` crate.

mod fit;
mod page;
mod passive;
mod probe;

use std::collections::HashMap;
use std::path::Path;

use audience::log::Log;
use audience::results::Results;
use audience::{ReadError, TableText, cells, lists};
use census::open_table;
use protocol::node::{CensusLog, CensusLogs, GatherCensusLogs};
use serde::Serialize;

use crate::cli::census::{Census, CensusFormat, Estimate};
use crate::client;
use crate::config::Invalid;
use crate::display::html::Page;
use crate::display::text;
use crate::output::{Format, Rows, emit, print};
use crate::reading::warn;

pub fn run(config: &Path, command: Census) -> anyhow::Result<()> {
    match command {
        Census::Probe(arguments) => probe::run(&arguments),
        Census::Estimate(arguments) => estimate(config, &arguments),
        Census::Fit(arguments) => fit::run(&arguments),
        Census::Passive(arguments) => passive::run(config, &arguments),
    }
}

fn estimate(config: &Path, Estimate { logs, resolver_list, compare, wanted }: &Estimate) -> anyhow::Result<()> {
    let mut log = Log::default();
    let mut warnings = Vec::new();
    for path in logs {
        log.read(open_table(path), &mut warnings)?;
    }
    if logs.is_empty() {
        let absent = |why| Invalid(format!("error: name a log, or a node of a cluster with -c ({why})"));
        let CensusLogs { logs: others, notes } = client::ask(config, GatherCensusLogs).map_err(absent)?;
        if others.is_empty() && notes.is_empty() {
            anyhow::bail!(Invalid("error: name a log, or give a node `census_logs` in [cluster]".into()));
        }
        warnings = notes;
        for CensusLog { name, text } in others {
            log.read(TableText::whole(Path::new(&name), text), &mut warnings)?;
        }
    }
    if log.series.is_empty() {
        warn(&warnings);
        anyhow::bail!(
            "there is no probe to go by; the default precision needs about 100 refills, and one TTL gives one at most"
        );
    }
    let weights = resolver_list.as_deref().map(read_weights).transpose()?;
    let mut results = Results::of(&log, &wanted.settings(), weights.as_ref());
    if let Some(path) = compare {
        results.compare(&lists::ranking(open_table(path)).map_err(list_error)?);
    }
    page::show(&results, &log, wanted, "census estimate")?;
    warn(&warnings);
    Ok(())
}

fn read_weights(path: &Path) -> anyhow::Result<HashMap<String, f64>> {
    let resolvers = lists::resolvers(open_table(path), |cell| Ok(cells::resolver_label(cell))).map_err(list_error)?;
    Ok(resolvers.into_iter().map(|resolver| (resolver.address, resolver.weight)).collect())
}

/// A mistake in a list counts as wrong usage, which has an exit status of its own.
fn list_error(error: ReadError) -> anyhow::Error {
    match error {
        ReadError::InvalidList(problems) => Invalid(problems).into(),
        ReadError::Unreadable(_) => error.into(),
    }
}

/// Prints a result in the chosen format. The text is made of the same parts as the page.
fn present(
    format: CensusFormat,
    value: &impl Serialize,
    page: impl FnOnce() -> Page<'static>,
    rows: impl FnOnce() -> Rows,
) -> anyhow::Result<()> {
    let format = match format {
        CensusFormat::Html => return print(&page().render()),
        CensusFormat::Text => Format::Text,
        CensusFormat::Json => Format::Json,
        CensusFormat::Csv => Format::Csv,
    };
    let text = || {
        let Page { title, overview, findings, caveats, sections, .. } = page();
        text::page(title, &overview, &[findings, caveats], &sections)
    };
    emit(format, value, text, rows)
}
