//! A report for the terminal.

use analysis::Report;

use super::findings::{caveats, findings, moment, overview, span};
use super::sections;
use crate::display::{Section, Table, bar, text, thousands};

pub fn page(report: &Report, title: &str) -> String {
    let any = report.lookups > 0 || report.bytes.named + report.bytes.unnamed > 0 || report.address_names.is_some();
    let sections: Vec<Section> = sections::all(report).into_iter().chain(over_time(report)).filter(|_| any).collect();
    text::page(title, &overview(report), &[findings(report), caveats(report)], &sections)
}

/// The time series in a few rows, unless its interval was chosen.
fn over_time(report: &Report) -> Option<Section> {
    let group = if report.interval_chosen { 1 } else { report.series.len().div_ceil(12).max(1) };
    let sums = |steps: &[analysis::Step]| {
        steps
            .iter()
            .fold([0; 3], |sum, step| [sum[0] + step.canonical, sum[1] + step.overloaded, sum[2] + step.unwanted])
    };
    let most = report.series.chunks(group).map(|steps| sums(steps).iter().sum()).max()?;
    let rows = report.series.chunks(group).map(|steps| {
        let [canonical, overloaded, unwanted] = sums(steps).map(thousands);
        let all = sums(steps).iter().sum();
        ([moment(&steps[0].time), canonical, overloaded, unwanted], bar(all, most))
    });
    let busiest = report.active_clients.iter().max_by_key(|period| period.clients)?;
    let step = span(report.interval_seconds * group as u64);
    let clients = thousands(busiest.clients);
    let when = moment(&busiest.time);
    let note = format!("Lookups in each {step}. The most clients in five minutes were {clients}, from {when}.");
    let tables = vec![Table::new(["From (UTC)", "#Canonical", "#Overloaded", "#Unwanted"], rows)];
    Some(Section { title: "Over time".into(), note, tables })
}
