//! A result as a file: a list as CSV, and text as it is.

use serde_json::Value;

pub struct Download {
    pub media_type: &'static str,
    pub extension: &'static str,
    pub bytes: Vec<u8>,
}

/// Nothing if it is neither.
pub fn download(result: &Value) -> Option<Download> {
    if let Value::String(text) = result {
        return Some(Download {
            media_type: "text/plain; charset=utf-8",
            extension: "log",
            bytes: text.clone().into(),
        });
    }
    let rows: Vec<_> = result["items"].as_array()?.iter().map(|item| cells("", item)).collect();
    let mut header: Vec<&String> = Vec::new();
    for (name, _) in rows.iter().flatten() {
        if !header.contains(&name) {
            header.push(name);
        }
    }
    let mut writer = csv::Writer::from_writer(Vec::new());
    if !rows.is_empty() {
        writer.write_record(&header).ok()?;
    }
    for row in &rows {
        writer
            .write_record(
                header.iter().map(|wanted| row.iter().find(|(name, _)| name == *wanted).map_or("", |(_, cell)| cell)),
            )
            .ok()?;
    }
    Some(Download { media_type: "text/csv; charset=utf-8", extension: "csv", bytes: writer.into_inner().ok()? })
}

/// An object within an item has a column for each of its fields.
fn cells(name: &str, value: &Value) -> Vec<(String, String)> {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    let cell = match value {
        Value::Object(table) => {
            return table
                .iter()
                .flat_map(|(key, value)| cells(format!("{name}.{key}").trim_start_matches('.'), value))
                .collect();
        }
        Value::Null => String::new(),
        Value::Array(items) => items.iter().map(text).collect::<Vec<_>>().join(" "),
        other => text(other),
    };
    vec![(name.into(), input::sheet::inert(&cell))]
}
