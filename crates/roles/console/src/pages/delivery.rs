//! What the edges deliver, and their content.

use maud::{Markup, html};

use super::chart::Unit;
use super::format::{self, NONE, bytes, count, share, thousands};
use super::forms::{confirmation_if, hidden, named};
use super::layout::Page;
use super::parts::{
    button_link, card, card_with, drawer, if_none, link, live, muted, pager, row, search, state, table, tile,
};
use super::view::{View, path};
use crate::api::delivery::{self, Delivered};
use crate::api::{prefills, published};
use crate::caller::Permission;
use crate::problem::Result;
use crate::word;

pub fn list(view: &mut View) -> Result<Page> {
    crate::api::edges::require_one(&view.caller)?;
    let hosts = view.call(delivery::hosts, &[])?;
    let name = |delivered: &Delivered| link(&view.link(&path("/delivery", &delivered.name), &[]), &delivered.name);
    let list =
        html! { (figures("Host", &hosts.items, name, if_none(view, "No host is served yet."))) (pager(view, &hosts)) };
    let tools = html! {
        (search(view, "q", "Find a host"))
        (button_link(&view.download("list_hosts", &[]), "CSV"))
        @if view.caller.may(Permission::Write) { (button_link("/plan/origin", "Add an origin")) }
    };
    let body = html! {
        (charts(view, "")?)
        (card_with(&count(hosts.total, "host"), tools, live("hosts", list)))
        (content(view, "")?)
    };
    let log = html! { @if view.caller.may(Permission::ReadNetwork) && has_log(view) { (button_link("/download/access_log", "End of the access log")) } };
    Ok(Page::new("Delivery", body).timed().tools(log))
}

pub fn detail(view: &mut View) -> Result<Page> {
    let delivery::Host { host, sites } = view.call(delivery::host, &[])?;
    let map = button_link(&view.link("/map", &[("subject", &host), ("show", "bytes")]), "Map");
    let body = html! {
        @if let Some(name) = &view.caller.app.config.edge_name {
            p.hint { "To send clients here, make " code { (host) } " a CNAME for " code { (name) } "." }
        }
        (charts(view, &host)?)
        (live("hosts", card_with("Sites", map, figures("Site", &sites, |delivered| html! { (delivered.name) }, ""))))
        (content(view, &host)?)
    };
    let tools = html! {
        @if has_log(view) { (button_link(&view.download("access_log", &[("host", &host)]), "End of the access log")) }
        @if view.call(crate::api::plan::entry, &[("kind", "origin"), ("name", &host)]).is_ok() {
            (button_link(&path("/plan/origin", &host), "Settings"))
        }
    };
    Ok(Page::new(&host, body).detail().timed().tools(tools))
}

fn has_log(view: &View) -> bool {
    view.caller.app.node.status_without_services().is_ok_and(|status| status.edges.iter().any(|edge| edge.keeps_log))
}

fn charts(view: &View, host: &str) -> Result<Markup> {
    let chart_of = |unit, metric| view.chart(unit, &[("metric", metric), ("by", "site"), ("subject", host)]);
    let sent = chart_of(Unit::Bits, "edge_bytes")?;
    let requests = chart_of(Unit::Rate, "edge_requests")?;
    let hits = chart_of(Unit::Rate, "edge_hits")?;
    let map = |show| view.link("/map", &[("subject", host), ("show", show)]);
    Ok(live(
        "charts",
        html! {
            .tiles {
                (tile("Delivered", &bytes(sent.total()), &map("bytes")))
                (tile("Requests", &thousands(requests.total()), &map("requests")))
                (tile("Hit rate", &share(hits.total(), requests.total()), "#hosts"))
                (tile("Server errors", &thousands(chart_of(Unit::Rate, "edge_errors")?.total()), "#hosts"))
            }
            (card("Bandwidth", sent.draw("Bandwidth")))
            .columns {
                (card("Hits a second", html! { p.hint { "All requests, from the cache or not." } (requests.draw("Requests a second")) }))
                (card("Hit rate", html! { p.hint { "The share that took no request to the origin." } (hits.share_of(&requests).draw("Hit rate")) }))
            }
        },
    ))
}

fn figures(heading: &str, all: &[Delivered], name: impl Fn(&Delivered) -> Markup, if_none: &str) -> Markup {
    let rows = all.iter().map(|delivered| {
        let name = html! { (name(delivered)) @if let Some(why) = &delivered.origin_fault { p.error { "The origin fails: " (why) } } };
        row![name, bytes(delivered.bytes), thousands(delivered.requests), share(delivered.hits, delivered.requests), thousands(delivered.errors)]
    });
    table([heading, "#Delivered", "~#Requests", "#Hit rate", "~#Errors"], rows, if_none)
}

fn prefill_row(job: &prefills::Job) -> [Markup; 7] {
    let url = html! {
        (job.url)
        @for left_out in job.left_out.iter().take(3) { p.hint { (left_out.url) ": " (left_out.reason.as_deref().unwrap_or("")) } }
    };
    let progress = if job.edges_running > 0 {
        "running"
    } else if job.failed > 0 {
        "failed"
    } else {
        "ended"
    };
    row![format::time(&job.started), url, state(progress), job.cached, job.uncacheable, job.failed, bytes(job.bytes)]
}

/// The forms that purge, prefill and publish, and the lists of what the edges hold. `host` is empty for all hosts.
fn content(view: &View, host: &str) -> Result<Markup> {
    let may_change = view.caller.may(Permission::Write);
    let jobs = view.call(prefills::list, &[("offset", ""), ("limit", "5")])?;
    let events = view.call(delivery::live_events, &[("offset", ""), ("limit", "20")])?;
    let mut folders = view.call(published::versions, &[("offset", ""), ("limit", "1000")])?.items;
    folders.retain(|version| version.current);
    let has_tls = view.caller.app.node.status_without_services()?.edges.iter().any(|edge| !edge.listen_tls.is_empty());
    let scheme = if has_tls { "https" } else { "http" };
    let root = if host.is_empty() { String::new() } else { format!("{scheme}://{host}/") };
    let purge = view.forms.form("purge");
    let prefill = view.forms.form("prefill");
    let url = named("url", "URL").value(&root);
    let jobs: Vec<_> = jobs.items.iter().map(prefill_row).collect();
    let folders = folders.iter().take(50).map(|folder| {
        row![
            link(&view.link("/published", &[("url", &folder.url)]), &folder.url),
            folder.version,
            thousands(folder.files as u64),
            bytes(folder.bytes),
            format::time(&folder.published)
        ]
    });
    let events = events.items.iter().map(|event| {
        let name =
            html! { (link(&path("/plan/origin", &event.host), &event.name)) p.hint { (event.host) (event.path) } };
        let source = if event.pushed { "An encoder" } else { "The origin" };
        let last_push = event.last_push.as_deref().map_or(muted(NONE), format::time);
        row![name, state(&word(event.state)), source, bytes(event.bytes), last_push]
    });
    Ok(html! {
        @if may_change {
            .columns {
                (card("Purge", purge.around(html! {
                    (purge.text(url.example("https://www.example.com/app.js")))
                    (purge.flag(named("prefix", "Everything that starts with it")))
                    (confirmation_if("prefix", "Drop everything that starts with {url} from every edge? The origin will be asked for all of it again.", "Purge"))
                    button.primary { "Purge" }
                })))
                (card("Prefill", prefill.around(html! {
                    (prefill.text(url.example("https://www.example.com/sitemap.xml")))
                    (prefill.flag(named("spider", "Follow its links, within the site")))
                    button.primary { "Prefill" }
                })))
            }
        }
        (live("content", html! {
            @if !jobs.is_empty() {
                (card("Prefills", table(["~Started", "URL", "State", "#Cached", "~#Uncacheable", "~#Failed", "~#Size"], jobs, "")))
            }
            (card("Live events", table(["Event", "State", "~Source", "~#Window", "#Last push"], events, "There is none. An event is part of its origin's settings.")))
            (card("Published files", table(["Folder", "#Version", "~#Files", "#Size", "~#Published"], folders, "Nothing is published.")))
        }))
        @if may_change { (upload(view, &root, None)) }
    })
}

/// The script puts the chosen files into `files`. On a folder's own page, `base` is the version that the page shows.
fn upload(view: &View, url: &str, base: Option<&str>) -> Markup {
    let form = view.forms.form("publish");
    drawer(
        "Publish files",
        form.is_kept(),
        form.around(html! {
            @if let Some(base) = base {
                (hidden(&[("url", url), ("base", base)]))
            } @else {
                (form.text(named("url", "The folder's URL").value(url).example("https://files.example.com/docs/")))
            }
            .field {
                label for="chosen" { "Files" }
                input #chosen type="file" multiple data-into="files";
            }
            .field {
                label for="chosen-folder" { "Or a whole folder, with the folders in it" }
                input #chosen-folder type="file" webkitdirectory data-into="files";
                input type="hidden" name="files";
                (form.errors("files"))
                p.hint { "Up to 20 MB at a time. " code { "waypost publish" } " takes a folder of any size." }
            }
            (form.flag(named("skip_hidden", "Leave out hidden files, such as .env and .git").on(true)))
            (form.flag(named("replace", "Remove the folder's other files")))
            (confirmation_if("replace", "Stop serving every file of {url} that is not among those you chose?", "Publish"))
            button.primary { "Publish" }
        }),
    )
}

pub fn files(view: &mut View) -> Result<Page> {
    let files = view.call(published::files, &[])?;
    let folder = view.get("url").unwrap_or_default();
    let host = folder.split('/').next().unwrap_or_default();
    let mut versions = view.call(published::versions, &[("host", host), ("offset", ""), ("limit", "1000")])?.items;
    versions.retain(|version| version.url == folder);
    // A listed path is decoded.
    let encoded = |path: &str| path.replace('%', "%25").replace('?', "%3F").replace('#', "%23").replace('\\', "%5C");
    let may_change = view.caller.may(Permission::Write);
    let base = versions.iter().find(|version| version.current).map(|current| current.version.to_string());
    let rows = files.items.iter().map(|file| {
        let remove = may_change.then(|| {
            let question = format!("Stop serving {}?", file.path);
            view.forms.button(
                "unpublish",
                "Remove",
                &[("url", &encoded(&file.path)), ("base", &file.hash)],
                Some(&question),
            )
        });
        row![file.path.strip_prefix(folder).unwrap_or(&file.path), bytes(file.bytes), remove.unwrap_or_default()]
    });
    let versions = versions.iter().rev().map(|version| {
        let served = base.as_deref().unwrap_or_default();
        let values = [("url", &*encoded(folder)), ("version", &version.version.to_string()), ("base", served)];
        let question = format!("Serve version {} of {folder} in place of version {served}?", version.version);
        let action = html! { @if version.current { (state("current")) } @else if may_change { (view.forms.button("serve_version", "Serve", &values, Some(&question))) } };
        row![version.version, format::time(&version.published), thousands(version.files as u64), bytes(version.bytes), action]
    });
    let body = html! {
        (card(&count(files.total, "file"), html! { (table(["File", "#Size", "#_Action"], rows, "There is none.")) (pager(view, &files)) }))
        (card("Versions", table(["Version", "Published", "~#Files", "#Size", "#_Action"], versions, "There is none.")))
        @if may_change { (upload(view, &format!("https://{}", encoded(folder)), base.as_deref())) }
    };
    Ok(Page::new(folder, body).detail())
}
