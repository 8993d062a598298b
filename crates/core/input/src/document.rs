//! A TOML file, with the files that it includes, as one tree in which every value knows its place.

use std::path::Path;
use std::sync::Arc;

use foldhash::HashSet;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::sections::{self, Cut};
use crate::toml_size::{Allowance, TooLarge};
use crate::value::Kind;
use crate::{
    Digest, Files, MAX_ERRORS, Place, Problems, Table, UnreadTable, Value, quote, quote_path, reuse, text,
    with_previous,
};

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
    Reader::new(files, SyntaxOfServices::CheckedNow, problems).whole_document(path)
}

/// As [`read_document`], but a slip in a service may be reported only when that service's table is read.
pub fn read_document_lazily(path: &Path, files: &dyn Files, problems: &mut Problems) -> Option<Table> {
    Reader::new(files, SyntaxOfServices::CheckedWhenRead, problems).whole_document(path)
}

/// Whatever can be read of a document, which may be broken in places, as one that is being edited is.
pub fn read_despite_errors(path: &Path, files: &dyn Files, problems: &mut Problems) -> Option<Table> {
    Reader::new(files, SyntaxOfServices::CheckedWhenRead, problems).file(path, None, 0)
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum SyntaxOfServices {
    CheckedNow,
    CheckedWhenRead,
}

struct Reader<'a> {
    files: &'a dyn Files,
    syntax_of_services: SyntaxOfServices,
    problems: &'a mut Problems,
    seen: HashSet<Box<Path>>,
    allowance: Allowance,
    whole: bool,
}

/// One file of a document, before it is parsed.
struct FileText {
    bytes: Vec<u8>,
    cut: Option<Cut>,
}

/// The key under which a [`FileText`] is reused.
#[derive(PartialEq, Eq, Hash)]
struct TextOf(Arc<Path>, SyntaxOfServices);

/// The key under which the digests of a file's sound sections are kept.
#[derive(PartialEq, Eq, Hash)]
struct SoundSectionsOf(Arc<Path>);

impl<'a> Reader<'a> {
    fn new(files: &'a dyn Files, syntax_of_services: SyntaxOfServices, problems: &'a mut Problems) -> Self {
        Self {
            files,
            syntax_of_services,
            problems,
            seen: Default::default(),
            allowance: Allowance::default(),
            whole: true,
        }
    }

    fn whole_document(mut self, path: &Path) -> Option<Table> {
        let table = self.file(path, None, 0)?;
        self.whole.then_some(table)
    }

    fn file(&mut self, path: &Path, named_at: Option<&Place>, depth: usize) -> Option<Table> {
        let place = Place::whole(path);
        let named_at = named_at.unwrap_or(&place);
        let name = quote_path(path);
        if !self.seen.insert(path.into()) {
            self.problems.error(named_at, format!("{name} is included twice, or includes itself; include it once"));
            return None;
        } else if depth > MAX_INCLUDE_DEPTH || self.seen.len() > MAX_FILES {
            let limits = format!("includes may nest {MAX_INCLUDE_DEPTH} deep and name {MAX_FILES} files");
            self.problems.error(named_at, format!("{limits}; {name} is past that"));
            return None;
        }
        let syntax = self.syntax_of_services;
        let text = reuse(self.files, TextOf(place.file.clone(), syntax), self.problems, |files, problems| {
            let bytes = files.read(path, MAX_FILE_BYTES);
            let bytes = bytes.map_err(|error| problems.error(named_at, format!("cannot read {name}: {error}"))).ok()?;
            let bytes = text::normalise(bytes).map_err(|why| problems.error(&place, why)).ok()?;
            let cut = str::from_utf8(&bytes).ok().and_then(|text| sections::cut(text, &place));
            let cut = cut.filter(|cut| syntax == SyntaxOfServices::CheckedWhenRead || is_sound(cut, &place, files));
            Some(Arc::new(FileText { bytes, cut }))
        })?;
        let by_sections = text.cut.as_ref().and_then(|cut| self.parse_rest(cut, &place));
        let mut table = by_sections.unwrap_or_else(|| self.parse_whole(&text.bytes, &place));
        let mut included = Vec::new();
        for value in table.list("include") {
            match value.path(self.problems).and_then(|path| self.file(&path, Some(&value.place), depth + 1)) {
                Some(table) => included.push(table),
                None => self.whole = false,
            }
            if !self.whole && (self.problems.is_flooded() || self.allowance.is_spent()) {
                break;
            }
        }
        table.merge(included, self.problems);
        Some(table)
    }

    /// Leaves the services unread. It gives nothing if anything is amiss, which parsing the whole file then reports.
    fn parse_rest(&mut self, cut: &Cut, place: &Place) -> Option<Table> {
        let mut allowance = self.allowance.clone();
        allowance.add_unparsed(cut.sections.iter().map(|section| section.bytes()).sum());
        allowance.admit(&cut.rest).ok()?;
        let Parsed { mut table, is_whole } = parse(&cut.rest, place, &cut.lines_of_rest, &mut Problems::default());
        if !is_whole || !table.values_in(sections::KEY).is_empty() {
            return None;
        }
        table.add_entries(sections::KEY, cut.sections.iter().map(|section| section.to_value()).collect());
        self.allowance = allowance;
        Some(table)
    }

    fn parse_whole(&mut self, bytes: &[u8], place: &Place) -> Table {
        let text = &*text::decode(bytes);
        if let Err(TooLarge { offset, why }) = self.allowance.admit(text) {
            let line = 1 + text.as_bytes()[..offset].iter().filter(|byte| **byte == b'\n').count();
            self.problems.error(&place.at(line as u32), why);
            self.whole = false;
            return Table::new(Vec::new(), place.clone());
        }
        let lines = LineNumbers::starting_at(1);
        let source = Source { is_utf_8: text.as_bytes() == bytes, ..Source::new(text, place, &lines) };
        let Parsed { table, is_whole } = source.parse(self.problems);
        self.whole &= is_whole;
        table
    }
}

/// Parses the sections that the file did not have when it was last read.
fn is_sound(cut: &Cut, file: &Place, files: &dyn Files) -> bool {
    let mut are_all_sound = true;
    with_previous(files, SoundSectionsOf(file.file.clone()), |earlier: &[Arc<HashSet<Digest>>]| {
        let mut sound = HashSet::with_capacity_and_hasher(cut.sections.len(), Default::default());
        for section in &cut.sections {
            if !earlier.iter().any(|sound| sound.contains(&section.digest())) && !section.is_sound() {
                are_all_sound = false;
                break;
            }
            sound.insert(section.digest());
        }
        sound
    });
    are_all_sound
}

/// The numbers that the lines of a text have in the file from which it was cut.
#[derive(Default)]
pub(crate) struct LineNumbers(Vec<Run>);

/// Lines that follow each other in the file too.
struct Run {
    /// How many lines of the text come before these.
    after: usize,
    first_number: u32,
}

impl LineNumbers {
    pub fn starting_at(first_number: u32) -> Self {
        Self(vec![Run { after: 0, first_number }])
    }

    /// Says that after so many lines of the text, the next has this number.
    pub fn resume(&mut self, after: usize, first_number: u32) {
        self.0.push(Run { after, first_number });
    }

    /// `index` counts the text's lines from 0.
    fn of(&self, index: usize) -> u32 {
        let begun = &self.0[..self.0.partition_point(|run| run.after <= index)];
        begun.last().map_or(0, |run| run.first_number + (index - run.after) as u32)
    }
}

pub(crate) struct Parsed {
    /// As much as could be read.
    pub table: Table,
    pub is_whole: bool,
}

/// Parses a part of a file.
pub(crate) fn parse(text: &str, file: &Place, lines: &LineNumbers, problems: &mut Problems) -> Parsed {
    Source::new(text, file, lines).parse(problems)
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
    place: &'a Place,
    lines: &'a LineNumbers,
    line_ends: Vec<usize>,
    is_utf_8: bool,
}

impl<'a> Source<'a> {
    fn new(text: &'a str, place: &'a Place, lines: &'a LineNumbers) -> Self {
        let line_ends = text.match_indices('\n').map(|(at, _)| at).collect();
        Self { text, place, lines, line_ends, is_utf_8: true }
    }

    fn parse(&self, problems: &mut Problems) -> Parsed {
        let (table, errors) = parse_unless_flooded(self.text);
        let is_whole = errors.is_empty();
        // One slip often upsets the rest of its line.
        let mut reported = HashSet::default();
        for error in errors {
            let offset = error.span().map_or(0, |span| span.start);
            let place = self.place_of(offset);
            if reported.insert(place.line) {
                let line = self.line_at(offset).trim();
                let hint = syntax_hint(line, self.text.get(..offset).unwrap_or_default());
                problems.error(&place, format!("{} in {}{hint}", error.message(), quote(line)));
            }
            if problems.is_flooded() {
                break;
            }
        }
        Parsed { table: self.table(table.into_inner(), self.place.clone(), 0, problems), is_whole }
    }

    fn lines_before(&self, offset: usize) -> usize {
        let offset = offset.min(self.text.len().saturating_sub(1));
        self.line_ends.partition_point(|&end| end < offset)
    }

    fn place_of(&self, offset: usize) -> Place {
        self.place.at(self.lines.of(self.lines_before(offset)))
    }

    fn line_at(&self, offset: usize) -> &str {
        let index = self.lines_before(offset);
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
