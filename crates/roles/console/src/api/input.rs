//! An operation's input, from JSON or from the texts of a path, a query or a form.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use crate::problem::{Problem, Result};

/// A dot in a name leads into an object.
pub type Texts = BTreeMap<String, String>;

pub fn schema<T: JsonSchema>() -> Value {
    let settings = SchemaSettings::draft2020_12()
        .with(|settings| (settings.inline_subschemas, settings.meta_schema) = (true, None));
    settings.into_generator().into_root_schema_for::<T>().to_value()
}

pub fn read<T: DeserializeOwned>(value: Value) -> Result<T> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let path = error.path().to_string();
        let why = error.inner().to_string();
        let within = Some(&*path).filter(|path| *path != ".");
        match why.strip_prefix("missing field `").and_then(|name| name.strip_suffix('`')) {
            Some(name) => {
                Problem::field(&within.into_iter().chain([name]).collect::<Vec<_>>().join("."), "this is needed")
            }
            None => Problem {
                field: within.map(String::from),
                ..Problem::invalid(why.chars().take(300).collect::<String>())
            },
        }
    })
}

/// A misspelt key must not pass for one that is left out.
pub fn refuse_unknown(schema: &Value, value: &Value, path: &str) -> Result<()> {
    match (value, schema["properties"].as_object()) {
        (Value::Array(items), _) => items.iter().try_for_each(|item| refuse_unknown(&schema["items"], item, path)),
        (Value::Object(table), Some(known)) => table.iter().try_for_each(|(key, value)| match known.get(key) {
            Some(inner) => refuse_unknown(inner, value, &format!("{path}{key}.")),
            None => {
                let names: Vec<&str> = known.keys().map(String::as_str).collect();
                Err(Problem::field(
                    &format!("{path}{key}"),
                    format!("there is no such key; the keys are {}", names.join(", ")),
                ))
            }
        }),
        _ => Ok(()),
    }
}

/// Takes the texts that `schema` has a place for, each as its type. An empty one is as good as absent.
pub fn typed(schema: &Value, texts: &Texts, within: &str) -> Result<Map<String, Value>> {
    let mut table = Map::new();
    for (key, schema) in schema["properties"].as_object().into_iter().flatten() {
        let name = format!("{within}{key}");
        if schema["properties"].is_object() {
            table.insert(key.clone(), typed(schema, texts, &format!("{name}."))?.into());
        } else if let Some(text) = texts.get(&name).filter(|text| !text.trim().is_empty()) {
            table.insert(
                key.clone(),
                value(schema, text).map_err(|wanted| Problem::field(&name, format!("it must be {wanted}")))?,
            );
        }
    }
    Ok(table)
}

fn value(schema: &Value, text: &str) -> std::result::Result<Value, &'static str> {
    // An optional one lists "null" second.
    match schema["type"].get(0).unwrap_or(&schema["type"]).as_str().unwrap_or_default() {
        "integer" => text.trim().parse::<u32>().map(Value::from).or(Err("a whole number")),
        "boolean" => text.parse::<bool>().map(Value::from).or(Err("true or false")),
        "array" if schema["items"]["type"] == "object" => serde_json::from_str(text).or(Err("JSON")),
        "array" if text.contains('\0') => Ok(text.split('\0').collect()),
        "array" => Ok(text.split([',', '\n', ';']).map(str::trim).filter(|item| !item.is_empty()).collect()),
        _ => Ok(text.into()),
    }
}

/// A name that comes again, as that of several check boxes does, gathers its values.
pub fn texts(encoded: &[u8]) -> Texts {
    let mut texts = Texts::new();
    for (name, text) in url::form_urlencoded::parse(encoded) {
        let text = text.replace("\r\n", "\n").replace('\0', "\u{fffd}");
        texts.entry(name.into()).and_modify(|earlier| earlier.extend(["\0", &text])).or_insert(text);
    }
    texts
}

/// The values of a pattern's `{names}`, if the path fits it.
pub fn path_parts(pattern: &str, path: &str) -> Option<Texts> {
    let mut parts = Texts::new();
    let mut segments = path.split('/');
    for wanted in pattern.split('/') {
        let segment = percent_encoding::percent_decode_str(segments.next()?).decode_utf8().ok()?;
        match wanted.strip_prefix('{') {
            Some(name) if !segment.is_empty() => _ = parts.insert(name.trim_end_matches('}').into(), segment.into()),
            None if wanted == segment => {}
            _ => return None,
        }
    }
    segments.next().is_none().then_some(parts)
}
