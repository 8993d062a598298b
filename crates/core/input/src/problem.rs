//! Faults in a user's files: the place, the value and the way out.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use serde::Serialize;

use crate::{Diagnosis, Hint};

/// How many errors, and how many warnings, are listed. The rest are only counted.
const MAX_LISTED: usize = 1000;
/// Past so many errors, a file is not what it was taken for, and reading on would only take time.
pub const MAX_ERRORS: usize = 10_000;
/// How much of a value is repeated in a message.
const MAX_QUOTED: usize = 100;

/// A line of a file. Line 0 is the file as a whole.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Place {
    pub file: Arc<Path>,
    pub line: u32,
}

impl Place {
    pub fn whole(file: &Path) -> Self {
        Self { file: file.into(), line: 0 }
    }

    pub fn at(&self, line: u32) -> Self {
        Self { file: self.file.clone(), line }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&printable(&self.file.to_string_lossy()))?;
        if self.line > 0 { write!(f, ":{}", self.line) } else { Ok(()) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

#[derive(Clone, Debug)]
pub struct Problem {
    pub place: Place,
    pub severity: Severity,
    pub message: String,
    /// The message in typed parts, for the few problems that code treats specially.
    pub diagnosis: Option<Diagnosis>,
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let label = if self.severity == Severity::Warning { "warning: " } else { "" };
        write!(f, "{}: {label}{}", self.place, self.message)
    }
}

/// Everything found wrong so far.
#[derive(Debug, Default)]
pub struct Problems {
    listed: Vec<Problem>,
    errors: usize,
    warnings: usize,
}

impl Problems {
    pub fn error(&mut self, place: &Place, message: impl AsRef<str>) {
        self.add(place, Severity::Error, message.as_ref(), None);
    }

    pub fn warn(&mut self, place: &Place, message: impl AsRef<str>) {
        self.add(place, Severity::Warning, message.as_ref(), None);
    }

    /// Adds a problem that callers can recognise by its kind.
    pub fn diagnose(&mut self, place: &Place, severity: Severity, diagnosis: Diagnosis) {
        self.add(place, severity, &diagnosis.to_string(), Some(diagnosis.printable()));
    }

    fn add(&mut self, place: &Place, severity: Severity, message: &str, diagnosis: Option<Diagnosis>) {
        let count = match severity {
            Severity::Error => &mut self.errors,
            Severity::Warning => &mut self.warnings,
        };
        *count += 1;
        if *count <= MAX_LISTED {
            self.listed.push(Problem { place: place.clone(), severity, message: printable(message), diagnosis });
        }
    }

    /// Adds everything that `other` has found.
    pub fn append(&mut self, other: &Self) {
        let mut room_for_errors = MAX_LISTED.saturating_sub(self.errors);
        let mut room_for_warnings = MAX_LISTED.saturating_sub(self.warnings);
        for problem in &other.listed {
            let room = match problem.severity {
                Severity::Error => &mut room_for_errors,
                Severity::Warning => &mut room_for_warnings,
            };
            if *room > 0 {
                *room -= 1;
                self.listed.push(problem.clone());
            }
        }
        self.errors += other.errors;
        self.warnings += other.warnings;
    }

    /// An empty list that counts on from these errors, so that a reader which fills it still stops at a flood.
    pub fn continuation(&self) -> Self {
        Self { errors: self.errors, ..Self::default() }
    }

    /// Leaves what a [continuation](Self::continuation) of `earlier` has found itself.
    pub fn without_errors_of(self, earlier: &Self) -> Self {
        Self { errors: self.errors - earlier.errors, ..self }
    }

    pub fn errors(&self) -> usize {
        self.errors
    }

    /// Whether another error would be shown, and so is worth the search for a hint.
    pub fn has_room(&self) -> bool {
        self.errors < MAX_LISTED
    }

    /// Whether there are so many errors that a reader should stop at its next one.
    pub fn is_flooded(&self) -> bool {
        self.errors >= MAX_ERRORS
    }

    pub fn warnings(&self) -> usize {
        self.warnings
    }

    /// How many problems were counted but not kept.
    pub fn unlisted(&self) -> usize {
        self.errors + self.warnings - self.listed.len()
    }

    /// The problems in reading order: file by file, then by line.
    pub fn sorted(&self) -> Vec<&Problem> {
        let mut sorted: Vec<&Problem> = self.listed.iter().collect();
        sorted.sort_by_key(|problem| (&problem.place.file, problem.place.line));
        sorted
    }
}

impl fmt::Display for Problems {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for problem in self.sorted() {
            writeln!(f, "{problem}")?;
        }
        match self.unlisted() {
            0 => Ok(()),
            more if self.is_flooded() => {
                writeln!(f, "and {more} more, not listed; reading stops at the limit of {MAX_ERRORS} errors")
            }
            more => writeln!(f, "and {more} more, not listed"),
        }
    }
}

/// Spells out the characters that a terminal would obey or hide.
pub fn printable(text: &str) -> String {
    let mut out = String::with_capacity(text.len());
    for c in text.chars() {
        let hidden = matches!(c, '\u{a0}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202f}' | '\u{2066}'..='\u{2069}' | '\u{feff}');
        if c.is_control() || hidden {
            out.extend(c.escape_default());
        } else {
            out.push(c);
        }
    }
    out
}

/// A user's value as messages show it.
pub fn quote(value: impl AsRef<[u8]>) -> String {
    let value = value.as_ref();
    let shown = String::from_utf8_lossy(&value[..value.len().min(MAX_QUOTED)]);
    format!("`{shown}{}`", if value.len() > MAX_QUOTED { "..." } else { "" })
}

/// A system error in plain words, without its number.
pub fn cause(error: &std::io::Error) -> String {
    error.to_string().split(" (os error").next().unwrap_or_default().to_lowercase().replace(" mib", " MiB")
}

pub fn quote_path(path: &Path) -> String {
    quote(path.as_os_str().as_encoded_bytes())
}

/// "did you mean `x`?", for the known word nearest to `typed`, if one is near.
pub fn did_you_mean<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> Option<String> {
    Hint::nearest(typed, known).map(|hint| hint.to_string())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_near_word_is_suggested_and_a_far_one_is_not() {
        assert_eq!(did_you_mean("far", ["nyc", "fra"]).unwrap(), "did you mean `fra`?");
        assert_eq!(did_you_mean("tokyo", ["nyc", "fra"]), None);
    }

    #[test]
    fn terminal_escapes_in_a_value_are_spelt_out() {
        let mut problems = Problems::default();
        problems.error(&Place::whole(Path::new("a.toml")).at(3), quote("\x1b[2J\n"));
        assert_eq!(problems.to_string(), "a.toml:3: `\\u{1b}[2J\\n`\n");
    }

    #[test]
    fn a_flood_of_warnings_does_not_hide_an_error() {
        let mut problems = Problems::default();
        let place = Place::whole(Path::new("z"));
        (0..MAX_LISTED + 5).for_each(|_| problems.warn(&place, "minor"));
        problems.error(&place, "major");
        assert!(problems.to_string().ends_with("z: major\nand 5 more, not listed\n"));
    }
}
