//! A report for the terminal.

use analysis::{Report, Step};

use super::findings::{caveats, findings, moment, overview, span};
use super::sections;
use crate::display::{Section, Table, bar, text, thousands};

pub fn page(report: &Report, title: &str) -> String {
    let has_traffic =
        report.lookups > 0 || report.bytes.named + report.bytes.unnamed > 0 || report.address_names.is_some();
    let mut sections = Vec::new();
    if has_traffic {
        sections = sections::all(report);
        sections.extend(over_time(report));
    }
    text::page(title, &overview(report), &[findings(report), caveats(report)], &sections)
}

/// The time series in a few rows, unless its interval was chosen.
fn over_time(report: &Report) -> Option<Section> {
    let group = if report.interval_chosen { 1 } else { report.series.len().div_ceil(12).max(1) };
    let sum = |steps: &[Step], figure: fn(&Step) -> u64| steps.iter().map(figure).sum::<u64>();
    let total = |steps: &[Step]| sum(steps, |step| step.canonical + step.overloaded + step.unwanted);
    let highest = report.series.chunks(group).map(total).max()?;
    let rows = report.series.chunks(group).map(|steps| {
        let cells = [
            moment(&steps[0].time),
            thousands(sum(steps, |step| step.canonical)),
            thousands(sum(steps, |step| step.overloaded)),
            thousands(sum(steps, |step| step.unwanted)),
        ];
        (cells, bar(total(steps), highest))
    });
    let busiest = report.active_clients.iter().max_by_key(|period| period.clients)?;
    let step = span(report.interval_seconds * group as u64);
    let clients = thousands(busiest.clients);
    let when = moment(&busiest.time);
    let note = format!("Lookups in each {step}. The most clients in five minutes were {clients}, from {when}.");
    let tables = vec![Table::new(["From (UTC)", "#Canonical", "#Overloaded", "#Unwanted"], rows)];
    Some(Section { title: "Over time".into(), note, tables })
}
