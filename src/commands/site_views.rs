//! The table of what each site sees, which `status` and `explain` share.

use steer::SiteView;

use crate::output::Rows;

pub struct ServerViews<'a> {
    /// The server as the table names it.
    pub server: String,
    pub views: &'a [SiteView],
}

/// There is no table unless some server has a check with `from`.
pub fn views_text<'a>(servers: impl Iterator<Item = ServerViews<'a>>) -> Option<String> {
    let mut rows = Vec::new();
    for ServerViews { server, views } in servers {
        rows.extend(views.iter().map(|view| {
            let state = if view.set_aside { format!("{}, set aside", view.state) } else { view.state.to_string() };
            let took = view.took_ms.map(|ms| format!("{ms:.1} ms")).unwrap_or_default();
            let reason = view.reason.clone().unwrap_or_default();
            [server.clone(), view.check.clone(), view.observer().into(), state, took, reason]
        }));
    }
    (!rows.is_empty()).then(|| Rows::new(["SERVER", "CHECK", "SEEN FROM", "VIEW", "TOOK", ""], rows).text())
}
