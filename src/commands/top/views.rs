//! What each key shows, as lines that fit the window.

use analysis::{FlatPage, FlatTable, Report, fold_tree};

use super::feed::{Feed, NO_RESPONSES};
use crate::commands::report::sections;
use crate::display::{Column, Row, Section, Table, bar, percent, text, thousands};

/// The keys for names with their sources: the digits 1 to 9, shifted.
const WITH_SOURCES: &str = "!@#$%^&*(";
const HELP: &str = "\
s  sources          t  query types      1 to 9       names, to that many labels
d  destinations     o  opcodes          ! @ # ... (  the same, with sources
                    r  rcodes

k  kinds of lookup, with the worst names
n  domain tree      a  address tree     b  bytes by name

Space  redraw       Ctrl-R  reset       q or Ctrl-X  quit      ?  this page";

#[derive(Clone, Copy, PartialEq)]
pub enum View {
    Flat(FlatTable),
    Kinds,
    DomainTree,
    AddressTree,
    Bytes,
    Help,
}

impl View {
    pub fn of_key(key: char) -> Option<Self> {
        Some(match key.to_ascii_lowercase() {
            's' => Self::Flat(FlatTable::Sources),
            'd' => Self::Flat(FlatTable::Destinations),
            't' => Self::Flat(FlatTable::Types),
            'o' => Self::Flat(FlatTable::Opcodes),
            'r' => Self::Flat(FlatTable::Rcodes),
            level @ '1'..='9' => Self::Flat(FlatTable::Names(level as u8 - b'0')),
            'k' => Self::Kinds,
            'n' => Self::DomainTree,
            'a' => Self::AddressTree,
            'b' => Self::Bytes,
            '?' | 'h' => Self::Help,
            other => Self::Flat(FlatTable::SourcesAndNames(WITH_SOURCES.find(other)? as u8 + 1)),
        })
    }

    pub fn title(self) -> String {
        match self {
            Self::Flat(FlatTable::Names(level)) => format!("Names, level {level}"),
            Self::Flat(FlatTable::SourcesAndNames(level)) => format!("Sources and names, level {level}"),
            Self::Flat(table) => headings(table)[0].into(),
            Self::Kinds => "Kinds".into(),
            Self::DomainTree => "Domain tree".into(),
            Self::AddressTree => "Address tree".into(),
            Self::Bytes => "Bytes by name".into(),
            Self::Help => "Keys".into(),
        }
    }

    /// The first line is a table's heading.
    pub fn lines(self, feed: &mut Feed, width: usize, height: usize) -> anyhow::Result<Vec<String>> {
        let rows = height.saturating_sub(1).max(1);
        // Twice as fine as could fit, since many rows turn out larger than the threshold.
        let fine = 50.0 / rows as f64;
        let section = match self {
            Self::Help => return Ok(["Press a key:", ""].into_iter().chain(HELP.lines()).map(String::from).collect()),
            Self::Flat(table) => {
                return Ok(match feed.why_empty(table) {
                    Some(why) => vec![why.into()],
                    None => flat(table, &feed.table(table, rows)?, width),
                });
            }
            Self::Bytes if feed.lacks_responses() => return Ok(vec![NO_RESPONSES.into()]),
            Self::Kinds => kinds(&feed.report(rows, [100.0; 2])?),
            Self::DomainTree => feed
                .report(0, [fine; 2])
                .map(|report| sections::domain_tree(&fold_tree(report.domain_tree, rows), report.lookups))?,
            Self::AddressTree => feed
                .report(0, [fine; 2])
                .map(|report| sections::address_tree(&fold_tree(report.address_tree, rows), report.lookups))?,
            Self::Bytes => sections::bytes(&feed.report(rows.saturating_sub(3), [100.0; 2])?),
        };
        let mut lines = tables(&section, width);
        if self == Self::Kinds && feed.lacks_responses() {
            lines.splice(..0, [KINDS_BY_NAME.into(), String::new()]);
        }
        Ok(lines)
    }
}

/// The kinds of lookup, and the worst names of all causes together.
fn kinds(report: &Report) -> Section {
    let mut section = sections::kinds(report);
    if report.causes.is_empty() {
        return section;
    }
    let mut names = Vec::new();
    for cause in &report.causes {
        names.extend(cause.worst.names.iter().map(|name| (name, cause.reason.name())));
    }
    names.sort_by_key(|(name, _)| std::cmp::Reverse(name.lookups));
    let rows = names.into_iter().map(|(name, reason)| {
        ([name.name.clone(), reason.into(), thousands(name.lookups)], bar(name.lookups, report.lookups))
    });
    section.tables.push(Table::new(["Worst names", "Reason", "#Lookups"], rows));
    section
}

fn tables(section: &Section, width: usize) -> Vec<String> {
    let lines: Vec<Vec<String>> = section.tables.iter().map(|table| text::table(table, Some(width))).collect();
    if lines.is_empty() { vec![NOTHING.into()] } else { lines.join(&String::new()) }
}

const NOTHING: &str = "Nothing yet.";
pub const KINDS_BY_NAME: &str = "The input has had no response, so kinds go by the name alone.";

/// dnstop's headings for a table's keys.
pub fn headings(table: FlatTable) -> &'static [&'static str] {
    match table {
        FlatTable::Sources => &["Sources"],
        FlatTable::Destinations => &["Destinations"],
        FlatTable::Types => &["Query Type"],
        FlatTable::Opcodes => &["Opcode"],
        FlatTable::Rcodes => &["Rcode"],
        FlatTable::Names(_) => &["Query Name"],
        FlatTable::SourcesAndNames(_) => &["Source", "Query Name"],
    }
}

fn flat(table: FlatTable, page: &FlatPage, width: usize) -> Vec<String> {
    match table {
        FlatTable::Names(level) | FlatTable::SourcesAndNames(level) if level > page.levels => {
            return vec![format!("Names are counted to level {}. Start with -l {level} for this table.", page.levels)];
        }
        FlatTable::SourcesAndNames(_) if !page.with_sources => return vec!["Start without -X for this table.".into()],
        _ if page.rows.is_empty() => return vec![NOTHING.into()],
        _ => {}
    }
    let columns = headings(table).iter().copied().chain(["#Count", "#%", "#cum%"]).map(Column::new).collect();
    let rows = page.rows.iter().scan(0, |sum, row| {
        *sum += row.count;
        let figures = [thousands(row.count), percent(row.count, page.total), percent(*sum, page.total)];
        Some(Row {
            cells: row.keys.iter().cloned().chain(figures).collect(),
            depth: 0,
            bar: bar(row.count, page.total),
        })
    });
    text::table(&Table { columns, rows: rows.collect() }, Some(width))
}
