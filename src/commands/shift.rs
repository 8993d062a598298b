//! `waypost shift`.

use std::path::Path;

use input::printable;
use protocol::gradual::{CancelShift, ShiftStatus, StartShift, percent_text};

use crate::cli::gradual::Shift;
use crate::client;
use crate::output::{Rows, emit, remark, word};

pub fn run(config: &Path, Shift { service, server, to, over, output, .. }: Shift) -> anyhow::Result<()> {
    let service = service.to_string();
    // The arguments have `--to` and a server unless they have `--cancel`.
    let mut report = match (server, to) {
        (Some(server), Some(to_percent)) => {
            client::ask(config, StartShift { service, server, to_percent, over: over.unwrap_or_default() })?
        }
        (server, _) => client::ask(config, CancelShift { service, server })?,
    };
    // In JSON, `warnings` has all of them, and `node_warnings` says which are about nodes.
    report.warnings.extend(report.node_warnings.clone());
    let text = || {
        let cancelled =
            report.cancelled.iter().map(|server| format!("the shift of `{}` is cancelled\n", printable(server)));
        cancelled.chain(table(&report.shifts)).collect()
    };
    emit(output.format, &report, text, || csv_rows(&report.shifts))?;
    report.warnings.iter().for_each(|warning| remark(&format!("warning: {}\n", printable(warning))));
    Ok(())
}

/// There is none without shifts.
pub fn table(shifts: &[ShiftStatus]) -> Option<String> {
    let header = ["SERVICE", "SHIFT TO", "STATE", "NOW", "FROM", "TO", "BEGAN", "ARRIVES", ""];
    (!shifts.is_empty()).then(|| Rows::new(header, shifts.iter().map(|shift| cells(shift, percent_text))).text())
}

fn csv_rows(shifts: &[ShiftStatus]) -> Rows {
    let header = ["service", "server", "state", "percent", "from_percent", "to_percent", "start", "end", "reason"];
    Rows::new(header, shifts.iter().map(|shift| cells(shift, |percent| percent.to_string())))
}

fn cells(shift: &ShiftStatus, show_percent: fn(f64) -> String) -> [String; 9] {
    [
        shift.service.clone(),
        shift.server.clone(),
        word(shift.state),
        shift.percent.map(show_percent).unwrap_or_default(),
        show_percent(shift.from_percent),
        show_percent(shift.to_percent),
        shift.start.clone(),
        shift.end.clone(),
        shift.reason.clone().unwrap_or_default(),
    ]
}
