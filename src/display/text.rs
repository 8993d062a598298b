//! Sections for the terminal.

use super::{Row, Section, Table};

const WIDTH: usize = 100;
const BAR_WIDTH: usize = 20;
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

/// Columns line up where cells are ASCII, as names are.
pub fn table(table: &Table, width: Option<usize>) -> Vec<String> {
    let indent = |row: &Row, at: usize| if at == 0 { 2 * row.depth } else { 0 };
    let natural = |(at, (heading, _)): (usize, &(String, bool))| {
        table.rows.iter().map(|row| indent(row, at) + row.cells[at].len()).fold(heading.len(), usize::max)
    };
    let mut widths: Vec<usize> = table.columns.iter().enumerate().map(natural).collect();
    let excess = (widths.iter().map(|width| width + 2).sum::<usize>()).saturating_sub(width.unwrap_or(usize::MAX));
    if let Some(widest) = widths.iter_mut().max() {
        *widest = widest.saturating_sub(excess).max(LEAST_NAME_WIDTH.min(*widest));
    }
    let room = width.unwrap_or(WIDTH).saturating_sub(widths.iter().map(|width| width + 2).sum()).min(BAR_WIDTH);
    let line = |cells: Vec<String>, depth: usize, bar: Option<f64>| {
        let cell = |(at, text): (usize, &String)| {
            let pad = if at == 0 { (2 * depth).min(widths[0].saturating_sub(4)) } else { 0 };
            let numeric = table.columns[at].1;
            // A name's end says the most.
            let width = widths[at] - pad;
            let cut = (text.len() + 2).saturating_sub(widths[at] - pad);
            let text =
                if text.len() > width { format!("..{}", text.get(cut..).unwrap_or_default()) } else { text.clone() };
            if numeric { format!("{text:>width$}  ") } else { format!("{:pad$}{text:width$}  ", "") }
        };
        let bar = "#".repeat((bar.unwrap_or(0.0) * room as f64).round() as usize);
        (cells.iter().enumerate().map(cell).collect::<String>() + &bar).trim_end().to_owned()
    };
    let heading = line(table.columns.iter().map(|(heading, _)| heading.clone()).collect(), 0, None);
    [heading].into_iter().chain(table.rows.iter().map(|row| line(row.cells.clone(), row.depth, row.bar))).collect()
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
