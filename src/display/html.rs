//! One page that needs nothing else: no script, and no other file.

use chart::BarChart;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::{Column, Section, Table};

pub struct Page<'a> {
    pub command: &'static str,
    pub title: &'a str,
    pub overview: String,
    pub tiles: Vec<Tile>,
    pub findings: Vec<String>,
    pub caveats: Vec<String>,
    pub charts: Vec<BarChart>,
    pub sections: Vec<Section>,
}

/// A large figure at the top of the page.
pub struct Tile {
    pub figure: String,
    pub label: &'static str,
    /// The class that colours the tile.
    pub class: &'static str,
}

impl Page<'_> {
    pub fn render(&self) -> String {
        let page = html! {
            (DOCTYPE)
            html lang="en" {
                head {
                    meta charset="utf-8";
                    meta name="viewport" content="width=device-width, initial-scale=1";
                    meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
                    title { (self.title) }
                    style { (PreEscaped(include_str!("page.css"))) }
                }
                body {
                    h1 { (self.title) }
                    p { (self.overview) }
                    .tiles {
                        @for Tile { figure, label, class } in &self.tiles { div class={ "tile " (class) } { b { (figure) } (label) } }
                    }
                    (list("What stands out", "findings", &self.findings))
                    (list("Bear in mind", "caveats", &self.caveats))
                    @for chart in &self.charts { (chart) }
                    @for Section { title, note, tables } in &self.sections {
                        section {
                            h2 { (title) }
                            @if !note.is_empty() { p { (note) } }
                            .tables { @for each in tables { (table(each)) } }
                        }
                    }
                    footer { "Made by " code { "waypost " (self.command) } "." }
                }
            }
        };
        page.into_string() + "\n"
    }
}

fn list(title: &str, class: &str, items: &[String]) -> Markup {
    html! { @if !items.is_empty() { section class=(class) { h2 { (title) } ul { @for item in items { li { (item) } } } } } }
}

fn table(table: &Table) -> Markup {
    html! {
        table {
            tr { @for Column { heading, is_numeric } in &table.columns { th class=[is_numeric.then_some("number")] { (heading) } } }
            @for row in &table.rows {
                tr {
                    @for (at, (cell, Column { is_numeric, .. })) in row.cells.iter().zip(&table.columns).enumerate() {
                        @if let Some(bar) = row.bar.filter(|_| at == table.label_column()) {
                            td.bar style=(format!("--depth: {}; --share: {:.1}%", row.depth, bar * 100.0)) { (cell) }
                        } @else {
                            td class=[is_numeric.then_some("number")] { (cell) }
                        }
                    }
                }
            }
        }
    }
}
