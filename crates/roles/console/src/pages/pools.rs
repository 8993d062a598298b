//! The list of pools, and one pool with its members.

use maud::{Markup, html};
use protocol::pools::{MemberStatus, OriginKind, PoolStatus};

use super::format::{self, NONE, count, sentence};
use super::forms::named;
use super::layout::Page;
use super::parts::{
    button_link, card, card_with, drawer, if_none, link, live, muted, pager, row, search, state, table,
};
use super::view::{View, path};
use crate::api::common::{Paging, matches_search};
use crate::api::pools;
use crate::caller::Permission;
use crate::problem::Result;
use crate::word;

/// A pool's page links to this many of its services.
const MAX_SERVICES: usize = 50;

pub fn list(view: &mut View) -> Result<Page> {
    let pools = view.call(pools::list, &[])?;
    let rows = pools.items.iter().map(|pool| {
        let name = html! {
            (link(&path("/pools", &pool.pool), &pool.pool))
            @if pool.left_out > 0 { " " (state(&format!("{} left out", pool.left_out))) }
            @if pool.sources.iter().any(|source| source.reading.fault.is_some()) { " " (state("failing")) }
        };
        let registered = if pool.register {
            html! { (pool.registered) }
        } else {
            muted(NONE)
        };
        row![name, pool.services.len(), pool.written, registered, pool.discovered]
    });
    let headings = ["Pool", "~#Services", "#Written", "#Registered", "#Discovered"];
    let list = html! { (table(headings, rows, if_none(view, "There is no pool yet."))) (pager(view, &pools)) };
    let tools = html! {
        (search(view, "q", "Find a pool"))
        @if view.caller.may(Permission::Write) { (button_link("/plan/pool", "Add a pool")) }
    };
    Ok(Page::new("Pools", card_with(&count(pools.total, "pool"), tools, live("pools", list))))
}

pub fn detail(view: &mut View) -> Result<Page> {
    let pool = view.call(pools::get, &[])?;
    let may_register = pool.register && view.caller.may_change_pool(&pool.pool);
    let body = html! {
        (card_with("Members", search(view, "q", "Find a member"), live("members", members(view, &pool))))
        @if !pool.sources.is_empty() { (card("Sources", live("sources", sources(&pool)))) }
        @if may_register { (registration_form(view)) }
        (card("Services that use it", services(view, &pool)))
    };
    let settings = button_link(&path("/plan/pool", &pool.pool), "Settings");
    Ok(Page::new(&pool.pool, body).detail().tools(settings))
}

fn members(view: &View, pool: &PoolStatus) -> Markup {
    let wanted = view.get("q").map(String::from);
    let number = |name| view.get(name)?.parse().ok();
    let paging = Paging { limit: number("limit"), offset: number("offset") };
    let is_wanted =
        |member: &&MemberStatus| matches_search(&member.server, &wanted) || matches_search(&member.target, &wanted);
    let members = paging.of(pool.members.iter().filter(is_wanted));
    let rows = members.items.iter().map(|member| {
        let name = html! { b { (member.server) } p.hint { (member.target) } };
        let origin = html! {
            (word(member.origin))
            @if let Some(source) = &member.source { p.hint { (source) } }
            @if let Some(why) = &member.left_out { " " (state("left out")) p.hint { (sentence(why)) } }
        };
        let site = member.site.as_deref().unwrap_or(NONE);
        let expires = member.expires.as_deref().map_or(muted(NONE), format::time);
        row![name, site, origin, member.tier, member.weight, expires, remove_button(view, pool, member)]
    });
    let headings = ["Server", "~Site", "Origin", "~#Tier", "~#Weight", "~#Expires (UTC)", "#_Action"];
    html! { (table(headings, rows, if_none(view, "The pool has no member now."))) (pager(view, &members)) }
}

fn sources(pool: &PoolStatus) -> Markup {
    let rows = pool.sources.iter().map(|source| {
        let trouble = source.trouble();
        let condition = html! {
            (state(if trouble.is_some() { "failing" } else { "up" }))
            @for remark in trouble.iter().chain(&source.reading.warning) { p.hint { (sentence(remark)) } }
        };
        row![source.source, condition, source.members, source.reading.read_by.as_deref().unwrap_or(NONE)]
    });
    table(["Source", "State", "#Members", "~Read by"], rows, "")
}

fn remove_button(view: &View, pool: &PoolStatus, member: &MemberStatus) -> Markup {
    let question = format!("Remove {} from {}? It is back if it registers again.", member.server, pool.pool);
    html! {
        @if member.origin == OriginKind::Registered && view.caller.may_change_pool(&pool.pool) {
            (view.forms.button("deregister_server", "Remove", &[("server", &member.server)], Some(&question)))
        }
    }
}

fn registration_form(view: &View) -> Markup {
    let form = view.forms.form("register_server");
    let fields = html! {
        .row {
            (form.text(named("server", "Name").example("fra-a")))
            (form.text(named("address", "Addresses").example("192.0.2.1, 2001:db8::1")))
            (form.text(named("host", "Or a host").example("lb.cloud.example")))
        }
        .row {
            (form.text(named("site", "Site").example("none")))
            (form.text(named("weight", "Weight").example("1")))
            (form.text(named("tier", "Tier").example("1")))
            (form.text(named("expires", "Expires after").example("never")))
            button.primary { "Register" }
        }
    };
    drawer("Register a server", form.is_kept(), form.around(fields))
}

fn services(view: &View, pool: &PoolStatus) -> Markup {
    let listed = pool.services.iter().take(MAX_SERVICES);
    let rows = listed.map(|service| row![link(&view.link(&path("/services", service), &[]), service)]);
    html! {
        (table(["Service"], rows, "No service uses it, so its members are neither checked nor given out."))
        @if pool.services.len() > MAX_SERVICES {
            p.hint { "These are the first " (MAX_SERVICES) " of " (pool.services.len()) "." }
        }
    }
}
