//! Prometheus's list of targets, which its `file_sd` and `http_sd` share.

use input::quote;
use serde::Deserialize;
use serde_json::{Map, Value};

use crate::listing::Labels;
use crate::{Found, Listing, SourceError, yaml};

pub const MAX_BYTES: usize = 16 << 20;

/// Other fields are refused, so that a misspelt `targets` does not read as a group without any.
#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a group with `targets` and perhaps `labels`")]
struct Group {
    targets: Option<Vec<String>>,
    labels: Option<Map<String, Value>>,
}

#[derive(Clone, Copy)]
pub enum Format {
    Json,
    Yaml,
    /// JSON if it starts as that does, and otherwise YAML.
    Either,
}

/// One bad target or label makes the whole list damaged. Leaving only that out would take a server out of the answers
/// for a slip of the pen.
pub fn parse(bytes: Vec<u8>, format: Format) -> Result<Listing, SourceError> {
    let bytes = input::text::normalise(bytes).map_err(SourceError::Damaged)?;
    if bytes.trim_ascii().is_empty() {
        return Err(SourceError::Damaged("it is empty; a list of nothing is written `[]`".into()));
    }
    let groups: Option<Vec<Group>> = match format {
        Format::Json => from_json(&bytes),
        Format::Either if bytes.trim_ascii_start().starts_with(b"[") => from_json(&bytes),
        Format::Yaml | Format::Either => yaml::parse(&bytes).map_err(|error| error.to_string()),
    }
    .map_err(|why| SourceError::Damaged(why.chars().take(300).collect()))?;
    let mut servers = Vec::new();
    for (number, group) in (1..).zip(groups.unwrap_or_default()) {
        let damaged = |why: String| SourceError::Damaged(format!("in group {number}, {why}"));
        let labels = group.labels.unwrap_or_default();
        let labels = Labels::read(|label| text_of(labels.get(label)?)).map_err(|error| damaged(error.to_string()))?;
        for target in group.targets.unwrap_or_default() {
            let not_a_target =
                || damaged(format!("{} is not an address or a host name, with or without a port", quote(&target)));
            servers.push(labels.put_on(Found::parse(&target).ok_or_else(not_a_target)?));
            if servers.len() > Listing::MAX_ENTRIES {
                return Err(SourceError::TooLarge { limit: Listing::MAX_ENTRIES, unit: "targets" });
            }
        }
    }
    Ok(Listing::of(servers))
}

fn from_json(bytes: &[u8]) -> Result<Option<Vec<Group>>, String> {
    serde_json::from_str(&input::text::decode(bytes)).map_err(|error| error.to_string())
}

/// Prometheus takes only text, but whoever writes a weight is apt to leave out the quotes.
fn text_of(label: &Value) -> Option<String> {
    match label {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_and_yaml_give_the_same_servers() {
        let json = "\u{feff}[{\"targets\": [\"192.0.2.1:9100\", \"[2001:db8::1]:80\"], \"labels\": {\"site\": \"no\", \"weight\": 3}},\r\n\
            {\"targets\": [\"lb.example.test\"], \"labels\": {\"site\": \"no\", \"weight\": \"3\", \"tier\": \"2\"}}, {\"targets\": null}]";
        let yaml = "# Written by hand.\n- targets:\n  - 192.0.2.1:9100\n  - '[2001:db8::1]:80'\n  labels: &usual {site: no, weight: 3}\n\
            - targets: [lb.example.test]\n  labels:\n    tier: 2\n    <<: *usual\n- targets:\n";
        let listing = parse(json.into(), Format::Either).unwrap();
        assert_eq!(parse(yaml.into(), Format::Either).unwrap(), listing);
        let last = &listing.servers[2];
        assert_eq!((last.site.as_deref(), last.weight, last.tier), (Some("no"), Some(3), Some(2)));
    }

    #[test]
    fn a_list_is_read_however_an_editor_has_saved_it() {
        let json = "[\n{\"targets\": [\"192.0.2.1:80\"], \"labels\": {\"site\": \"zürich\"}}\n]\n";
        let yaml = "# Café\n- targets:\n  - 192.0.2.1:80\n  labels:\n    site: zürich\n";
        let expected = [Found { site: Some("zürich".into()), ..Found::at([192, 0, 2, 1].into()) }];
        for (text, format) in [(json, Format::Json), (yaml, Format::Yaml)] {
            let windows = text.replace('\n', "\r\n");
            let marked = format!("\u{feff}{windows}");
            let saved: [Vec<u8>; 6] = [
                marked.clone().into(),
                marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                windows.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                // For these letters, Windows-1252 has the same numbers as Unicode.
                windows.chars().map(|letter| letter as u8).collect(),
                text.replace('\n', "\r").into(),
            ];
            for bytes in saved {
                assert_eq!(parse(bytes.clone(), Format::Either).unwrap().servers, expected);
                assert_eq!(parse(bytes, format).unwrap().servers, expected);
            }
        }
    }

    #[test]
    fn damage_is_named_with_its_place() {
        for (text, fault) in [
            (" \n", "it is empty"),
            ("[{\"targets\": [\"a\"]},\n{\"targ", "line 2"),
            ("[{\"target\": [\"a\"]}]", "unknown field `target`"),
            ("<html>", "expected a sequence"),
            ("- targets: [a]\n- targets: ['a:b']", "in group 2, `a:b` is not an address"),
            ("- targets: [a]\n  labels: {weight: -1}", "in group 1, its `weight` is `-1`"),
            ("- targets: [a\n- b: [", "line 2"),
        ] {
            let error = parse(text.into(), Format::Either).unwrap_err().to_string();
            assert!(error.contains(fault), "{text}: {error}");
        }
    }
}
