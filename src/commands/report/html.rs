//! A report as a page.

use analysis::{Kind, Report, SECOND, Step};
use chart::{Bar, BarChart, Part};

use super::findings::{caveats, findings, moment, overview, span};
use super::sections;
use crate::display::html::{Page, Tile};
use crate::display::{percent, thousands};

/// More bars than this would be thinner than a pixel.
const MAX_BARS: usize = 400;
/// Active clients are counted in periods of this length.
const ACTIVE_PERIOD: u64 = 300 * SECOND;

pub fn page(report: &Report, title: &str) -> String {
    let warnings = report.warnings.iter().map(|warning| format!("Warning: {}.", input::printable(warning)));
    let page = Page {
        command: "report",
        title,
        overview: overview(report),
        tiles: tiles(report),
        findings: findings(report),
        caveats: warnings.chain(caveats(report)).collect(),
        charts: lookups_chart(report).into_iter().chain(active_clients_chart(report)).collect(),
        sections: sections::all(report),
    };
    page.render()
}

fn tiles(report: &Report) -> Vec<Tile> {
    let plain = |count, label| Tile { figure: thousands(count), label, class: "plain" };
    let mut tiles = vec![
        plain(report.lookups, "lookups"),
        plain(report.distinct_clients, "clients"),
        plain(report.distinct_names, "names"),
    ];
    for kind in Kind::ALL {
        let lookups = report.kinds.get(kind.name()).copied().unwrap_or(0);
        tiles.push(Tile { figure: percent(lookups, report.lookups), label: kind.name(), class: kind.name() });
    }
    tiles
}

fn lookups_chart(report: &Report) -> Option<BarChart> {
    let steps_per_bar = report.series.len().div_ceil(MAX_BARS).max(1);
    let bar = |steps: &[Step]| {
        let sum = |figure: fn(&Step) -> u64| steps.iter().map(figure).sum();
        let parts = vec![sum(|step| step.canonical), sum(|step| step.overloaded), sum(|step| step.unwanted)];
        Bar { label: time_label(&steps[0].time), parts }
    };
    let bars: Vec<Bar> = report.series.chunks(steps_per_bar).map(bar).collect();
    // One bar alone makes no chart.
    if bars.len() < 2 {
        return None;
    }
    let title = format!("Lookups in each {}", span(report.interval_seconds * steps_per_bar as u64));
    let legend = Kind::ALL.map(|kind| Part { label: kind.name(), class: kind.name() });
    BarChart::stacked(title, legend.into(), &bars, thousands)
}

/// The report lists only periods that had traffic, but on a time axis the others need their room too.
fn active_clients_chart(report: &Report) -> Option<BarChart> {
    let periods: Vec<(u64, u64)> = report
        .active_clients
        .iter()
        .filter_map(|period| Some((input::time::parse_time(&period.time)?, period.clients)))
        .collect();
    let [(first, _), .., (last, _)] = periods[..] else { return None };
    let bar_length = ((last - first) / ACTIVE_PERIOD + 1).div_ceil(MAX_BARS as u64) * ACTIVE_PERIOD;
    let empty_bar = |position: u64| Bar {
        label: time_label(&analysis::time_text(first + position * bar_length, false)),
        parts: vec![0],
    };
    let mut bars: Vec<Bar> = (0..=(last - first) / bar_length).map(empty_bar).collect();
    if bars.len() < 2 {
        return None;
    }
    for (time, clients) in periods {
        let highest = &mut bars[((time - first) / bar_length) as usize].parts[0];
        *highest = clients.max(*highest);
    }
    let legend = vec![Part { label: "clients", class: "clients" }];
    BarChart::stacked("Active clients in five minutes".into(), legend, &bars, thousands)
}

fn time_label(time: &str) -> String {
    format!("{} UTC", moment(time))
}
