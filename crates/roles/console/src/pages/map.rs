//! Sites on the world, and how much each is sent.

use maud::{Markup, html};

use super::chart::Unit;
use super::format::{NONE, bytes, figure, known, share, thousands};
use super::layout::Page;
use super::parts::{bar, button_link, card, card_with, link, live, row, state, table};
use super::view::{View, path};
use crate::api::network::{self, Site};
use crate::caller::Permission;
use crate::conditions::{DOWN, DRAINED, UP};
use crate::problem::Result;

/// Natural Earth's land at 1:110 million (public domain), with five units to a degree from 180° W and 90° N.
const LAND: &str = include_str!("../../assets/land.path");
/// The part that is shown: from 85° N to 58° S.
const TOP: f64 = 25.0;
const SIZE: [f64; 2] = [1800.0, 715.0];
const MAX_LABELS: usize = 20;

type Measure = (&'static str, &'static str, fn(&Site) -> u64, fn(u64) -> String);

const MEASURES: [Measure; 3] = [
    ("answers", "Answers", |site| site.answers, thousands),
    ("requests", "Edge requests", |site| site.edge_requests, thousands),
    ("bytes", "Delivered", |site| site.edge_bytes, bytes),
];

pub fn page(view: &mut View) -> Result<Page> {
    let mut sites = view.call(network::sites, &[("limit", "1000")])?.items;
    let usual = if view.caller.steers() { "answers" } else { "bytes" };
    let chosen @ (_, label, amount, _) =
        MEASURES.into_iter().find(|it| it.0 == view.get("show").unwrap_or(usual)).unwrap_or(MEASURES[0]);
    sites.sort_by_key(|site| std::cmp::Reverse(amount(site)));
    let choices = html! {
        .segments role="group" aria-label="What is shown" {
            @for (key, label, ..) in MEASURES {
                a href=(view.here(&[("show", key)])) aria-current=[(key == chosen.0).then_some("true")] { (label) }
            }
        }
    };
    let mut signals = Vec::new();
    for (metric, title) in [("loss_percent", "Packet loss"), ("link_percent", "Link use")]
        .into_iter()
        .filter(|_| view.caller.may(Permission::ReadNetwork))
    {
        let chart = view.chart(Unit::Percent, &[("metric", metric), ("by", "site"), ("subject", "")])?;
        signals.extend((!chart.lines.is_empty()).then(|| card(title, chart.draw(title))));
    }
    let title = view.get("subject").map_or(format!("{label} by site"), |name| format!("{label} for {name}"));
    let body = html! {
        (card_with(&title, choices, html! {
            .world {
                svg viewBox={ "0 " (TOP) " " (SIZE[0]) " " (SIZE[1]) } aria-hidden="true" { path d=(LAND) {} }
                (live("markers", markers(&sites, chosen)))
            }
            p.hint.credit { "Made with Natural Earth." }
        }))
        (live("sites", html! { (card("Sites", bars(view, &sites, chosen))) .columns { @for chart in signals { (chart) } } }))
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

fn markers(sites: &[Site], (_, _, amount, show): Measure) -> Markup {
    let most = sites.iter().map(amount).max().unwrap_or(0).max(1) as f64;
    html! {
        svg.markers role="img" aria-label="The sites on a map. The table below has their figures." {
            @for (site, label) in sites.iter().zip(labels(sites, amount)) {
                @if let Some([north, east]) = site.location {
                    @let x = format!("{:.2}%", 500.0 * (east + 180.0) / SIZE[0]);
                    @let y = format!("{:.2}%", (100.0 * (5.0 * (90.0 - north) - TOP) / SIZE[1]).clamp(1.0, 99.0));
                    svg x=(x) y=(y) .down[states(site).contains(&DOWN)] {
                        title { (site.site) ": " (show(amount(site))) }
                        circle.reach r={ (format!("{:.2}", 5.0 * (amount(site) as f64 / most).sqrt())) "%" } {}
                        circle r="4" {}
                        @if let Some(y) = label { text y=(y) { (site.site) } }
                    }
                }
            }
        }
    }
}

/// For each site, where its name goes: above, below, or nowhere. The busiest choose first.
fn labels(sites: &[Site], amount: fn(&Site) -> u64) -> Vec<Option<i32>> {
    let mut order = Vec::from_iter(0..sites.len());
    let mut labels = vec![None; sites.len()];
    let mut taken = Vec::new();
    order.sort_by_key(|at| std::cmp::Reverse(amount(&sites[*at])));
    for (at, [north, east]) in order.into_iter().filter_map(|at| Some((at, sites[at].location?))).take(MAX_LABELS) {
        // In degrees, on a map of a laptop's width.
        let place = |y: i32| [east, north - 0.4 * f64::from(y), 1.5 * sites[at].site.len() as f64];
        let meet = |[x, y, width]: [f64; 3], other: &[f64; 3]| {
            (x - other[0]).abs() < width + other[2] && (y - other[1]).abs() < 5.0
        };
        labels[at] = [-9, 17].into_iter().find(|y| !taken.iter().any(|other| meet(place(*y), other)));
        taken.extend(labels[at].map(place));
    }
    labels
}

fn bars(view: &View, sites: &[Site], (_, label, amount, show): Measure) -> Markup {
    let most = sites.iter().map(amount).max().unwrap_or(0).max(1);
    let all = sites.iter().map(amount).sum();
    let rows = sites.iter().map(|it| {
        let rule = [("site", &*it.site)];
        let question = format!("Take all servers at {} out of answers?", it.site);
        let action = html! {
            @if view.caller.may(Permission::Admin) {
                @if it.is_drained { (view.forms.button("undrain", "Undrain", &rule, None)) }
                @else if it.servers > 0 { (view.forms.button("drain", "Drain", &rule, Some(&question))) }
            }
        };
        let name = html! {
            @if view.caller.account.is_none() { (link(&path("/plan/site", &it.site), &it.site)) } @else { (it.site) }
            @if it.location.is_none() { p.hint { "no location" } }
        };
        let loss = known(it.signals.as_ref().and_then(|signals| signals.loss_percent), |loss| figure(loss) + "%");
        let states = states(it);
        let standing = html! { @for word in &states { (state(word)) " " } @if states.is_empty() { (NONE) } };
        row![
            name,
            standing,
            bar(amount(it) as f64 / most as f64, 0),
            show(amount(it)),
            share(amount(it), all),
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
