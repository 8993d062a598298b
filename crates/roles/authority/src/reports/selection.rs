//! Finds the services that a status is to list. Each way looks at every service, but makes nothing for those it skips.

use std::collections::{BTreeSet, HashSet};

use protocol::Selection;
use steer::{Condition, Standing, Target};
use wire::Name;

use super::View;
use crate::answering::snapshot::ServedService;

/// The services are in the plan's order.
pub fn select<'a>(view: View<'a>, selection: &Selection) -> Vec<&'a ServedService> {
    let all = view.lineups.table().iter();
    match selection {
        Selection::All => all.collect(),
        Selection::CountedSince(counts) => {
            let earlier = |served: &ServedService| {
                let key = (!counts.is_empty()).then(|| Selection::key(&served.service.steering.name));
                key.and_then(|key| counts.get(&key).copied()).unwrap_or(0)
            };
            let counted = all.enumerate().filter(|(_, served)| served.counts.queries.get() != earlier(served));
            let selected = with_nested(view, counted.map(|(position, _)| position).collect());
            selected.into_iter().map(|position| view.service(position)).collect()
        }
        Selection::InTrouble { also, round } => {
            let named = positions(view, also);
            let rounds = view.plan.services.len().div_ceil(Selection::SERVICES_PER_ROUND) as u64;
            let is_in_round = |position: usize| round.is_some_and(|round| position as u64 % rounds == round % rounds);
            let mut is_site_shown = vec![false; view.plan.topology.sites.len()];
            let is_selected = |(position, served): &(usize, &ServedService)| {
                let shows_a_site = show_sites(served, &mut is_site_shown);
                shows_a_site || is_in_trouble(served) || is_in_round(*position) || named.contains(position)
            };
            all.enumerate().filter(is_selected).map(|(_, served)| served).collect()
        }
        Selection::Named { services, targets, .. } => {
            let mut selected = positions(view, services);
            let mut targets: HashSet<Target> =
                targets.iter().flat_map(|list| list.split(", ")).flat_map(parse_targets).collect();
            if !targets.is_empty() {
                for (position, served) in all.enumerate() {
                    for server in &served.service.steering.servers {
                        for target in &server.targets {
                            selected.extend(targets.remove(target).then_some(position));
                        }
                    }
                }
            }
            selected.into_iter().map(|position| view.service(position)).collect()
        }
    }
}

/// A query counts for the service that it names, but its answer counts for a server of each nested one too.
fn with_nested(view: View<'_>, mut waiting: Vec<usize>) -> BTreeSet<usize> {
    let mut selected = BTreeSet::new();
    while let Some(position) = waiting.pop() {
        if selected.insert(position) {
            let names = view.service(position).nested.iter().map(|nested| &nested.service.service.steering.name);
            waiting.extend(names.filter_map(|name| view.services.find(name)).map(|id| view.services.position(id)));
        }
    }
    selected
}

fn positions(view: View<'_>, services: &BTreeSet<String>) -> BTreeSet<usize> {
    let ids = services.iter().filter_map(|name| view.services.find(&Name::parse(name).ok()?));
    ids.map(|id| view.services.position(id)).collect()
}

/// The targets that are written so.
fn parse_targets(target: &str) -> Vec<Target> {
    match (target.parse(), Name::parse(target)) {
        (Ok(address), _) => vec![Target::Address(address)],
        (_, Ok(name)) => vec![Target::Alias(name.clone()), Target::NameServer(name)],
        _ => Vec::new(),
    }
}

fn is_in_trouble(served: &ServedService) -> bool {
    let servers = &served.service.steering.servers;
    let first_tier = servers.iter().map(|server| server.tier).min();
    servers.is_empty()
        || served.conditions.iter().any(Condition::is_impaired)
        || served.lineup.running().any(|position| Some(servers[position].tier) != first_tier)
}

/// Marks the sites at which the service has a server up, and says whether any was not marked yet.
fn show_sites(served: &ServedService, is_site_shown: &mut [bool]) -> bool {
    let mut has_new_site = false;
    for (server, condition) in served.service.steering.servers.iter().zip(&served.conditions) {
        if let Some(site) = server.site.filter(|_| condition.standing == Standing::Up) {
            has_new_site |= !std::mem::replace(&mut is_site_shown[site as usize], true);
        }
    }
    has_new_site
}
