//! The list of services, and one service.

use maud::{Markup, html};
use protocol::ServerStatus;

use super::chart::Unit;
use super::format::{self, NONE, count, figure, known, milliseconds, share, thousands};
use super::layout::Page;
use super::parts::{button_link, card, card_with, if_none, link, live, muted, pager, row, search, state, table};
use super::site_views::{ServerViews, views_table};
use super::view::{View, path};
use super::{explain, gradual, overview, server_parts};
use crate::api::figures;
use crate::api::network::{self, Service};
use crate::caller::Permission;
use crate::clock;
use crate::conditions::{self, DOWN, DRAINED, UP};
use crate::problem::Result;

const MAX_MARKS: &str = "200";
const MAX_SERVERS: usize = 200;

pub fn list(view: &mut View) -> Result<Page> {
    let services = view.call(network::services, &[])?;
    let rows = services.items.iter().map(|service| {
        let name = link(&view.link(&path("/services", &service.service), &[]), &service.service);
        row![
            name,
            state(service.state),
            format!("{} of {}", service.servers_up, service.servers),
            thousands(service.queries)
        ]
    });
    let list = html! {
        (table(["Service", "State", "#Servers up", "#Queries"], rows, if_none(view, "There is no service yet.")))
        (pager(view, &services))
    };
    let tools = html! {
        (search(view, "q", "Find a service"))
        (button_link(&view.download("list_services", &[]), "CSV"))
        @if view.caller.may(Permission::Write) { (button_link("/plan/service", "Add a service")) }
    };
    let queries = view.chart(Unit::Rate, &[("metric", "queries")])?;
    let body = html! {
        (live("queries", card("Steered queries", queries.draw("Queries a second"))))
        (card_with(&count(services.total, "service"), tools, live("services", list)))
        (gradual::of_all_services(view)?)
    };
    Ok(Page::new("Services", body).timed())
}

pub fn detail(view: &mut View) -> Result<Page> {
    let service = view.call(network::service, &[])?;
    let subject = ("subject", &*service.service);
    let mut answers = view.chart(Unit::Rate, &[("metric", "answers"), ("by", "part"), subject])?;
    let load = view.chart(Unit::Plain, &[("metric", "load"), ("by", "part"), subject])?;
    let mut events = view.call(figures::events, &[subject, ("limit", MAX_MARKS)])?;
    let mark = |event: &figures::Event| {
        Some(chart::Mark {
            time: clock::parse(&event.time)?,
            text: format!("{} {} at {}", event.part, event.state, event.time),
            is_bad: event.state != UP,
        })
    };
    answers.marks = events.items.iter().filter(|event| event.kind == "server").filter_map(mark).collect();
    events.items.truncate(8);
    let can_go_down = service.servers.iter().any(|server| server.host.is_some() || server.nested_service.is_some());
    let without_checks =
        if can_go_down { "It has no check of its own." } else { "It has no check, so its servers always count as up." };
    let checks = service.checks.iter().take(MAX_SERVERS).map(|check| {
        row![
            html! { code { (check.check) } },
            state(&check.result),
            milliseconds(check.took_ms),
            format::time(&check.time),
            muted(check.reason.as_deref().unwrap_or(""))
        ]
    });
    let views = service.servers.iter().map(|server| ServerViews { server: &server.server, views: &server.views });
    let body = html! {
        (live("now", html! {
            (card_with("Servers", state(service.state), servers(view, &service)))
            (card_with("How often each address was given out", button_link(&view.link("/map", &[subject]), "Map"), answers.draw("Answers a second")))
        }))
        (gradual::of_service(view, &service))
        (explain::card(view))
        (live("signals", html! {
            @if !service.checks.is_empty() {
                (card("Load", html! { p.hint { "A check's time in milliseconds, or the figure that it reads." } (load.draw("Load")) }))
            }
            (card("Checks", table(["Check", "Result", "#Took", "~Time (UTC)", "~Why"], checks, without_checks)))
            @if let Some(views) = views_table(views) { (card("Seen from each site", views)) }
            (card_with("Latest changes", button_link(&view.link("/events", &[subject]), "All"), overview::event_table(view, &events)))
        }))
    };
    let settings = button_link(&path("/plan/service", &service.service), "Settings");
    Ok(Page::new(&service.service, body).detail().timed().tools(settings))
}

/// The button that drains or undrains a server, if the caller may do that.
fn drain_button(view: &View, service: &Service, server: &ServerStatus) -> Markup {
    if !view.caller.may(Permission::Write) {
        return html! {};
    }
    let rule = [("service", &*service.service), ("server", &server.server)];
    if server.drained {
        // A customer can lift only a drain of this service, and not one of the whole server or its site.
        let may_undrain = view.caller.account.is_none() || service.drained_here.contains(&server.server);
        return html! { @if may_undrain { (view.forms.button("undrain", "Undrain", &rule, None)) } };
    }
    let is_last_up =
        service.servers.iter().all(|other| (conditions::of_server(other) == UP) == (other.server == server.server));
    let warning = if is_last_up { " It is the last server that is up." } else { "" };
    let question = format!("Take {} out of answers?{warning}", server.server);
    view.forms.button("drain", "Drain", &rule, Some(&question))
}

fn servers(view: &View, service: &Service) -> Markup {
    let all_answers: u64 = service.servers.iter().map(|server| server.answers).sum();
    let rows = service.servers.iter().take(MAX_SERVERS).map(|server| {
        let word = conditions::of_server(server);
        let is_drained_here = service.drained_here.contains(&server.server);
        // The reason adds nothing to "drained" where the server is healthy, and the drain is this service's own.
        let reason = if word == DOWN || !is_drained_here { server.reason.as_deref() } else { None };
        let health = html! {
            (state(word))
            @if word == DOWN && server.drained { " " (state(DRAINED)) }
            @if word == UP && !server.in_use { (muted(" standing by")) }
            @if let Some(reason) = reason { p.hint { (reason) } }
            (gradual::server_notes(service, &server.server))
        };
        let name = html! { b { (server.server) } (server_parts::description(view, server)) };
        row![
            name,
            server.site.as_deref().unwrap_or(NONE),
            health,
            server.tier,
            server.weight,
            known(server.load, figure),
            share(server.answers, all_answers),
            drain_button(view, service, server)
        ]
    });
    html! {
        (table(["Server", "~Site", "State", "~#Tier", "~#Weight", "~#Load", "~#Answers since start", "#_Action"], rows, "Its pools have no member yet, so its answers are empty."))
        @if service.servers.len() > MAX_SERVERS { p.hint { "These are the first " (MAX_SERVERS) " of " (service.servers.len()) "." } }
    }
}
