//! What becomes of a form that a user sends: its question, its operation, and what the next page says of it.

use maud::{Markup, html};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::format::{count, sentence};
use super::layout::Page;
use super::parts::button_link;
use super::receipts::{Claim, Receipt};
use super::view::{CallResult, View};
use crate::api::consequences::{Consequences, REVIEWED};
use crate::api::{self, Operation, input};
use crate::clock::{self, Seconds};
use crate::problem::Result;

/// The results of these operations hold a secret. The page that answers the post shows it, and no URL leads to it.
const WITH_SECRET: [&str; 2] = ["invite", "create_token"];
const MAX_WARNINGS: usize = 20;
const MAX_WARNING_CHARS: usize = 1000;
/// An outcome that is older than this is shown with its time, so that a repeat does not pass for a new change.
const FRESH_FOR: Seconds = 10;

/// The outcome of a change.
#[derive(Serialize, Deserialize)]
pub struct Done {
    time: Seconds,
    sentence: String,
    warnings: Vec<String>,
    /// The page that follows. Without one, the page that was posted to is shown at once.
    pub next: Option<String>,
    /// What the page needs to show the outcome, or to recognise a repeat.
    pub result: Value,
}

impl Done {
    /// A result's own `outcome` replaces the operation's usual sentence, and its `warnings` follow that.
    pub fn of(operation: &Operation, result: &Value) -> Self {
        let all = result["warnings"].as_array().map_or(&[][..], Vec::as_slice);
        let shortened = |warning: &Value| Some(warning.as_str()?.chars().take(MAX_WARNING_CHARS).collect());
        let mut warnings: Vec<String> = all.iter().take(MAX_WARNINGS).filter_map(shortened).collect();
        if all.len() > MAX_WARNINGS {
            warnings.push(format!("and {} more", count(all.len() - MAX_WARNINGS, "warning")));
        }
        let sentence = result["outcome"].as_str().or(operation.done).unwrap_or_default().into();
        Self { time: clock::now(), sentence, warnings, next: None, result: Value::Null }
    }

    pub fn banners(&self) -> Markup {
        html! {
            p.banner.(if self.warnings.is_empty() { "good" } else { "warn" }) role="status" {
                (sentence(&self.sentence))
                @if clock::now() - self.time > FRESH_FOR {
                    " That was on " (clock::format(self.time, "%Y-%m-%d at %H:%M:%S")) " UTC, and it has not been done again."
                }
            }
            @for warning in &self.warnings { p.banner.warn role="status" { (sentence(warning)) } }
        }
    }
}

/// Does what the form asks for. Returns a page if that is to take the place of the one that was posted to.
pub fn act(view: &mut View) -> Result<Option<Page>> {
    let operation = api::by_id(view.forms.text("_action"))?;
    let acted = if operation.done.is_some() { change(view, operation) } else { run_without_change(view, operation) };
    Ok(acted.unwrap_or_else(|problem| {
        view.forms.fail(&problem);
        None
    }))
}

fn call(view: &View, operation: &Operation) -> Result<Value> {
    let mut texts: input::Texts = view.parts.clone().into_iter().chain(view.forms.typed.clone()).collect();
    // A form never skips the review of its consequences.
    texts.entry(REVIEWED.into()).or_insert(Consequences::default().reviewed);
    operation.call(&view.caller, input::typed(&operation.input, &texts, "")?.into())
}

/// For an operation that changes nothing, such as a review. Its form stays as it was typed.
fn run_without_change(view: &mut View, operation: &'static Operation) -> Result<Option<Page>> {
    view.result = Some(CallResult { operation: operation.id, value: call(view, operation)? });
    view.forms.is_kept = true;
    Ok(None)
}

fn change(view: &mut View, operation: &'static Operation) -> Result<Option<Page>> {
    let receipt = view.forms.receipt(&view.path)?;
    if let Some(question) = view.forms.question()
        && receipt.outcome::<Done>(&view.caller.app)?.is_none()
    {
        return Ok(Some(confirmation_page(view, &question)));
    }
    let done = once(view, &receipt, || {
        let result = call(view, operation)?;
        let done = Done::of(operation, &result);
        if WITH_SECRET.contains(&operation.id) {
            Ok(Done { result, ..done })
        } else {
            Ok(Done { next: Some(next_page(view, &receipt, &result)), ..done })
        }
    })?;
    view.result = Some(CallResult { operation: operation.id, value: done.result.clone() });
    Ok(conclude(view, done))
}

/// Does `work`, unless the post is a repeat, which is given the outcome of the first.
pub fn once(view: &View, receipt: &Receipt, work: impl FnOnce() -> Result<Done>) -> Result<Done> {
    match receipt.claim(&view.caller.app, &view.caller.name)? {
        Claim::Repeat(done) => Ok(done),
        Claim::First(post) => {
            let done = work()?;
            // The next page reads the outcome from the receipt, so without one this page must tell it.
            Ok(if post.finish(&done) { done } else { Done { next: None, ..done } })
        }
    }
}

/// Leads to the next page, or else has this one tell the outcome.
pub fn conclude(view: &mut View, done: Done) -> Option<Page> {
    let redirect = done.next.clone().map(Page::redirect);
    view.forms.done = Some(done);
    redirect
}

/// The form's `_then`, if that is a page of the console. A last segment in braces is that field of the result.
fn next_page(view: &View, receipt: &Receipt, result: &Value) -> String {
    let then = view.forms.text("_then");
    let path = match then.strip_suffix('}').and_then(|rest| rest.split_once('{')) {
        Some((start, field)) => format!("{start}{}", result[field]),
        None => then.into(),
    };
    let done = [("done", &*receipt.id)];
    if super::find(&path).is_some() { view.link(&path, &done) } else { view.here(&done) }
}

/// The outcome that the URL's `done` names. A receipt opens only for the session that made it, so no link can forge one.
pub fn recall(view: &View) -> Result<Option<Done>> {
    match view.query.get("done") {
        Some(id) => Receipt::named(view.forms.session(), id).outcome(&view.caller.app),
        None => Ok(None),
    }
}

/// Asks the form's question in a browser without scripts. One with scripts asks before it sends the form.
fn confirmation_page(view: &View, question: &str) -> Page {
    let body = html! {
        section.card {
            form method="post" {
                (view.forms.answered())
                p.lines { (question) }
                .actions {
                    button.primary { (view.forms.text("_answer")) }
                    (button_link(&view.here(&[]), "Cancel"))
                }
            }
        }
    };
    Page::new("Are you sure?", body).detail()
}
