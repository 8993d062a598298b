//! An operation's result as a file: the whole of a list as CSV, text as it is, and anything else as JSON.

use std::collections::HashMap;

use input::sheet::inert;
use serde_json::{Map, Value};

use super::Operation;
use super::common::EXPORT_LIMIT;
use crate::caller::Caller;
use crate::problem::{Problem, Result};

/// The file is made in memory, so its size is limited.
const MAX_BYTES: usize = 256 << 20;

pub struct Download {
    pub media_type: &'static str,
    pub extension: &'static str,
    pub bytes: Vec<u8>,
}

/// A list is given to its end, unless the input has a `limit`.
pub fn download(operation: &Operation, caller: &Caller, mut input: Map<String, Value>) -> Result<Download> {
    let mut rows_left = usize::MAX;
    if operation.input["properties"]["offset"].is_object() {
        let limit = input.insert("limit".into(), EXPORT_LIMIT.into());
        rows_left = limit.and_then(|limit| limit.as_u64()).map_or(usize::MAX, |limit| limit.max(1) as usize);
    }
    let mut page = operation.call(caller, input.clone().into())?;
    if let Value::String(text) = page {
        return Ok(Download { media_type: "text/plain; charset=utf-8", extension: "log", bytes: text.into() });
    } else if !page["items"].is_array() {
        return Ok(Download { media_type: "application/json", extension: "json", bytes: format!("{page}\n").into() });
    }

    let total = |page: &Value| page["total"].as_u64().unwrap_or(0) as usize;
    let mut sheet = Sheet::new();
    let mut repeated = 0;
    loop {
        for item in page["items"].as_array().into_iter().flatten().skip(repeated).take(rows_left) {
            sheet.add(item)?;
            rows_left -= 1;
        }
        if rows_left == 0 {
            break;
        }
        let Some(offset) = page["next_offset"].as_u64() else { break };
        input.insert("offset".into(), offset.into());
        let next = operation.call(caller, input.clone().into())?;
        // The lists that grow have their newest item first, so each new one moves one that has been given onto this page.
        repeated = total(&next).saturating_sub(total(&page));
        page = next;
    }
    Ok(Download { media_type: "text/csv; charset=utf-8", extension: "csv", bytes: sheet.into_csv()? })
}

/// CSV whose columns are not all known until its last row.
struct Sheet {
    header: Vec<String>,
    /// The position of each heading.
    columns: HashMap<String, usize>,
    /// Each row has only the columns that were known when it was added.
    rows: csv::Writer<Vec<u8>>,
}

impl Sheet {
    fn new() -> Self {
        let rows = csv::WriterBuilder::new().flexible(true).from_writer(Vec::new());
        Self { header: Vec::new(), columns: HashMap::new(), rows }
    }

    fn add(&mut self, item: &Value) -> Result<()> {
        let mut cells = vec![String::new(); self.header.len()];
        self.fill(&mut cells, "", item);
        self.rows.write_record(cells.iter().map(|cell| inert(cell))).map_err(Problem::internal)?;
        ensure_fits(self.rows.get_ref())
    }

    /// An object within an item has a column for each of its fields.
    fn fill(&mut self, cells: &mut Vec<String>, name: &str, value: &Value) {
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
        let cell = match value {
            Value::Object(fields) => {
                for (key, value) in fields {
                    self.fill(cells, format!("{name}.{key}").trim_start_matches('.'), value);
                }
                return;
            }
            Value::Null => String::new(),
            Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(" "),
            other => text(other),
        };
        match self.columns.get(name) {
            Some(column) => cells[*column] = cell,
            None => {
                self.columns.insert(name.into(), self.header.len());
                self.header.push(name.into());
                cells.push(cell);
            }
        }
    }

    fn into_csv(self) -> Result<Vec<u8>> {
        let rows = self.rows.into_inner().map_err(|error| Problem::internal(error.into_error()))?;
        if rows.is_empty() {
            return Ok(rows);
        }
        let mut file = csv::Writer::from_writer(Vec::new());
        file.write_record(self.header.iter().map(|heading| inert(heading))).map_err(Problem::internal)?;
        for row in csv::ReaderBuilder::new().flexible(true).has_headers(false).from_reader(&rows[..]).records() {
            let row = row.map_err(Problem::internal)?;
            let padded = row.iter().chain(std::iter::repeat("")).take(self.header.len());
            file.write_record(padded).map_err(Problem::internal)?;
            ensure_fits(file.get_ref())?;
        }
        file.into_inner().map_err(|error| Problem::internal(error.into_error()))
    }
}

fn ensure_fits(file: &[u8]) -> Result<()> {
    if file.len() <= MAX_BYTES {
        return Ok(());
    }
    Err(Problem::invalid(format!(
        "the file would be larger than {} MiB; narrow the list, or ask the API for parts with `offset` and `limit`",
        MAX_BYTES >> 20
    )))
}
