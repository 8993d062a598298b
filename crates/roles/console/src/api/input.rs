//! An operation's input, from JSON or from the texts of a path, a query or a form.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use schemars::generate::SchemaSettings;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::json_reader::{JsonReader, ReadError};
use crate::problem::{Problem, Result};

/// A message may quote the input, which may be of any length.
const MAX_MESSAGE_CHARS: usize = 300;

/// The values of a path, a query or a form, by name. A dot in a name leads into an object, as in `terms.domains`.
pub type Texts = BTreeMap<String, String>;

/// The JSON schema of `T`, with every part written out in place.
pub fn schema<T: JsonSchema>() -> Value {
    let mut settings = SchemaSettings::draft2020_12();
    settings.inline_subschemas = true;
    settings.meta_schema = None;
    settings.into_generator().into_root_schema_for::<T>().to_value()
}

/// Deserializes an input. If that fails, the problem names the field at fault.
pub fn read<T: DeserializeOwned>(value: Value) -> Result<T> {
    serde_path_to_error::deserialize(JsonReader(value)).map_err(|error| {
        // The path of the input as a whole is written as a dot.
        let path = Some(error.path().to_string()).filter(|path| path != ".");
        match error.inner() {
            ReadError::MissingField(name) => {
                let field = path.map_or(name.to_string(), |object| format!("{object}.{name}"));
                Problem::field(&field, "this is needed")
            }
            ReadError::Other(why) => {
                let detail: String = why.to_string().chars().take(MAX_MESSAGE_CHARS).collect();
                Problem { field: path, ..Problem::invalid(detail) }
            }
        }
    })
}

/// Refuses a key that the schema does not have, so that a misspelt key cannot pass for one that is left out.
pub fn refuse_unknown(schema: &Value, value: &Value, path: &str) -> Result<()> {
    if let Value::Array(items) = value {
        return items.iter().try_for_each(|item| refuse_unknown(&schema["items"], item, path));
    }
    let Some(object) = value.as_object() else { return Ok(()) };
    let Some(known) = schema["properties"].as_object() else { return Ok(()) };
    for (key, member) in object {
        let Some(member_schema) = known.get(key) else {
            let names: Vec<&str> = known.keys().map(String::as_str).collect();
            let why = format!("there is no such key; the keys are {}", names.join(", "));
            return Err(Problem::field(&format!("{path}{key}"), why));
        };
        refuse_unknown(member_schema, member, &format!("{path}{key}."))?;
    }
    Ok(())
}

/// Builds JSON from the texts that `schema` has a place for, each read as its type. An empty text counts as absent.
/// `prefix` goes before each name that is looked up.
pub fn typed(schema: &Value, texts: &Texts, prefix: &str) -> Result<Map<String, Value>> {
    let mut table = Map::new();
    for (key, schema) in schema["properties"].as_object().into_iter().flatten() {
        let name = format!("{prefix}{key}");
        if schema["properties"].is_object() {
            table.insert(key.clone(), typed(schema, texts, &format!("{name}."))?.into());
        } else if let Some(text) = texts.get(&name).filter(|text| !text.trim().is_empty()) {
            let value =
                parse_text(schema, text).map_err(|wanted| Problem::field(&name, format!("it must be {wanted}")))?;
            table.insert(key.clone(), value);
        }
    }
    Ok(table)
}

/// Reads one text as the type that `schema` gives. The error says what was expected.
fn parse_text(schema: &Value, text: &str) -> std::result::Result<Value, &'static str> {
    // The type of an optional field is a list, with "null" second.
    match schema["type"].get(0).unwrap_or(&schema["type"]).as_str().unwrap_or_default() {
        "integer" => text.trim().parse::<u32>().map(Value::from).or(Err("a whole number")),
        "boolean" => text.parse::<bool>().map(Value::from).or(Err("true or false")),
        "array" if schema["items"]["type"] == "object" => serde_json::from_str(text).or(Err("JSON")),
        "array" if text.contains('\0') => Ok(text.split('\0').collect()),
        "array" => Ok(text.split([',', '\n', ';']).map(str::trim).filter(|item| !item.is_empty()).collect()),
        _ => Ok(text.into()),
    }
}

/// Decodes a query or a form. If a name comes again, as that of several check boxes does, its values are joined by NUL.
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
            Some(name) if !segment.is_empty() => {
                parts.insert(name.trim_end_matches('}').into(), segment.into());
            }
            None if wanted == segment => {}
            _ => return None,
        }
    }
    segments.next().is_none().then_some(parts)
}
