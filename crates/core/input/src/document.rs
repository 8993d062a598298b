//! A TOML file, with the files that it includes, as one tree in which every value knows its place.

use std::path::Path;
use std::sync::Arc;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::toml_size::{Allowance, TooLarge};
use crate::value::Kind;
use crate::{Files, MAX_ERRORS, Place, Problems, Table, Value, quote, quote_path, text};

const MAX_FILE_BYTES: u64 = 64 << 20;
const MAX_FILES: usize = 20_000;
const MAX_INCLUDE_DEPTH: usize = 8;
/// TOML itself nests without limit; nothing that is read here goes deeper than six.
const MAX_NESTING: usize = 16;
/// So much of a large file is parsed first, to see whether it is TOML at all.
const FIRST_TRIAL_BYTES: usize = 64 << 10;

/// Reads `path` and what it includes. Gives nothing if any of it is unreadable or is not TOML: half a plan would only
/// raise errors that are not there.
pub fn read_document(path: &Path, files: &dyn Files, problems: &mut Problems) -> Option<Table> {
    let mut reader = Reader::new(files, problems);
    let table = reader.file(path, None, 0)?;
    reader.whole.then_some(table)
}

/// Whatever can be read of a document, which may be broken in places, as one that is being edited is.
pub fn read_despite_errors(path: &Path, files: &dyn Files, problems: &mut Problems) -> Option<Table> {
    Reader::new(files, problems).file(path, None, 0)
}

struct Reader<'a> {
    files: &'a dyn Files,
    problems: &'a mut Problems,
    seen: std::collections::HashSet<Box<Path>>,
    allowance: Allowance,
    whole: bool,
}

impl<'a> Reader<'a> {
    fn new(files: &'a dyn Files, problems: &'a mut Problems) -> Self {
        Self { files, problems, seen: Default::default(), allowance: Allowance::default(), whole: true }
    }

    fn file(&mut self, path: &Path, named_at: Option<&Place>, depth: usize) -> Option<Table> {
        let place = Place::whole(path);
        let name = quote_path(path);
        let bytes = if !self.seen.insert(path.into()) {
            Err(format!("{name} is included twice, or includes itself; include it once"))
        } else if depth > MAX_INCLUDE_DEPTH || self.seen.len() > MAX_FILES {
            Err(format!("includes may nest {MAX_INCLUDE_DEPTH} deep and name {MAX_FILES} files; {name} is past that"))
        } else {
            self.files.read(path, MAX_FILE_BYTES).map_err(|error| format!("cannot read {name}: {error}"))
        };
        let bytes = bytes.map_err(|why| self.problems.error(named_at.unwrap_or(&place), why)).ok()?;
        let bytes = text::normalise(bytes).map_err(|why| self.problems.error(&place, why)).ok()?;
        let (mut table, whole) = parse(&bytes, place, &mut self.allowance, self.problems);
        self.whole &= whole;
        for value in table.list("include") {
            let included = value.path(self.problems).and_then(|path| self.file(&path, Some(&value.place), depth + 1));
            match included {
                Some(included) => table.merge(included, self.problems),
                None => self.whole = false,
            }
            if !self.whole && (self.problems.is_flooded() || self.allowance.is_spent()) {
                break;
            }
        }
        Some(table)
    }
}

/// As much as could be read, and whether that is all.
fn parse(bytes: &[u8], place: Place, allowance: &mut Allowance, problems: &mut Problems) -> (Table, bool) {
    let text = &*text::decode(bytes);
    if let Err(TooLarge { offset, why }) = allowance.admit(text) {
        let line = 1 + text.as_bytes()[..offset].iter().filter(|byte| **byte == b'\n').count();
        problems.error(&place.at(line as u32), why);
        return (Table::new(Vec::new(), place), false);
    }
    let line_ends = text.bytes().enumerate().filter(|(_, byte)| *byte == b'\n').map(|(at, _)| at).collect();
    let source = Source { text, place, line_ends, is_utf_8: text.as_bytes() == bytes };
    let (table, errors) = parse_unless_flooded(text);
    let whole = errors.is_empty();
    // One slip often upsets the rest of its line.
    let mut reported = std::collections::HashSet::new();
    for error in errors {
        let offset = error.span().map_or(0, |span| span.start);
        let place = source.place_of(offset);
        if reported.insert(place.line) {
            let line = source.line(place.line).trim();
            let hint = syntax_hint(line, text.get(..offset).unwrap_or_default());
            problems.error(&place, format!("{} in {}{hint}", error.message(), quote(line)));
        }
        if problems.is_flooded() {
            break;
        }
    }
    (source.table(table.into_inner(), source.place.clone(), 0, problems), whole)
}

/// The parser keeps every error, and cannot be stopped. So ever longer starts of a large text are tried first, and one that
/// has a flood of errors stands for the whole. The trials add less than a third to the time.
fn parse_unless_flooded(text: &str) -> (Spanned<DeTable<'_>>, Vec<toml::de::Error>) {
    let mut len = FIRST_TRIAL_BYTES;
    while 4 * len <= text.len() {
        let (table, errors) = DeTable::parse_recoverable(&text[..text.floor_char_boundary(len)]);
        if errors.len() >= MAX_ERRORS {
            return (table, errors);
        }
        len *= 8;
    }
    DeTable::parse_recoverable(text)
}

/// Guesses at the slip behind a syntax error in `line`. The parser's errors have no kind, so this goes by `before`, the
/// text up to the place where the parser stopped.
fn syntax_hint(line: &str, before: &str) -> &'static str {
    // The parser reads `192.0.2.1` as a number, and stops within it.
    let word_so_far = before.rsplit(|c: char| c.is_whitespace() || "=,[{\"'".contains(c)).next().unwrap_or_default();
    if line.contains(['“', '”', '‘', '’']) {
        "; replace the curly quotes with straight ones"
    } else if line.contains(['\u{a0}', '\u{200b}', '\u{feff}']) {
        "; it holds an invisible character, so type the line again"
    } else if before.ends_with('\\') {
        "; write text that has backslashes in 'single quotes'"
    } else if word_so_far.starts_with(|c: char| c.is_ascii_digit()) {
        "; addresses and durations go in quotes, as in \"192.0.2.1\" and \"5s\""
    } else {
        ""
    }
}

struct Source<'a> {
    text: &'a str,
    place: Place,
    line_ends: Vec<usize>,
    is_utf_8: bool,
}

impl Source<'_> {
    fn place_of(&self, offset: usize) -> Place {
        let offset = offset.min(self.text.len().saturating_sub(1));
        self.place.at(self.line_ends.partition_point(|&end| end < offset) as u32 + 1)
    }

    fn line(&self, number: u32) -> &str {
        let index = number as usize - 1;
        let start = index.checked_sub(1).map_or(0, |before| self.line_ends[before] + 1);
        &self.text[start..self.line_ends.get(index).copied().unwrap_or(self.text.len())]
    }

    fn table(&self, table: DeTable<'_>, place: Place, depth: usize, problems: &mut Problems) -> Table {
        let values = table.into_iter().map(|(key, value)| {
            let place = self.place_of(key.span().start);
            self.value(key.into_inner().into(), value, place, depth + 1, problems)
        });
        Table::new(values.collect(), place)
    }

    fn value(
        &self,
        key: Arc<str>,
        value: Spanned<DeValue<'_>>,
        place: Place,
        depth: usize,
        problems: &mut Problems,
    ) -> Value {
        let written = self.text.get(value.span()).unwrap_or_default();
        let other = || Kind::Other(written.into());
        let kind = match value.into_inner() {
            _ if depth > MAX_NESTING => other(),
            DeValue::String(text) => Kind::Text(text.into()),
            DeValue::Integer(n) => i64::from_str_radix(n.as_str(), n.radix()).map_or_else(|_| other(), Kind::Integer),
            DeValue::Float(n) => n.as_str().parse().map_or_else(|_| other(), Kind::Float),
            DeValue::Boolean(flag) => Kind::Flag(flag),
            DeValue::Datetime(_) => other(),
            DeValue::Table(table) => Kind::Table(self.table(table, place.clone(), depth, problems)),
            DeValue::Array(items) => Kind::List(
                items
                    .into_iter()
                    .map(|item| {
                        let place = self.place_of(item.span().start);
                        self.value(key.clone(), item, place, depth + 1, problems)
                    })
                    .collect(),
            ),
        };
        // Which legacy code page it is cannot be told, and in a comment it does not matter.
        if !self.is_utf_8 && (!key.is_ascii() || matches!(&kind, Kind::Text(text) if !text.is_ascii())) {
            problems.warn(
                &place,
                format!("{} is not UTF-8, and is read as Windows-1252; save the file as UTF-8", quote(&*key)),
            );
        }
        Value { key, place, kind }
    }
}
