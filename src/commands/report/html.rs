//! A report as one page that needs nothing else: no script, and no other file.

use askama::Template;
use traffic::{Kind, Report};

use super::findings::{caveats, findings, moment, overview, span};
use super::sections::{self, Section, percent, thousands};

/// More bars than this would be thinner than a pixel.
const MAX_BARS: usize = 400;

#[derive(Template)]
#[template(path = "report.html")]
struct Page<'a> {
    title: &'a str,
    overview: String,
    /// Each figure, its label, and the class that colours it.
    tiles: Vec<(String, &'static str, &'static str)>,
    findings: Vec<String>,
    caveats: Vec<String>,
    charts: Vec<Chart>,
    sections: Vec<Section>,
}

/// Stacked bars over time. Positions and sizes are percentages of the plot.
struct Chart {
    title: String,
    legend: Vec<&'static str>,
    /// The labels of the top, middle and bottom grid lines.
    scale: [String; 3],
    period: [String; 2],
    blocks: Vec<Block>,
}

struct Block {
    class: &'static str,
    x: f64,
    y: f64,
    width: f64,
    height: f64,
    tip: String,
}

pub fn page(report: &Report, title: &str) -> askama::Result<String> {
    let counts = [(report.lookups, "lookups"), (report.distinct_clients, "clients"), (report.distinct_names, "names")];
    let kinds = Kind::ALL.map(|kind| {
        (percent(report.kinds.get(kind.name()).copied().unwrap_or(0), report.lookups), kind.name(), kind.name())
    });
    let tiles = counts.map(|(count, label)| (thousands(count), label, "plain")).into_iter().chain(kinds).collect();

    let group = report.series.len().div_ceil(MAX_BARS).max(1);
    let lookups = report.series.chunks(group).map(|steps| {
        let sum = |of: fn(&traffic::Step) -> u64| steps.iter().map(of).sum();
        (
            steps[0].time.clone(),
            vec![sum(|step| step.canonical), sum(|step| step.overloaded), sum(|step| step.unwanted)],
        )
    });
    let lookups = chart(
        format!("Lookups in each {}", span(report.interval_seconds * group as u64)),
        Kind::ALL.map(Kind::name).into(),
        lookups.collect(),
    );
    let active = chart("Active clients in five minutes".into(), vec!["clients"], active_bars(report));

    let caveats = report
        .warnings
        .iter()
        .map(|warning| format!("Warning: {}.", input::printable(warning)))
        .chain(caveats(report))
        .collect();
    let (charts, sections) = (lookups.into_iter().chain(active).collect(), sections::all(report));
    Page { title, overview: overview(report), tiles, findings: findings(report), caveats, charts, sections }.render()
}

/// The report lists only periods that had traffic; on a time axis the others need their room too.
fn active_bars(report: &Report) -> Vec<(String, Vec<u64>)> {
    const PERIOD: u64 = 300 * traffic::SECOND;
    let periods: Vec<(u64, u64)> = report
        .active_clients
        .iter()
        .filter_map(|period| Some((capture::parse_time(&period.time)?, period.clients)))
        .collect();
    let [(first, _), .., (last, _)] = periods[..] else { return Vec::new() };
    let step = ((last - first) / PERIOD + 1).div_ceil(MAX_BARS as u64) * PERIOD;
    let mut bars: Vec<_> =
        (0..=(last - first) / step).map(|at| (traffic::time_text(first + at * step, false), vec![0])).collect();
    for (time, clients) in periods {
        let most = &mut bars[((time - first) / step) as usize].1[0];
        *most = clients.max(*most);
    }
    bars
}

/// One bar alone makes no chart.
fn chart(title: String, legend: Vec<&'static str>, bars: Vec<(String, Vec<u64>)>) -> Option<Chart> {
    let [first, .., last] = &bars[..] else { return None };
    let most = bars.iter().map(|(_, parts)| parts.iter().sum::<u64>()).max()?.max(1);
    let top = most.next_multiple_of(2 * 10u64.pow(most.ilog10().saturating_sub(1)));
    let (step, round) = (100.0 / bars.len() as f64, |value: f64| (value * 1000.0).round() / 1000.0);
    let mut blocks = Vec::new();
    for (at, (time, parts)) in bars.iter().enumerate() {
        let mut y = 100.0;
        for (class, count) in legend.iter().zip(parts).filter(|(_, count)| **count > 0) {
            let (height, tip) =
                (100.0 * *count as f64 / top as f64, format!("{}: {} {class}", moment(time), thousands(*count)));
            y -= height;
            blocks.push(Block {
                class,
                x: round((at as f64 + 0.07) * step),
                y: round(y),
                width: round(0.86 * step),
                height: round(height),
                tip,
            });
        }
    }
    Some(Chart {
        title,
        legend,
        scale: [top, top / 2, 0].map(thousands),
        period: [moment(&first.0), moment(&last.0)],
        blocks,
    })
}
