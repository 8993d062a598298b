//! A page's load from each site: a table, and a waterfall.

use bus::{PageLoad, PagePart};
use maud::{Markup, html};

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
            @for (at, site) in result.sites.iter().enumerate() { div id={ "site-" (at) } { (waterfalls(site)) } }
        }
    };
    Ok(Page::new("Page check", body))
}

fn has_failed(part: &PagePart) -> bool {
    part.error.is_some() || part.status >= Some(400)
}

fn summary(result: &PageCheck) -> Markup {
    let rows = result.sites.iter().enumerate().filter_map(|(at, SiteLoads { site, loads })| {
        let parts = &loads.first()?.parts;
        let second = loads.get(1).map_or(NONE.into(), |load| milliseconds(load.total_ms));
        let standing = match parts.iter().filter(|part| has_failed(part)).count() {
            0 => state("passed"),
            _ if has_failed(&parts[0]) => state("failed"),
            count => state(&format!("{count} not loaded")),
        };
        let address = parts.first()?.address.map_or(NONE.into(), |address| address.ip().to_string());
        let size = parts.iter().map(|part| part.bytes).sum();
        Some(row![
            link(&format!("#site-{at}"), site),
            address,
            standing,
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
    let legend =
        html! { ul.legend { @for (at, phase) in PHASES.iter().enumerate() { li class={ "c" (at) } { (phase) } } } };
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
    let percent = |time: f64| format!("{:.2}%", 100.0 * time / longest);
    let rows = load.parts.iter().map(|it| {
        let times = [it.dns_ms, it.connect_ms, it.tls_ms, it.first_byte_ms, it.transfer_ms];
        let told: Vec<_> = PHASES.iter().zip(times).map(|(phase, time)| format!("{phase} {}", milliseconds(time))).collect();
        let bars = html! {
            svg.bar role="img" aria-label=(told.join(", ")) {
                title { (told.join("\n")) }
                @for (at, time) in times.into_iter().enumerate().filter(|(_, time)| *time > 0.0) {
                    rect class={ "c" (at) } x=(percent(it.start_ms + times[..at].iter().sum::<f64>())) width=(percent(time)) height="100%" {}
                }
            }
        };
        let origin = |url: &str| url.splitn(4, '/').take(3).map(|part| part.len() + 1).sum::<usize>() - 1;
        let is_at_home = load.parts[0].url.get(..=origin(&it.url)) == it.url.get(..=origin(&it.url));
        let url = html! {
            span title=(it.url) { (if is_at_home { &it.url[origin(&it.url)..] } else { &it.url }) }
            @if let Some(why) = &it.error { p.error { (why) } }
        };
        let cache = it.cache_status.as_ref().map_or(NONE, |said| if said.contains("; hit") { "hit" } else { "miss" });
        row![url, it.status.map_or(NONE.into(), |code| code.to_string()), cache, bytes(it.bytes), milliseconds(times.iter().sum()), bars]
    });
    table(["Part", "~#Status", "~Cache", "~#Size", "#Time", "_Phases"], rows, "")
}
