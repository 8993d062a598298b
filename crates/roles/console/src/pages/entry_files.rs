//! The editor's fields for the files that a pool's settings name, such as a token or a certificate.

use std::collections::BTreeMap;

use maud::{Markup, html};

use super::forms::{Form, hidden, named};
use super::line_ends;
use super::parts::drawer;
use crate::api::input::Texts;
use crate::problem::{Problem, Result};

/// A larger file has no fields, and stays as it is.
const MAX_SHOWN_BYTES: usize = 256 << 10;

type Files = BTreeMap<String, String>;

/// The names of one file's fields.
struct Row {
    /// It is hidden, and has the name under which the file is stored.
    stored_as: String,
    name: String,
    text: String,
}

impl Row {
    fn at(index: usize) -> Self {
        let field = |part: &str| format!("file.{index}.{part}");
        Self { stored_as: field("stored_as"), name: field("name"), text: field("text") }
    }
}

fn rows(texts: &Texts) -> impl Iterator<Item = Row> {
    (0..).map(Row::at).take_while(|row| texts.contains_key(&row.name))
}

fn text_of<'a>(texts: &'a Texts, field: &str) -> &'a str {
    texts.get(field).map_or("", String::as_str)
}

pub fn to_texts(files: &Files) -> Texts {
    let fits = |name: &str, text: &str| name.trim() == name && text.len() <= MAX_SHOWN_BYTES && !text.contains('\0');
    let mut texts = Texts::new();
    for (index, (name, text)) in files.iter().filter(|(name, text)| fits(name, text)).enumerate() {
        let row = Row::at(index);
        texts.insert(row.stored_as, name.clone());
        texts.insert(row.name, name.clone());
        texts.insert(row.text, line_ends::for_editing(text));
    }
    texts
}

/// The `stored` files, as the form has changed them.
pub fn to_files(texts: &Texts, stored: &Files) -> Result<Files> {
    let mut files = stored.clone();
    for row in rows(texts) {
        files.remove(text_of(texts, &row.stored_as));
    }
    for row in rows(texts) {
        let name = text_of(texts, &row.name).trim();
        let text = text_of(texts, &row.text);
        if name.is_empty() && text.trim().is_empty() {
            continue;
        } else if name.is_empty() {
            return Err(Problem::field(&row.name, "this is needed"));
        }
        let before = stored.get(text_of(texts, &row.stored_as)).map_or("", String::as_str);
        if files.insert(name.into(), line_ends::restored(before, text)).is_some() {
            return Err(Problem::field(&row.name, "another file has this name too"));
        }
    }
    Ok(files)
}

/// The files that the form has, and a blank row for another.
pub fn fields(form: &Form<'_>, texts: &Texts) -> Markup {
    let is_filled =
        |row: &Row| [&row.stored_as, &row.name, &row.text].iter().any(|field| !text_of(texts, field).is_empty());
    let filled = rows(texts).enumerate().filter(|(_, row)| is_filled(row)).last().map_or(0, |(last, _)| last + 1);
    let content = html! {
        .rows {
            p.hint { "The files that the settings name. They are kept with the revision, and are not read from any node's disk." }
            @for row in (0..=filled).map(Row::at) {
                (hidden(&[(&row.stored_as, text_of(texts, &row.stored_as))]))
                .cells {
                    (form.text(named(&row.name, "Name").example("e.g. token")))
                    (form.code(named(&row.text, "Text"), 3))
                    button.small.clear type="button" data-clear aria-label="Clear this file" { "Clear" }
                }
            }
        }
    };
    drawer("Files", filled > 0, content)
}
