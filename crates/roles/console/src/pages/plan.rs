//! The plan's entries, its revisions, and the review of a change.

use maud::{Markup, html};
use plan::revision::{Entry, Kind};
use plan::settings::Settings;
use serde_json::Value;

use super::format::{self, capital, count, known, milliseconds, sentence, thousands};
use super::forms::hidden;
use super::layout::Page;
use super::parts::{button_link, card, card_with, if_none, link, live, muted, pager, row, search, state, table};
use super::view::{View, path};
use crate::api::plan as api;
use crate::caller::{Caller, Permission};
use crate::editing::Review;
use crate::editing::references::{items, servers};
use crate::editing::revision_log::Difference;
use crate::problem::Result;

const MAX_DIFFS: usize = 50;
const MAX_DIFF_LINES: usize = 500;

pub fn kinds(caller: &Caller) -> impl Iterator<Item = Kind> {
    [Kind::Service, Kind::Pool, Kind::Origin, Kind::Zone, Kind::Class, Kind::Site].into_iter().filter(|kind| match kind
    {
        Kind::Service | Kind::Pool | Kind::Zone => caller.steers(),
        Kind::Origin => caller.delivers(),
        Kind::Site | Kind::Class => caller.account.is_none(),
    })
}

fn entry_path(kind: Kind, name: &str) -> String {
    path(&format!("/plan/{}", kind.key()), name)
}

pub fn list(view: &mut View) -> Result<Page> {
    let api::Plan { revision, listing } = view.call(api::entries, &[])?;
    let caller = &view.caller;
    let rows = listing.items.iter().map(|item| {
        let source = html! { @if item.read_only { (state("read-only")) } };
        row![
            link(&entry_path(item.entry.kind, &item.entry.name), &item.entry.name),
            capital(item.entry.kind.key()),
            muted(summary(&item.entry)),
            source
        ]
    });
    let tab = |key: &str, label: &str| {
        html! {
            a href=(view.here(&[("kind", key), ("offset", "")])) aria-current=[(view.get("kind").unwrap_or("") == key).then_some("true")] { (label) }
        }
    };
    let body = html! {
        section.card {
            header {
                .segments role="group" aria-label="Kind" {
                    (tab("", "All")) @for kind in kinds(caller) { (tab(kind.key(), &capital(kind.key()))) }
                }
                (search(view, "q", "Find a name"))
            }
            (live("entries", html! {
                (table(["Name", "Kind", "~In short", "#_Source"], rows, if_none(view, "There is none yet.")))
                (pager(view, &listing))
                p.hint {
                    @if let Some(account) = caller.account.as_ref().filter(|account| account.is_served()) {
                        "Your names are those within " (account.domains().join(", ")) "."
                    } @else if caller.account.is_none() {
                        @if revision > 0 { (link(&format!("/revisions/{revision}"), format!("Revision {revision}"))) " is live. " }
                        "What the node's own files declare is read-only here."
                    }
                }
            }))
        }
    };
    let tools = html! {
        @if caller.may(Permission::Write) {
            @for kind in kinds(caller) { (button_link(&format!("/plan/{}", kind.key()), &format!("Add {}", kind.key()))) }
        }
    };
    Ok(Page::new("Plan", body).tools(tools))
}

fn summary(Entry { kind, settings, .. }: &Entry) -> String {
    let text = |key: &str| settings.get(key).map(|value| plan::settings::inline(value).replace(['"', '[', ']'], ""));
    let summary = match kind {
        Kind::Service | Kind::Pool => Some(sources_of_servers(settings)),
        Kind::Origin => text("url"),
        Kind::Zone => text("file").or(text("forward")),
        Kind::Site => text("location"),
        Kind::Class => ["networks", "countries", "continents", "asns", "list"].into_iter().find_map(text),
    };
    summary.unwrap_or_default().chars().take(60).collect()
}

/// As in "2 servers, pool web".
fn sources_of_servers(settings: &Settings) -> String {
    let written = servers(settings).count();
    let mut parts = Vec::from_iter((written > 0).then(|| count(written, "server")));
    let pools = items(settings.get("pools")).iter().filter_map(Value::as_str);
    parts.extend(pools.map(|pool| format!("pool {pool}")));
    let sources = items(settings.get("discover")).iter().filter_map(|source| source["kind"].as_str());
    parts.extend(sources.map(|kind| format!("discovered by {kind}")));
    if settings.get("register").is_some_and(|flag| flag == true) {
        parts.push("takes registrations".into());
    }
    parts.join(", ")
}

pub fn revisions(view: &mut View) -> Result<Page> {
    let revisions = view.call(api::revisions, &[])?;
    let rows = revisions.items.iter().map(|revision| {
        let names: Vec<_> =
            revision.entries.iter().map(|entry| format!("{} {}", entry.kind.key(), entry.name)).collect();
        let more = html! { @if revision.changed > names.len() { ", and " (revision.changed - names.len()) " more" } };
        let what = html! { (names.join(", ")) (more) p.hint { (revision.note) } };
        row![
            link(&format!("/revisions/{}", revision.number), format!("Revision\u{a0}{}", revision.number)),
            what,
            revision.author,
            format::time(&revision.time)
        ]
    });
    let if_none = "There is none yet. Each change to the plan, here or by push, becomes one.";
    let list =
        html! { (table(["Revision", "Changed", "~Author", "~#Time (UTC)"], rows, if_none)) (pager(view, &revisions)) };
    Ok(Page::new("Revisions", live("revisions", card(&count(revisions.total, "revision"), list))))
}

pub fn revision(view: &mut View) -> Result<Page> {
    let api::OneRevision { revision, changes } = view.call(api::revision, &[])?;
    let title = format!("Revision {}", revision.number);
    if view.get("rollback").is_none() {
        let body = html! {
            p { (muted("By ")) (revision.author) (muted(", at ")) (format::time(&revision.time)) (muted(" UTC. ")) (revision.note) }
            (card("What it changed", diffs(&changes)))
        };
        let tools = html! { @if view.caller.may(Permission::Write) { (button_link(&view.here(&[("rollback", "review")]), "Roll back…")) } };
        return Ok(Page::new(title, body).detail().tools(tools));
    }
    let title = format!("Roll back revision {}", revision.number);
    let form = view.forms.form("roll_back");
    let review = match view.call(api::review_rollback, &[]) {
        Err(problem) if !problem.faults.is_empty() => {
            let body = html! { p.banner.bad { b { "That cannot be rolled back yet. " } (sentence(&problem.detail)) } };
            return Ok(Page::new(title, body).detail());
        }
        review => review?.review,
    };
    let body = reviewed(
        &review,
        form.around(html! {
            // The review above is always of what is live now, and names all that goes.
            (hidden(&[("base", &review.base.to_string()), ("allow_removals", "true"), ("_then", "/revisions/{revision}")]))
            button.primary { "Roll back" }
        }),
    );
    Ok(Page::new(title, body).detail())
}

fn diffs(changes: &[Difference]) -> Markup {
    html! {
        @for change in changes.iter().take(MAX_DIFFS) {
            h3 { (state(change.action)) " " (change.kind.key()) " " (change.name) }
            pre.diff tabindex="0" {
                @for line in change.diff.lines().take(MAX_DIFF_LINES) {
                    @match line.as_bytes().first() {
                        Some(b'+') => ins { (line) },
                        Some(b'-') => del { (line) },
                        Some(b'@') => span.gap {},
                        _ => span { (line) },
                    }
                }
                @if let Some(more @ 1..) = change.diff.lines().count().checked_sub(MAX_DIFF_LINES) { span { "… and " (count(more, "line")) " more" } }
            }
        }
        @if changes.len() > MAX_DIFFS { p.hint { "And " (changes.len() - MAX_DIFFS) " more, which the API lists." } }
    }
}

/// The review of a change. `apply_controls` are the fields and the button that make it live.
pub fn reviewed(review: &Review, apply_controls: Markup) -> Markup {
    if review.changes.is_empty() {
        return html! { p.banner role="status" { "That would change nothing." } };
    }
    html! {
        .stack.review {
            (card_with("Review", state("not live yet"), html! {
                (diffs(&review.changes))
                @for warning in &review.warnings { p.banner.warn { (sentence(&warning.message)) } }
                h3 { "Replay" }
                (replay(review))
                (apply_controls)
            }))
        }
    }
}

fn replay(Review { changes, replay, replay_is_simulated, .. }: &Review) -> Markup {
    let percent = |share: f64| format!("{:.1}%", 100.0 * share);
    let servers = replay.servers.iter().map(|server| {
        row![
            html! { (server.server) p.hint { (server.target) } },
            server.service,
            server.site.as_deref().unwrap_or(format::NONE),
            percent(server.live_share),
            html! { b { (percent(server.candidate_share)) } }
        ]
    });
    let sites = replay.sites.iter().map(|site| {
        row![
            site.site,
            percent(site.live_share),
            html! { b { (percent(site.candidate_share)) } },
            known(site.live_ms, milliseconds),
            known(site.candidate_ms, milliseconds)
        ]
    });
    let moves = replay
        .moves
        .iter()
        .map(|moved| row![moved.network, moved.service, moved.from, moved.to, thousands(moved.queries)]);
    let tried = if *replay_is_simulated {
        format!("{} (none is recorded)", input::large_count(replay.queries, "simulated query"))
    } else {
        input::large_count(replay.queries, "recent query")
    };
    let is_all_new = changes.iter().all(|change| change.action == "added" && change.kind.can_be_owned());
    html! {
        @if replay.sites.is_empty() {
            p.muted { "No steered query is touched." }
        } @else if is_all_new && replay.live.steered == 0 {
            p.muted { "This is new, so no query moves from another server." }
        } @else if replay.moved_share == 0.0 && replay.sites.iter().all(|site| site.live_ms == site.candidate_ms) {
            p.muted { "No query would move, of the " (tried) "." }
        } @else {
            p {
                b { (percent(replay.moved_share)) } " of " (tried) " would go elsewhere, from "
                (replay.networks_moved) " of " (count(replay.networks as usize, "network")) "."
            }
            @if !replay.servers.is_empty() { (table(["Server", "Service", "~Site", "#Now", "#After"], servers, "")) }
            (table(["Site", "#Now", "#After", "~#Latency now", "~#Latency after"], sites, ""))
            @if !replay.moves.is_empty() { (table(["Network", "~Service", "From", "To", "~#Queries"], moves, "")) }
        }
        @if changes.iter().any(|change| change.kind == Kind::Zone) {
            p.hint { "The replay covers services only. A zone's own records change for every client, as the diff shows." }
        }
    }
}
