//! The nodes of the network.

use bus::{NodeState, NodeStatus};
use maud::html;

use super::format::{self, NONE, bytes, count, known, sentence};
use super::layout::Page;
use super::parts::{card, live, muted, pager, row, state, table};
use super::view::View;
use crate::api::network;
use crate::caller::Permission;
use crate::problem::Result;
use crate::word;

pub fn page(view: &mut View) -> Result<Page> {
    let nodes = view.call(network::nodes, &[])?;
    let latest = nodes.items.iter().map(|node| node.revision).max();
    let rows = nodes.items.iter().map(|it: &NodeStatus| {
        let place = [it.site.clone(), it.shard.as_ref().map(|shard| format!("shard {}", shard.name))];
        let name = html! { b { (it.name) } p.hint { (place.into_iter().flatten().collect::<Vec<_>>().join(", ")) } };
        let standing = html! {
            (state(if it.faults.is_empty() { word(it.state) } else { "failing".into() }.as_str()))
            @for why in it.faults.values() { p.hint { (sentence(why)) } }
        };
        let revision = html! { (it.revision) @if Some(it.revision) < latest { " " (state("behind")) } };
        let lag = html! {
            (known(it.lag_seconds, |seconds| format!("{seconds:.0} s")))
            @if it.spooled_bytes > 1 << 20 { p.hint { (bytes(it.spooled_bytes)) " spooled" } }
        };
        let question = format!("Forget {}? It joins again if it is started.", it.name);
        let forget = html! {
            @if it.state == NodeState::Silent && view.caller.may(Permission::Admin) {
                (view.forms.button("forget_node", "Forget", &[("node", &it.name)], Some(&question)))
            }
        };
        let roles: Vec<_> = it.roles.iter().map(word).collect();
        let seen = it.last_seen.as_deref().map_or(muted(NONE), format::time);
        row![name, standing, roles.join(", "), it.version, revision, lag, seen, forget]
    });
    let headings = ["Node", "State", "~Roles", "~Version", "#Revision", "~#Lag", "~#Last seen (UTC)", "#_Action"];
    let list = html! { (table(headings, rows, "")) (pager(view, &nodes)) };
    Ok(Page::new("Nodes", live("nodes", card(&count(nodes.total, "node"), list))))
}
