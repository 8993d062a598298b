//! `waypost drain` and `waypost undrain`.

use std::path::Path;

use input::printable;
use protocol::gradual::{CancelDrain, DrainFor, TimedDrainState, TimedDrainStatus};
use protocol::{DrainReport, DrainRule, authority};

use super::status;
use crate::cli::gradual::{Drain, Drained, Undrain};
use crate::client;
use crate::config::Invalid;
use crate::output::{Format, emit, remark};

pub fn drain(config: &Path, Drain { drained, length, at, reason, output }: Drain) -> anyhow::Result<()> {
    let rule = rule(drained)?;
    // A node of an older release takes only the plain call.
    let report = if length.is_none() && at.is_none() && reason.is_none() {
        client::ask(config, authority::Drain(rule))?
    } else {
        client::ask(config, DrainFor { rule, start: at, length, reason })?
    };
    print(output.format, report)
}

pub fn undrain(config: &Path, Undrain { drained, at, output }: Undrain) -> anyhow::Result<()> {
    let rule = rule(drained)?;
    let report = match at {
        Some(start) => client::ask(config, CancelDrain { rule, start })?,
        None => client::ask(config, authority::Undrain(rule))?,
    };
    print(output.format, report)
}

fn rule(drained: Drained) -> Result<DrainRule, Invalid> {
    let (server, site) = match (drained.server, drained.site) {
        (Some(server), None) => (Some(server), None),
        // `drain --site fra` and `drain fra --site` say the same.
        (None, Some(Some(site))) | (Some(site), Some(None)) => (None, Some(site)),
        _ => return Err(Invalid("error: name either one server, or one site after --site".into())),
    };
    Ok(DrainRule { server, site, service: drained.service.map(|name| name.to_string()) })
}

fn print(format: Format, mut report: DrainReport) -> anyhow::Result<()> {
    // In JSON, `warnings` has all of them, and `node_warnings` says which are about nodes.
    report.warnings.extend(report.node_warnings.clone());
    let text = || {
        let cancelled = report.cancelled.iter().map(|drain| format!("cancelled: {}\n", terms(drain)));
        let lines: String = report.timed_drains.iter().map(timed_line).chain(cancelled).collect();
        let gap = if lines.is_empty() { "" } else { "\n" };
        format!("{}{gap}{lines}", status::servers_text(&report.servers))
    };
    emit(format, &report, text, || status::csv_rows(&report.servers))?;
    report.warnings.iter().for_each(|warning| remark(&format!("warning: {}\n", printable(warning))));
    Ok(())
}

pub fn timed_line(drain: &TimedDrainStatus) -> String {
    let label = if drain.state == TimedDrainState::Active { "drained" } else { "scheduled" };
    format!("{label}: {}\n", terms(drain))
}

/// The drain's rule, with its times, exceptions and reason.
fn terms(drain: &TimedDrainStatus) -> String {
    let mut text = drain.rule().to_string();
    text.extend(drain.start.iter().map(|start| format!(" from {start}")));
    text.extend(drain.end.iter().map(|end| format!(" until {end}")));
    if !drain.except.is_empty() {
        text += &format!(", except in {}", drain.except.join(", "));
    }
    text.extend(drain.reason.iter().map(|reason| format!(" ({reason})")));
    printable(&text)
}
