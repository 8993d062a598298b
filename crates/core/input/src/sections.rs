//! Cuts the services out of a TOML file, so that each can be parsed alone, or not at all if it is known already.
//!
//! The parser takes fifty times a text's size in memory, and services are most of a large configuration. This module
//! only finds where statements begin, and does not judge them. The cut is proven right by parsing: if the rest of the
//! file is TOML without any service, and each section is TOML with only its own, then together they mean what the
//! whole file does. In any other case the whole file goes to the parser, which reports what is wrong.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashSet;

use crate::document::{self, LineNumbers};
use crate::value::Kind;
use crate::{Digest, Place, Problems, Table, UnreadTable, Value, quote, toml_size};

/// The top key whose tables are cut out.
pub const KEY: &str = "service";
/// A section up to this size cannot pass any limit of the parser's memory.
const SMALL_BYTES: usize = 4 << 10;

/// A file in parts.
pub struct Cut {
    /// The file without its sections.
    pub rest: String,
    pub lines_of_rest: LineNumbers,
    pub sections: Vec<Arc<Section>>,
}

/// All the lines that define one service.
pub struct Section {
    name: Arc<str>,
    file: Arc<str>,
    range: Range<usize>,
    form: Form,
    place: Place,
    digest: Digest,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Form {
    /// It starts with a header such as `[service."www.example.com".server]`.
    Headed,
    /// It stands under `[service]`, and starts with its name, as in `"www.example.com" = { ... }`.
    Listed,
}

impl Section {
    pub fn to_value(self: &Arc<Self>) -> Value {
        Value { key: self.name.clone(), place: self.place.clone(), kind: Kind::Unread(self.clone()) }
    }

    /// Whether the parser finds in it a table for the service, and nothing else.
    pub fn is_sound(&self) -> bool {
        self.read(&mut Problems::default()).is_some()
    }

    pub fn bytes(&self) -> usize {
        self.range.len()
    }
}

impl UnreadTable for Section {
    fn digest(&self) -> Digest {
        self.digest
    }

    fn read(&self, problems: &mut Problems) -> Option<Table> {
        let written = &self.file[self.range.clone()];
        let with_header;
        let (text, first_line) = match self.form {
            Form::Headed => (written, self.place.line),
            Form::Listed => {
                with_header = format!("[{KEY}]\n{written}");
                (&*with_header, self.place.line - 1)
            }
        };
        if text.len() > SMALL_BYTES
            && let Err(too_large) = toml_size::Allowance::default().admit(text)
        {
            problems.error(&self.place, too_large.why);
            return None;
        }
        let parsed = document::parse(text, &self.place.at(0), &LineNumbers::starting_at(first_line), problems);
        if !parsed.is_whole {
            return None;
        }
        let service = parsed.table.into_only(KEY).and_then(|services| match services.kind {
            Kind::Table(services) => services.into_only(&self.name),
            _ => None,
        });
        let Some(service) = service else {
            problems.error(&self.place, format!("the lines of service {} set other keys too", quote(&*self.name)));
            return None;
        };
        service.into_table(problems)
    }
}

/// Gives nothing if the file has no service, or has one in a form that cannot be cut out.
pub fn cut(text: &str, file: &Place) -> Option<Cut> {
    let mut cutter = Cutter { text, pieces: Vec::new(), heading: Heading::None };
    let mut scanner = Scanner { bytes: text.as_bytes(), at: 0, line: 1 };
    while scanner.at < text.len() {
        cutter.take_statement(&mut scanner)?;
        scanner.skip_statement()?;
    }
    cutter.finish(file)
}

/// Lines that belong together. They end where the next piece starts.
struct Piece<'a> {
    start: usize,
    line: u32,
    owner: Owner<'a>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Owner<'a> {
    Rest,
    Service { name: &'a str, form: Form },
}

/// The last header so far.
#[derive(PartialEq, Eq)]
enum Heading {
    None,
    /// It is `[service]`, so each key is the name of a service.
    Services,
    Other,
}

struct Cutter<'a> {
    text: &'a str,
    pieces: Vec<Piece<'a>>,
    heading: Heading,
}

impl<'a> Cutter<'a> {
    /// Reads enough of the statement at the start of a line to tell whose it is.
    fn take_statement(&mut self, scanner: &mut Scanner<'a>) -> Option<()> {
        let start = scanner.at;
        let mut keys = *scanner;
        keys.skip_spaces();
        let owner = match keys.peek() {
            Some(b'[') => self.take_header(keys)?,
            None | Some(b'#' | b'\n') => self.owner(),
            Some(_) => match self.heading {
                Heading::Services => Owner::Service { name: keys.key(self.text)?, form: Form::Listed },
                Heading::None if keys.key(self.text)? == KEY => return None,
                Heading::None | Heading::Other => self.owner(),
            },
        };
        if self.pieces.last().is_none_or(|last| last.owner != owner) {
            self.pieces.push(Piece { start, line: scanner.line, owner });
        }
        Some(())
    }

    fn take_header(&mut self, mut keys: Scanner<'a>) -> Option<Owner<'a>> {
        keys.skip(b'[');
        let is_array = keys.skip(b'[');
        self.heading = Heading::Other;
        if keys.key(self.text)? != KEY {
            Some(Owner::Rest)
        } else if keys.skip(b'.') {
            Some(Owner::Service { name: keys.key(self.text)?, form: Form::Headed })
        } else {
            self.heading = Heading::Services;
            (!is_array).then_some(Owner::Rest)
        }
    }

    fn owner(&self) -> Owner<'a> {
        self.pieces.last().map_or(Owner::Rest, |piece| piece.owner)
    }

    fn finish(self, place: &Place) -> Option<Cut> {
        if self.pieces.iter().all(|piece| piece.owner == Owner::Rest) {
            return None;
        }
        let file: Arc<str> = self.text.into();
        let mut cut = Cut { rest: String::new(), lines_of_rest: LineNumbers::default(), sections: Vec::new() };
        let mut names = HashSet::with_capacity_and_hasher(self.pieces.len(), Default::default());
        let mut lines_in_rest = 0;
        let ends = self.pieces.iter().skip(1).map(|next| next.start).chain([file.len()]);
        for (piece, end) in self.pieces.iter().zip(ends) {
            let range = piece.start..end;
            let written = &self.text[range.clone()];
            match piece.owner {
                Owner::Rest => {
                    cut.lines_of_rest.resume(lines_in_rest, piece.line);
                    cut.rest += written;
                    lines_in_rest += written.matches('\n').count();
                }
                // Only the parser can tell whether two sections of one name agree.
                Owner::Service { name, .. } if !names.insert(name) => return None,
                Owner::Service { name, form } => cut.sections.push(Arc::new(Section {
                    name: name.into(),
                    file: file.clone(),
                    range,
                    form,
                    place: place.at(piece.line),
                    digest: Digest::of(written.as_bytes()),
                })),
            }
        }
        Some(cut)
    }
}

#[derive(Clone, Copy)]
struct Scanner<'a> {
    bytes: &'a [u8],
    at: usize,
    line: u32,
}

impl<'a> Scanner<'a> {
    fn peek(&self) -> Option<u8> {
        self.bytes.get(self.at).copied()
    }

    fn skip(&mut self, byte: u8) -> bool {
        let is_there = self.peek() == Some(byte);
        self.at += usize::from(is_there);
        is_there
    }

    fn skip_while(&mut self, is_skipped: impl Fn(u8) -> bool) {
        self.at += self.bytes[self.at..].iter().take_while(|byte| is_skipped(**byte)).count();
    }

    fn skip_spaces(&mut self) {
        self.skip_while(|byte| byte == b' ' || byte == b'\t');
    }

    /// One part of a dotted key, and the spaces around it. A key with an escape in it is left to the parser.
    fn key(&mut self, text: &'a str) -> Option<&'a str> {
        self.skip_spaces();
        let quote = [b'"', b'\''].into_iter().find(|quote| self.skip(*quote));
        let start = self.at;
        match quote {
            Some(quote) => self.skip_while(|byte| byte != quote && byte != b'\\' && byte != b'\n'),
            None => self.skip_while(|byte| byte.is_ascii_alphanumeric() || byte == b'-' || byte == b'_'),
        }
        let key = text.get(start..self.at)?;
        let is_complete = quote.map_or(!key.is_empty(), |quote| self.skip(quote));
        self.skip_spaces();
        is_complete.then_some(key)
    }

    /// Goes to the start of the next line that is within no string, list or inline table.
    fn skip_statement(&mut self) -> Option<()> {
        let mut open_brackets = 0_usize;
        while let Some(byte) = self.peek() {
            self.at += 1;
            match byte {
                b'\n' => {
                    self.line += 1;
                    if open_brackets == 0 {
                        break;
                    }
                }
                b'#' => self.skip_while(|byte| byte != b'\n'),
                b'[' | b'{' => open_brackets += 1,
                b']' | b'}' => open_brackets = open_brackets.checked_sub(1)?,
                b'"' | b'\'' => self.skip_string(byte)?,
                _ => {}
            }
        }
        (open_brackets == 0).then_some(())
    }

    /// Starts after the string's first quote.
    fn skip_string(&mut self, quote: u8) -> Option<()> {
        let two_quotes = [quote; 2];
        let is_multiline = self.bytes[self.at..].starts_with(&two_quotes);
        self.at += if is_multiline { 2 } else { 0 };
        loop {
            self.skip_while(|byte| byte != quote && byte != b'\\' && byte != b'\n');
            let byte = self.peek()?;
            self.at += 1;
            match byte {
                b'\n' if is_multiline => self.line += 1,
                b'\n' => return None,
                b'\\' if quote == b'"' && self.peek()? != b'\n' => self.at += 1,
                b'\\' => {}
                _ if !is_multiline => return Some(()),
                _ if self.bytes[self.at..].starts_with(&two_quotes) => {
                    self.skip_while(|byte| byte == quote);
                    return Some(());
                }
                _ => {}
            }
        }
    }
}
