//! `waypost check`.

use std::path::Path;

use input::{Problem, Severity, printable};
use serde::Serialize;

use crate::config::{self, Invalid};
use crate::output::{Format, Rows, count, emit, remark, word};
use crate::wiring::summary;

#[derive(Serialize)]
struct Report {
    valid: bool,
    errors: usize,
    warnings: usize,
    problems: Vec<Entry>,
}

#[derive(Serialize)]
struct Entry {
    file: String,
    /// Absent for a problem with the file as a whole.
    line: Option<u32>,
    severity: Severity,
    message: String,
}

pub fn run(path: &Path, format: Format) -> anyhow::Result<()> {
    let (config, problems) = config::load_to_check(path);
    let entry = |problem: &Problem| Entry {
        file: problem.place.file.to_string_lossy().into(),
        line: Some(problem.place.line).filter(|line| *line > 0),
        severity: problem.severity,
        message: problem.message.clone(),
    };
    let report = Report {
        valid: config.is_some(),
        errors: problems.errors(),
        warnings: problems.warnings(),
        problems: problems.sorted().into_iter().map(entry).collect(),
    };
    remark(&problems.to_string());
    let text = || {
        config.as_ref().map_or(String::new(), |config| {
            let warnings =
                if report.warnings > 0 { format!("; {}", count(report.warnings, "warning")) } else { String::new() };
            format!("{} is valid: {}{warnings}\n", printable(&path.to_string_lossy()), summary(config))
        })
    };
    let row = |entry: &Entry| {
        [
            entry.file.clone(),
            entry.line.map(|line| line.to_string()).unwrap_or_default(),
            word(entry.severity),
            entry.message.clone(),
        ]
    };
    emit(format, &report, text, || {
        Rows::new(["file", "line", "severity", "message"], report.problems.iter().map(row))
    })?;
    if report.valid { Ok(()) } else { Err(Invalid::summary(&problems).into()) }
}
