//! Forms that keep what was typed, and mark the field at fault.

use std::cell::RefCell;

use hyper::{Method, StatusCode};
use maud::{Markup, html};

use super::format::sentence;
use super::posting::Done;
use super::receipts::Receipt;
use crate::api::consequences::Consequences;
use crate::api::input::{self, Texts};
use crate::api::version;
use crate::problem::{Problem, Result};
use crate::secrets;
use crate::server::{Request, field};

/// This goes before the names of the fields that the login form carries for another form.
const CARRIED: &str = "kept.";
/// The fields that make a form ask first. They are no part of what it does.
const QUESTION_FIELDS: [&str; 3] = ["_question", "_question_if", "_answer"];

/// Whether a request sends a form of this console's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Submission {
    NoForm,
    Current,
    /// It was made for another session than the browser has now. It may be shown again, but never acted on.
    Outdated,
}

/// Why a form was refused, and at which field.
#[derive(Debug, PartialEq)]
pub struct FieldError {
    /// The field's name. It is empty if no one field is at fault.
    pub field: String,
    pub why: String,
}

impl FieldError {
    pub fn new(field: impl Into<String>, why: impl Into<String>) -> Self {
        Self { field: field.into(), why: why.into() }
    }
}

/// The state that all forms of one page share: the session's token, and what was posted and came of it.
pub struct Forms {
    /// The secret in the browser's cookie.
    session: String,
    /// A random number and its signature. Only a page of this session can have the signature, which stops forms from
    /// other sites. The number is new for each page, and so tells a new post from a repeated one.
    token: String,
    /// Where the forms go, if not to their own page.
    pub target: Option<String>,
    /// The outcome that the page tells of.
    pub done: Option<Done>,
    pub typed: Texts,
    /// A field takes its own errors out when it is drawn, and the page's banner shows the rest.
    pub errors: RefCell<Vec<FieldError>>,
    /// Whether the form that was sent is shown again as it was.
    pub is_kept: bool,
    /// Whether the form was refused because what it replaces has changed since it was opened.
    is_stale: bool,
    /// What the form would do, if it waits for its user to confirm that.
    pub consequences: Option<Box<Consequences>>,
    pub status: StatusCode,
}

/// One form on a page.
pub struct Form<'a> {
    forms: &'a Forms,
    action: &'a str,
    is_kept: bool,
    /// Whether its fields are given the stored values.
    knows_stored: bool,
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
    pub fn new(session: &str, request: &Request) -> Result<Self> {
        let number = secrets::random()?;
        Ok(Self {
            session: session.into(),
            token: format!("{number}.{}", signature(session, &number)),
            target: None,
            done: None,
            typed: if request.head.method == Method::POST { input::texts(&request.body) } else { Texts::new() },
            errors: RefCell::default(),
            is_kept: false,
            is_stale: false,
            consequences: None,
            status: StatusCode::OK,
        })
    }

    pub fn check(&self, Request { head, .. }: &Request) -> Result<Submission> {
        match head.method {
            Method::GET | Method::HEAD => return Ok(Submission::NoForm),
            Method::POST => {}
            _ => return Err(Problem::new(StatusCode::METHOD_NOT_ALLOWED, "pages take GET and POST")),
        }
        let token = self.text("_csrf");
        let is_signed = token.split_once('.').is_some_and(|(number, signed)| {
            blake3::Hash::from_hex(signed).is_ok_and(|signed| signed == signature(&self.session, number))
        });
        let is_from_here = match field(head, "sec-fetch-site") {
            Some(site) => ["same-origin", "none"].contains(&site),
            // A browser that is too old for that field names the origin at least.
            None => {
                let is_this_host = |origin: &str| origin.split_once("://").map(|(_, host)| host) == field(head, "host");
                is_signed || field(head, "origin").is_none_or(is_this_host)
            }
        };
        if !is_from_here || token.is_empty() {
            return Err(Problem::forbidden("the form is not this console's; go back, and load it anew"));
        }
        Ok(if is_signed { Submission::Current } else { Submission::Outdated })
    }

    pub fn session(&self) -> &str {
        &self.session
    }

    /// The receipt of the post. A form that is changed and sent again has another.
    pub fn receipt(&self, path: &str) -> Result<Receipt> {
        Receipt::of(&self.session, &(path, self.without_question()))
    }

    /// A login form replaces the cookie, so its receipt cannot depend on that.
    pub fn login_receipt(&self, path: &str) -> Result<Receipt> {
        Receipt::of("", &(path, &self.typed))
    }

    /// Gives this page the token of the one that was posted, so that the steps of one edit share a receipt.
    pub fn continue_edit(&mut self) {
        self.token = self.text("_csrf").into();
    }

    fn without_question(&self) -> Vec<(&str, &str)> {
        pairs(&self.typed).filter(|(name, _)| !QUESTION_FIELDS.contains(name)).collect()
    }

    /// What the user has yet to agree to. The script asks it, and then leaves it out of the post.
    pub fn question(&self) -> Option<String> {
        let question = self.typed.get("_question")?;
        match self.text("_question_if") {
            "" => Some(question.clone()),
            flag => self.typed.contains_key(flag).then(|| question.replace("{url}", self.text("url"))),
        }
    }

    /// The fields that send the same form again, without its question.
    pub fn answered(&self) -> Markup {
        hidden(&self.without_question())
    }

    /// Turns what was typed into fields for the login form to carry, and returns their size in a post.
    pub fn carry(&mut self) -> usize {
        let is_carried = |name: &str| !name.contains("password") && (name == "_form" || !name.starts_with('_'));
        let carried = std::mem::take(&mut self.typed).into_iter().filter(|(name, _)| is_carried(name));
        self.typed = carried.map(|(name, text)| (format!("{CARRIED}{name}"), text)).collect();
        let as_sent = pairs(&self.typed).map(|(name, text)| (name, text.replace('\n', "\r\n")));
        url::form_urlencoded::Serializer::new(String::new()).extend_pairs(as_sent).finish().len()
    }

    pub fn is_carrying(&self) -> bool {
        self.typed.keys().any(|name| name.starts_with(CARRIED))
    }

    /// Prepares an outdated form to be shown again. Fields that the login form has carried get their own names back,
    /// and `_action` is removed, so that nothing runs.
    pub fn unpack(&mut self) {
        if self.is_carrying() {
            let without_prefix = |(name, text): (String, String)| Some((name.strip_prefix(CARRIED)?.into(), text));
            self.typed = std::mem::take(&mut self.typed).into_iter().filter_map(without_prefix).collect();
        }
        self.typed.remove("_action");
    }

    pub fn fail(&mut self, problem: &Problem) {
        self.fail_at(problem, vec![FieldError::new(problem.field.clone().unwrap_or_default(), &problem.detail)]);
    }

    pub fn fail_at(&mut self, problem: &Problem, errors: Vec<FieldError>) {
        self.is_kept = true;
        self.status = problem.code();
        self.errors = errors.into();
        self.is_stale = version::is_stale(problem);
        self.consequences = problem.consequences.clone();
    }

    pub fn text(&self, name: &str) -> &str {
        self.typed.get(name).map_or("", String::as_str)
    }

    pub fn form<'a>(&'a self, action: &'a str) -> Form<'a> {
        let is_kept = self.is_kept && self.text("_form") == action;
        Form { forms: self, action, is_kept, knows_stored: true }
    }

    /// A form whose fields all come from `typed`, and which leaves it to a review to compare them with what is stored.
    pub fn reviewed_form<'a>(&'a self, action: &'a str) -> Form<'a> {
        Form { knows_stored: false, ..self.form(action) }
    }

    /// A form that is only a button. One that destroys something has a `question`, which names what goes.
    pub fn button(&self, action: &str, label: &str, values: &[(&str, &str)], question: Option<&str>) -> Markup {
        html! {
            form.inline method="post" {
                (hidden(&[("_csrf", &self.token), ("_action", action)])) (hidden(values))
                @if let Some(question) = question { (confirmation(question, label)) }
                button.small.grave[question.is_some()] { (label) }
            }
        }
    }

    pub fn logout_button(&self) -> Markup {
        html! {
            form method="post" action="/logout" { (hidden(&[("_csrf", &self.token)])) button.small { "Log out" } }
        }
    }

    /// What was done, or what went wrong. Call this after the forms are drawn, since they take their own errors.
    pub fn banner(&self) -> Markup {
        let errors = self.errors.borrow();
        html! {
            @if let Some(done) = &self.done { (done.banners()) }
            @if !self.status.is_success() && self.consequences.is_none() {
                .banner.bad role="alert" {
                    @for error in errors.iter() { p { (sentence(&error.why)) } }
                    @if self.is_stale && !self.text("_form").is_empty() {
                        p { "Nothing was changed, and what you typed is kept. Compare it with what is saved now before you send it again." }
                    }
                    @if errors.is_empty() { p { "Nothing was changed. See the marked field." } }
                }
            }
        }
    }
}

fn signature(session: &str, number: &str) -> blake3::Hash {
    blake3::keyed_hash(&blake3::derive_key("Waypost console forms", session.as_bytes()), number.as_bytes())
}

/// As a browser sends them: a name that has gathered several values comes once for each.
fn pairs(texts: &Texts) -> impl Iterator<Item = (&str, &str)> {
    texts.iter().flat_map(|(name, values)| values.split('\0').map(move |value| (&**name, value)))
}

/// Makes a form ask first. `answer` is the label of the button that agrees.
pub fn confirmation(question: &str, answer: &str) -> Markup {
    hidden(&[("_question", question), ("_answer", answer)])
}

/// Makes a form ask first if its check box `flag` is ticked. `{url}` in the question stands for that field's text.
pub fn confirmation_if(flag: &str, question: &str, answer: &str) -> Markup {
    html! { (hidden(&[("_question_if", flag)])) (confirmation(question, answer)) }
}

pub fn hidden(values: &[(&str, &str)]) -> Markup {
    html! { @for (name, value) in values { input type="hidden" name=(name) value=(value); } }
}

#[derive(PartialEq)]
enum Typeface {
    Usual,
    Code,
}

impl Form<'_> {
    pub fn is_kept(&self) -> bool {
        self.is_kept
    }

    pub fn around(&self, content: Markup) -> Markup {
        let carried: Vec<_> = pairs(&self.forms.typed).filter(|(name, _)| name.starts_with(CARRIED)).collect();
        html! {
            form method="post" action=[&self.forms.target] id=(self.action) novalidate {
                (hidden(&[("_csrf", &self.forms.token), ("_action", self.action), ("_form", self.action)]))
                (hidden(&carried))
                (content)
            }
        }
    }

    /// States the version of what the form replaces. A form that is kept stays with the version that it was opened
    /// at, until its user has been told of a conflict.
    pub fn base(&self, current: &str) -> Markup {
        let keeps_opened_version = self.is_kept && !self.forms.is_stale;
        hidden(&[(version::BASE, if keeps_opened_version { self.forms.text(version::BASE) } else { current })])
    }

    fn shown<'b>(&'b self, field: Field<'b>) -> &'b str {
        if self.is_kept { self.forms.text(field.name) } else { field.value }
    }

    /// After a conflict, a field that differs from what is stored says so. `saved` is that value, in words.
    fn saved_now(&self, field: Field<'_>, saved: &str) -> Markup {
        let is_compared = self.is_kept && self.forms.is_stale && self.knows_stored;
        html! {
            @if is_compared && self.shown(field).trim() != field.value.trim() {
                p.error { "Saved now: " (if saved.is_empty() { "nothing" } else { saved }) }
            }
        }
    }

    fn take_errors(&self, name: &str) -> Vec<String> {
        if !self.is_kept {
            return Vec::new();
        }
        let mut errors = self.forms.errors.borrow_mut();
        errors.extract_if(.., |error| error.field == name).map(|error| error.why).collect()
    }

    /// The errors of something that is not one field.
    pub fn errors(&self, name: &str) -> Markup {
        html! { @for why in self.take_errors(name) { p.error { (sentence(&why)) } } }
    }

    /// `control` is given its id, that of its notes, and whether it is at fault.
    fn labelled(
        &self,
        field: Field<'_>,
        saved: &str,
        control: impl FnOnce(&str, &str, Option<&str>) -> Markup,
    ) -> Markup {
        let id = format!("{}-{}", self.action, field.name);
        let errors = self.take_errors(field.name);
        let notes = format!("{id}-notes");
        html! {
            .field {
                label for=(id) { (field.label) }
                (control(&id, &notes, errors.first().map(|_| "true")))
                div id=(notes) {
                    @for why in &errors { p.error { (sentence(why)) } }
                    (self.saved_now(field, saved))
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
        self.labelled(field, field.value, |id, notes, invalid| {
            html! {
                input id=(id) type=(kind) name=(field.name) value=[value] placeholder=(field.example) spellcheck="false"
                    autocapitalize="off" autocomplete=(autocomplete) aria-describedby=(notes) aria-invalid=[invalid];
            }
        })
    }

    /// A box for several lines of prose.
    pub fn lines(&self, field: Field<'_>, rows: usize) -> Markup {
        self.text_box(field, rows, Typeface::Usual)
    }

    /// A box for several lines of a file.
    pub fn code(&self, field: Field<'_>, rows: usize) -> Markup {
        self.text_box(field, rows, Typeface::Code)
    }

    fn text_box(&self, field: Field<'_>, rows: usize, typeface: Typeface) -> Markup {
        let is_code = typeface == Typeface::Code;
        // A browser drops a line end at the start of a text box, so one is added for it to drop.
        self.labelled(field, &field.value.replace('\n', ", "), |id, notes, invalid| html! {
            textarea.code[is_code] id=(id) name=(field.name) rows=(rows) placeholder=(field.example) spellcheck="false"
                aria-describedby=(notes) aria-invalid=[invalid] { "\n" (self.shown(field)) }
        })
    }

    /// Each choice has a value and a label. A value that is none of them stays a choice.
    pub fn choice(&self, field: Field<'_>, choices: &[(&str, &str)]) -> Markup {
        let shown = self.shown(field);
        let is_unlisted = !shown.is_empty() && choices.iter().all(|(value, _)| *value != shown);
        let unlisted = is_unlisted.then_some((shown, shown));
        let saved = choices.iter().find(|(value, _)| *value == field.value).map_or(field.value, |(_, label)| label);
        self.labelled(field, saved, |id, notes, invalid| {
            html! {
                select id=(id) name=(field.name) aria-describedby=(notes) aria-invalid=[invalid] {
                    @for (value, label) in choices.iter().chain(&unlisted) {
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
                (self.saved_now(field, if field.value.is_empty() { "not ticked" } else { "ticked" }))
                @if !field.hint.is_empty() { p.hint { (field.hint) } }
            }
        }
    }
}
