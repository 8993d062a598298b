//! Shifts and timed drains: their lists, and the forms that make them.

use maud::{Markup, html};
use protocol::gradual::{ShiftState, ShiftStatus, TimedDrainState, TimedDrainStatus, percent_text};

use super::format::{self, NONE, known};
use super::forms::{Form, hidden, named};
use super::parts::{bar, card, drawer, link, live, muted, row, state, table};
use super::view::{View, path};
use crate::api::network::{Service, Site};
use crate::api::{drains, shifts};
use crate::caller::Permission;
use crate::problem::Result;
use crate::word;

/// A form offers so many servers to choose from. With more, it takes a name.
const MAX_CHOICES: usize = 200;
const MAX_ROWS: usize = 200;

/// The cards of the shifts and timed drains of all services that the caller sees. There are none without those.
pub fn of_all_services(view: &View) -> Result<Markup> {
    let first_page = [("limit", &*MAX_ROWS.to_string()), ("offset", "")];
    let shifts = view.call(shifts::list, &first_page)?.items;
    let drains = view.call(drains::list, &first_page)?.items;
    Ok(lists(view, &shifts, &drains))
}

/// As [`of_all_services`] for one service, with the forms that make them.
pub fn of_service(view: &View, service: &Service) -> Markup {
    html! {
        (lists(view, &service.shifts, &service.timed_drains))
        @if view.caller.may(Permission::Write) && !service.servers.is_empty() {
            (shift_form(view, service))
            (server_drain_form(view, service))
        }
    }
}

/// The timed drains of sites, and the form that makes one.
pub fn of_sites(view: &View, sites: &[Site]) -> Result<Markup> {
    if !view.caller.may(Permission::Admin) || sites.is_empty() {
        return Ok(html! {});
    }
    let mut drains = view.call(drains::list, &[("limit", "1000"), ("offset", "")])?.items;
    drains.retain(|drain| drain.site.is_some());
    let form = view.forms.form("drain");
    let names: Vec<_> = sites.iter().map(|site| (&*site.site, &*site.site)).collect();
    let subject = form.choice(named("site", "Site"), &names);
    Ok(html! { (lists(view, &[], &drains)) (drain_form(&form, "Drain a site for a time", subject)) })
}

/// What a server's row says of its shift and its slow start.
pub fn server_notes(service: &Service, server: &str) -> Markup {
    let shifted = service.shifts.iter().find(|shift| shift.server == server).and_then(|shift| shift.percent);
    let rising = service.slow_starts.iter().find(|rising| rising.server == server);
    html! {
        @if let Some(percent) = shifted { p.hint { "shifted to " (percent_text(percent)) " of the answers" } }
        @if let Some(rising) = rising { p.hint { "slow start, at " (percent_text(rising.percent)) " of its weight" } }
    }
}

fn lists(view: &View, shifts: &[ShiftStatus], drains: &[TimedDrainStatus]) -> Markup {
    let shift_rows = shifts.iter().take(MAX_ROWS).map(|shift| shift_row(view, shift));
    let drain_rows = drains.iter().take(MAX_ROWS).map(|drain| drain_row(view, drain));
    let shift_headings = ["Server", "State", "~_Bar", "#Now", "~#From", "#To", "~Arrives (UTC)", "#_Action"];
    let drain_headings = ["Drain of", "State", "From (UTC)", "Until", "~Reason", "#_Action"];
    live(
        "gradual",
        html! {
            @if !shifts.is_empty() { (card("Shifts", table(shift_headings, shift_rows, ""))) }
            @if !drains.is_empty() { (card("Timed drains", table(drain_headings, drain_rows, ""))) }
        },
    )
}

fn shift_row(view: &View, shift: &ShiftStatus) -> [Markup; 8] {
    let name = html! { b { (shift.server) } p.hint { (link(&path("/services", &shift.service), &shift.service)) } };
    let standing = html! { (state(&word(shift.state))) @if let Some(reason) = &shift.reason { p.hint { (reason) } } };
    let subject = [("service", &*shift.service), ("server", &shift.server)];
    let question = format!("Let the weights of {} decide again, at once?", shift.service);
    let action = match shift.state {
        _ if !view.caller.may(Permission::Write) => html! {},
        ShiftState::Reverted => view.forms.button("cancel_shift", "Dismiss", &subject, None),
        _ => view.forms.button("cancel_shift", "Cancel shift", &subject, Some(&question)),
    };
    row![
        name,
        standing,
        bar(shift.percent.unwrap_or(0.0) / 100.0, 0),
        known(shift.percent, percent_text),
        percent_text(shift.from_percent),
        percent_text(shift.to_percent),
        format::time(&shift.end),
        action
    ]
}

fn drain_row(view: &View, drain: &TimedDrainStatus) -> [Markup; 6] {
    let subject = html! {
        @if let Some(server) = &drain.server { "Server " b { (server) } }
        @if let Some(site) = &drain.site { "Site " b { (site) } }
        p.hint {
            "in " (drain.service.as_deref().unwrap_or("every service"))
            @if !drain.except.is_empty() { " but " (drain.except.join(", ")) }
        }
    };
    let parts = [("server", &drain.server), ("site", &drain.site), ("service", &drain.service), ("at", &drain.start)];
    let values: Vec<_> = parts.into_iter().filter_map(|(name, text)| Some((name, text.as_deref()?))).collect();
    let is_active = drain.state == TimedDrainState::Active;
    let may_lift = view.caller.may(Permission::Write) && (!view.caller.is_confined() || drain.service.is_some());
    let label = if is_active { "End now" } else { "Cancel drain" };
    let time = |time: &Option<String>| time.as_deref().map_or(muted(NONE), format::time);
    row![
        subject,
        state(if is_active { "drained" } else { "scheduled" }),
        time(&drain.start),
        time(&drain.end),
        drain.reason.as_deref().unwrap_or_default(),
        html! { @if may_lift { (view.forms.button("undrain", label, &values, None)) } }
    ]
}

/// The servers of weight 0 come first if `favours_idle`.
fn server_field(form: &Form<'_>, service: &Service, favours_idle: bool) -> Markup {
    let field = named("server", "Server");
    let mut servers: Vec<_> = service.servers.iter().collect();
    servers.sort_by_key(|server| favours_idle && server.weight > 0);
    let names: Vec<_> = servers.iter().map(|server| (&*server.server, &*server.server)).collect();
    html! {
        (hidden(&[("service", &service.service)]))
        @if names.len() <= MAX_CHOICES { (form.choice(field, &names)) } @else { (form.text(field)) }
    }
}

fn shift_form(view: &View, service: &Service) -> Markup {
    let form = view.forms.form("shift");
    let fields = html! {
        p.hint { "The server's share moves step by step, and goes back by itself if the server fails its checks." }
        .fields {
            (server_field(&form, service, true))
            (form.text(named("to", "Share of answers").example("50%")))
            (form.text(named("over", "Over").example("30m").hint("At once, if empty.")))
        }
        button.primary { "Start the shift" }
    };
    drawer("Shift answers to a server", form.is_kept(), form.around(fields))
}

fn server_drain_form(view: &View, service: &Service) -> Markup {
    let form = view.forms.form("drain");
    drain_form(&form, "Drain a server for a time", server_field(&form, service, false))
}

fn drain_form(form: &Form<'_>, title: &str, subject: Markup) -> Markup {
    let fields = html! {
        .fields {
            (subject)
            (form.text(named("at", "From").example("2027-01-31 22:00").hint("In UTC, unless it has a zone. Now, if empty.")))
            (form.text(named("for", "For").example("2h").hint("Until it is undrained, if empty.")))
            (form.text(named("reason", "Reason")))
        }
        button.primary { "Set the drain" }
    };
    drawer(title, form.is_kept(), form.around(fields))
}
