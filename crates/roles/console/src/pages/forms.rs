//! Forms that keep what was typed, and mark the field at fault.

use std::cell::RefCell;

use hyper::{Method, StatusCode};
use maud::{Markup, html};

use super::format::sentence;
use crate::api::input::{self, Texts};
use crate::api::version;
use crate::problem::{Problem, Result};
use crate::server::{Request, field};

pub struct Forms {
    /// Only a page of this browser's session can know it.
    csrf: blake3::Hash,
    pub typed: Texts,
    /// Each field at fault, and why. Those that a field has shown are taken out; the page's banner has the rest.
    pub errors: RefCell<Vec<(String, String)>>,
    /// Whether the form that was sent is shown again as it was.
    pub is_kept: bool,
    /// Whether it was refused because what it replaces has changed since it was opened.
    is_stale: bool,
    pub status: StatusCode,
}

/// One form on a page.
pub struct Form<'a> {
    forms: &'a Forms,
    action: &'a str,
    id: String,
    is_kept: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Field<'a> {
    pub name: &'a str,
    pub label: &'a str,
    pub value: &'a str,
    pub hint: &'a str,
    pub example: &'a str,
}

pub fn named<'a>(name: &'a str, label: &'a str) -> Field<'a> {
    Field { name, label, ..Field::default() }
}

impl<'a> Field<'a> {
    pub fn value(self, value: &'a str) -> Self {
        Self { value, ..self }
    }

    pub fn on(self, is_on: bool) -> Self {
        self.value(if is_on { "true" } else { "" })
    }

    pub fn hint(self, hint: &'a str) -> Self {
        Self { hint, ..self }
    }

    pub fn example(self, example: &'a str) -> Self {
        Self { example, ..self }
    }
}

impl Forms {
    pub fn new(secret: &str, request: &Request) -> Self {
        let (csrf, typed) =
            (blake3::derive_key("Waypost console forms", secret.as_bytes()).into(), input::texts(&request.body));
        Self { csrf, typed, errors: RefCell::default(), is_kept: false, is_stale: false, status: StatusCode::OK }
    }

    pub fn check(&self, Request { head, .. }: &Request) -> Result<()> {
        let is_ours = field(head, "sec-fetch-site").is_none_or(|site| ["same-origin", "none"].contains(&site));
        let shown = self.typed.get("_csrf").and_then(|text| blake3::Hash::from_hex(text).ok());
        match head.method {
            Method::GET | Method::HEAD => Ok(()),
            Method::POST if is_ours && shown == Some(self.csrf) => Ok(()),
            Method::POST => {
                Err(Problem::forbidden("the form is out of date, or is not this console's; go back, and load it anew"))
            }
            _ => Err(Problem::new(StatusCode::METHOD_NOT_ALLOWED, "pages take GET and POST")),
        }
    }

    pub fn fail(&mut self, problem: &Problem) {
        self.fail_at(problem, vec![(problem.field.clone().unwrap_or_default(), problem.detail.clone())]);
    }

    pub fn fail_at(&mut self, problem: &Problem, errors: Vec<(String, String)>) {
        (self.is_kept, self.status, self.errors) = (true, problem.code(), errors.into());
        self.is_stale = version::is_stale(problem);
    }

    pub fn text(&self, name: &str) -> &str {
        self.typed.get(name).map_or("", String::as_str)
    }

    pub fn form<'a>(&'a self, action: &'a str) -> Form<'a> {
        self.form_for(action, "")
    }

    /// `key` tells it from the page's other forms for that action.
    fn form_for<'a>(&'a self, action: &'a str, key: &str) -> Form<'a> {
        let id = format!("{action}{key}");
        Form { forms: self, action, is_kept: self.is_kept && self.text("_form") == id, id }
    }

    /// A form that is only a button. One that is `grave` asks first.
    pub fn button(&self, action: &str, label: &str, values: &[(&str, &str)], grave: Option<&str>) -> Markup {
        html! {
            form.inline method="post" data-confirm=[grave] {
                (hidden(&[("_csrf", &self.csrf.to_hex()), ("_action", action)])) (hidden(values))
                button.small.grave[grave.is_some()] { (label) }
            }
        }
    }

    pub fn leave(&self) -> Markup {
        html! {
            form method="post" action="/logout" { (hidden(&[("_csrf", &self.csrf.to_hex())])) button.small { "Log out" } }
        }
    }

    /// What went wrong. It is for after the forms are made.
    pub fn banner(&self) -> Markup {
        let errors = self.errors.borrow();
        html! {
            @if !self.status.is_success() {
                .banner.bad role="alert" {
                    @for (_, why) in errors.iter() { p { (sentence(why)) } }
                    @if errors.is_empty() { p { "Nothing was changed. See the marked field." } }
                }
            }
        }
    }
}

pub fn hidden(values: &[(&str, &str)]) -> Markup {
    html! { @for (name, value) in values { input type="hidden" name=(name) value=(value); } }
}

impl Form<'_> {
    pub fn is_kept(&self) -> bool {
        self.is_kept
    }

    pub fn around(&self, content: Markup) -> Markup {
        html! {
            form method="post" id=(self.id) novalidate {
                (hidden(&[("_csrf", &self.forms.csrf.to_hex()), ("_action", self.action), ("_form", &self.id)]))
                (content)
            }
        }
    }

    /// States the version of what the form replaces. A form that is kept stays with the version that it was opened
    /// at, until its user has been told of a conflict.
    pub fn base(&self, current: &str) -> Markup {
        let keeps_its_own = self.is_kept && !self.forms.is_stale;
        hidden(&[(version::BASE, if keeps_its_own { self.forms.text(version::BASE) } else { current })])
    }

    fn shown<'b>(&'b self, field: Field<'b>) -> &'b str {
        if self.is_kept { self.forms.text(field.name) } else { field.value }
    }

    fn take_errors(&self, name: &str) -> Vec<String> {
        self.forms
            .errors
            .borrow_mut()
            .extract_if(.., |(own, _)| self.is_kept && own == name)
            .map(|(_, why)| why)
            .collect()
    }

    /// The errors of something that is not one field.
    pub fn errors(&self, name: &str) -> Markup {
        html! { @for why in self.take_errors(name) { p.error { (sentence(&why)) } } }
    }

    /// `control` is given its id, that of its notes, and whether it is at fault.
    fn labelled(&self, field: Field<'_>, control: impl FnOnce(&str, &str, Option<&str>) -> Markup) -> Markup {
        let (id, errors) = (format!("{}-{}", self.id, field.name), self.take_errors(field.name));
        let notes = format!("{id}-notes");
        html! {
            .field {
                label for=(id) { (field.label) }
                (control(&id, &notes, errors.first().map(|_| "true")))
                div id=(notes) {
                    @for why in &errors { p.error { (sentence(why)) } }
                    @if !field.hint.is_empty() { p.hint { (field.hint) } }
                }
            }
        }
    }

    pub fn text(&self, field: Field<'_>) -> Markup {
        self.input("text", "off", field)
    }

    /// A password is never sent back.
    pub fn input(&self, kind: &str, autocomplete: &str, field: Field<'_>) -> Markup {
        let value = (kind != "password").then(|| self.shown(field));
        self.labelled(field, |id, notes, invalid| {
            html! {
                input id=(id) type=(kind) name=(field.name) value=[value] placeholder=(field.example) spellcheck="false"
                    autocapitalize="off" autocomplete=(autocomplete) aria-describedby=(notes) aria-invalid=[invalid];
            }
        })
    }

    pub fn lines(&self, field: Field<'_>, rows: usize, is_code: bool) -> Markup {
        // A browser drops the first line end.
        self.labelled(field, |id, notes, invalid| html! {
            textarea.code[is_code] id=(id) name=(field.name) rows=(rows) placeholder=(field.example) spellcheck="false"
                aria-describedby=(notes) aria-invalid=[invalid] { "\n" (self.shown(field)) }
        })
    }

    /// Each choice has a value and a label. A value that is none of them stays a choice.
    pub fn choice(&self, field: Field<'_>, choices: &[(&str, &str)]) -> Markup {
        let shown = self.shown(field);
        let odd =
            Some((shown, shown)).filter(|_| !shown.is_empty() && choices.iter().all(|(value, _)| *value != shown));
        self.labelled(field, |id, notes, invalid| {
            html! {
                select id=(id) name=(field.name) aria-describedby=(notes) aria-invalid=[invalid] {
                    @for (value, label) in choices.iter().chain(&odd) {
                        option value=(value) selected[*value == shown] { (label) }
                    }
                }
            }
        })
    }

    pub fn flag(&self, field: Field<'_>) -> Markup {
        self.tick(field, "true", self.shown(field) == "true")
    }

    pub fn tick(&self, field: Field<'_>, value: &str, is_on: bool) -> Markup {
        let errors = self.take_errors(field.name);
        html! {
            .field.flag {
                label {
                    input type="checkbox" name=(field.name) value=(value) checked[is_on]
                        aria-invalid=[errors.first().map(|_| "true")];
                    (field.label)
                }
                @for why in &errors { p.error { (sentence(why)) } }
                @if !field.hint.is_empty() { p.hint { (field.hint) } }
            }
        }
    }
}
