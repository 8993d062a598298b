//! YAML, for lists of targets and for kubeconfig files.
//!
//! The tree is built here from the parser's events, so that depth and aliases have limits. Every scalar but null stays
//! text, so that a site named `no` or `007` keeps its name.

use std::collections::HashMap;

use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use yaml_rust2::parser::{Event, Parser};
use yaml_rust2::scanner::{ScanError, TScalarStyle};

const MAX_DEPTH: usize = 32;
/// The most memory that the tree may take, with a copy for each anchor and each alias.
const MAX_TREE_BYTES: usize = 64 << 20;
/// About what a node takes beside its text.
const NODE_BYTES: usize = 64;

#[derive(Debug, thiserror::Error)]
pub enum YamlError {
    #[error("{} at line {}", .0.info(), .0.marker().line())]
    Syntax(#[from] ScanError),
    #[error("it is nested more than {MAX_DEPTH} deep")]
    TooDeep,
    #[error("it would take more than {} MiB of memory", MAX_TREE_BYTES >> 20)]
    TooLarge,
    #[error("it has more than one document")]
    SeveralDocuments,
    #[error("it has a key that is not text, or an alias within its own anchor")]
    Unsupported,
    /// The document is YAML, but not of the wanted form.
    #[error("{0}")]
    Shape(serde_json::Error),
}

pub fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, YamlError> {
    let text = input::text::decode(bytes);
    let mut builder = Builder { parser: Parser::new_from_str(&text), anchors: HashMap::new(), bytes: 0, deepest: 0 };
    let mut document = Value::Null;
    loop {
        match builder.next_event()? {
            Event::StreamEnd => return serde_json::from_value(document).map_err(YamlError::Shape),
            Event::Nothing | Event::StreamStart | Event::DocumentStart | Event::DocumentEnd => {}
            first => match builder.node(first, 0)? {
                // A last line of `---` starts a document that is empty.
                Value::Null => {}
                node if document.is_null() => document = node,
                _ => return Err(YamlError::SeveralDocuments),
            },
        }
    }
}

struct Builder<'a> {
    parser: Parser<std::str::Chars<'a>>,
    anchors: HashMap<usize, Anchored>,
    /// The memory taken so far.
    bytes: usize,
    /// The greatest depth so far.
    deepest: usize,
}

struct Anchored {
    node: Value,
    bytes: usize,
    /// An upper bound on the levels below the node.
    height: usize,
}

impl Builder<'_> {
    fn next_event(&mut self) -> Result<Event, YamlError> {
        let (event, _place) = self.parser.next_token()?;
        Ok(event)
    }

    /// Reads the node that starts with the event `first`.
    fn node(&mut self, first: Event, depth: usize) -> Result<Value, YamlError> {
        let bytes_before = self.bytes;
        self.count(NODE_BYTES, depth)?;
        let (node, anchor) = match first {
            Event::Scalar(text, style, anchor, _tag) => {
                self.count(text.len(), depth)?;
                let is_null = style == TScalarStyle::Plain && ["", "~", "null", "Null", "NULL"].contains(&&*text);
                (if is_null { Value::Null } else { text.into() }, anchor)
            }
            Event::SequenceStart(anchor, _tag) => (self.sequence(depth)?.into(), anchor),
            Event::MappingStart(anchor, _tag) => (self.mapping(depth)?.into(), anchor),
            Event::Alias(anchor) => {
                let &Anchored { bytes, height, .. } = self.anchors.get(&anchor).ok_or(YamlError::Unsupported)?;
                self.count(bytes, depth + height)?;
                return Ok(self.anchors[&anchor].node.clone());
            }
            _ => return Err(YamlError::Unsupported),
        };
        // The parser numbers anchors from 1.
        if anchor > 0 {
            let bytes = self.bytes - bytes_before;
            self.count(bytes, depth)?;
            self.anchors.insert(anchor, Anchored { node: node.clone(), bytes, height: self.deepest - depth });
        }
        Ok(node)
    }

    fn sequence(&mut self, depth: usize) -> Result<Vec<Value>, YamlError> {
        let mut items = Vec::new();
        loop {
            match self.next_event()? {
                Event::SequenceEnd => return Ok(items),
                first => items.push(self.node(first, depth + 1)?),
            }
        }
    }

    fn mapping(&mut self, depth: usize) -> Result<Map<String, Value>, YamlError> {
        let mut entries = Map::new();
        loop {
            let key = match self.next_event()? {
                Event::MappingEnd => return Ok(entries),
                first => self.node(first, depth + 1)?,
            };
            let Value::String(key) = key else { return Err(YamlError::Unsupported) };
            let first = self.next_event()?;
            match self.node(first, depth + 1)? {
                Value::Array(mappings) if key == "<<" => mappings.into_iter().for_each(|it| merge(&mut entries, it)),
                mapping if key == "<<" => merge(&mut entries, mapping),
                value => drop(entries.insert(key, value)),
            }
        }
    }

    fn count(&mut self, bytes: usize, depth: usize) -> Result<(), YamlError> {
        self.bytes += bytes;
        self.deepest = self.deepest.max(depth);
        if depth > MAX_DEPTH {
            Err(YamlError::TooDeep)
        } else if self.bytes > MAX_TREE_BYTES {
            Err(YamlError::TooLarge)
        } else {
            Ok(())
        }
    }
}

/// A mapping's own keys win over those that `<<` brings in.
fn merge(entries: &mut Map<String, Value>, merged: Value) {
    if let Value::Object(merged) = merged {
        for (key, value) in merged {
            entries.entry(key).or_insert(value);
        }
    }
}

#[test]
fn depth_and_aliases_are_bounded() {
    let error = |text: &str| parse::<Value>(text.as_bytes()).unwrap_err();
    assert!(matches!(error(&"- ".repeat(100_000)), YamlError::TooDeep));
    let doubled = (1..25).map(|level| format!("- &a{level} [*a{0}, *a{0}]\n", level - 1));
    let doubled = format!("- &a0 {}\n{}", "x".repeat(100_000), String::from_iter(doubled));
    assert!(matches!(error(&doubled), YamlError::TooLarge));
    assert!(matches!(error("&a [*a]"), YamlError::Unsupported));
    assert!(matches!(error("a\n---\nb"), YamlError::SeveralDocuments));
}
