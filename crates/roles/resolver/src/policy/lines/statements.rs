//! Splits a list into statements: its lines without comments, titles and headers.

use std::borrow::Cow;
use std::iter::Zip;
use std::ops::RangeFrom;
use std::str::Lines;

use super::dialect::Dialect;
use super::names::{self, Column};
use super::{adblock, servers, without_spaced_comment};

const CONTINUATION: &str = " \\";
/// The most lines in one of BIND's statements, or one row of a table.
const MAX_JOINED_LINES: usize = 50;
/// How far down a table's header is looked for, below lines that are not recognised as titles.
const MAX_HEADER_LINE: u32 = 50;

pub struct Statement<'a> {
    /// For a table's row, this is only the cell with the name.
    pub text: Cow<'a, str>,
    pub line: u32,
    /// It lies between `!#if` and `!#endif`, so it is meant only for some browsers.
    pub is_conditional: bool,
    /// Its section or its row says that it is not to be blocked.
    pub is_allowed: bool,
}

/// What the lines below a heading are for.
#[derive(Clone, Copy, PartialEq)]
pub enum Section {
    Blocked,
    Allowed,
}

impl Section {
    /// For a heading such as `[whitelist]`, or Privoxy's `{ +block }`. Privoxy's other actions block nothing.
    pub fn of(line: &str) -> Option<Self> {
        let is_allowed = match line.trim().as_bytes() {
            [b'[', title @ .., b']'] if title.first()?.is_ascii_alphabetic() => {
                String::from_utf8_lossy(title).split([' ', '-', '_']).any(names::is_allowing)
            }
            [b'{', actions @ .., b'}'] if matches!(actions.trim_ascii().first()?, b'+' | b'-') => {
                !line.contains("+block")
            }
            _ => return None,
        };
        Some(if is_allowed { Self::Allowed } else { Self::Blocked })
    }
}

pub struct Statements<'a> {
    lines: Zip<Lines<'a>, RangeFrom<u32>>,
    dialect: &'a Dialect,
    /// No statement has come yet, so a line may be a title or a table's header.
    is_at_start: bool,
    column: Option<Column>,
    section: Section,
    open_ifs: usize,
    /// No `*/` is left in the text, so a `/*` starts no comment.
    lacks_comment_end: bool,
}

impl<'a> Statements<'a> {
    pub fn new(text: &'a str, dialect: &'a Dialect) -> Self {
        Self {
            lines: text.lines().zip(1..),
            dialect,
            is_at_start: true,
            column: None,
            section: Section::Blocked,
            open_ifs: 0,
            lacks_comment_end: false,
        }
    }

    /// Whether the line says nothing that is to be followed. It may still tell how to read the lines after it.
    fn passes_over(&mut self, line: &str, number: u32) -> bool {
        if line.starts_with("!#if") {
            self.open_ifs += 1;
        } else if line.starts_with("!#endif") {
            self.open_ifs = self.open_ifs.saturating_sub(1);
        } else if let Some(section) = Section::of(line) {
            self.section = section;
            return true;
        } else if self.skips_block_comment(line) {
            return true;
        }
        let is_comment = self.is_comment(line);
        if self.dialect.is_adblock || !self.is_at_start && (is_comment || number > MAX_HEADER_LINE) {
            return is_comment;
        }
        // URLhaus has its header in a comment. One word alone is a header only at the start, since `site` is a name too.
        let column = Column::from_header(line.trim_start_matches('#'));
        if let Some(column) = column.filter(|column| self.is_at_start || column.has_neighbours()) {
            self.column = Some(column);
            self.is_at_start = is_comment;
            return true;
        }
        is_comment || self.is_at_start && names::is_title(line)
    }

    /// If the line starts a `/* */` comment, as BIND's files have, this goes on to its end.
    fn skips_block_comment(&mut self, line: &str) -> bool {
        let Some(rest) = line.strip_prefix("/*") else { return false };
        if self.dialect.is_adblock || rest.starts_with(['/', '.']) || self.lacks_comment_end {
            return false;
        }
        if !rest.contains("*/") {
            let mut ahead = self.lines.clone();
            self.lacks_comment_end = !ahead.any(|(line, _)| line.contains("*/"));
            if !self.lacks_comment_end {
                self.lines = ahead;
            }
        }
        !self.lacks_comment_end
    }

    /// A quoted cell of a table may have line breaks. A quote that is not closed soon is taken for a slip.
    fn whole_row(&mut self, first_line: &'a str) -> Cow<'a, str> {
        let is_open = |text: &str| text.matches('"').count() % 2 == 1;
        if !is_open(first_line) {
            return first_line.into();
        }
        let mut ahead = self.lines.clone();
        let mut row = first_line.to_string();
        for (line, _) in ahead.by_ref().take(MAX_JOINED_LINES) {
            row = row + " " + line;
            if is_open(line) {
                self.lines = ahead;
                return row.into();
            }
        }
        first_line.into()
    }

    /// uBlock Origin lets a rule that ends in a space and a backslash go on in the next line.
    fn continued_rule(&mut self, first_line: &str) -> String {
        let mut rule = first_line.to_string();
        while rule.ends_with(CONTINUATION) {
            rule.truncate(rule.len() - CONTINUATION.len());
            let Some((line, _)) = self.lines.next() else { break };
            rule += line.trim();
        }
        rule
    }

    fn is_comment(&self, line: &str) -> bool {
        match line.as_bytes() {
            [] | [b';', ..] => true,
            [b'!', ..] => !line.starts_with("!#include"),
            [b'#', ..] => {
                let has_selector = line.trim_start_matches('#').starts_with(|first: char| !first.is_whitespace());
                !(self.dialect.is_for_browsers && adblock::starts_with_separator(line) && has_selector)
            }
            [b'/', b'/', ..] => !self.dialect.is_adblock,
            _ => without_spaced_comment(line) == "server:",
        }
    }

    fn bind_statement(&mut self, first_line: &str) -> String {
        let mut statement = without_spaced_comment(first_line).to_string();
        for _ in 0..MAX_JOINED_LINES {
            if servers::is_whole_bind_statement(&statement) {
                break;
            }
            let Some((line, _)) = self.lines.next() else { break };
            statement += without_spaced_comment(&format!(" {line}"));
        }
        statement
    }
}

impl<'a> Iterator for Statements<'a> {
    type Item = Statement<'a>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            let (line, number) = self.lines.next()?;
            // Lists that were joined with `cat` have a byte-order mark at the start of each part.
            let line = line.trim_start_matches('\u{feff}').trim();
            if self.passes_over(line, number) {
                continue;
            }
            self.is_at_start = false;
            // A comment that names a hosts file's columns does not make it a table.
            let is_in_table = self.column.as_ref().is_some_and(Column::has_neighbours) && !names::is_hosts(line);
            let row = if is_in_table {
                let whole = self.whole_row(line);
                self.column.as_ref().and_then(|column| column.row(&whole))
            } else {
                None
            };
            let is_allowed = self.section == Section::Allowed || row.as_ref().is_some_and(|row| row.is_allowed);
            let text = match row {
                Some(row) if row.name.is_empty() => continue,
                Some(row) => row.name.into(),
                None if servers::is_bind_zone(line) && line.contains(['"', '{']) => self.bind_statement(line).into(),
                None if line.ends_with(CONTINUATION) => self.continued_rule(line).into(),
                None => line.into(),
            };
            return Some(Statement { text, line: number, is_conditional: self.open_ifs > 0, is_allowed });
        }
    }
}
