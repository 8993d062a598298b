//! The ranking and the census.

use maud::{Markup, html};

use super::format::{NONE, count, figure, known, thousands};
use super::layout::Page;
use super::parts::{bar, button_link, card, card_with, if_none, link, live, pager, row, search, table};
use super::view::{View, path};
use crate::api::audiences::{self, Ranked};
use crate::api::common::Listing;
use crate::problem::Result;

/// Each of a customer's requests is billed, so only the provider's pages ask again by themselves.
fn ranks(view: &View, ranked: &Listing<Ranked>, heading: &str, name: impl Fn(&Ranked) -> Markup) -> Markup {
    let best_score = ranked.items.iter().map(|entry| entry.score).fold(f64::MIN_POSITIVE, f64::max);
    let rows = ranked.items.iter().map(|entry| {
        let price = entry.price.as_deref().unwrap_or(NONE);
        row![
            thousands(entry.rank),
            name(entry),
            bar(entry.score / best_score, 0),
            figure(entry.score),
            entry.bin,
            thousands(entry.hits),
            price
        ]
    });
    let list = html! {
        (table(["#Rank", heading, "~_Bar", "#Score", "~#Bin", "~#Lookups", "#Ad value"], rows, if_none(view, "No lookup counts in these days.")))
        (pager(view, ranked))
    };
    html! {
        p.hint { "By the share of resolver networks that ask for a domain, over whole days in UTC. Bins run from 1 to 100." }
        @if ranked.total == audiences::LISTED {
            p.hint { "The list and its CSV end at rank " (thousands(ranked.total as u64)) ". " code { "waypost rank" } " gives all." }
        }
        @if view.caller.account.is_none() { (live("ranks", list)) } @else { (list) }
    }
}

pub fn ranking(view: &mut View) -> Result<Page> {
    let ranked = view.call(audiences::ranking, &[])?;
    let name = |entry: &Ranked| link(&format!("{}?range=30d", path("/ranking", &entry.domain)), &entry.domain);
    let tools = html! { (search(view, "q", "Find a domain")) (button_link(&view.download("ranking", &[]), "CSV")) };
    Ok(Page::new("Ranking", card_with(&count(ranked.total, "domain"), tools, ranks(view, &ranked, "Domain", name)))
        .timed())
}

pub fn domain(view: &mut View) -> Result<Page> {
    let days = view.call(audiences::domain, &[])?;
    let body = card("Day by day", ranks(view, &days, "Day", |entry| html! { (entry.day.as_deref().unwrap_or(NONE)) }));
    Ok(Page::new(view.get("domain").unwrap_or_default(), body).detail().timed())
}

/// Both ends, or the one bound that is known.
fn interval(low: Option<f64>, high: Option<f64>) -> String {
    match (low, high) {
        (Some(low), Some(high)) => format!("{} to {}", figure(low), figure(high)),
        (Some(low), None) => format!("at least {}", figure(low)),
        (None, high) => known(high, |high| format!("at most {}", figure(high))),
    }
}

fn order_choice(view: &View) -> Markup {
    let chosen = view.get("rank_by").unwrap_or("wait");
    html! {
        nav.segments aria-label="Order" {
            @for (key, label) in [("wait", "By mean wait"), ("population", "By population")] {
                a href=(view.here(&[("rank_by", key), ("offset", "")])) aria-current=[(key == chosen).then_some("true")] { (label) }
            }
        }
    }
}

pub fn census(view: &mut View) -> Result<Page> {
    let audiences::Census { listing, notes } = view.call(audiences::census, &[])?;
    let highest = listing
        .items
        .iter()
        .flat_map(|audience| audience.rate_high.or(audience.rate_low))
        .fold(f64::MIN_POSITIVE, f64::max);
    let percent = |rate: f64| format!("{:.1}%", 100.0 * rate / highest);
    let rows = listing.items.iter().map(|audience| {
        let name = audience.resolver.as_ref().map_or_else(
            || link(&view.link("/census", &[("name", &audience.name)]), &audience.name),
            |resolver| html! { (resolver) },
        );
        let low = audience.rate_low.unwrap_or(0.0);
        let high = audience.rate_high.unwrap_or(highest);
        let rates = interval(audience.rate_low, audience.rate_high);
        let clients = audience.clients.map_or_else(|| interval(audience.clients_low, audience.clients_high), figure);
        let drawn = html! {
            svg.bar.c0 aria-hidden="true" {
                @if rates != NONE { rect.faint x=(percent(low)) width=(percent(high - low)) height="100%" rx="2" {} }
                @if let Some(rate) = audience.rate_per_hour { rect x=(percent(rate)) width="3" height="100%" {} }
            }
        };
        row![name, drawn, known(audience.rate_per_hour, figure), rates, clients, thousands(audience.refills)]
    });
    let heading = if view.get("name").is_some() { "Resolver" } else { "Name" };
    let body = card_with(
        "Audiences",
        html! { @if view.get("name").is_none() { (order_choice(view)) } (button_link(&view.download("census", &[]), "CSV")) },
        html! {
            p.hint { "Estimated from how soon caches fetch a name again after it expires, over all of the logs." }
            (table([heading, "~_Interval", "#Queries an hour", "~#95% interval", "#Clients", "~#Refills"], rows, "The logs have no probe yet."))
            (pager(view, &listing))
            @for note in &notes { p.hint { (super::format::sentence(note)) } }
        },
    );
    Ok(Page {
        is_detail: view.get("name").is_some(),
        ..Page::new(view.get("name").unwrap_or("Census"), live("census", body))
    })
}
