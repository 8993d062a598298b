//! A whole report as one CSV table, with a row for each figure of its JSON.

use serde::Serialize;
use serde_json::Value;

use crate::output::Rows;

/// The fields that say what an entry of a list is about.
const NAMING: [&str; 9] = ["reason", "name", "type", "zone", "address", "time", "service", "server", "below_ms"];

pub fn long_form(report: &impl Serialize) -> anyhow::Result<Rows> {
    let mut rows = Vec::new();
    flatten("", "", &serde_json::to_value(report)?, &mut rows);
    Ok(Rows::new(["table", "item", "field", "value"], rows))
}

fn flatten(table: &str, item: &str, object: &Value, rows: &mut Vec<[String; 4]>) {
    let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), String::from);
    let joined = |first: &str, between: &str, second: &str| {
        if first.is_empty() { second.into() } else { format!("{first}{between}{second}") }
    };
    let mut fields: Vec<_> = object.as_object().into_iter().flatten().collect();
    fields.sort_by_key(|(_, value)| value.is_object() || value.is_array());
    let item = NAMING
        .iter()
        .filter_map(|key| object.get(key))
        .fold(item.to_owned(), |item, part| joined(&item, " ", &text(part)));
    for (field, value) in fields.into_iter().filter(|(field, _)| !NAMING.contains(&field.as_str())) {
        for entry in value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice) {
            match entry {
                Value::Null => {}
                Value::Object(_) => flatten(&joined(table, ".", field), &item, entry, rows),
                _ => rows.push([
                    if table.is_empty() { "summary" } else { table }.into(),
                    item.clone(),
                    field.clone(),
                    text(entry),
                ]),
            }
        }
    }
}
