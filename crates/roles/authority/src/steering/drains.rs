//! Which servers are drained.

use std::collections::BTreeSet;

use input::{did_you_mean, printable, quote};
use plan::Plan;
use protocol::DrainRule;
use protocol::gradual::{Millis, time_text};
use serde::{Deserialize, Serialize};
use steer::{Server, ServerId, Service};
use wire::Name;

use super::servers::{ServerRef, servers_of};
use super::service_index::Feature;
use super::services::ServiceId;
use super::timed_drains::{TermsError, TimedDrain, TimedDrains};
use crate::reports::View;

const MAX_RULES: usize = 200_000;
/// Each is looked at ten times a second.
const MAX_TIMED: usize = 20_000;
/// After a reload, only so many rules are tested for whether they still match a server.
const MAX_WARNINGS: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DrainChange {
    Drain,
    Undrain,
}

/// Why a drain or an undrain changed nothing.
#[derive(Debug, thiserror::Error)]
pub enum DrainError {
    #[error("a drain names either a server or a site")]
    NotOneSubject,
    /// The rule names a `kind` of thing (service, site or server) by a name that the plan does not have.
    #[error("there is no {kind} {}; {}", quote(name), did_you_mean.as_deref().unwrap_or("`waypost status` lists them"))]
    Unknown { kind: &'static str, name: String, did_you_mean: Option<String> },
    #[error("there is no {kind} {}; for the site of that name, use --site", quote(name))]
    IsASite { kind: &'static str, name: String },
    /// The plan has each of the rule's names, but not in that combination.
    #[error("no server matches {0}; `waypost status` lists them")]
    NoMatch(DrainRule),
    #[error("there may be {MAX_RULES} drains at most; lift some first")]
    TooMany,
    #[error("there may be {MAX_TIMED} drains with a time or a reason at most; lift some first")]
    TooManyTimed,
    #[error(transparent)]
    Terms(#[from] TermsError),
    #[error("no drain of {rule} is scheduled for {}", time_text(*start))]
    NotScheduled { rule: DrainRule, start: Millis },
    #[error("{0}; nothing was changed")]
    NotSaved(String),
}

impl DrainError {
    /// The message without any "did you mean", which may name what is another customer's.
    pub fn without_hint(&self) -> String {
        match self {
            Self::Unknown { kind, name, did_you_mean: Some(_) } => format!("there is no {kind} {}", quote(name)),
            _ => self.to_string(),
        }
    }
}

/// Rules name servers, so they apply to whatever plan is loaded, and stay while a server is out of the plan.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Drains {
    pub(crate) drains: BTreeSet<DrainRule>,
    /// Each of these lifts, for one service, a rule that names none.
    #[serde(default)]
    pub(crate) exceptions: BTreeSet<DrainRule>,
    /// These have a file of their own.
    #[serde(skip)]
    pub(crate) timed: TimedDrains,
}

/// A drain that holds a server now.
pub struct Holding<'a> {
    pub rule: &'a DrainRule,
    /// It is absent for a drain that has neither times nor a reason.
    pub terms: Option<&'a TimedDrain>,
}

impl Drains {
    /// A drain that holds this server at a time, if there is one.
    pub fn holding(&self, plan: &Plan, service: &Service, server: &Server, now: Millis) -> Option<Holding<'_>> {
        if self.drains.is_empty() && self.timed.drains.is_empty() {
            return None;
        }
        if let Some(site) = server.site {
            let site = Some(plan.topology.sites[site as usize].name.clone());
            let by_site = DrainRule { server: None, site, service: Some(service.name.to_string()) };
            if let Some(holding) = self.covering(&by_site, now) {
                return Some(holding);
            }
        }
        let service = Some(service.name.to_string());
        self.covering(&DrainRule { server: Some(server.name.clone()), site: None, service }, now)
    }

    /// The drain of a server or site in one service: that for all services unless it is lifted there, or its own.
    fn covering(&self, in_service: &DrainRule, now: Millis) -> Option<Holding<'_>> {
        let wide_rule = everywhere(in_service);
        let lasting = match self.drains.get(&wide_rule) {
            Some(rule) if !self.exceptions.contains(in_service) => Some(rule),
            _ => self.drains.get(in_service),
        };
        if let Some(rule) = lasting {
            return Some(Holding { rule, terms: self.timed.of_rule(rule).find(|drain| drain.is_only_a_reason()) });
        }
        let is_lifted =
            |drain: &TimedDrain| in_service.service.as_ref().is_some_and(|name| drain.except.contains(name));
        let timed = self.timed.of_rule(&wide_rule).chain(self.timed.of_rule(in_service));
        // A reason holds nothing by itself, and stays behind if a node of an older release makes an exception.
        let active = timed.filter(|drain| drain.is_active(now) && !drain.is_only_a_reason() && !is_lifted(drain));
        let last_to_end = active.max_by_key(|drain| drain.end.unwrap_or(Millis::MAX))?;
        Some(Holding { rule: &last_to_end.rule, terms: Some(last_to_end) })
    }

    /// The rules that hold at a time, in order.
    pub(crate) fn active(&self, now: Millis) -> Vec<DrainRule> {
        let timed = self.timed.drains.iter().filter(|drain| drain.is_active(now)).map(|drain| &drain.rule);
        self.drains.iter().chain(timed).collect::<BTreeSet<_>>().into_iter().cloned().collect()
    }

    /// The rules that only one of the two has. No other server's standing can differ between them.
    pub(crate) fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a DrainRule> {
        let timed = self.timed.drains.symmetric_difference(&other.timed.drains).map(|drain| &drain.rule);
        let lasting = self.drains.symmetric_difference(&other.drains);
        lasting.chain(self.exceptions.symmetric_difference(&other.exceptions)).chain(timed)
    }

    /// Logs the rules that have no effect.
    pub(crate) fn warn_of_unmatched(&self, view: View<'_>) {
        for rule in self.drains.iter().take(MAX_WARNINGS) {
            if named(rule, view).next().is_none() {
                tracing::warn!("the drain of {} matches no server now", printable(&rule.to_string()));
            }
        }
    }

    /// Adds a drain that holds until it is lifted. It takes the place of any timed drain of the rule that is active.
    pub(crate) fn with(&self, rule: &DrainRule, view: View<'_>) -> Result<Self, DrainError> {
        check(rule, view)?;
        let mut new = self.clone();
        new.timed.drains.retain(|held| held.rule != *rule || !held.is_active(view.facts.time));
        new.exceptions.retain(|exception| !covers(rule, exception));
        new.drains.insert(rule.clone());
        new.bounded(view)
    }

    /// Adds a timed drain. One that starts at once takes the place of whichever drain of its rule is active, so that the
    /// later command decides when that ends. One that starts later replaces only another with the same start.
    pub(crate) fn with_timed(&self, drain: TimedDrain, view: View<'_>) -> Result<Self, DrainError> {
        let rule = &drain.rule;
        let mut new = match drain.start {
            None => self.with(rule, view)?,
            Some(start) => {
                check(rule, view)?;
                let mut new = self.clone();
                new.timed.drains.retain(|held| held.rule != *rule || !held.starts_at(start));
                new
            }
        };
        if drain.start.is_none() && drain.end.is_some() {
            new.drains.remove(rule);
            // An exception to a wider drain outlasts this one.
            new.exceptions.extend(self.exceptions.get(rule).cloned());
        }
        new.timed.drains.insert(drain);
        new.bounded(view)
    }

    /// Lifts a drain, and cancels those that are scheduled. Lifting it for one service leaves it on the others, present
    /// and future. For a service that has left the plan, all that was said of the rule is forgotten.
    pub(crate) fn without(&self, rule: &DrainRule, view: View<'_>) -> Result<Self, DrainError> {
        let timed = self.timed.drains.iter().map(|drain| &drain.rule);
        if !self.drains.iter().chain(&self.exceptions).chain(timed).any(|held| covers(rule, held)) {
            check(rule, view)?;
        }
        let mut new = self.clone();
        new.drains.retain(|held| !covers(rule, held));
        new.exceptions.retain(|exception| !covers(rule, exception));
        new.timed.drains.retain(|held| !covers(rule, &held.rule));
        if let Some(service) = rule.service.as_ref().filter(|_| is_planned(rule, view)) {
            let wide_rule = everywhere(rule);
            new.timed.lift_for(&wide_rule, service, view.facts.time);
            if new.drains.contains(&wide_rule) {
                new.exceptions.insert(rule.clone());
            }
        }
        new.bounded(view)
    }

    /// Lifts the drains of just this rule, and cancels those that are scheduled. Any wider drain holds as before.
    pub(crate) fn without_own(&self, rule: &DrainRule) -> Self {
        let mut new = self.clone();
        new.drains.remove(rule);
        new.timed.drains.retain(|held| held.rule != *rule);
        new
    }

    /// Cancels the one drain of a rule that was scheduled for `start`, whether or not it has begun.
    pub(crate) fn without_scheduled(&self, rule: &DrainRule, start: Millis) -> Result<Self, DrainError> {
        let scheduled = self.timed.of_rule(rule).find(|drain| drain.starts_at(start));
        let scheduled = scheduled.ok_or_else(|| DrainError::NotScheduled { rule: rule.clone(), start })?;
        let mut new = self.clone();
        new.timed.drains.remove(scheduled);
        Ok(new)
    }

    fn bounded(mut self, view: View<'_>) -> Result<Self, DrainError> {
        self.timed.drains.retain(|drain| !drain.has_ended(view.facts.time));
        if self.drains.len() + self.exceptions.len() > MAX_RULES {
            return Err(DrainError::TooMany);
        }
        // Nodes that were apart may have more between them, and it must still be possible to lift those.
        if self.timed.drains.len() > MAX_TIMED.max(view.facts.drains.timed.drains.len()) {
            return Err(DrainError::TooManyTimed);
        }
        Ok(self)
    }
}

impl Holding<'_> {
    /// As in "drained, as server `a` until 2027-01-31T23:00:00Z (new disks)". The reason for a drain of all services
    /// may speak of any customer, so a customer's service is not given it.
    pub fn describe(&self, is_customers_service: impl FnOnce() -> bool) -> String {
        let end = self.terms.and_then(|terms| terms.end).map(|end| format!(" until {}", time_text(end)));
        let reason = self.terms.and_then(|terms| terms.reason.as_ref());
        let reason = reason.filter(|_| self.rule.service.is_some() || !is_customers_service());
        let reason = reason.map(|reason| format!(" ({reason})"));
        format!("drained, as {}{}{}", self.rule, end.unwrap_or_default(), reason.unwrap_or_default())
    }
}

/// Whether a rule names a service that the plan has.
pub fn is_planned(rule: &DrainRule, view: View<'_>) -> bool {
    rule.service.as_ref().is_some_and(|name| find_service(name, view).is_some())
}

/// A rule has its service's name as that is printed, and no other spelling matches.
fn find_service(text: &str, view: View<'_>) -> Option<ServiceId> {
    view.services.find(&Name::parse(text).ok().filter(|name| name.to_string() == text)?)
}

/// The same rule for all services.
pub fn everywhere(rule: &DrainRule) -> DrainRule {
    DrainRule { service: None, ..rule.clone() }
}

/// Whether a command about `wide` is one about `narrow` too.
pub fn covers(wide: &DrainRule, narrow: &DrainRule) -> bool {
    wide == narrow || *wide == everywhere(narrow)
}

/// The services in which a rule may name a server.
pub fn services_named<'a>(rule: &DrainRule, view: View<'a>) -> impl Iterator<Item = ServiceId> + use<'a> {
    let feature = match rule {
        DrainRule { service: Some(_), .. } => None,
        DrainRule { server: Some(server), .. } => Some(Feature::Server(ServerId::of(server))),
        DrainRule { site, .. } => site.as_ref().and_then(|site| view.plan.site(site)).map(Feature::Site),
    };
    let by_name = rule.service.as_ref().and_then(|name| find_service(name, view));
    by_name.into_iter().chain(feature.into_iter().flat_map(move |feature| view.index.with(feature)))
}

/// The servers that a rule names, each with its service. The services come in no particular order.
pub fn named<'a>(rule: &'a DrainRule, view: View<'a>) -> impl Iterator<Item = (ServiceId, ServerRef<'a>)> {
    let servers = services_named(rule, view)
        .flat_map(move |id| servers_of(&view.lineups.of(id).service).map(move |server| (id, server)));
    servers.filter(move |(_, server)| {
        let server = server.server();
        let site = server.site.map(|site| &view.plan.topology.sites[site as usize].name);
        rule.server.as_ref().is_none_or(|name| *name == server.name)
            && rule.site.as_ref().is_none_or(|name| Some(name) == site)
    })
}

/// Refuses a rule that names nothing, as a slip of the finger would.
fn check(rule: &DrainRule, view: View<'_>) -> Result<(), DrainError> {
    if rule.server.is_some() == rule.site.is_some() {
        return Err(DrainError::NotOneSubject);
    }
    if named(rule, view).next().is_some() {
        return Ok(());
    }
    let plan = view.plan;
    let services: Vec<String> = plan.services.iter().map(|service| service.steering.name.to_string()).collect();
    let sites: Vec<&str> = plan.topology.sites.iter().map(|site| &*site.name).collect();
    let servers = view.lineups.table().iter().flat_map(|served| &served.service.steering.servers);
    let servers = servers.map(|server| &*server.name).collect();
    let check_name = |kind: &'static str, name: Option<&str>, known: Vec<&str>| match name {
        None => Ok(()),
        Some(name) if known.contains(&name) => Ok(()),
        Some(name) if sites.contains(&name) => Err(DrainError::IsASite { kind, name: name.into() }),
        Some(name) => Err(DrainError::Unknown { kind, name: name.into(), did_you_mean: did_you_mean(name, known) }),
    };
    check_name("service", rule.service.as_deref(), services.iter().map(String::as_str).collect())?;
    check_name("site", rule.site.as_deref(), sites.clone())?;
    check_name("server", rule.server.as_deref(), servers)?;
    Err(DrainError::NoMatch(rule.clone()))
}
