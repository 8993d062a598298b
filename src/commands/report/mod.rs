//! `waypost report`.

pub mod blocklists;
mod dot;
mod findings;
mod html;
pub mod rows;
pub mod sections;
mod text;

use std::path::{Path, PathBuf};

use analysis::{Analysis, Detail, Filter, Limits, Options, Report};
use capture::{Reader, Settings};

use crate::cli::traffic::{self as cli, ReportFormat};
use crate::client;
use crate::output::print;
use crate::reading::{Reading, warn};

/// Networks halve, so an address tree has many more rows than a domain tree at the same threshold.
pub const USUAL_THRESHOLDS: [f64; 2] = [1.0, 5.0];

pub fn run(config: &Path, arguments: cli::Report) -> anyhow::Result<()> {
    let cli::Report { top, threshold, interval, at, .. } = arguments;
    let thresholds = threshold.map_or(USUAL_THRESHOLDS, |percent| [percent; 2]);
    let detail = Detail {
        top: if top == 0 { usize::MAX } else { top },
        thresholds,
        interval,
        at,
        anonymous: arguments.common.anonymise,
    };
    let report = if arguments.files.is_empty() { ask_node(config, detail)? } else { analyse(&arguments, detail)? };
    // File names can tell whose network it is.
    let title = title(if detail.anonymous { &[] } else { &arguments.files });
    print(&match arguments.format {
        ReportFormat::Text => text::page(&report, &title),
        ReportFormat::Json => serde_json::to_string_pretty(&report)? + "\n",
        ReportFormat::Csv => rows::long_form(&report)?.csv()?,
        ReportFormat::Dot => dot::graph(&report),
        ReportFormat::Html => html::page(&report, &title),
    })
}

fn title(files: &[PathBuf]) -> String {
    let names = files.iter().filter_map(|path| path.file_name()).filter(|name| *name != "-");
    let names: Vec<String> = names.map(|name| input::printable(&name.to_string_lossy())).collect();
    match &names[..] {
        [] => "DNS traffic".into(),
        [name] => format!("DNS traffic in {name}"),
        [first, others @ ..] => format!("DNS traffic in {first} and {} more", others.len()),
    }
}

pub fn ask_node(config: &Path, detail: Detail) -> anyhow::Result<Report> {
    let report = client::ask_for_traffic(config, protocol::traffic::GetReport(detail))?;
    Ok(*report)
}

fn analyse(arguments: &cli::Report, detail: Detail) -> anyhow::Result<Report> {
    let mut options = Options {
        filter: Filter { kinds: arguments.kinds.clone(), ..arguments.common.filter()? },
        limits: Limits::within(arguments.memory),
        blocklists: arguments.blocklists.as_deref().map(blocklists::load).transpose()?.unwrap_or_default(),
        resolvers: arguments.resolvers.clone(),
        watched: arguments.names_of.map(Into::into),
        live: false,
    };
    let saved = arguments.save_blocklists.as_deref().map(blocklists::Saved::open).transpose()?;
    let (mut analysis, mut reading) = read_all(arguments, options.clone())?;
    if analysis.classifier().found_a_list_too_late() && reading.size.is_some() {
        options.blocklists = analysis.classifier().blocklists().clone();
        drop(analysis);
        (analysis, reading) = read_all(arguments, options)?;
    }
    if let Some(saved) = saved {
        saved.add(analysis.classifier().blocklists())?;
    }
    let mut report = analysis.report(detail);
    let mut warnings = reading.warnings(!analysis.has_seen_dns());
    if analysis.has_seen_dns() && report.lookups == 0 {
        warnings.push("no lookup passes the filters".into());
    }
    warn(&warnings);
    // A warning may quote a line of the input, addresses and all.
    report.warnings = if detail.anonymous && !warnings.is_empty() {
        vec!["some of the input gave warnings".into()]
    } else {
        warnings
    };
    // The program is about to end, which frees the tables faster.
    std::mem::forget(analysis);
    Ok(report)
}

fn read_all(arguments: &cli::Report, options: Options) -> anyhow::Result<(Analysis, Reading)> {
    let settings = Settings { ports: arguments.common.ports.clone(), ..Settings::default() };
    let reader = Reader::open(&arguments.files, settings).map_err(anyhow::Error::msg)?;
    let mut analysis = Analysis::new(options);
    let mut reading = Reading::with_threads(reader, arguments.threads.into())?;
    reading.show_progress();
    while let Some(batch) = reading.next()? {
        analysis.take(batch);
    }
    analysis.finish();
    Ok((analysis, reading))
}
