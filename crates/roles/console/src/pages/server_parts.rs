//! What a server is and whom it is for, as the tables of servers show it.

use maud::{Markup, html};
use protocol::ServerStatus;

use super::parts::link;
use super::view::{View, path};

/// So many of a server's addresses are shown, and as many of its rules for clients. The API has them all.
const MAX_SHOWN: usize = 8;

/// The name of a service, as a link if the caller may follow it.
pub fn service_link(view: &View, service: &str) -> Markup {
    let to = view.link(&path("/services", service), &[]);
    if view.caller.sees(service) {
        link(&to, service)
    } else {
        html! { (service) }
    }
}

fn pool_link(view: &View, pool: &str) -> Markup {
    if view.caller.sees_pool(pool) {
        link(&path("/pools", pool), pool)
    } else {
        html! { (pool) }
    }
}

fn shortened_list(items: &[String], show: impl Fn(&String) -> Markup) -> Markup {
    html! {
        @for (index, item) in items.iter().take(MAX_SHOWN).enumerate() { @if index > 0 { ", " } (show(item)) }
        @if items.len() > MAX_SHOWN { " and " (items.len() - MAX_SHOWN) " more" }
    }
}

/// `rules` are in words, as in "country DE".
pub fn clients(rules: &[String]) -> Markup {
    html! { @if !rules.is_empty() { p.hint { "for " (shortened_list(rules, |rule| html! { (rule) })) } } }
}

/// The lines below a server's name. An address is struck out if it is left out of answers while others stay.
pub fn description(view: &View, server: &ServerStatus) -> Markup {
    let has_some_left = server.addresses_left_out.len() < server.addresses.len();
    let address = |address: &String| {
        let is_left_out = has_some_left && server.addresses_left_out.contains(address);
        html! { @if is_left_out { del title="Left out of answers" { (address) } } @else { (address) } }
    };
    html! {
        @if let Some(service) = &server.nested_service {
            p.hint { "service " (service_link(view, service)) }
        } @else if let Some(host) = &server.host {
            p.hint { "host " (host) }
        } @else if server.addresses.is_empty() {
            p.hint { (server.target) }
        }
        @if !server.addresses.is_empty() { p.hint { (shortened_list(&server.addresses, address)) } }
        (clients(&server.clients))
        @if let Some(pool) = &server.pool { p.hint { "from pool " (pool_link(view, pool)) } }
    }
}
