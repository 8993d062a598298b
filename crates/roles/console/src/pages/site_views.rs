//! What each site sees of the servers that several sites check.

use maud::{Markup, html};
use steer::SiteView;

use super::format::{known, milliseconds};
use super::parts::{muted, row, state, table};
use crate::conditions::SET_ASIDE;

const MAX_ROWS: usize = 1000;

pub struct ServerViews<'a> {
    pub server: &'a str,
    pub views: &'a [SiteView],
}

/// There is no table unless some server has a check with `from`.
pub fn views_table<'a>(servers: impl Iterator<Item = ServerViews<'a>>) -> Option<Markup> {
    let views: Vec<_> = servers.flat_map(|one| one.views.iter().map(move |view| (one.server, view))).collect();
    let rows = views.iter().take(MAX_ROWS).map(|(server, view)| {
        row![
            html! { b { (server) } p.hint { (view.check) } },
            view.observer(),
            html! { (state(view.state.word())) @if view.set_aside { " " (state(SET_ASIDE)) } },
            known(view.took_ms, milliseconds),
            muted(view.reason.as_deref().unwrap_or(""))
        ]
    });
    let markup = html! {
        (table(["Server", "Seen from", "View", "~#Took", "~Why"], rows, ""))
        @if views.len() > MAX_ROWS { p.hint { "These are the first " (MAX_ROWS) " of " (views.len()) "." } }
    };
    (!views.is_empty()).then_some(markup)
}
