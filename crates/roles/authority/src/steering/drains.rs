//! Which servers are drained, and the file that keeps that across restarts.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use anyhow::bail;
use input::{did_you_mean, printable, quote};
use plan::Plan;
use protocol::DrainRule;
use serde::{Deserialize, Serialize};
use steer::{Server, ServerId, Service};
use wire::Name;

use super::servers::{ServerRef, servers_of};
use super::service_index::Feature;
use super::services::ServiceId;
use crate::reports::View;

const VERSION: u32 = 1;
const MAX_RULES: usize = 200_000;
/// After a reload, only so many rules are tested for whether they still match a server.
const MAX_WARNINGS: usize = 100;
/// What a node would do without the file, for messages about a damaged one.
const WITHOUT: &str = "start with nothing drained";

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
}

impl Drains {
    /// A rule that drains this server, if there is one.
    pub fn rule_for(&self, plan: &Plan, service: &Service, server: &Server) -> Option<&DrainRule> {
        if self.drains.is_empty() {
            return None;
        }
        if let Some(site) = server.site {
            let site = Some(plan.topology.sites[site as usize].name.clone());
            let by_site = DrainRule { server: None, site, service: Some(service.name.to_string()) };
            if let Some(rule) = self.rule_covering(&by_site) {
                return Some(rule);
            }
        }
        let service = Some(service.name.to_string());
        self.rule_covering(&DrainRule { server: Some(server.name.clone()), site: None, service })
    }

    /// The rule that drains a server or site in one service: that for all services unless it is lifted there, or its own.
    fn rule_covering(&self, in_service: &DrainRule) -> Option<&DrainRule> {
        match self.drains.get(&everywhere(in_service)) {
            Some(rule) if !self.exceptions.contains(in_service) => Some(rule),
            _ => self.drains.get(in_service),
        }
    }

    /// The rules that only one of the two has. No other server's standing can differ between them.
    pub(crate) fn differences<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a DrainRule> {
        self.drains.symmetric_difference(&other.drains).chain(self.exceptions.symmetric_difference(&other.exceptions))
    }

    /// Logs the rules that have no effect.
    pub(crate) fn warn_of_unmatched(&self, view: View<'_>) {
        for rule in self.drains.iter().take(MAX_WARNINGS) {
            if named(rule, view).next().is_none() {
                tracing::warn!("the drain of {} matches no server now", printable(&rule.to_string()));
            }
        }
    }

    /// Adds a drain.
    pub(crate) fn with(&self, rule: &DrainRule, view: View<'_>) -> Result<Self, DrainError> {
        check(rule, view)?;
        let mut new = self.clone();
        new.exceptions.retain(|exception| !covers(rule, exception));
        new.drains.insert(rule.clone());
        new.bounded()
    }

    /// Lifts a drain. Lifting it for one service leaves it on the others, present and future. For a service
    /// that has left the plan, all that was said of the rule is forgotten.
    pub(crate) fn without(&self, rule: &DrainRule, view: View<'_>) -> Result<Self, DrainError> {
        if !self.drains.iter().chain(&self.exceptions).any(|held| covers(rule, held)) {
            check(rule, view)?;
        }

        let mut new = self.clone();
        new.drains.retain(|held| !covers(rule, held));
        new.exceptions.retain(|exception| !covers(rule, exception));
        if new.drains.contains(&everywhere(rule)) && is_planned(rule, view) {
            new.exceptions.insert(rule.clone());
        }
        new.bounded()
    }

    fn bounded(self) -> Result<Self, DrainError> {
        if self.drains.len() + self.exceptions.len() > MAX_RULES {
            return Err(DrainError::TooMany);
        }
        Ok(self)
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

fn covers(wide: &DrainRule, narrow: &DrainRule) -> bool {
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

/// `drains.json` in the data folder.
#[derive(Clone)]
pub struct Store(PathBuf);

impl Drains {
    /// Reads the drains in a data folder, which is left as it is.
    pub fn load(data_dir: &Path) -> anyhow::Result<Self> {
        Store::open(data_dir).map(|(_, drains)| drains)
    }
}

impl Store {
    /// A file that cannot be understood stops the node: starting without it would send clients to drained servers.
    pub fn open(data_dir: &Path) -> anyhow::Result<(Self, Drains)> {
        let path = data_dir.join("drains.json");
        let stored: Drains = stored::read(&path, VERSION, WITHOUT)?.unwrap_or_default();
        if stored.drains.iter().any(|rule| rule.server.is_some() == rule.site.is_some()) {
            bail!("{}: each drain names either a server or a site", stored::damaged(&path, WITHOUT));
        }
        Ok((Self(path), stored))
    }

    /// Replaces the file as a whole, and returns once that would survive a power cut.
    pub fn save(&self, drains: &Drains) -> Result<(), DrainError> {
        stored::write(&self.0, VERSION, drains).map_err(|why| DrainError::NotSaved(why.to_string()))
    }
}
