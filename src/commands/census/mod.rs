//! `waypost census`.

mod files;
mod fit;
mod log;
mod page;
mod passive;
mod probe;
mod ranking;
mod results;
mod table_file;

use std::collections::HashMap;
use std::path::Path;

use serde::Serialize;

use crate::cli::census::{Census, CensusFormat, Estimate, RankBy, Shown, Wanted};
use crate::client;
use crate::config::Invalid;
use crate::display::html::Page;
use crate::display::text;
use crate::output::{Format, Rows, emit, print};
use crate::reading::warn;

const USUAL_PRECISION: f64 = 0.2;

pub fn run(config: &Path, command: Census) -> anyhow::Result<()> {
    match command {
        Census::Probe(arguments) => probe::run(&arguments),
        Census::Estimate(arguments) => estimate(config, &arguments),
        Census::Fit(arguments) => fit::run(&arguments),
        Census::Passive(arguments) => passive::run(config, &arguments),
    }
}

fn estimate(config: &Path, Estimate { logs, resolver_list, compare, wanted }: &Estimate) -> anyhow::Result<()> {
    let mut log = log::Log::default();
    let mut warnings = Vec::new();
    logs.iter().try_for_each(|path| log.read(path, &mut warnings))?;
    if logs.is_empty() {
        let request = bus::Request::Cluster(bus::ClusterRequest::CensusLogs);
        let absent = |why| Invalid(format!("error: name a log, or a node of a cluster with -c ({why})"));
        let bus::Reply::CensusLogs(others, notes) = client::ask(config, &request).map_err(absent)? else {
            anyhow::bail!(super::ODD_REPLY)
        };
        if others.is_empty() && notes.is_empty() {
            anyhow::bail!(Invalid("error: name a log, or give a node `census_logs` in [cluster]".into()));
        }
        warnings = notes;
        others.iter().try_for_each(|(name, text)| log.take(text, Path::new(name), &mut warnings))?;
    }
    if log.series.is_empty() {
        warn(&warnings);
        anyhow::bail!(
            "there is no probe to go by; the default precision needs about 100 refills, and one TTL gives one at most"
        );
    }
    let listed =
        resolver_list.as_deref().map(|path| files::resolvers(path, |cell| Ok(log::label(cell)))).transpose()?;
    let weights: Option<HashMap<_, _>> =
        listed.map(|listed| listed.into_iter().map(|one| (one.address, one.weight)).collect());
    let mut results = results::Results::of(&log, wanted, weights.as_ref());
    if let Some(path) = compare {
        results.compare(&files::ranking(path)?);
    }
    page::show(&results, &log, wanted, "census estimate")?;
    warn(&warnings);
    Ok(())
}

/// For the console. A log that cannot be read is a note.
pub fn audiences(config: &console::CensusConfig, others: Vec<(String, String)>) -> bus::Census {
    let mut log = log::Log::default();
    let mut notes = Vec::new();
    for path in &config.logs {
        let read = log.read(path, &mut notes);
        notes.extend(read.err().map(|error| format!("{error:#}")));
    }
    for (name, text) in others {
        let taken = log.take(&text, Path::new(&name), &mut notes);
        notes.extend(taken.err().map(|error| format!("{error:#}")));
    }
    let client_rates = config.client_rate.map(|rate| (None, rate)).into_iter().collect();
    let wanted = Wanted {
        client_rates,
        precision: USUAL_PRECISION,
        rank_by: RankBy::Wait,
        shown: Shown { format: CensusFormat::Json, top: 0 },
    };
    let results = results::Results::of(&log, &wanted, None);
    let mut refills = HashMap::<&str, u64>::new();
    results.estimates.iter().for_each(|pair| *refills.entry(&pair.name).or_default() += pair.refills);
    notes.extend(ranking::explanations(&results.names));
    let audience = |name: &String, resolver: Option<&String>, refills, figures| {
        let results::Figures { rate_per_hour, rate_low, rate_high, clients, clients_low, clients_high, .. } = figures;
        bus::Audience {
            name: name.clone(),
            resolver: resolver.cloned(),
            refills,
            rate_per_hour,
            rate_low,
            rate_high,
            clients,
            clients_low,
            clients_high,
        }
    };
    bus::Census {
        names: results.names.iter().map(|it| audience(&it.name, None, refills[&*it.name], it.figures)).collect(),
        pairs: results
            .estimates
            .iter()
            .map(|it| audience(&it.name, Some(&it.resolver), it.refills, it.figures))
            .collect(),
        notes,
    }
}

/// The text and the page are made of the same parts.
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

/// Three significant digits, or all before the point.
fn figure(number: f64) -> String {
    match number {
        0.0 => "0".into(),
        100.0.. => crate::display::thousands(number.round() as u64),
        _ => format!("{number:.*}", (2.0 - number.log10().floor()).clamp(0.0, 9.0) as usize),
    }
}

/// In the one unit that suits it.
fn lasting(seconds: f64) -> String {
    let (size, unit) = [(86_400.0, "days"), (3600.0, "hours"), (60.0, "minutes")]
        .into_iter()
        .find(|(size, _)| seconds >= 2.0 * size)
        .unwrap_or((1.0, "s"));
    format!("{:.*} {unit}", usize::from(seconds < 10.0 * size), seconds / size)
}

/// `--top`.
fn most(top: usize) -> usize {
    if top == 0 { usize::MAX } else { top }
}
