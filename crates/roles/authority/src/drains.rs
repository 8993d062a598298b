//! Which servers are drained, and the file that keeps that across restarts.

use std::collections::BTreeSet;

use std::path::{Path, PathBuf};

use anyhow::bail;
use bus::DrainRule;
use input::{did_you_mean, quote};
use plan::Plan;
use serde::{Deserialize, Serialize};
use steer::{Server, Service};

const VERSION: u32 = 1;
const MAX_RULES: usize = 200_000;
/// Holds `MAX_RULES` of the longest names.
const WITHOUT: &str = "start with nothing drained";

/// Rules name servers, so they apply to whatever plan is loaded, and stay while a server is out of the plan.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Drains {
    pub(crate) drains: BTreeSet<DrainRule>,
    /// Each lifts, for one service, a rule that names none.
    #[serde(default)]
    pub(crate) exceptions: BTreeSet<DrainRule>,
}

impl Drains {
    /// A rule that drains this server, if there is one.
    pub fn rule_for(&self, plan: &Plan, service: &Service, server: &Server) -> Option<&DrainRule> {
        if self.drains.is_empty() {
            return None;
        }
        let site = server.site.map(|site| (None, Some(plan.terrain.sites[site as usize].name.clone())));
        let mut subjects = site.into_iter().chain([(Some(server.name.clone()), None)]);
        subjects.find_map(|(server, site)| {
            let here = DrainRule { server, site, service: Some(service.name.to_string()) };
            self.drains.get(&everywhere(&here)).filter(|_| !self.exceptions.contains(&here)).or(self.drains.get(&here))
        })
    }

    pub fn with(&self, rule: &DrainRule, plan: &Plan) -> Result<Self, String> {
        check(rule, plan)?;
        let mut new = self.clone();
        new.exceptions.retain(|exception| !covers(rule, exception));
        new.drains.insert(rule.clone());
        new.bounded()
    }

    /// Lifts a drain. Lifting it for one service leaves it on the others, present and future. For a service
    /// that has left the plan, all that was said of the rule is forgotten.
    pub fn without(&self, rule: &DrainRule, plan: &Plan) -> Result<Self, String> {
        if !self.drains.iter().chain(&self.exceptions).any(|held| covers(rule, held)) {
            check(rule, plan)?;
        }
        let is_planned = |name: &String| plan.services.iter().any(|service| service.steering.name.to_string() == *name);
        let mut new = self.clone();
        new.drains.retain(|held| !covers(rule, held));
        new.exceptions.retain(|exception| !covers(rule, exception));
        if new.drains.contains(&everywhere(rule)) && rule.service.as_ref().is_some_and(is_planned) {
            new.exceptions.insert(rule.clone());
        }
        new.bounded()
    }

    fn bounded(self) -> Result<Self, String> {
        if self.drains.len() + self.exceptions.len() > MAX_RULES {
            return Err(format!("there may be {MAX_RULES} drains at most; lift some first"));
        }
        Ok(self)
    }
}

fn everywhere(rule: &DrainRule) -> DrainRule {
    DrainRule { service: None, ..rule.clone() }
}

fn covers(wide: &DrainRule, narrow: &DrainRule) -> bool {
    wide == narrow || *wide == everywhere(narrow)
}

/// The service and server positions that a rule names.
pub fn named<'a>(rule: &'a DrainRule, plan: &'a Plan) -> impl Iterator<Item = (usize, usize)> {
    let services = plan.services.iter().map(|service| &service.steering).enumerate();
    services.filter(|(_, service)| rule.service.as_ref().is_none_or(|name| *name == service.name.to_string())).flat_map(
        move |(at, service)| {
            let matches = move |server: &Server| {
                let site = server.site.map(|site| &plan.terrain.sites[site as usize].name);
                rule.server.as_ref().is_none_or(|name| *name == server.name)
                    && rule.site.as_ref().is_none_or(|name| Some(name) == site)
            };
            service
                .servers
                .iter()
                .enumerate()
                .filter(move |(_, server)| matches(server))
                .map(move |(server, _)| (at, server))
        },
    )
}

/// Refuses a rule that names nothing, as a slip of the finger would.
fn check(rule: &DrainRule, plan: &Plan) -> Result<(), String> {
    if rule.server.is_some() == rule.site.is_some() {
        return Err("a drain names either a server or a site".into());
    }
    if named(rule, plan).next().is_some() {
        return Ok(());
    }
    let services: Vec<String> = plan.services.iter().map(|service| service.steering.name.to_string()).collect();
    let sites: Vec<&str> = plan.terrain.sites.iter().map(|site| &*site.name).collect();
    let servers =
        plan.services.iter().flat_map(|service| &service.steering.servers).map(|server| &*server.name).collect();
    let known = [
        ("service", &rule.service, services.iter().map(String::as_str).collect()),
        ("site", &rule.site, sites.clone()),
        ("server", &rule.server, servers),
    ];
    for (kind, name, known) in known {
        if let Some(name) = name.as_deref().filter(|name| !known.contains(name)) {
            let hint = match sites.contains(&name) {
                true => Some("for the site of that name, use --site".into()),
                false => did_you_mean(name, known),
            };
            return Err(format!(
                "there is no {kind} {}; {}",
                quote(name),
                hint.as_deref().unwrap_or("`waypost status` lists them")
            ));
        }
    }
    Err(format!("no server matches {rule}; `waypost status` lists them"))
}

/// `drains.json` in the data folder.
#[derive(Clone)]
pub struct Store(PathBuf);

impl Drains {
    /// Those in a data folder, which is left as it is.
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
    pub fn save(&self, drains: &Drains) -> Result<(), String> {
        stored::write(&self.0, VERSION, drains).map_err(|why| why + "; nothing was changed")
    }
}
