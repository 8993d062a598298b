//! Draining and undraining, at once or at a time.

use net::Clock;
use protocol::authority;
use protocol::gradual::{self, CancelDrain, DrainFor, Millis, TimedDrainState, TimedDrainStatus, UndrainOwn};
use protocol::{CallError, DrainReport, DrainRule, ServerStatus, Status};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::common::{Listing, Paging};
use super::network::{self, OneService};
use crate::caller::{Caller, Permission};
use crate::problem::{Problem, Result};

/// The network has room for only so many timed drains, and no one customer may take it all.
const MAX_TIMED_OF_CUSTOMER: usize = 200;

/// A request to drain, which names either a server or a site.
#[derive(Default, Deserialize, JsonSchema)]
pub struct Drain {
    pub server: Option<String>,
    pub site: Option<String>,
    /// Only in this service.
    pub service: Option<String>,
    /// The drain ends by itself after this long, such as `2h`.
    #[serde(rename = "for")]
    pub length: Option<String>,
    /// When the drain starts, in RFC 3339. Without a zone it is in UTC.
    pub at: Option<String>,
    pub reason: Option<String>,
}

/// A request to undrain, which names either a server or a site.
#[derive(Deserialize, JsonSchema)]
pub struct Undrain {
    pub server: Option<String>,
    pub site: Option<String>,
    /// Only in this service.
    pub service: Option<String>,
    /// Cancels only the drain that was scheduled for this time.
    pub at: Option<String>,
}

#[derive(Serialize, JsonSchema)]
pub struct Drained {
    pub servers: Vec<ServerStatus>,
    /// The drains of the same server or site that have a start, an end or a reason.
    pub timed_drains: Vec<TimedDrainStatus>,
    /// In how many more services the request has taken effect. The caller may not see those, so `servers` leaves them out.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unlisted_services: Option<usize>,
    pub warnings: Vec<String>,
    /// Present when the servers are not yet, or not at all, as the request's name says.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub outcome: Option<&'static str>,
}

impl Drain {
    pub fn rule(&self) -> DrainRule {
        DrainRule { server: self.server.clone(), site: self.site.clone(), service: self.service.clone() }
    }

    /// There is none for a plain drain, which nodes of every release take.
    pub fn timed(&self) -> Result<Option<DrainFor>> {
        let length = self.length.as_deref().map(gradual::parse_length).transpose();
        let length = length.map_err(|why| Problem::field("for", why))?;
        let start = read_start(self.at.as_deref())?;
        let is_timed = start.is_some() || length.is_some() || self.reason.is_some();
        Ok(is_timed.then(|| DrainFor { rule: self.rule(), start, length, reason: self.reason.clone() }))
    }
}

impl Undrain {
    pub fn rule(&self) -> DrainRule {
        DrainRule { server: self.server.clone(), site: self.site.clone(), service: self.service.clone() }
    }

    pub fn start(&self) -> Result<Option<Millis>> {
        read_start(self.at.as_deref())
    }
}

fn read_start(text: Option<&str>) -> Result<Option<Millis>> {
    let start = text.map(|text| gradual::parse_start(text, Clock::SYSTEM.unix_millis())).transpose();
    start.map_err(|why| Problem::field("at", why))
}

pub fn list(caller: &Caller, paging: Paging) -> Result<Listing<TimedDrainStatus>> {
    caller.require(Permission::Read)?;
    let status = caller.app.node.status_without_services()?;
    Ok(paging.of(status.timed_drains.iter().filter(|drain| is_own(caller, drain)).cloned()))
}

/// The timed drains that name any of one service's servers. The reason for a wider one is only for the provider.
pub fn of_service(caller: &Caller, status: &Status, servers: &[ServerStatus]) -> Vec<TimedDrainStatus> {
    let names = |drain: &TimedDrainStatus, server: &ServerStatus| {
        drain.service.as_ref().is_none_or(|service| *service == server.service)
            && !drain.except.contains(&server.service)
            && (drain.server.as_ref() == Some(&server.server) || drain.site.is_some() && drain.site == server.site)
    };
    let shown = |drain: &TimedDrainStatus| match is_own(caller, drain) {
        true => drain.clone(),
        false => TimedDrainStatus { reason: None, except: Vec::new(), ..drain.clone() },
    };
    status.timed_drains.iter().filter(|drain| servers.iter().any(|server| names(drain, server))).map(shown).collect()
}

fn is_own(caller: &Caller, drain: &TimedDrainStatus) -> bool {
    !caller.is_confined() || drain.service.as_ref().is_some_and(|service| caller.sees(service))
}

pub fn drain(caller: &Caller, input: Drain) -> Result<Drained> {
    let rule = permitted(caller, input.rule())?;
    let Some(timed) = input.timed()? else { return Ok(drained(caller, caller.ask(authority::Drain(rule))?)) };
    refuse_past_allowance(caller, std::slice::from_ref(&rule), timed.start)?;
    let is_for_later = timed.start.is_some_and(|start| start > Clock::SYSTEM.unix_millis());
    let report = caller.ask(DrainFor { rule, ..timed })?;
    Ok(Drained { outcome: is_for_later.then_some("The drain is scheduled."), ..drained(caller, report) })
}

/// Refuses timed drains of `rules`, all with one `start`, unless the account has room for every one.
pub fn refuse_past_allowance(caller: &Caller, rules: &[DrainRule], start: Option<Millis>) -> Result<()> {
    let Some(account) = &caller.account else { return Ok(()) };
    let status = caller.app.node.status_without_services()?;
    let start = start.map(gradual::time_text);
    let is_accounts = |drain: &&TimedDrainStatus| drain.service.as_ref().is_some_and(|service| account.owns(service));
    let is_replaced = |drain: &TimedDrainStatus| drain.start == start && rules.contains(&drain.rule());
    let staying = status.timed_drains.iter().filter(is_accounts).filter(|drain| !is_replaced(drain)).count();
    if staying + rules.len() > MAX_TIMED_OF_CUSTOMER {
        return Err(Problem::invalid(format!(
            "an account may have {MAX_TIMED_OF_CUSTOMER} drains with a time or a reason"
        )));
    }
    Ok(())
}

pub fn undrain(caller: &Caller, input: Undrain) -> Result<Drained> {
    let rule = permitted(caller, input.rule())?;
    let report = match input.start()? {
        Some(start) => caller.ask(CancelDrain { rule, start })?,
        None => {
            refuse_lifting_of_wider(caller, &rule)?;
            lift(caller, rule)?
        }
    };
    let outcome = if !report.cancelled.is_empty() {
        Some(if input.at.is_some() {
            "The drain is cancelled."
        } else {
            "Undrained, and what was scheduled is cancelled."
        })
    } else if !report.servers.is_empty() && report.servers.iter().all(|server| server.drained) {
        Some("Nothing is back in the answers, since another drain still holds.")
    } else {
        None
    };
    Ok(Drained { outcome, ..drained(caller, report) })
}

/// Checks that the caller may drain and undrain by a rule, and returns that with its service's one spelling.
fn permitted(caller: &Caller, mut rule: DrainRule) -> Result<DrainRule> {
    caller.require(Permission::Write)?;
    if caller.is_confined() {
        let name =
            rule.service.take().ok_or(Problem::forbidden(format!("{} drains within one `service`", caller.noun())))?;
        let own = network::service(caller, OneService { service: name })?;
        if rule.site.is_some() || own.servers.iter().all(|server| Some(&server.server) != rule.server.as_ref()) {
            return Err(Problem::field("server", "name one of the service's servers, and no site"));
        }
        rule.service = Some(own.service);
        caller.app.node.forget_status();
    }
    if rule.server.is_none() && rule.site.is_none() {
        return Err(Problem::field("server", "name a server or a site"));
    }
    Ok(rule)
}

/// An undrain for one service also makes an exception to a drain for all, which is the provider's to make.
pub fn lift(caller: &Caller, rule: DrainRule) -> Result<DrainReport> {
    if !caller.is_confined() {
        return caller.ask(authority::Undrain(rule));
    }
    match caller.app.node.call(UndrainOwn(rule.clone())) {
        // With an authority of an older release, only `refuse_lifting_of_wider` guards the provider's drain.
        Err(CallError::OtherRelease(_)) => caller.ask(authority::Undrain(rule)),
        result => result.map_err(|error| Problem::of_call(error, caller.reader())),
    }
}

/// Tells a confined caller why [`lift`] would not put their server back in the answers.
pub fn refuse_lifting_of_wider(caller: &Caller, rule: &DrainRule) -> Result<()> {
    if !caller.is_confined() {
        return Ok(());
    }
    let status = caller.app.node.status_without_services()?;
    if !has_drain(&status, rule) {
        return Err(Problem::forbidden("that server has no drain of its own; only the provider can lift a wider one"));
    }
    if is_held_by_wider(&status, rule) {
        return Err(Problem::forbidden("the provider has drained that server too; undrain it when that has ended"));
    }
    Ok(())
}

/// Whether a drain of the same server in all services holds in the rule's service.
fn is_held_by_wider(status: &Status, rule: &DrainRule) -> bool {
    let wide_rule = DrainRule { service: None, ..rule.clone() };
    let is_active = |drain: &&TimedDrainStatus| drain.state == TimedDrainState::Active && drain.rule() == wide_rule;
    let timed: Vec<_> = status.timed_drains.iter().filter(is_active).collect();
    // The status has the rules of timed drains among its `drains` too, but their exceptions only with each drain.
    if timed.is_empty() {
        return status.drains.contains(&wide_rule) && !status.drain_exceptions.contains(rule);
    }
    timed.iter().any(|drain| rule.service.as_ref().is_none_or(|service| !drain.except.contains(service)))
}

/// Whether a drain of just this rule holds or is scheduled.
pub fn has_drain(status: &Status, rule: &DrainRule) -> bool {
    status.drains.contains(rule) || status.timed_drains.iter().any(|drain| drain.rule() == *rule)
}

fn drained(caller: &Caller, report: DrainReport) -> Drained {
    caller.app.node.forget_status();
    let warnings = with_node_warnings(caller, report.warnings, report.node_warnings);
    Drained {
        servers: report.servers,
        timed_drains: report.timed_drains,
        unlisted_services: None,
        warnings,
        outcome: None,
    }
}

/// Only the provider is told which nodes lack a change.
pub fn with_node_warnings(caller: &Caller, mut warnings: Vec<String>, node_warnings: Vec<String>) -> Vec<String> {
    if !caller.is_confined() {
        warnings.extend(node_warnings);
    } else if !node_warnings.is_empty() {
        warnings.push("some name servers cannot be reached; each takes it up when it is back".into());
    }
    warnings
}
