//! A page's load from each site: a table, and a waterfall.

use maud::{Markup, html};
use protocol::{PageLoad, PagePart};

use super::format::{NONE, bytes, milliseconds};
use super::forms::named;
use super::layout::Page;
use super::parts::{card, card_with, link, muted, row, state, table};
use super::view::View;
use crate::api::page_check::{self, PageCheck, SiteLoads};
use crate::caller::Permission;
use crate::problem::Result;

const PHASES: [&str; 5] = ["DNS", "Connect", "TLS", "First byte", "Transfer"];

pub fn page(view: &mut View) -> Result<Page> {
    view.caller.require(Permission::Write)?;
    let sites = page_check::sites(&view.caller)?;
    let result = view.result_of::<PageCheck>("check_page");
    view.forms.is_kept |= result.is_some();
    let form = view.forms.form("check_page");
    let is_chosen = |site: &str| !form.is_kept() || view.forms.text("sites").split('\0').any(|chosen| chosen == site);
    let example = view.caller.app.example_page.as_deref().unwrap_or_default();
    let body = html! {
        section.card {
            (form.around(html! {
                (form.text(named("url", "The page's URL").value(example).example("https://www.example.com/")))
                fieldset.choices {
                    legend { "Load it from" }
                    @for site in &sites { (form.tick(named("sites", site), site, is_chosen(site))) }
                }
                (form.flag(named("twice", "Load it twice, to see it cold and warm").on(true)))
                button.primary data-busy="Loading…" { "Check" }
            }))
        }
        @if let Some(result) = &result {
            (card("By site", summary(result)))
            @for (index, site) in result.sites.iter().enumerate() { div id={ "site-" (index) } { (waterfalls(site)) } }
        }
    };
    Ok(Page::new("Page check", body))
}

fn has_failed(part: &PagePart) -> bool {
    part.error.is_some() || part.status >= Some(400)
}

fn summary(result: &PageCheck) -> Markup {
    let rows = result.sites.iter().enumerate().filter_map(|(index, SiteLoads { site, loads })| {
        let parts = &loads.first()?.parts;
        let second = loads.get(1).map_or(NONE.into(), |load| milliseconds(load.total_ms));
        let outcome = match parts.iter().filter(|part| has_failed(part)).count() {
            0 => state("passed"),
            _ if has_failed(&parts[0]) => state("failed"),
            count => state(&format!("{count} not loaded")),
        };
        let address = parts.first()?.address.map_or(NONE.into(), |address| address.ip().to_string());
        let size = parts.iter().map(|part| part.bytes).sum();
        Some(row![
            link(&format!("#site-{index}"), site),
            address,
            outcome,
            parts.len(),
            bytes(size),
            milliseconds(loads[0].total_ms),
            second
        ])
    });
    table(["Site", "~Server", "Result", "~#Parts", "~#Size", "#First load", "#Second"], rows, "")
}

/// Both loads have one scale.
fn waterfalls(SiteLoads { site, loads }: &SiteLoads) -> Markup {
    let longest = loads.iter().map(|load| load.total_ms).fold(0.001, f64::max);
    let legend = html! { ul.legend { @for (index, phase) in PHASES.iter().enumerate() { li class={ "c" (index) } { (phase) } } } };
    card_with(
        &format!("From {site}"),
        legend,
        html! {
            @for (load, label) in loads.iter().zip(["First load", "Second load"]) {
                h3 { (label) " " (muted(milliseconds(load.total_ms))) }
                .waterfall { (waterfall(load, longest)) }
                @if load.left_out > 0 { p.hint { (load.left_out) " more parts were not loaded." } }
            }
        },
    )
}

fn waterfall(load: &PageLoad, longest: f64) -> Markup {
    let rows = load.parts.iter().map(|part| {
        let origin_length = origin_length(&part.url);
        let has_page_origin = load.parts[0].url.get(..=origin_length) == part.url.get(..=origin_length);
        let url = html! {
            span title=(part.url) { (if has_page_origin { &part.url[origin_length..] } else { &part.url }) }
            @if let Some(why) = &part.error { p.error { (why) } }
        };
        let status = part.status.map_or(NONE.into(), |code| code.to_string());
        // This is the `hit` parameter of the Cache-Status header (RFC 9211).
        let cache =
            part.cache_status.as_ref().map_or(NONE, |header| if header.contains("; hit") { "hit" } else { "miss" });
        let time = milliseconds(phase_times(part).iter().sum());
        row![url, status, cache, bytes(part.bytes), time, phase_bars(part, longest)]
    });
    table(["Part", "~#Status", "~Cache", "~#Size", "#Time", "_Phases"], rows, "")
}

/// The length of a URL's scheme and host: all that is before its third slash.
fn origin_length(url: &str) -> usize {
    url.match_indices('/').nth(2).map_or(url.len(), |(index, _)| index)
}

/// The milliseconds that each of the [`PHASES`] took.
fn phase_times(part: &PagePart) -> [f64; PHASES.len()] {
    [part.dns_ms, part.connect_ms, part.tls_ms, part.first_byte_ms, part.transfer_ms]
}

/// Draws a part's phases one after the other, on a scale whose whole width is `longest`.
fn phase_bars(part: &PagePart, longest: f64) -> Markup {
    let percent = |time: f64| format!("{:.2}%", 100.0 * time / longest);
    let times = phase_times(part);
    let labels: Vec<_> =
        PHASES.iter().zip(times).map(|(phase, time)| format!("{phase} {}", milliseconds(time))).collect();
    html! {
        svg.bar role="img" aria-label=(labels.join(", ")) {
            title { (labels.join("\n")) }
            @for (index, time) in times.into_iter().enumerate().filter(|(_, time)| *time > 0.0) {
                @let start = part.start_ms + times[..index].iter().sum::<f64>();
                rect class={ "c" (index) } x=(percent(start)) width=(percent(time)) height="100%" {}
            }
        }
    }
}
