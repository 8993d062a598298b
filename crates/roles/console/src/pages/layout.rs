//! What is around every page.

use hyper::StatusCode;
use maud::{DOCTYPE, Markup, html};

use super::format::sentence;
use super::forms::hidden;
use super::parts::empty;
use super::view::{TIMES, View};
use crate::caller::{Caller, Permission};
use crate::clock;
use crate::problem::Problem;
use crate::server::reply::{self, ASSET_VERSION, Response};
use crate::word;

const RANGES: [&str; 6] = ["15m", "1h", "24h", "7d", "30d", "365d"];

type Item = (&'static str, &'static str, &'static str, fn(&Caller) -> bool);

/// Each has its path, the paths that belong to it, its label, and who sees it.
const MENU: [(&str, &[Item]); 4] = [
    (
        "",
        &[
            ("/", "/events", "Overview", |_| true),
            ("/services", "", "Services", Caller::steers),
            ("/map", "", "Map", |_| true),
            ("/nodes", "", "Nodes", |caller| caller.may(Permission::ReadNetwork) && caller.app.node.bus.is_clustered()),
            ("/delivery", "/published", "Delivery", Caller::delivers),
            ("/page-check", "", "Page check", |caller| caller.may(Permission::Write)),
        ],
    ),
    (
        "Who asks",
        &[
            ("/traffic", "/queries", "Traffic", |caller| caller.may(Permission::ReadNetwork)),
            ("/ranking", "", "Ranking", Caller::ranks),
            ("/census", "", "Census", |caller| caller.may(Permission::ReadNetwork)),
            ("/resolver", "", "Resolver", |caller| caller.may(Permission::ReadNetwork)),
        ],
    ),
    ("Change", &[("/plan", "", "Plan", |_| true), ("/revisions", "", "Revisions", |_| true)]),
    (
        "Manage",
        &[
            ("/accounts", "", "Accounts", |caller| caller.may(Permission::ManageAccount)),
            ("/billing", "/invoices", "Billing", |caller| caller.may(Permission::ManageAccount)),
            ("/access", "", "Access", |_| true),
            ("/audit", "", "Audit log", |caller| caller.may(Permission::ManageAccount)),
        ],
    ),
];

#[derive(Default)]
pub struct Page {
    pub title: String,
    /// It belongs under its menu item, which a link above the title leads back to.
    pub is_detail: bool,
    pub has_times: bool,
    /// Beside the title.
    pub tools: Markup,
    pub body: Markup,
    /// In place of all that.
    pub redirect: Option<String>,
}

impl Page {
    pub fn new(title: impl Into<String>, body: Markup) -> Self {
        Self { title: title.into(), body, ..Self::default() }
    }

    pub fn redirect(to: String) -> Self {
        Self { redirect: Some(to), ..Self::default() }
    }

    pub fn timed(self) -> Self {
        Self { has_times: true, ..self }
    }

    pub fn detail(self) -> Self {
        Self { is_detail: true, ..self }
    }

    pub fn tools(self, tools: Markup) -> Self {
        Self { tools, ..self }
    }

    pub fn of_problem(view: &View, problem: &Problem) -> Self {
        let is_of_times = problem.field.as_deref().is_some_and(|field| TIMES.contains(&field));
        let title = current(view)
            .filter(|_| problem.status == 503 || is_of_times)
            .map_or(problem.title, |item| label(view, item));
        Self {
            has_times: is_of_times,
            ..Self::new(title, html! { section.card #problem { (empty(sentence(&problem.detail))) } })
        }
    }
}

fn current(view: &View) -> Option<&'static Item> {
    let top = format!("/{}", view.path.split('/').nth(1).unwrap_or_default());
    MENU.iter().flat_map(|(_, items)| *items).find(|(path, also, ..)| [*path, *also].contains(&&*top))
}

fn label(view: &View, item: &Item) -> &'static str {
    if item.0 == "/accounts" && view.caller.account.is_some() { "Account" } else { item.2 }
}

pub fn html(status: StatusCode, page: Markup) -> Response {
    reply::new(status, "text/html; charset=utf-8", page.into_string())
}

pub fn document(title: &str, provider: &str, body: Markup) -> Markup {
    let asset = |name: &str| format!("/assets/{name}?v={}", *ASSET_VERSION);
    html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                title { (title) " · " (provider) }
                link rel="icon" href=(asset("icon.svg"));
                link rel="stylesheet" href=(asset("console.css"));
                script src=(asset("console.js")) defer {}
            }
            body { (body) }
        }
    }
}

pub fn brand(provider: &str) -> Markup {
    html! { a.brand href="/" { img src="/assets/icon.svg" alt="" width="24" height="24"; span { (provider) } } }
}

fn history_notice(view: &View) -> Markup {
    let fault = view.caller.history_fault.as_ref().and_then(|fault| fault.get());
    html! {
        #history-notice data-live {
            @if let Some(why) = fault {
                p.banner.bad role="status" {
                    "The history cannot be read, so charts are empty and counts show as 0. States are current."
                    @if view.caller.account.is_none() { " " (super::format::sentence(why)) }
                }
            }
        }
    }
}

pub fn frame(view: &View, page: Page) -> Markup {
    let app = &view.caller.app;
    let item = current(view);
    let body = html! {
        a.skip href="#main" { "Skip to the content" }
        header.top { (brand(&app.config.provider.name)) button popovertarget="menu" { "Menu" } }
        (menu(view, item))
        main #main tabindex="-1" {
            @if app.simulated { p.simulated { "Demo: all traffic here is simulated, by a generator on this machine." } }
            .heading {
                div {
                    @if let Some(item) = item.filter(|_| page.is_detail) {
                        a.back href=(view.link(item.0, &[])) { "‹ " (label(view, item)) }
                    }
                    h1 { (page.title) }
                }
                .tools { (page.tools) @if page.has_times { (times(view)) } }
            }
            p.banner.bad #offline role="status" hidden {}
            (view.forms.banner())
            (super::access::link_notice(view))
            @if page.has_times { (history_notice(view)) }
            (page.body)
        }
    };
    document(&page.title, &app.config.provider.name, html! { .shell { (body) } })
}

fn menu(view: &View, current: Option<&Item>) -> Markup {
    let caller = &view.caller;
    html! {
        nav #menu popover aria-label="Pages" {
            (brand(&caller.app.config.provider.name))
            @for (group, items) in MENU.iter().filter(|(_, items)| items.iter().any(|item| item.3(caller))) {
                @if !group.is_empty() { p.group { (group) } }
                @for item in items.iter().filter(|item| item.3(caller)) {
                    @let is_current = current.is_some_and(|current| current.0 == item.0);
                    a href=(view.link(item.0, &[])) aria-current=[is_current.then_some("page")] { (label(view, item)) }
                }
            }
            .who {
                p title=(caller.name) { (caller.name) }
                p.hint { (caller.account.as_ref().map_or(word(caller.role), |own| own.details.name.clone())) }
                (view.forms.leave())
            }
        }
    }
}

fn times(view: &View) -> Markup {
    let is_custom = view.get("from").or(view.get("to")).is_some();
    let chosen = view.get("range").unwrap_or("24h");
    let local = |name| view.get(name).and_then(clock::parse).map(|time| clock::format(time, "%Y-%m-%dT%H:%M"));
    let others: Vec<_> = view
        .query
        .iter()
        .map(|(name, text)| (&**name, &**text))
        .filter(|(name, _)| !TIMES.contains(name) && *name != "done")
        .collect();
    html! {
        .segments role="group" aria-label="Time range" {
            @for range in RANGES {
                a href=(view.here(&[("range", range), ("from", ""), ("to", "")]))
                    aria-current=[(range == chosen && !is_custom).then_some("true")] { (range.replace("365d", "1y")) }
            }
            details {
                summary aria-current=[is_custom.then_some("true")] { "Other" }
                form.popup {
                    (hidden(&others))
                    .field { label for="from" { "From (UTC)" } input #from type="datetime-local" name="from" value=[local("from")]; }
                    .field { label for="to" { "To (UTC)" } input #to type="datetime-local" name="to" value=[local("to")]; }
                    button.primary { "Show" }
                }
            }
        }
    }
}
