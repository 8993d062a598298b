//! Sections for the terminal.

use super::{Row, Section, Table};

const WIDTH: usize = 100;
const BAR_WIDTH: usize = 20;
const GAP: &str = "  ";
/// Each level of a tree is indented by this many spaces.
const INDENT: usize = 2;
/// However long a name is, this much of it shows.
const LEAST_NAME_WIDTH: usize = 16;

/// A title, an overview, lists of sentences, and sections, with a blank line between each two.
pub fn page(title: &str, overview: &str, lists: &[Vec<String>], sections: &[Section]) -> String {
    let lists = lists.iter().map(|list| list.iter().flat_map(|sentence| wrapped(sentence, "* ", WIDTH)).collect());
    let parts = [vec![title.to_owned()], wrapped(overview, "", WIDTH)].into_iter().chain(lists);
    let parts = parts.chain(sections.iter().map(|part| section(part, None)));
    parts.filter(|lines| !lines.is_empty()).map(|lines| lines.join("\n") + "\n").collect::<Vec<_>>().join("\n")
}

/// With a `width`, long names are shortened to fit it.
pub fn section(section: &Section, width: Option<usize>) -> Vec<String> {
    let mut lines = vec![format!("== {} ==", section.title)];
    lines.extend(wrapped(&section.note, "", width.unwrap_or(WIDTH)));
    for part in &section.tables {
        lines.push(String::new());
        lines.extend(table(part, width));
    }
    lines
}

/// With a `width`, the widest column is narrowed to fit it. Columns line up where cells are ASCII, as names are.
pub fn table(table: &Table, width: Option<usize>) -> Vec<String> {
    let widths = column_widths(table, width.unwrap_or(usize::MAX));
    let bar_width = width.unwrap_or(WIDTH).saturating_sub(total_width(&widths)).min(BAR_WIDTH);
    let line = |row: &Row| {
        let mut line = String::new();
        for (column, cell) in row.cells.iter().enumerate() {
            let indent = if column == 0 { (INDENT * row.depth).min(widths[0].saturating_sub(4)) } else { 0 };
            let width = widths[column] - indent;
            let text = shortened(cell, width);
            line += &if table.columns[column].is_numeric {
                format!("{text:>width$}{GAP}")
            } else {
                format!("{:indent$}{text:width$}{GAP}", "")
            };
        }
        line += &"#".repeat((row.bar.unwrap_or(0.0) * bar_width as f64).round() as usize);
        line.trim_end().to_owned()
    };
    let headings =
        Row { cells: table.columns.iter().map(|column| column.heading.clone()).collect(), depth: 0, bar: None };
    [&headings].into_iter().chain(&table.rows).map(line).collect()
}

fn column_widths(table: &Table, max_width: usize) -> Vec<usize> {
    let mut widths: Vec<usize> = table.columns.iter().map(|column| column.heading.len()).collect();
    for row in &table.rows {
        for (column, width) in widths.iter_mut().enumerate() {
            let indent = if column == 0 { INDENT * row.depth } else { 0 };
            *width = (indent + row.cells[column].len()).max(*width);
        }
    }
    let excess = total_width(&widths).saturating_sub(max_width);
    if let Some(widest) = widths.iter_mut().max() {
        *widest = widest.saturating_sub(excess).max(LEAST_NAME_WIDTH.min(*widest));
    }
    widths
}

fn total_width(widths: &[usize]) -> usize {
    widths.iter().map(|width| width + GAP.len()).sum()
}

/// Keeps the end of a text that is too long, since a name's end says the most.
fn shortened(text: &str, width: usize) -> String {
    if text.len() <= width {
        return text.into();
    }
    format!("..{}", text.get(text.len() + 2 - width..).unwrap_or_default())
}

pub fn paragraph(text: &str) -> String {
    wrapped(text, "", WIDTH).join("\n") + "\n"
}

fn wrapped(text: &str, bullet: &str, width: usize) -> Vec<String> {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match lines.last_mut() {
            Some(line) if line.len() + 1 + word.len() <= width => line.extend([" ", word]),
            Some(_) => lines.push(" ".repeat(bullet.len()) + word),
            None => lines.push(format!("{bullet}{word}")),
        }
    }
    lines
}
