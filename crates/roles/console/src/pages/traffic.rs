//! The node's own queries, and its resolver.

use std::collections::BTreeMap;

use maud::{Markup, html};
use protocol::{NodeState, Role};

use super::chart::Unit;
use super::format::{self, NONE, bytes, share, thousands};
use super::layout::Page;
use super::parts::{
    bar, button_link, card, card_with, if_none, link, live, muted, pager, row, search, state, table, tile,
};
use super::view::{View, path};
use crate::api::traffic;
use crate::problem::Result;

const MAX_BRANCHES: usize = 25;
const MAX_COUNTS: usize = 8;
const MAX_CLASSES: usize = 200;

pub fn page(view: &mut View) -> Result<Page> {
    let report = view.call(traffic::report, &[])?;
    let kinds = view.chart(Unit::Rate, &[("metric", "lookups"), ("by", "part")])?;
    let log = |wanted: &str| log_link(view, wanted);
    let causes = report.causes.iter().map(|cause| {
        let clients = html! { @for client in &cause.worst_clients { p.whole { (link(&log(client), client)) } } };
        row![
            html! { (cause.meaning) p.hint { (format::sentence(&cause.remedy)) } },
            state(cause.kind),
            thousands(cause.lookups),
            clients
        ]
    });
    let body = html! {
        (card("Lookups by kind", kinds.draw("Lookups a second")))
        h2.divider { "Since the node started" }
        (nodes(view, Role::Traffic)?)
        .tiles {
            (tile("Lookups", &thousands(report.lookups), &log("")))
            (tile("Names", &thousands(report.names), "#domains"))
            (tile("Clients", &thousands(report.clients), "#clients"))
            @for (kind, count) in &report.kinds { (tile(&format::capital(kind), &share(*count, report.lookups), &log(kind))) }
        }
        .columns { (tree(view, "domains", "Domains")?) (tree(view, "clients", "Clients")?) }
        (card("What is not an ordinary lookup", table(["Cause", "~Kind", "#Lookups", "~Worst clients"], causes, "All lookups are ordinary.")))
        .columns { (card("Types", counts("Type", &report.types))) (card("Response codes", counts("Code", &report.rcodes))) }
        @for note in &report.notes { p.hint { (note) } }
    };
    Ok(Page::new("Traffic", live("traffic", body)).timed().tools(button_link(&log(""), "Query log")))
}

/// A link to the query log of the node that is shown.
fn log_link(view: &View, wanted: &str) -> String {
    view.link("/queries", &[("q", wanted), ("node", view.get("node").unwrap_or_default())])
}

/// A link to the lookups of a row of the tree `key`. A final dot tells the search that a name is a whole domain.
fn branch_link(view: &View, key: &str, name: &str) -> String {
    log_link(view, &if key == "domains" && name != "." { format!("{name}.") } else { name.into() })
}

/// A choice among the nodes that have the role, if there are several.
fn nodes(view: &View, role: Role) -> Result<Markup> {
    let status = view.caller.app.node.status_without_services()?;
    let mut all: Vec<_> =
        status.nodes.iter().filter(|node| node.roles.contains(&role) && node.state == NodeState::Live).collect();
    // A node at the console's own site comes first, since the cluster asks that one when no node is named.
    all.sort_by_key(|node| node.site != status.nodes[0].site);
    let shown = view.get("node").or(all.first().map(|node| &*node.name));
    Ok(html! {
        @if all.len() > 1 {
            nav.segments aria-label="Node" {
                @for node in &all {
                    a href=(view.here(&[("node", &node.name)])) aria-current=[(shown == Some(&*node.name)).then_some("true")] { (node.name) }
                }
            }
        }
    })
}

fn counts(heading: &str, counts: &BTreeMap<String, u64>) -> Markup {
    let mut sorted = Vec::from_iter(counts.iter().filter(|(_, count)| **count > 0));
    let all = counts.values().sum::<u64>();
    sorted.sort_by_key(|(_, count)| std::cmp::Reverse(**count));
    let rows = sorted
        .into_iter()
        .take(MAX_COUNTS)
        .map(|(name, count)| row![name, bar(*count as f64 / all as f64, 0), thousands(*count)]);
    table([heading, "_Bar", "#Count"], rows, "There is none yet.")
}

/// The parameter `key` has the branch that is open.
fn tree(view: &View, key: &str, title: &str) -> Result<Markup> {
    let level = view.call(traffic::tree, &[("tree", key), ("under", view.get(key).unwrap_or_default())])?;
    let open = |name: &str| format!("{}#{key}", view.here(&[(key, name)]));
    let shown = &level.branches[..level.branches.len().min(MAX_BRANCHES)];
    let branch_row =
        |name: Markup, count: u64| row![name, bar(count as f64 / level.lookups.max(1) as f64, 0), thousands(count)];
    let mut rows = Vec::new();
    for branch in shown {
        let name = if branch.has_branches {
            link(&open(&branch.name), format!("{} ›", branch.name))
        } else {
            link(&branch_link(view, key, &branch.name), &branch.name)
        };
        rows.push(branch_row(name, branch.lookups));
    }
    let rest = level.lookups.saturating_sub(shown.iter().map(|branch| branch.lookups).sum());
    if rest > 0 {
        rows.push(branch_row(muted("Itself, and small ones"), rest));
    }
    let trail = html! {
        nav.trail aria-label={ "Place in the tree of " (key) } {
            (link(&open(""), "All")) @for name in level.path.iter().filter(|name| *name != ".") { " › " (link(&open(name), name)) }
            @if let Some(name) = level.path.last() { " · " (link(&branch_link(view, key, name), "Its queries")) }
        }
    };
    Ok(
        html! { div id=(key) { (card_with(title, trail, table(["Name", "_Bar", "#Lookups"], rows, "There is no lookup yet."))) } },
    )
}

pub fn log(view: &mut View) -> Result<Page> {
    let queries = view.call(traffic::queries, &[])?;
    let rows = queries.items.iter().map(|query| {
        let client = html! { (query.client) @if let Some(subnet) = &query.subnet { " " (muted(subnet)) } };
        let answers: Vec<_> = query.answers.iter().take(3).map(ToString::to_string).collect();
        row![
            format::time(&query.time),
            query.name,
            query.rtype,
            client,
            state(&query.rcode),
            muted(answers.join(", ")),
            muted(&query.kind)
        ]
    });
    let headings = ["~Time (UTC)", "Name", "Type", "~Client", "Result", "~Answer", "~Kind"];
    let list = html! { (table(headings, rows, if_none(view, "There is no lookup yet."))) (pager(view, &queries)) };
    let tools = html! { (search(view, "q", "Domain, address, prefix or result")) (button_link(&view.download("list_queries", &[]), "CSV")) };
    Ok(Page::new(
        "Query log",
        html! { (nodes(view, Role::Traffic)?) (card_with("The latest lookups", tools, live("log", list))) },
    )
    .detail())
}

pub fn resolver(view: &mut View) -> Result<Page> {
    let mut status = view.call(traffic::resolver, &[])?;
    let chart_of = |metric| view.chart(Unit::Rate, &[("metric", metric), ("by", "part")]);
    let queries = chart_of("resolver_queries")?;
    let hits = chart_of("resolver_hits")?;
    let upstream = chart_of("resolver_upstream")?;
    status.classes.sort_by_key(|class| std::cmp::Reverse(class.queries));
    let rows = status.classes.iter().take(MAX_CLASSES).map(|class| {
        let has_entry = view.call(crate::api::plan::entry, &[("kind", "class"), ("name", &class.class)]).is_ok();
        let name = html! { @if has_entry { (link(&path("/plan/class", &class.class), &class.class)) } @else { (class.class) } };
        let sent = if class.represent.is_empty() { NONE.into() } else { class.represent.join(", ") };
        row![name, sent, thousands(class.queries), share(class.hits, class.queries), thousands(class.upstream_queries)]
    });
    let held_back =
        status.held_back.iter().map(|held| row![held.domain, thousands(held.seconds), thousands(held.refused)]);
    let body = html! {
        @if !status.held_back.is_empty() {
            (card("Domains that do not answer, and are held back", table(["Domain", "#Seconds", "#Queries refused"], held_back, "")))
        }
        .tiles {
            (tile("Queries", &thousands(queries.total()), "#classes"))
            (tile("Hit rate", &share(hits.total(), queries.total()), "#classes"))
            (tile("Sent upstream", &thousands(upstream.total()), "#classes"))
            (tile("In the cache", &bytes(status.cache_bytes as u64), "#classes"))
        }
        (card("Queries by class", queries.draw("Queries a second")))
        .columns {
            (card("Hit rate by class", hits.share_of(&queries).draw("Hit rate")))
            (card("Sent upstream, by class", upstream.draw("Queries upstream a second")))
        }
        h2.divider #classes { "Since the node started" }
        (nodes(view, Role::Resolver)?)
        (card("Classes", table(["Class", "~Its subnet upstream", "#Queries", "#Hit rate", "~#Upstream"], rows, "There is no query yet.")))
        .columns { (card("Response codes", counts("Code", &status.responses))) (card("Events", counts("Event", &status.events))) }
    };
    Ok(Page::new("Resolver", live("resolver", body)).timed())
}
