//! The editor's fields, and its rows of them for servers, checks and the like.

use maud::{Markup, html};

use super::entry_layouts::{Fold, Group, Setting};
use super::fields::{self, MAX_ROWS_WITH_FOLDS, MORE, NAME, cell};
use super::forms::{Field, Form, named};
use super::inputs::Input;
use crate::api::input::Texts;

pub struct Controls<'a> {
    pub form: &'a Form<'a>,
    pub texts: &'a Texts,
    /// The choices of a site, each as its value and its label.
    pub sites: &'a [(&'a str, &'a str)],
}

impl Controls<'_> {
    pub fn field(&self, name: &str, setting: &Setting) -> Markup {
        let Setting { label, input, example, .. } = setting;
        let field = Field { name, label, example, ..Field::default() };
        match input {
            Input::Flag | Input::OptOut => self.form.flag(field),
            Input::Site => self.form.choice(field, self.sites),
            Input::Pairs(_) => self.form.code(field, 2),
            Input::Choice(words) => {
                let choice = |(index, word): (usize, &&'static str)| (if index == 0 { "" } else { *word }, *word);
                self.form.choice(field, &words.iter().enumerate().map(choice).collect::<Vec<_>>())
            }
            _ => self.form.text(field),
        }
    }

    fn is_filled(&self, group: &Group, row: usize, key: &str) -> bool {
        self.texts.get(&cell(group, row, key)).is_some_and(|text| !text.is_empty())
    }

    /// The rows of a group. There is always a blank row to fill in, and there are more on request.
    pub fn rows(&self, group: &Group) -> Markup {
        let keys = || [NAME, MORE].into_iter().chain(group.settings().map(|setting| setting.key));
        let is_filled = |row: &usize| keys().any(|key| self.is_filled(group, *row, key));
        let filled = (0..fields::rows(group, self.texts)).rfind(is_filled).map_or(0, |last| last + 1);
        let spare = if self.texts.get("step").is_some_and(|step| step == "more") {
            4
        } else if filled == 0 && group.key == "server" {
            2
        } else {
            1
        };
        html! {
            .rows {
                @for row in 0..filled + spare {
                    .cells {
                        @if let Some(name) = &group.name { (self.form.text(named(&cell(group, row, NAME), name.label).example(name.example))) }
                        @for column in group.columns { (self.field(&cell(group, row, column.key), column)) }
                        (self.form.text(named(&cell(group, row, MORE), "More").example(group.more_example)))
                        button.small.clear type="button" data-clear aria-label="Clear this row" { "Clear" }
                        @if !group.folds.is_empty() {
                            .folds { @for fold in group.folds { (self.fold(group, row, fold, row >= filled)) } }
                        }
                    }
                }
            }
            (self.form.errors(&fields::field(group.key)))
        }
    }

    fn fold(&self, group: &Group, row: usize, fold: &Fold, is_spare: bool) -> Markup {
        let is_filled = fold.settings.iter().any(|setting| self.is_filled(group, row, setting.key));
        html! {
            @if is_filled || is_spare || row < MAX_ROWS_WITH_FOLDS {
                details open[is_filled] {
                    summary { (fold.title) }
                    .fields { @for setting in fold.settings { (self.field(&cell(group, row, setting.key), setting)) } }
                }
            }
        }
    }
}
