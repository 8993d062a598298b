//! A table's keys as JSON, and as TOML again.

use std::path::Path;

use input::{MemoryFiles, Problems, read_document};
use serde_json::{Map, Value};

pub type Settings = Map<String, Value>;

/// One line of TOML for each value that is not a table, with the keys that lead to it. A null is as good as absent.
pub fn lines(settings: &Settings) -> Vec<(Vec<String>, String)> {
    let mut lines = Vec::new();
    add_lines(settings, &[], &mut lines);
    lines
}

/// The settings as TOML, one a line.
pub fn text(settings: &Settings) -> String {
    lines(settings).into_iter().map(|(_, line)| line + "\n").collect()
}

fn add_lines(settings: &Settings, above: &[String], lines: &mut Vec<(Vec<String>, String)>) {
    for (name, value) in settings {
        let path = [above, std::slice::from_ref(name)].concat();
        match value {
            Value::Null => {}
            Value::Object(inner) if !inner.is_empty() => add_lines(inner, &path, lines),
            _ => {
                let keys: Vec<String> = path.iter().map(|name| key(name)).collect();
                lines.push((path, format!("{} = {}", keys.join("."), inline(value))));
            }
        }
    }
}

fn key(name: &str) -> String {
    let is_bare = !name.is_empty() && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
    if is_bare { name.into() } else { inline(&name.into()) }
}

pub fn inline(value: &Value) -> String {
    match value {
        Value::Array(items) => format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", ")),
        Value::Object(settings) if settings.is_empty() => "{}".into(),
        Value::Object(settings) => format!("{{ {} }}", pairs(settings)),
        Value::Null => "\"\"".into(),
        // JSON's escapes are TOML's too, but for this one.
        other => other.to_string().replace('\x7f', "\\u007f"),
    }
}

/// What an inline table has between its braces.
pub fn pairs(settings: &Settings) -> String {
    let present = settings.iter().filter(|(_, value)| !value.is_null());
    present.map(|(name, value)| format!("{} = {}", key(name), inline(value))).collect::<Vec<_>>().join(", ")
}

/// Reads TOML. The error is its first.
pub fn parse(text: &str) -> Result<Settings, String> {
    let path = Path::new("text");
    let mut problems = Problems::default();
    let table = read_document(path, &MemoryFiles::default().with(path, text), &mut problems);
    let first = || problems.sorted().first().map(|problem| problem.message.clone()).unwrap_or_default();
    table.map(|table| table.to_json()).ok_or_else(first)
}
