//! The first page, and the list of changes of state.

use maud::{Markup, html};

use super::chart::Unit;
use super::format::{self, bytes, count, sentence, share, thousands};
use super::layout::Page;
use super::parts::{button_link, card, card_with, link, live, muted, pager, row, state, table, tile};
use super::view::{View, path};
use crate::account::State;
use crate::api::common::Listing;
use crate::api::figures::{self, Event};
use crate::api::network::{self, Overview};
use crate::caller::Permission;
use crate::problem::Result;

const MAX_CONCERNS: usize = 12;

pub fn page(view: &mut View) -> Result<Page> {
    let overview = view.call(network::overview, &[])?;
    let caller = &view.caller;
    let answers = view.chart(Unit::Rate, &[("metric", "answers"), ("by", "site")])?;
    let sent = view.chart(Unit::Bits, &[("metric", "edge_bytes"), ("by", "site")])?;
    let total = |metric| Result::Ok(view.chart(Unit::Rate, &[("metric", metric)])?.total());
    let queries = total("queries")?;
    let requests = total("edge_requests")?;
    let hits = total("edge_hits")?;
    let events = view.call(figures::events, &[("limit", "8"), ("offset", "")])?;
    let services = view.link("/services", &[]);
    let delivery = view.link("/delivery", &[]);
    let delivers = caller.delivers() && (overview.hosts > 0 || requests > 0 || !caller.steers());
    let body = html! {
        (concerns(view, &overview))
        .tiles {
            @if caller.steers() {
                (tile("Servers up", &format!("{} of {}", thousands(overview.servers_up as u64), thousands(overview.servers as u64)), &services))
                (tile("Steered queries", &thousands(queries), &services))
            }
            @if delivers {
                (tile("Edge requests", &thousands(requests), &delivery))
                (tile("Delivered", &bytes(sent.total()), &delivery))
                (tile("Hit rate", &share(hits, requests), &delivery))
            }
        }
        .columns {
            @if caller.steers() { (card_with("Answers by site", button_link(&view.link("/map", &[]), "Map"), answers.draw("Answers a second"))) }
            @if delivers { (card_with("Bandwidth by site", button_link(&delivery, "Delivery"), sent.draw("Bandwidth"))) }
        }
        (card_with("Latest changes", button_link(&view.link("/events", &[]), "All"), event_table(view, &events)))
    };
    Ok(Page::new("Overview", live("overview", body)).timed())
}

/// What a condition or an event is of, as a link to where more is said of it.
fn subject(view: &View, kind: &str, subject: &str, part: &str) -> Markup {
    let to = match kind {
        "service" | "server" => Some(path("/services", subject)),
        "origin" => Some(path("/delivery", subject)),
        "account" => Some(path("/accounts", part)),
        "node" => Some("/nodes".into()),
        "site" | "capacity" => Some("/map".into()),
        _ => None,
    };
    html! {
        (muted(format::capital(kind))) " "
        @if kind == "server" { b { (part) } (muted(" of ")) }
        @if let Some(to) = to { (link(&view.link(&to, &[]), subject)) } @else { (subject) }
        @if !["server", "account"].contains(&kind) && !part.is_empty() { (muted(format!(" ({part})"))) }
    }
}

fn concerns(view: &View, overview: &Overview) -> Markup {
    let caller = &view.caller;
    let Overview { concerns, concerns_total, services, hosts, .. } = overview;
    let limit = if view.get("all").is_some() { usize::MAX } else { MAX_CONCERNS };
    html! {
        @match caller.account.as_ref().map(|account| account.terms.state) {
            Some(State::Pending) => p.banner { "Your account waits for the provider's approval." },
            Some(State::Suspended) => p.banner.bad { "Your account is suspended. Its names are served, but cannot be changed." },
            _ if services + hosts == 0 && concerns.is_empty() => p.banner {
                "Nothing is steered or delivered yet. "
                @if caller.may(Permission::Write) { a href="/plan" { "Add to the plan" } "." }
            },
            _ if concerns.is_empty() => p.banner.good.all-well { b { "Nothing is wrong. " } "Every server, site and origin is up." },
            _ => {}
        }
        @if !concerns.is_empty() {
            section.card.concerns {
                header { h2 { (count(*concerns_total, "thing")) @if *concerns_total == 1 { " needs" } @else { " need" } " attention" } }
                ul {
                    @for concern in concerns.iter().take(limit) {
                        li { (state(concern.state)) div { p { (subject(view, concern.kind, &concern.subject, &concern.part)) } p.hint { (sentence(&concern.detail)) } } }
                    }
                }
                @if concerns.len() > limit { .pager { (button_link(&view.here(&[("all", "true")]), "Show more")) } }
            }
        }
    }
}

pub fn event_table(view: &View, events: &Listing<Event>) -> Markup {
    let rows = events.items.iter().map(|event| {
        row![
            format::time(&event.time),
            subject(view, &event.kind, &event.subject, &event.part),
            state(&event.state),
            muted(&event.detail)
        ]
    });
    table(["Time (UTC)", "What", "State", "~Why"], rows, "Nothing has changed state in this time.")
}

pub fn events(view: &mut View) -> Result<Page> {
    let events = view.call(figures::events, &[])?;
    let body = card(&count(events.total, "change"), html! { (event_table(view, &events)) (pager(view, &events)) });
    Ok(Page::new("Changes of state", live("events", body))
        .detail()
        .timed()
        .tools(button_link(&view.download("list_events", &[]), "CSV")))
}
