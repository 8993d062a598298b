//! The reply to `drain` and `undrain`.

use std::collections::BTreeSet;

use protocol::gradual::TimedDrainStatus;
use protocol::{DrainReport, DrainRule};

use super::View;
use super::status::ServerStatuses;
use crate::steering::drains::{self, DrainChange, Drains};
use crate::steering::lineups::emptied_lane;

/// Reports on the servers that `rule` names, once the change is in force. The warnings are sorted.
pub fn drain_report(view: View<'_>, rule: &DrainRule, change: DrainChange) -> DrainReport {
    let mut named: Vec<_> = drains::named(rule, view).collect();
    named.sort_by_key(|(id, _)| view.services.position(*id));
    let mut servers = Vec::new();
    for of_one_service in named.chunk_by(|(one, _), (other, _)| one == other) {
        let (id, _) = of_one_service[0];
        let statuses = ServerStatuses::new(view, view.lineups.of(id));
        servers.extend(of_one_service.iter().map(|(_, server)| statuses.of(*server)));
    }
    let mut warnings = BTreeSet::new();
    for ((id, _), status) in named.iter().zip(&servers) {
        let lineup = &view.lineups.of(*id).lineup;
        let service = &status.service;
        if lineup.running().next().is_none() {
            warnings.insert(format!("service `{service}` has no server left, so its answers are empty"));
        } else if let Some(lane) = emptied_lane(view.lineups.of(*id)) {
            warnings.insert(format!("service `{service}` has no {} record left in the tiers in use", lane.rtype()));
        } else if lineup.is_all_down() {
            warnings.insert(format!("service `{service}` has only servers that are down left, and answers with those"));
        }
        if change == DrainChange::Undrain
            && let Some(reason) = &status.reason
        {
            warnings.insert(format!("server `{}` is still {reason}", status.server));
        }
    }
    let now = view.facts.time;
    let timed = view.facts.drains.timed.current(now).filter(|drain| drains::covers(rule, &drain.rule));
    DrainReport {
        servers,
        timed_drains: timed.map(|drain| drain.status(now)).collect(),
        cancelled: Vec::new(),
        warnings: warnings.into_iter().collect(),
        node_warnings: Vec::new(),
    }
}

/// The drains that have not begun, and that an undrain is about to remove by putting `new` in force.
pub fn cancelled_drains(view: View<'_>, new: &Drains, change: DrainChange) -> Vec<TimedDrainStatus> {
    let now = view.facts.time;
    let scheduled = view.facts.drains.timed.current(now).filter(|drain| !drain.is_active(now));
    let cancelled = scheduled.filter(|drain| change == DrainChange::Undrain && !new.timed.drains.contains(drain));
    cancelled.map(|drain| drain.status(now)).collect()
}

/// For an undrain that lifted no rule. Where another rule drains one of the servers, the report says so already.
pub fn warn_if_never_drained(report: &mut DrainReport) {
    if report.servers.iter().all(|server| !server.drained) {
        report.warnings.push("that was not drained, so nothing has changed".into());
        report.warnings.sort();
    }
}
