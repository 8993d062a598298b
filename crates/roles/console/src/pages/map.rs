//! Sites on the world, and how much each is sent.

use maud::{Markup, html};

use super::chart::Unit;
use super::format::{NONE, bytes, figure, known, share, thousands};
use super::layout::Page;
use super::parts::{bar, button_link, card, card_with, link, live, row, state, table};
use super::view::{View, path};
use crate::api::network::{self, Site};
use crate::caller::Permission;
use crate::conditions::{DOWN, DRAINED, SET_ASIDE, UP};
use crate::problem::Result;

/// Natural Earth's land at 1:110 million (public domain), with five units to a degree from 180° W and 90° N.
const LAND: &str = include_str!("../../assets/land.path");
/// The part that is shown: from 85° N to 58° S.
const TOP: f64 = 25.0;
const WIDTH: f64 = 1800.0;
const HEIGHT: f64 = 715.0;
const MAX_LABELS: usize = 20;

/// A figure by which the map can size its sites.
#[derive(Clone, Copy)]
struct Measure {
    /// The value of the page's parameter `show` that chooses it.
    key: &'static str,
    label: &'static str,
    amount: fn(&Site) -> u64,
    format: fn(u64) -> String,
}

const MEASURES: [Measure; 3] = [
    Measure { key: "answers", label: "Answers", amount: |site| site.answers, format: thousands },
    Measure { key: "requests", label: "Edge requests", amount: |site| site.edge_requests, format: thousands },
    Measure { key: "bytes", label: "Delivered", amount: |site| site.edge_bytes, format: bytes },
];

pub fn page(view: &mut View) -> Result<Page> {
    let mut sites = view.call(network::sites, &[("limit", "1000")])?.items;
    let wanted = view.get("show").unwrap_or(if view.caller.steers() { "answers" } else { "bytes" });
    let chosen = MEASURES.into_iter().find(|measure| measure.key == wanted).unwrap_or(MEASURES[0]);
    let Measure { label, amount, .. } = chosen;
    sites.sort_by_key(|site| std::cmp::Reverse(amount(site)));
    let choices = html! {
        .segments role="group" aria-label="What is shown" {
            @for Measure { key, label, .. } in MEASURES {
                a href=(view.here(&[("show", key)])) aria-current=[(key == chosen.key).then_some("true")] { (label) }
            }
        }
    };
    let mut signals = Vec::new();
    if view.caller.may(Permission::ReadNetwork) {
        for (metric, title) in [("loss_percent", "Packet loss"), ("link_percent", "Link use")] {
            let chart = view.chart(Unit::Percent, &[("metric", metric), ("by", "site"), ("subject", "")])?;
            if !chart.lines.is_empty() {
                signals.push(card(title, chart.draw(title)));
            }
        }
    }
    let title = view.get("subject").map_or(format!("{label} by site"), |name| format!("{label} for {name}"));
    let body = html! {
        (card_with(&title, choices, html! {
            .world {
                svg viewBox={ "0 " (TOP) " " (WIDTH) " " (HEIGHT) } aria-hidden="true" { path d=(LAND) {} }
                (live("markers", markers(&sites, chosen)))
            }
            p.hint.credit { "Made with Natural Earth." }
        }))
        (live("sites", html! { (card("Sites", bars(view, &sites, chosen))) .columns { @for chart in signals { (chart) } }
        }))
        (super::gradual::of_sites(view, &sites)?)
    };
    let all =
        html! { @if view.get("subject").is_some() { (button_link(&view.here(&[("subject", "")]), "All names")) } };
    Ok(Page::new("Map", body).timed().tools(all))
}

/// A site can be both failing and drained, and then has a word for each. One without servers has none.
fn states(site: &Site) -> Vec<&'static str> {
    let failure = match site.servers_down {
        0 => None,
        down if down == site.servers => Some(DOWN),
        _ => Some("partly down"),
    };
    let drain = match site.servers_drained {
        _ if site.is_drained => Some(DRAINED),
        0 => None,
        drained if drained == site.servers => Some(DRAINED),
        _ => Some("partly drained"),
    };
    match (failure, drain) {
        (None, None) if site.servers > 0 => vec![UP],
        _ => failure.into_iter().chain(drain).collect(),
    }
}

fn markers(sites: &[Site], Measure { amount, format: show, .. }: Measure) -> Markup {
    let largest = sites.iter().map(amount).max().unwrap_or(0).max(1) as f64;
    html! {
        svg.markers role="img" aria-label="The sites on a map. The table below has their figures." {
            @for (site, label) in sites.iter().zip(labels(sites, amount)) {
                @if let Some([north, east]) = site.location {
                    @let x = format!("{:.2}%", 500.0 * (east + 180.0) / WIDTH);
                    @let y = format!("{:.2}%", (100.0 * (5.0 * (90.0 - north) - TOP) / HEIGHT).clamp(1.0, 99.0));
                    svg x=(x) y=(y) .down[states(site).contains(&DOWN)] {
                        title { (site.site) ": " (show(amount(site))) }
                        circle.reach r={ (format!("{:.2}", 5.0 * (amount(site) as f64 / largest).sqrt())) "%" } {}
                        circle r="4" {}
                        @if let Some(y) = label { text y=(y) { (site.site) } }
                    }
                }
            }
        }
    }
}

/// The room that a site's name takes, in degrees, on a map of a laptop's width.
struct LabelBox {
    east: f64,
    north: f64,
    half_width: f64,
}

impl LabelBox {
    fn overlaps(&self, other: &Self) -> bool {
        (self.east - other.east).abs() < self.half_width + other.half_width && (self.north - other.north).abs() < 5.0
    }
}

/// For each site, how many pixels below its marker its name goes, or `None` if there is no room. The busiest sites
/// choose first.
fn labels(sites: &[Site], amount: fn(&Site) -> u64) -> Vec<Option<i32>> {
    const ABOVE: i32 = -9;
    const BELOW: i32 = 17;
    let mut busiest_first = Vec::from_iter(0..sites.len());
    busiest_first.sort_by_key(|index| std::cmp::Reverse(amount(&sites[*index])));
    let located = busiest_first.into_iter().filter_map(|index| Some((index, sites[index].location?)));
    let mut labels = vec![None; sites.len()];
    let mut taken = Vec::new();
    for (index, [north, east]) in located.take(MAX_LABELS) {
        let half_width = 1.5 * sites[index].site.len() as f64;
        for offset in [ABOVE, BELOW] {
            let label = LabelBox { east, north: north - 0.4 * f64::from(offset), half_width };
            if !taken.iter().any(|other| label.overlaps(other)) {
                labels[index] = Some(offset);
                taken.push(label);
                break;
            }
        }
    }
    labels
}

fn bars(view: &View, sites: &[Site], Measure { label, amount, format: show, .. }: Measure) -> Markup {
    let largest = sites.iter().map(amount).max().unwrap_or(0).max(1);
    let total = sites.iter().map(amount).sum();
    let rows = sites.iter().map(|site| {
        let rule = [("site", &*site.site)];
        let question = format!("Take all servers at {} out of answers?", site.site);
        let action = html! {
            @if view.caller.may(Permission::Admin) {
                @if site.is_drained { (view.forms.button("undrain", "Undrain", &rule, None)) }
                @else if site.servers > 0 { (view.forms.button("drain", "Drain", &rule, Some(&question))) }
            }
        };
        let name = html! {
            @if view.caller.account.is_none() { (link(&path("/plan/site", &site.site), &site.site)) } @else { (site.site) }
            @if site.location.is_none() { p.hint { "no location" } }
        };
        let loss = known(site.signals.as_ref().and_then(|signals| signals.loss_percent), |loss| figure(loss) + "%");
        let mut states = states(site);
        if site.signals.as_ref().is_some_and(|signals| signals.set_aside.is_some()) {
            states.push(SET_ASIDE);
        }
        let state_words = html! { @for word in &states { (state(word)) " " } @if states.is_empty() { (NONE) } };
        row![
            name,
            state_words,
            bar(amount(site) as f64 / largest as f64, 0),
            show(amount(site)),
            share(amount(site), total),
            loss,
            action
        ]
    });
    table(
        ["Site", "State", "~_Bar", &format!("#{label}"), "~#Share", "~#Loss", "#_Action"],
        rows,
        "The plan has no site yet.",
    )
}
