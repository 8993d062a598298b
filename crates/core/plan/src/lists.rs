//! A class's members from a file: CSV with or without a header, or a geofeed (RFC 8805).

use std::collections::HashMap;
use std::net::IpAddr;
use std::path::Path;

use input::sheet::{is_blank, row_cells};
use input::text::folded;
use input::{Files, Place, Problems, quote};

use crate::classes::{parse_asn, parse_network};
use crate::members::ClassMember;

const MAX_BYTES: u64 = 1 << 30;
const MAX_ROWS: usize = 10_000_000;
/// How far down a header or a first row is looked for. What stands above it is a title.
const MAX_TITLE_LINES: usize = 50;

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Network,
    Asn,
    Subscriber,
}

/// A member, and the line that names it.
pub struct Row {
    pub member: ClassMember,
    pub line: u32,
}

#[derive(Default)]
pub struct List {
    members: Vec<Row>,
    /// Positions in `members`, by the other cells of their rows, folded.
    by_cell: HashMap<String, Vec<usize>>,
}

impl List {
    pub fn read(path: &Path, files: &dyn Files, problems: &mut Problems) -> Result<Self, String> {
        let bytes = files.read_text(path, MAX_BYTES)?;
        let text = input::text::decode(&bytes);
        let mut lines = text.lines().zip(1..).filter(|(line, _)| !is_blank(line)).peekable();
        let mut layout = None;
        for _ in 0..MAX_TITLE_LINES {
            let Some((line, _)) = lines.peek() else { break };
            layout = Layout::of(line);
            // A title or a header is passed over, and a first row is left to be read.
            if layout.as_ref().is_none_or(|layout| layout.is_header) {
                lines.next();
            }
            if layout.is_some() {
                break;
            }
        }
        let layout = layout.ok_or("it has neither prefixes, nor a header with `network`, `asn` or `subscriber`")?;
        let mut list = Self::default();
        for (line, number) in lines {
            if list.members.len() >= MAX_ROWS {
                return Err(format!("it has more than {MAX_ROWS} members"));
            }
            if let Err(why) = list.add(&layout, line, number) {
                problems.error(&Place::whole(path).at(number), why);
                if problems.is_flooded() {
                    break;
                }
            }
        }
        Ok(list)
    }

    /// The members whose row has the cell `selected`, or without that all of them.
    pub fn members(&self, selected: Option<&str>) -> Vec<&Row> {
        match selected.map(|cell| self.by_cell.get(&folded(cell.trim()))) {
            None => self.members.iter().collect(),
            Some(rows) => rows.into_iter().flatten().map(|at| &self.members[*at]).collect(),
        }
    }

    fn add(&mut self, layout: &Layout, line: &str, number: u32) -> Result<(), String> {
        let cells = row_cells(line, layout.separator);
        let first = self.members.len();
        let columns = || cells.iter().zip(layout.columns.iter().copied().chain(std::iter::repeat(None)));
        if let Some([start, rest]) = layout.split_prefix(&cells) {
            let way = "write one prefix with its length, such as 10.1.0.0/16";
            return Err(format!("{} may be the mask or the end of {}; {way}", quote(rest), quote(start)));
        }
        for (cell, column) in columns().filter(|(cell, _)| !cell.is_empty()) {
            let member = match column {
                Some(Column::Network) => parse_network(cell).map(ClassMember::network),
                Some(Column::Asn) => parse_asn(cell).map(ClassMember::asn).ok_or("an AS number such as 64500".into()),
                Some(Column::Subscriber) => ClassMember::subscriber(cell),
                None => continue,
            };
            let member = member.map_err(|wanted| format!("{} must be {wanted}", quote(cell)))?;
            self.members.push(Row { member, line: number });
        }
        if first == self.members.len() {
            return Err("the row names no member; fill it in, or remove it".into());
        }
        for (cell, _) in columns().filter(|(cell, column)| column.is_none() && !cell.is_empty()) {
            self.by_cell.entry(folded(cell)).or_default().extend(first..self.members.len());
        }
        Ok(())
    }
}

struct Layout {
    separator: u8,
    columns: Vec<Option<Column>>,
    is_header: bool,
    /// The header has a column for a mask.
    has_masks: bool,
}

impl Layout {
    fn of(line: &str) -> Option<Self> {
        // The separator that is commonest in the line comes first.
        let mut separators = *b",;\t|";
        separators.sort_by_key(|separator| std::cmp::Reverse(line.bytes().filter(|byte| byte == separator).count()));
        separators.into_iter().find_map(|separator| {
            let cells = row_cells(line, separator);
            // A first row with a slip in its prefix is still a row, and not a title.
            let is_prefix = |cell: &String| {
                let address = cell.split(['/', ' ', '-']).next().unwrap_or_default();
                let has_length = cell.contains('/');
                address.parse::<std::net::Ipv6Addr>().is_ok()
                    || has_length && address.matches(':').count() >= 2
                    || address.matches('.').count() >= 3 - usize::from(has_length)
                        && address.chars().filter(|c| !c.is_ascii_digit() && *c != '.').count() <= 1
            };
            if let Some(at) = cells.iter().position(is_prefix) {
                let columns = (0..=at).map(|column| (column == at).then_some(Column::Network)).collect();
                return Some(Self { separator, columns, is_header: false, has_masks: false });
            }
            let mut columns: Vec<_> = cells.iter().map(|cell| heading(cell)).collect();
            // Beside a prefix, an AS number only describes it.
            if columns.contains(&Some(Column::Network)) {
                for column in &mut columns {
                    if *column == Some(Column::Asn) {
                        *column = None;
                    }
                }
            }
            let has_masks =
                cells.iter().any(|cell| ["mask", "len", "bits"].iter().any(|word| cell.to_lowercase().contains(word)));
            columns.iter().any(Option::is_some).then_some(Self { separator, columns, is_header: true, has_masks })
        })
    }

    /// A bare address, and the next cell if that looks like the rest of its network.
    fn split_prefix<'a>(&self, cells: &'a [String]) -> Option<&'a [String; 2]> {
        let at = self.columns.iter().position(|column| *column == Some(Column::Network))?;
        let pair @ [start, rest] = cells.get(at..)?.first_chunk()?;
        let lengths = if start.parse::<IpAddr>().ok()?.is_ipv4() { 8..=32 } else { 16..=128 };
        let is_rest = rest.parse::<IpAddr>().is_ok()
            || rest.trim_start_matches('/').parse().is_ok_and(|bits| lengths.contains(&bits));
        (is_rest && (self.has_masks || !self.is_header)).then_some(pair)
    }
}

fn heading(cell: &str) -> Option<Column> {
    match &*cell.to_lowercase().replace([' ', '_', '-'], "") {
        "network" | "networks" | "prefix" | "ipprefix" | "subnet" | "cidr" => Some(Column::Network),
        "asn" | "asns" => Some(Column::Asn),
        "subscriber" | "subscribers" | "subscriberid" => Some(Column::Subscriber),
        _ => None,
    }
}
