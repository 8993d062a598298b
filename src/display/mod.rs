//! Results for people: titled tables and charts, for the terminal or as a page.

pub mod html;
pub mod text;

pub use input::thousands;

pub struct Section {
    pub title: String,
    pub note: String,
    pub tables: Vec<Table>,
}

pub struct Table {
    pub columns: Vec<Column>,
    pub rows: Vec<Row>,
}

pub struct Column {
    pub heading: String,
    /// Numbers are aligned to the right.
    pub is_numeric: bool,
}

pub struct Row {
    pub cells: Vec<String>,
    /// How far its first cell is indented.
    pub depth: usize,
    /// The length of its bar, from 0 to 1.
    pub bar: Option<f64>,
}

impl Column {
    /// A `#` before the heading marks a column of numbers.
    pub fn new(heading: &str) -> Self {
        Self { heading: heading.trim_start_matches('#').into(), is_numeric: heading.starts_with('#') }
    }
}

impl Table {
    /// The first column that does not hold numbers.
    fn label_column(&self) -> usize {
        self.columns.iter().position(|column| !column.is_numeric).unwrap_or(0)
    }

    /// Each row is its cells and the length of its bar. The headings are those of [`Column::new`].
    pub fn new<const N: usize>(columns: [&str; N], rows: impl IntoIterator<Item = ([String; N], Option<f64>)>) -> Self {
        let columns = columns.map(Column::new).into();
        Self {
            columns,
            rows: rows.into_iter().map(|(cells, bar)| Row { cells: cells.into(), depth: 0, bar }).collect(),
        }
    }
}

/// Tables without rows are left out.
pub fn section(title: &str, note: &str, tables: impl IntoIterator<Item = Table>) -> Section {
    Section {
        title: title.into(),
        note: note.into(),
        tables: tables.into_iter().filter(|table| !table.rows.is_empty()).collect(),
    }
}

/// The length of the bar for a part of a total.
pub fn bar(part: u64, total: u64) -> Option<f64> {
    Some(part as f64 / total.max(1) as f64)
}

pub fn percent(part: u64, total: u64) -> String {
    match 100.0 * part as f64 / total.max(1) as f64 {
        tiny if part > 0 && tiny < 0.05 => "<0.1%".into(),
        percent => format!("{percent:.1}%"),
    }
}

pub fn size(bytes: u64) -> String {
    match bytes.max(1).ilog10() / 3 {
        0 => format!("{bytes} B"),
        power => format!(
            "{:.1} {}B",
            bytes as f64 / 1000f64.powi(power as i32),
            ["k", "M", "G", "T", "P", "E"][power as usize - 1]
        ),
    }
}
