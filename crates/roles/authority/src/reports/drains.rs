//! The reply to `drain` and `undrain`.

use std::collections::BTreeSet;

use protocol::{DrainReport, DrainRule};

use super::View;
use super::status::server_statuses;
use crate::steering::drains::{self, DrainChange};
use crate::steering::lineups::emptied_lane;

/// Reports on the servers that `rule` names, once the change is in force. The warnings are sorted.
pub fn drain_report(view: View<'_>, rule: &DrainRule, change: DrainChange) -> DrainReport {
    let servers = server_statuses(view, drains::named(rule, view.plan));
    let mut warnings = BTreeSet::new();
    for (position, status) in drains::named(rule, view.plan).zip(&servers) {
        let lineup = view.lineups.of(position.service);
        let service = &status.service;
        if lineup.running().next().is_none() {
            warnings.insert(format!("service `{service}` has no server left, so its answers are empty"));
        } else if let Some(lane) = emptied_lane(&view.plan.services[position.service], lineup) {
            warnings.insert(format!("service `{service}` has no {} record left in the tiers in use", lane.rtype()));
        } else if lineup.all_down {
            warnings.insert(format!("service `{service}` has only servers that are down left, and answers with those"));
        }
        if change == DrainChange::Undrain
            && let Some(reason) = &status.reason
        {
            warnings.insert(format!("server `{}` is still {reason}", status.server));
        }
    }
    DrainReport { servers, warnings: warnings.into_iter().collect(), node_warnings: Vec::new() }
}

/// For an undrain that lifted no rule. Where another rule drains one of the servers, the report says so already.
pub fn warn_if_never_drained(report: &mut DrainReport) {
    if report.servers.iter().all(|server| !server.drained) {
        report.warnings.push("that was not drained, so nothing has changed".into());
        report.warnings.sort();
    }
}
