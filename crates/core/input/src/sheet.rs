//! A table as people and spreadsheets save it: any usual separator, perhaps a title, columns in any order, empty rows.

use std::borrow::Cow;

use crate::text::cells;

const SEPARATORS: [u8; 4] = *b",;\t|";
/// How far down a header is looked for.
const MAX_TITLE_LINES: usize = 50;

pub struct Sheet<'a, const N: usize> {
    text: &'a str,
    /// How many lines come before the first row.
    skipped: usize,
    pub separator: u8,
    positions: [Option<usize>; N],
    header: Vec<String>,
}

impl<'a, const N: usize> Sheet<'a, N> {
    /// Each of `columns` lists its headings, in lower case and without punctuation. A header has the first `needed`.
    pub fn with_header(text: &'a str, columns: [&[&str]; N], needed: usize) -> Option<Self> {
        let candidates =
            text.lines().zip(1..).take(MAX_TITLE_LINES).flat_map(|line| SEPARATORS.map(|separator| (line, separator)));
        let sheets = candidates.filter_map(|((line, skipped), separator)| {
            let header = cells(line, separator);
            let plain: Vec<String> =
                header.iter().map(|cell| cell.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "")).collect();
            let positions =
                columns.map(|known| known.iter().find_map(|known| plain.iter().position(|cell| cell == known)));
            positions[..needed].iter().all(Option::is_some).then_some(Self {
                text,
                skipped,
                separator,
                positions,
                header,
            })
        });
        // A title may be one of the headings by itself.
        sheets.min_by_key(|sheet| (sheet.positions.iter().filter(|at| at.is_none()).count(), sheet.skipped))
    }

    /// The columns are taken to be in their order.
    pub fn bare(text: &'a str) -> Self {
        let first = text.lines().find(|line| !is_blank(line)).unwrap_or_default();
        let separator = [b';', b'\t', b'|', b',', b' ']
            .into_iter()
            .find(|one| first.trim().split(" #").next().is_some_and(|row| row.contains(char::from(*one))));
        Self {
            text,
            skipped: 0,
            separator: separator.unwrap_or(b','),
            positions: std::array::from_fn(Some),
            header: Vec::new(),
        }
    }

    pub fn has(&self, column: usize) -> bool {
        self.positions[column].is_some()
    }

    /// The lines of the text that it was made from.
    pub fn line_count(&self) -> u32 {
        self.text.lines().count() as u32
    }

    /// Each row's line, and its cells. Those that it stops short of are absent.
    pub fn rows(&self) -> impl Iterator<Item = (u32, [Option<String>; N])> {
        self.rows_of(self.text.lines().zip(1..).skip(self.skipped))
    }

    /// The same for more of the file, where the sheet was made from its start. The lines come with their numbers.
    pub fn rows_of<'t>(
        &self,
        lines: impl Iterator<Item = (&'t str, u32)>,
    ) -> impl Iterator<Item = (u32, [Option<String>; N])> {
        let lines = lines.filter(|(line, _)| !is_blank(line));
        lines.filter_map(|(line, number)| {
            let mut cells = row_cells(line.trim_start_matches('\u{feff}'), self.separator);
            cells.retain(|cell| self.separator != b' ' || !cell.is_empty());
            // Files that have been joined repeat their header.
            (cells != self.header).then(|| (number, self.positions.map(|at| cells.get_mut(at?).map(std::mem::take))))
        })
    }
}

/// Whether it is a comment, or has nothing in any cell.
pub fn is_blank(line: &str) -> bool {
    /// What a spreadsheet puts in a cell whose formula has failed. Such a row must be named, not passed over.
    const FAILURES: [&str; 7] = ["#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!"];
    let start = line.trim_start_matches([' ', '\t', '"']);
    start.starts_with('#') && !FAILURES.iter().any(|failure| start.starts_with(failure))
        || line.starts_with("sep=")
        || line.chars().all(|c| c.is_whitespace() || ",;|\"".contains(c))
}

/// A `#` after a space starts a comment, unless the line has quotes.
pub fn row_cells(line: &str, separator: u8) -> Vec<String> {
    let without_comment = if line.contains('"') { line } else { line.split(" #").next().unwrap_or(line) };
    cells(without_comment, separator)
}

/// Whether a number might be 1200 as well as 1.2. Cells are parted by semicolons where points mark thousands.
pub fn may_mark_thousands(number: &str, separator: u8) -> bool {
    let marks: &[char] = if separator == b';' { &[',', '.'] } else { &[','] };
    number.rsplit_once(marks).is_some_and(|(whole, last)| last.len() == 3 && whole != "0" && whole.len() <= 3)
}

/// A cell to write. A spreadsheet would run one that starts like a formula, so that gets an apostrophe before it.
pub fn inert(cell: &str) -> String {
    // `+49301234` and `-inf` are numbers to Rust, but a spreadsheet would change them. Some take the wide signs too.
    let is_plain_negative = cell.strip_prefix('-').is_some_and(|digits| {
        digits.starts_with(|first: char| first.is_ascii_digit()) && digits.parse::<f64>().is_ok()
    });
    let is_formula = cell.trim_start().starts_with(['=', '+', '-', '@', '＝', '＋', '－', '＠']) && !is_plain_negative;
    format!("{}{}", if is_formula { "'" } else { "" }, crate::printable(cell))
}

/// A printed name as a CSV cell. One that starts like a formula gets a `\DDD` escape, which leaves it the same name.
pub fn csv_name(name: &str) -> Cow<'_, str> {
    let name: Cow<'_, str> = match name.as_bytes() {
        [first @ (b'=' | b'+' | b'-'), ..] => format!("\\{first:03}{}", &name[1..]).into(),
        _ => name.into(),
    };
    if name.contains(',') { format!("\"{name}\"").into() } else { name }
}
