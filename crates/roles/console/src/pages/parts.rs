//! What pages are built of.

use maud::{Markup, Render, html};

use super::format::thousands;
use super::forms::hidden;
use super::view::View;
use crate::api::common::Listing;

/// A part of a page that the script replaces with a newer one every few seconds.
pub fn live(id: &str, content: Markup) -> Markup {
    html! { .stack id=(id) data-live { (content) } }
}

pub fn card(title: &str, content: Markup) -> Markup {
    card_with(title, html! {}, content)
}

pub fn card_with(title: &str, tools: Markup, content: Markup) -> Markup {
    html! { section.card { header { h2 { (title) } .tools { (tools) } } (content) } }
}

/// A card that is folded up until it is clicked, unless `is_open` is set.
pub fn drawer(title: &str, is_open: bool, content: Markup) -> Markup {
    html! { details.card open[is_open] { summary { h2 { (title) } } (content) } }
}

pub fn empty(text: impl Render) -> Markup {
    html! { p.empty { (text) } }
}

/// A figure that leads to its detail.
pub fn tile(label: &str, figure: &str, link: &str) -> Markup {
    html! { a.tile href=(link) { span { (label) } strong { (figure) } } }
}

pub fn state(word: &str) -> Markup {
    let tone = match word {
        "up" | "passed" | "active" | "paid" | "open" | "live" | "current" | "added" | "canonical" | "NOERROR" => "good",
        "down" | "reverted" | "failed" | "failing" | "refused" | "removed" | "unwanted" | "SERVFAIL" => "bad",
        "drained" | "scheduled" | "moving" | "holding" | "closed" | "ended" | "unknown" | "started" | "stopped"
        | "read-only" => "calm",
        _ => "warn",
    };
    html! { span class={ "state " (tone) } { (word) } }
}

/// `share` is from 0 to 1.
pub fn bar(share: f64, colour: usize) -> Markup {
    html! {
        svg class={ "bar c" (colour) } aria-hidden="true" {
            rect width={ (format!("{:.1}", 100.0 * share.clamp(0.0, 1.0))) "%" } height="100%" rx="2" {}
        }
    }
}

/// A table's column, as the marks before its heading describe it.
struct Column<'a> {
    heading: &'a str,
    holds_numbers: bool,
    is_for_wide_screens: bool,
    hides_heading: bool,
}

impl<'a> Column<'a> {
    fn parse(marked: &'a str) -> Self {
        Self {
            heading: marked.trim_start_matches(['~', '#', '_']),
            holds_numbers: marked.contains('#'),
            is_for_wide_screens: marked.starts_with('~'),
            hides_heading: marked.contains('_'),
        }
    }
}

/// A table, or the text `if_none` if it has no rows. A heading may start with these marks, in this order:
///
/// - `~`: the column is left out on a narrow screen.
/// - `#`: the column holds numbers.
/// - `_`: the heading is only for screen readers.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [Markup; N]>,
    if_none: &str,
) -> Markup {
    let mut rows = rows.into_iter().peekable();
    if rows.peek().is_none() {
        return empty(if_none);
    }
    let columns = headings.map(Column::parse);
    html! {
        .scroll {
            table {
                thead { tr {
                    @for column in &columns {
                        th.number[column.holds_numbers].extra[column.is_for_wide_screens] scope="col" {
                            span.unseen[column.hides_heading] { (column.heading) }
                        }
                    }
                } }
                tbody {
                    @for row in rows {
                        tr {
                            @for (cell, column) in row.iter().zip(&columns) {
                                td.number[column.holds_numbers].extra[column.is_for_wide_screens] { (cell) }
                            }
                        }
                    }
                }
            }
        }
    }
}

/// A table's row, from anything that can be shown.
macro_rules! row {
    ($($cell:expr),* $(,)?) => { [$(maud::Render::render(&$cell)),*] };
}
pub(super) use row;

pub fn link(to: &str, text: impl Render) -> Markup {
    html! { a href=(to) { (text) } }
}

pub fn button_link(to: &str, text: &str) -> Markup {
    html! { a.button.small href=(to) { (text) } }
}

pub fn muted(text: impl Render) -> Markup {
    html! { span.muted { (text) } }
}

pub fn pager<T>(view: &View, listing: &Listing<T>) -> Markup {
    let number = |name, usual| view.get(name).and_then(|text| text.parse().ok()).unwrap_or(usual);
    let first: usize = number("offset", 0);
    let length = number("limit", 50);
    let to = |offset: usize| view.here(&[("offset", &offset.to_string())]);
    html! {
        @if first > 0 || listing.next_offset.is_some() {
            .pager {
                span.muted { (first.saturating_add(1)) "–" (first.saturating_add(listing.items.len())) " of " (thousands(listing.total as u64)) }
                @if first > 0 { (button_link(&to(first.saturating_sub(length)), "Previous")) }
                @if let Some(next) = listing.next_offset { (button_link(&to(next), "Next")) }
            }
        }
    }
}

/// A search box. It sets one parameter of the page, and keeps the others.
pub fn search(view: &View, name: &str, label: &str) -> Markup {
    let kept = view.query.iter().map(|(name, text)| (&**name, &**text));
    let kept: Vec<_> = kept.filter(|(other, _)| ![name, "offset", "done"].contains(other)).collect();
    html! {
        form.inline role="search" {
            (hidden(&kept))
            input type="search" name=(name) value=[view.get(name)] placeholder=(label) aria-label=(label);
        }
    }
}

/// What an empty list says: `usual`, unless it is a search that found nothing.
pub fn if_none<'a>(view: &View, usual: &'a str) -> &'a str {
    if view.get("q").is_some() { "Nothing matches." } else { usual }
}
