//! A report as a page.

use analysis::{Kind, Report};

use super::findings::{caveats, findings, moment, overview, span};
use super::sections;
use crate::display::chart::Chart;
use crate::display::html::Page;
use crate::display::{percent, thousands};

/// More bars than this would be thinner than a pixel.
const MAX_BARS: usize = 400;

pub fn page(report: &Report, title: &str) -> String {
    let counts = [(report.lookups, "lookups"), (report.distinct_clients, "clients"), (report.distinct_names, "names")];
    let kinds = Kind::ALL.map(|kind| {
        (percent(report.kinds.get(kind.name()).copied().unwrap_or(0), report.lookups), kind.name(), kind.name())
    });
    let tiles = counts.map(|(count, label)| (thousands(count), label, "plain")).into_iter().chain(kinds).collect();

    let group = report.series.len().div_ceil(MAX_BARS).max(1);
    let lookups = report.series.chunks(group).map(|steps| {
        let sum = |of: fn(&analysis::Step) -> u64| steps.iter().map(of).sum();
        (
            steps[0].time.clone(),
            vec![sum(|step| step.canonical), sum(|step| step.overloaded), sum(|step| step.unwanted)],
        )
    });
    let lookups = chart(
        format!("Lookups in each {}", span(report.interval_seconds * group as u64)),
        Kind::ALL.map(|kind| (kind.name(), kind.name())).into(),
        lookups.collect(),
    );
    let active = chart("Active clients in five minutes".into(), vec![("clients", "clients")], active_bars(report));

    let caveats = report
        .warnings
        .iter()
        .map(|warning| format!("Warning: {}.", input::printable(warning)))
        .chain(caveats(report))
        .collect();
    let charts = lookups.into_iter().chain(active).collect();
    let sections = sections::all(report);
    Page {
        command: "report",
        title,
        overview: overview(report),
        tiles,
        findings: findings(report),
        caveats,
        charts,
        sections,
    }
    .render()
}

/// The report lists only periods that had traffic; on a time axis the others need their room too.
fn active_bars(report: &Report) -> Vec<(String, Vec<u64>)> {
    const PERIOD: u64 = 300 * analysis::SECOND;
    let periods: Vec<(u64, u64)> = report
        .active_clients
        .iter()
        .filter_map(|period| Some((capture::parse_time(&period.time)?, period.clients)))
        .collect();
    let [(first, _), .., (last, _)] = periods[..] else { return Vec::new() };
    let step = ((last - first) / PERIOD + 1).div_ceil(MAX_BARS as u64) * PERIOD;
    let mut bars: Vec<_> =
        (0..=(last - first) / step).map(|at| (analysis::time_text(first + at * step, false), vec![0])).collect();
    for (time, clients) in periods {
        let most = &mut bars[((time - first) / step) as usize].1[0];
        *most = clients.max(*most);
    }
    bars
}

/// One bar alone makes no chart.
fn chart(title: String, legend: Vec<(&'static str, &'static str)>, bars: Vec<(String, Vec<u64>)>) -> Option<Chart> {
    let bars: Vec<_> = bars.into_iter().map(|(time, parts)| (format!("{} UTC", moment(&time)), parts)).collect();
    Chart::stacked(title, legend, &bars, thousands).filter(|_| bars.len() > 1)
}
