//! What is said of shifts: in the status, and in the reply to `shift`.

use protocol::gradual::{ShiftReport, ShiftState, ShiftStatus, time_text};
use steer::Standing;

use super::View;
use crate::steering::shifts::{HeldShift, ServedServer, served_named};
use crate::steering::time::millis;

pub fn shift_statuses(view: View<'_>) -> Vec<ShiftStatus> {
    view.facts.shifts.all().filter_map(|held| shift_status(held, view)).collect()
}

/// Reports on a service's shifts, once a command is in force. `moved` is the server whose shift it has begun.
pub fn shift_report(view: View<'_>, service: &str, moved: Option<&str>) -> ShiftReport {
    let of_service = || view.facts.shifts.all().filter(|held| held.shift.service == service);
    let mut warnings = Vec::new();
    if let Some(HeldShift { shift, .. }) = of_service().find(|held| Some(&*held.shift.server) == moved)
        && let Some(found) = ServedServer::of(shift, view)
    {
        let server = &shift.server;
        if found.standing() != Standing::Up && shift.to_percent > 0.0 {
            warnings.push(format!("server `{server}` gets no share while it is {}", found.cause(view)));
        }
        if !found.has_eligible_rival() && shift.to_percent < 100.0 {
            warnings.push(format!("no other server is up for the same clients as `{server}`"));
        }
    }
    let shifts = of_service().filter_map(|held| shift_status(held, view)).collect();
    ShiftReport { shifts, cancelled: Vec::new(), warnings, node_warnings: Vec::new() }
}

fn shift_status(held: &HeldShift, view: View<'_>) -> Option<ShiftStatus> {
    let HeldShift { shift, ending, .. } = held;
    let now = millis(view.now);
    let found = ServedServer::of(shift, view);
    // A domain's next holder is told nothing of the last one's servers.
    let has_changed_hands = found.is_none()
        && served_named(&shift.service, view).is_ok_and(|served| served.service.steering.digest != shift.holder);
    if has_changed_hands || ending.as_ref().is_some_and(|ending| ending.is_forgotten(now)) {
        return None;
    }
    let state = match ending {
        Some(_) => ShiftState::Reverted,
        None if now < shift.end && shift.start < shift.end => ShiftState::Moving,
        None => ShiftState::Holding,
    };
    let reason = match (ending, found) {
        (Some(ending), _) => ending.reason(),
        (None, None) => Some("the service has no such server at this node".into()),
        (None, Some(found)) if held.yields_to_weight_of(found) => {
            Some("it is suspended, since the server has another weight at this node".into())
        }
        (None, Some(found)) => {
            (found.standing() != Standing::Up).then(|| format!("the server is {}", found.cause(view)))
        }
    };
    let to_hundredths = |percent: f64| (percent * 100.0).round() / 100.0;
    Some(ShiftStatus {
        service: shift.service.clone(),
        server: shift.server.clone(),
        state,
        percent: ending.is_none().then(|| to_hundredths(shift.percent_at(now))),
        from_percent: to_hundredths(shift.from_percent),
        to_percent: shift.to_percent,
        start: time_text(shift.start),
        end: time_text(shift.end),
        reason,
    })
}
