//! What is allowed in a service, but is seldom what its author meant.

use std::collections::{BTreeMap, HashSet};

use input::{Problems, quote};
use netmap::Rule;
use steer::{Class, Server, SiteId, Target, Topology};
use zone::{Catalog, Gives, Holding};

use super::ServiceDraft;
use crate::classes::CONTINENTS;

/// How many different lists in `prefer` each weighted service is tried against.
const MAX_PREFERENCES: usize = 256;

pub struct Warnings<'a> {
    topology: &'a Topology,
    catalog: &'a Catalog,
    /// The first class with each list in `prefer`.
    preferring: Vec<&'a Class>,
}

impl<'a> Warnings<'a> {
    pub fn new(topology: &'a Topology, catalog: &'a Catalog) -> Self {
        let mut lists = HashSet::new();
        let preferring =
            topology.classes.iter().filter(|class| !class.prefer.is_empty() && lists.insert(&class.prefer));
        Self { topology, catalog, preferring: preferring.take(MAX_PREFERENCES).collect() }
    }

    /// The service must have its cohorts.
    pub fn of(&self, service: &ServiceDraft, problems: &mut Problems) {
        self.of_dead_names(service, problems);
        self.of_overridden_weights(service, problems);
        of_uncovered_clients(service, problems);
    }

    fn of_dead_names(&self, service: &ServiceDraft, problems: &mut Problems) {
        for server in &service.steering.servers {
            let name = match server.targets.first() {
                Some(Target::Alias(name) | Target::NameServer(name)) => Some(name),
                _ => server.host(),
            };
            let Some(name) = name else { continue };
            let fault = match self.catalog.holding(name.wire()) {
                Holding::Delegated
                    if service.gives == Gives::NameServers && self.catalog.address_of(name.wire()).is_none() =>
                {
                    "has no glue; add an A or AAAA record for it"
                }
                _ if wire::name::suffixes(name.wire()).count() <= 2 => "has one label; it must be a whole name",
                Holding::Absent => "is not in its zone; add it, or correct the name",
                Holding::Service if server.host().is_some() => {
                    "is a service, and would be steered for this node's resolver; use `service` in place of `host`"
                }
                _ => continue,
            };
            problems.warn(&service.place, format!("server {} leads to `{name}`, which {fault}", quote(&server.name)));
        }
    }

    /// Prefer comes before Draw. So where weights divide the answers between sites, a class that prefers one of those
    /// sites goes there with all its clients, even if that is a canary's.
    fn of_overridden_weights(&self, service: &ServiceDraft, problems: &mut Problems) {
        let servers = &service.steering.servers;
        if !service.steering.follows_prefer || servers.windows(2).all(|pair| pair[0].weight == pair[1].weight) {
            return;
        }
        for cohort in service.cohorts.each() {
            let mut by_tier: BTreeMap<u32, Vec<&Server>> = BTreeMap::new();
            for server in cohort.iter().map(|at| &servers[*at as usize]).filter(|server| server.weight > 0) {
                by_tier.entry(server.tier).or_default().push(server);
            }
            if let Some(text) = by_tier.values().find_map(|rivals| self.overriding(rivals)) {
                let advice = "set prefer = false on the service, or give its servers `clients`";
                return problems
                    .warn(&service.place, format!("in service `{}`, {text}; {advice}", service.steering.name));
            }
        }
    }

    /// Names the class whose first choice among the rivals' sites has the least weight.
    ///
    /// Weights that differ within a site may be meant only to divide that site's clients, and `prefer` leaves that alone.
    /// There is then a warning only if the preferred site has less than half of an even share.
    fn overriding(&self, rivals: &[&Server]) -> Option<String> {
        let mut by_site: BTreeMap<Option<SiteId>, Vec<u64>> = BTreeMap::new();
        for server in rivals {
            by_site.entry(server.site).or_default().push(server.weight.into());
        }
        let are_alike = |weights: &Vec<u64>| weights.iter().min() == weights.iter().max();
        let totals: Vec<u64> = by_site.values().map(|weights| weights.iter().sum()).collect();
        if are_alike(&totals) || rivals.windows(2).all(|pair| pair[0].weight == pair[1].weight) {
            return None;
        }
        let first_choice = |class: &&'a Class| {
            let site = *class.prefer.iter().find(|site| by_site.contains_key(&Some(**site)))?;
            Some(FirstChoice { class, site, weight: by_site[&Some(site)].iter().sum() })
        };
        let choice = self.preferring.iter().filter_map(first_choice).min_by_key(|choice| choice.weight)?;
        let percent = 100.0 * choice.weight as f64 / totals.iter().sum::<u64>() as f64;
        let is_light = percent < 50.0 / by_site.len() as f64;
        if !is_light && !by_site.values().all(are_alike) {
            return None;
        }
        let class = quote(&choice.class.name);
        let site = quote(&self.topology.sites[choice.site as usize].name);
        let digits = if (1.0..=99.0).contains(&percent) { 0 } else { 2 };
        let effect = format!("all its clients go to site {site}, which has {percent:.digits$}% of the weight");
        Some(format!("the `prefer` of class {class} overrides the weights: {effect}"))
    }
}

/// The site to which a class sends all its clients of one service.
struct FirstChoice<'a> {
    class: &'a Class,
    site: SiteId,
    weight: u64,
}

/// A pool that is filled later may bring a server for everyone else.
fn of_uncovered_clients(service: &ServiceDraft, problems: &mut Problems) {
    let servers = &service.steering.servers;
    if servers.iter().any(|server| server.clients.is_empty()) || service.pools.iter().any(|pool| pool.is_dynamic()) {
        return;
    }
    let rules = || servers.iter().flat_map(|server| &server.clients);
    let is_covered =
        |continent: &&str| rules().any(|rule| matches!(rule, Rule::Continent(code) if code == continent.as_bytes()));
    let uncovered: Vec<&str> = CONTINENTS.into_iter().filter(|continent| !is_covered(continent)).collect();
    let clients = if !rules().any(Rule::is_of_a_place) {
        "the clients that no server's `clients` name".into()
    } else if uncovered.is_empty() {
        "clients whose place is not known".into()
    } else {
        format!("all the clients in {}, or those whose place is not known", uncovered.join(", "))
    };
    let effect = "so they get an empty answer; add a server without `clients`";
    problems
        .warn(&service.place, format!("no server of service `{}` covers {clients}, {effect}", service.steering.name));
}
