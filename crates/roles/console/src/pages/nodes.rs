//! The nodes of the network.

use maud::html;
use protocol::{NodeState, NodeStatus};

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
    let rows = nodes.items.iter().map(|node: &NodeStatus| {
        let place = [node.site.clone(), node.shard.as_ref().map(|shard| format!("shard {}", shard.name))];
        let name = html! { b { (node.name) } p.hint { (place.into_iter().flatten().collect::<Vec<_>>().join(", ")) } };
        let state_word = if node.faults.is_empty() { word(node.state) } else { "failing".into() };
        let health = html! {
            (state(&state_word))
            @for why in node.faults.values() { p.hint { (sentence(why)) } }
        };
        let revision = html! { (node.revision) @if Some(node.revision) < latest { " " (state("behind")) } };
        let lag = html! {
            (known(node.lag_seconds, |seconds| format!("{seconds:.0} s")))
            @if node.spooled_bytes > 1 << 20 { p.hint { (bytes(node.spooled_bytes)) " spooled" } }
        };
        let question = format!("Forget {}? It joins again if it is started.", node.name);
        let forget = html! {
            @if node.state == NodeState::Silent && view.caller.may(Permission::Admin) {
                (view.forms.button("forget_node", "Forget", &[("node", &node.name)], Some(&question)))
            }
        };
        let roles: Vec<_> = node.roles.iter().map(word).collect();
        let seen = node.last_seen.as_deref().map_or(muted(NONE), format::time);
        row![name, health, roles.join(", "), node.version, revision, lag, seen, forget]
    });
    let headings = ["Node", "State", "~Roles", "~Version", "#Revision", "~#Lag", "~#Last seen (UTC)", "#_Action"];
    let list = html! { (table(headings, rows, "")) (pager(view, &nodes)) };
    Ok(Page::new("Nodes", live("nodes", card(&count(nodes.total, "node"), list))))
}
