//! Results on standard output, as text, JSON or CSV.

use std::io::{self, Write};

use anyhow::Context;
use clap::ValueEnum;
pub use input::count;
use input::printable;
pub use input::sheet::csv_name;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Format {
    Text,
    Json,
    Csv,
}

/// Prints `value` in the chosen format: `text` and `rows` give its other two forms.
pub fn emit(
    format: Format,
    value: &impl Serialize,
    text: impl FnOnce() -> String,
    rows: impl FnOnce() -> Rows,
) -> anyhow::Result<()> {
    print(&match format {
        Format::Text => text(),
        Format::Json => serde_json::to_string_pretty(value)? + "\n",
        Format::Csv => rows().csv()?,
    })
}

/// Writes to standard output. A reader that has gone away is no error.
pub fn print(text: &str) -> anyhow::Result<()> {
    try_print(text).map(drop)
}

/// Writes to standard output, and says whether the reader is still there.
pub fn try_print(text: &str) -> anyhow::Result<bool> {
    let mut out = io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(false),
        result => result.map(|()| true).context("cannot write the result"),
    }
}

/// Writes to standard error, which may be closed.
pub fn remark(text: &str) {
    // There is nowhere else to report a failure.
    let _ = io::stderr().write_all(text.as_bytes());
}

/// A table, with its header as the first row.
pub struct Rows(Vec<Vec<String>>);

impl Rows {
    pub fn new<const N: usize>(header: [&str; N], rows: impl IntoIterator<Item = [String; N]>) -> Self {
        Self([header.map(String::from)].into_iter().chain(rows).map(Vec::from).collect())
    }

    /// Aligned columns. An empty cell shows as `-`, unless it ends its row.
    pub fn text(&self) -> String {
        let rows: Vec<Vec<String>> =
            self.0.iter().map(|row| row.iter().map(|cell| printable(cell)).collect()).collect();
        let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
        let widths: Vec<usize> = (0..rows[0].len()).map(width).collect();
        let line = |row: &Vec<String>| {
            let mut line = String::new();
            if let Some((last, others)) = row.split_last() {
                for (cell, &width) in others.iter().zip(&widths) {
                    line += &format!("{:width$}  ", if cell.is_empty() { "-" } else { cell });
                }
                line += last;
            }
            line.trim_end().to_owned() + "\n"
        };
        rows.iter().map(line).collect()
    }

    pub fn csv(&self) -> anyhow::Result<String> {
        let mut writer = csv::Writer::from_writer(Vec::new());
        self.0.iter().try_for_each(|row| writer.write_record(row.iter().map(|cell| input::sheet::inert(cell))))?;
        Ok(String::from_utf8(writer.into_inner()?)?)
    }
}

/// A unit variant as JSON spells it, so that every format uses one word.
pub fn word(value: impl Serialize) -> String {
    serde_json::to_value(value).ok().and_then(|value| value.as_str().map(String::from)).unwrap_or_default()
}

/// Text as one word of a shell command that a user may paste.
pub fn shell_word(text: &str) -> String {
    if !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-+".contains(&byte)) {
        return text.into();
    }
    format!("'{}'", printable(text).replace('\'', r"'\''"))
}
