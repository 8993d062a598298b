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

struct MenuGroup {
    /// The first group has an empty title, which is not shown.
    title: &'static str,
    items: &'static [MenuItem],
}

struct MenuItem {
    path: &'static str,
    /// Another top-level path whose pages belong under this item.
    other_path: Option<&'static str>,
    label: &'static str,
    is_shown_to: fn(&Caller) -> bool,
}

impl MenuItem {
    const fn new(path: &'static str, label: &'static str, is_shown_to: fn(&Caller) -> bool) -> Self {
        Self { path, other_path: None, label, is_shown_to }
    }

    const fn also_at(self, other_path: &'static str) -> Self {
        Self { other_path: Some(other_path), ..self }
    }
}

const MENU: [MenuGroup; 4] = [
    MenuGroup {
        title: "",
        items: &[
            MenuItem::new("/", "Overview", |_| true).also_at("/events"),
            MenuItem::new("/services", "Services", Caller::steers),
            MenuItem::new("/pools", "Pools", Caller::steers),
            MenuItem::new("/map", "Map", |_| true),
            MenuItem::new("/nodes", "Nodes", |caller| {
                caller.may(Permission::ReadNetwork) && caller.app.node.bus.can_have_peers()
            }),
            MenuItem::new("/delivery", "Delivery", Caller::delivers).also_at("/published"),
            MenuItem::new("/page-check", "Page check", |caller| caller.may(Permission::Write)),
        ],
    },
    MenuGroup {
        title: "Who asks",
        items: &[
            MenuItem::new("/traffic", "Traffic", |caller| caller.may(Permission::ReadNetwork)).also_at("/queries"),
            MenuItem::new("/ranking", "Ranking", Caller::ranks),
            MenuItem::new("/census", "Census", |caller| caller.may(Permission::ReadNetwork)),
            MenuItem::new("/resolver", "Resolver", |caller| caller.may(Permission::ReadNetwork)),
        ],
    },
    MenuGroup {
        title: "Change",
        items: &[MenuItem::new("/plan", "Plan", |_| true), MenuItem::new("/revisions", "Revisions", |_| true)],
    },
    MenuGroup {
        title: "Manage",
        items: &[
            MenuItem::new("/accounts", "Accounts", |caller| caller.may(Permission::ManageAccount)),
            MenuItem::new("/billing", "Billing", |caller| caller.may(Permission::ManageAccount)).also_at("/invoices"),
            MenuItem::new("/access", "Access", |_| true),
            MenuItem::new("/audit", "Audit log", |caller| caller.may(Permission::ManageAccount)),
        ],
    },
];

#[derive(Default)]
pub struct Page {
    pub title: String,
    /// Whether the page belongs under its menu item, which a link above the title then leads back to.
    pub is_detail: bool,
    pub has_times: bool,
    /// The buttons beside the title.
    pub tools: Markup,
    pub body: Markup,
    /// If this is set, the reply is a redirect to it, and nothing else of the page is used.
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
        // A page that only lacks a role or a valid time range is still that page, and keeps its title.
        let title = match current_item(view) {
            Some(item) if problem.status == 503 || is_of_times => label(view, item),
            _ => problem.title,
        };
        Self {
            has_times: is_of_times,
            ..Self::new(title, html! { section.card #problem { (empty(sentence(&problem.detail))) } })
        }
    }
}

fn current_item(view: &View) -> Option<&'static MenuItem> {
    let top = format!("/{}", view.path.split('/').nth(1).unwrap_or_default());
    MENU.iter().flat_map(|group| group.items).find(|item| item.path == top || item.other_path == Some(&top))
}

fn label(view: &View, item: &MenuItem) -> &'static str {
    if item.path == "/accounts" && view.caller.account.is_some() { "Account" } else { item.label }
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
    let item = current_item(view);
    let body = html! {
        a.skip href="#main" { "Skip to the content" }
        header.top { (brand(&app.config.provider.name)) button popovertarget="menu" { "Menu" } }
        (menu(view, item))
        main #main tabindex="-1" {
            @if app.simulated { p.simulated { "Demo: all traffic here is simulated, by a generator on this machine." } }
            .heading {
                div {
                    @if page.is_detail && let Some(item) = item {
                        a.back href=(view.link(item.path, &[])) { "‹ " (label(view, item)) }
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

fn menu(view: &View, current_item: Option<&MenuItem>) -> Markup {
    let caller = &view.caller;
    html! {
        nav #menu popover aria-label="Pages" {
            (brand(&caller.app.config.provider.name))
            @for group in &MENU {
                @let items: Vec<_> = group.items.iter().filter(|item| (item.is_shown_to)(caller)).collect();
                @if !group.title.is_empty() && !items.is_empty() { p.group { (group.title) } }
                @for item in items {
                    @let is_current = current_item.is_some_and(|current| current.path == item.path);
                    a href=(view.link(item.path, &[])) aria-current=[is_current.then_some("page")] { (label(view, item)) }
                }
            }
            .who {
                p title=(caller.name) { (caller.name) }
                p.hint { (caller.account.as_ref().map_or(word(caller.role), |account| account.details.name.clone())) }
                (view.forms.logout_button())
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
