//! The list of services, and one service.

use maud::{Markup, html};

use super::chart::Unit;
use super::format::{self, NONE, count, figure, known, milliseconds, share, thousands};
use super::layout::Page;
use super::parts::{button_link, card, card_with, if_none, link, live, muted, pager, row, search, state, table};
use super::view::{View, path};
use super::{explain, overview};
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
    let rows = services.items.iter().map(|it| {
        let name = link(&view.link(&path("/services", &it.service), &[]), &it.service);
        row![name, state(it.state), format!("{} of {}", it.servers_up, it.servers), thousands(it.queries)]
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
    };
    Ok(Page::new("Services", body).timed())
}

pub fn one(view: &mut View) -> Result<Page> {
    let service = view.call(network::service, &[])?;
    let subject = ("subject", &*service.service);
    let mut answers = view.chart(Unit::Rate, &[("metric", "answers"), ("by", "part"), subject])?;
    let load = view.chart(Unit::Plain, &[("metric", "load"), ("by", "part"), subject])?;
    let mut events = view.call(figures::events, &[subject, ("limit", MAX_MARKS)])?;
    let mark = |it: &figures::Event| {
        Some((clock::parse(&it.time)?, format!("{} {} at {}", it.part, it.state, it.time), it.state != UP))
    };
    answers.marks = events.items.iter().filter(|event| event.kind == "server").filter_map(mark).collect();
    events.items.truncate(8);
    let checks = service.checks.iter().take(MAX_SERVERS).map(|it| {
        row![
            html! { code { (it.check) } },
            state(&it.result),
            milliseconds(it.took_ms),
            format::time(&it.time),
            muted(it.reason.as_deref().unwrap_or(""))
        ]
    });
    let body = html! {
        (live("now", html! {
            (card_with("Servers", state(service.state), servers(view, &service)))
            (card_with("How often each address was given out", button_link(&view.link("/map", &[subject]), "Map"), answers.draw("Answers a second")))
        }))
        (explain::card(view))
        (live("signals", html! {
            @if !service.checks.is_empty() {
                (card("Load", html! { p.hint { "A check's time in milliseconds, or the figure that it reads." } (load.draw("Load")) }))
            }
            (card("Checks", table(["Check", "Result", "#Took", "~Time (UTC)", "~Why"], checks, "It has no check, so its servers always count as up.")))
            (card_with("Latest changes", button_link(&view.link("/events", &[subject]), "All"), overview::event_table(view, &events)))
        }))
    };
    let settings = button_link(&path("/plan/service", &service.service), "Settings");
    Ok(Page::new(&service.service, body).detail().timed().tools(settings))
}

fn servers(view: &View, service: &Service) -> Markup {
    let (all, may_drain): (u64, _) =
        (service.servers.iter().map(|server| server.answers).sum(), view.caller.may(Permission::Write));
    let rows = service.servers.iter().take(MAX_SERVERS).map(|it| {
        let rule = [("service", &*service.service), ("server", &it.server)];
        let action = match it.drained {
            true if may_drain && (view.caller.account.is_none() || service.drained_here.contains(&it.server)) => {
                view.forms.button("undrain", "Undrain", &rule, None)
            }
            false if may_drain => {
                let is_last = service
                    .servers
                    .iter()
                    .all(|other| (conditions::of_server(other) == UP) == (other.server == it.server));
                let warning = if is_last { " It is the last server that is up." } else { "" };
                view.forms.button(
                    "drain",
                    "Drain",
                    &rule,
                    Some(&format!("Take {} out of answers?{warning}", it.server)),
                )
            }
            _ => html! {},
        };
        let word = conditions::of_server(it);
        let is_drained_here = service.drained_here.contains(&it.server);
        // The reason adds nothing to "drained" where the server is healthy, and the drain is this service's own.
        let reason = it.reason.as_deref().filter(|_| word == DOWN || !is_drained_here);
        let standing = html! {
            (state(word))
            @if word == DOWN && it.drained { " " (state(DRAINED)) }
            @if word == UP && !it.in_use { (muted(" standing by")) }
            @if let Some(reason) = reason { p.hint { (reason) } }
        };
        let name = html! { b { (it.server) } p.hint { (it.target) } };
        row![
            name,
            it.site.as_deref().unwrap_or(NONE),
            standing,
            it.tier,
            it.weight,
            known(it.load, figure),
            share(it.answers, all),
            action
        ]
    });
    html! {
        (table(["Server", "~Site", "State", "~#Tier", "~#Weight", "~#Load", "~#Answers since start", "#_Action"], rows, ""))
        @if service.servers.len() > MAX_SERVERS { p.hint { "These are the first " (MAX_SERVERS) " of " (service.servers.len()) "." } }
    }
}
