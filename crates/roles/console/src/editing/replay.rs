//! Where queries would go under a change, beside where they go now.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashSet;
use plan::revision::{Entry, Kind, PackedEntry};
use protocol::authority::Preview;
use protocol::node::GetSelectedStatus;
use protocol::{Asked, Outline, Selection};
use serde_json::Value;
use steer::{Comparison, Destination, Sides, Spread, Tally};
use wire::Rtype;

use super::references::{self, items};
use super::revision_log::Step;
use crate::caller::Caller;
use crate::clock;
use crate::problem::Result;

const MAX_CLASSES: usize = 50;
const MAX_SERVICES: usize = 100;
const MOVES_LISTED: usize = 10;
/// A sticky service gives each network one server, so its shares show only over many networks.
const STICKY_NETWORKS: u8 = 200;
/// What a customer is told in place of a server that their alias leads to, when that server is not theirs.
const FOREIGN: &str = "(another account's service)";

/// With how often each was asked.
type Queries = BTreeMap<Asked, u64>;

/// The node's latest; or else made-up ones, which it says. A change of services alone is tried on their own queries.
pub fn queries(caller: &Caller, outline: &Outline, steps: &[Step]) -> Result<(Queries, bool)> {
    let changed_services = steps.iter().filter(|step| step.kind == Kind::Service);
    let mut names: Vec<String> = changed_services.map(|step| step.name.clone()).collect();
    let may_change_all = steps.iter().any(|step| !matches!(step.kind, Kind::Service | Kind::Origin));
    let mut asked_for = names.clone();
    if may_change_all {
        let status = caller.app.node.ask(GetSelectedStatus(Selection::CountedSince(Arc::default())))?;
        asked_for.extend(status.services.into_iter().map(|service| service.service).filter(|name| caller.sees(name)));
    }
    let recorded = recorded_queries(caller, &asked_for)?;
    if !recorded.is_empty() {
        return Ok((recorded, false));
    }
    let changed = steps.iter().flat_map(|step| &step.new);
    let declared = outline.declared.iter().map(|declared| &declared.entry);
    if may_change_all {
        let services = || {
            let all = declared.clone().chain(&outline.revision.entries);
            all.filter(|entry| entry.kind == Kind::Service && caller.sees(&entry.name))
        };
        let pools: HashSet<_> = steps.iter().filter(|step| step.kind == Kind::Pool).map(Step::key).collect();
        if !pools.is_empty() {
            let uses_one = |service: &&PackedEntry| {
                references::of(&service.without_files()).iter().any(|named| pools.contains(&named.target()))
            };
            names.extend(services().filter(uses_one).take(MAX_SERVICES).map(|service| service.name.clone()));
        }
        names.extend(services().take(MAX_SERVICES).map(|service| service.name.clone()));
    }
    names.truncate(MAX_SERVICES);
    let tried: HashSet<&str> = names.iter().map(String::as_str).collect();
    let is_needed = |entry: &&PackedEntry| match entry.kind {
        Kind::Service => tried.contains(entry.name.as_str()),
        kind => matches!(kind, Kind::Class | Kind::Pool),
    };
    let needed = changed.chain(&outline.revision.entries).chain(declared).filter(is_needed);
    let entries: Vec<Entry> = needed.map(|entry| entry.without_files()).collect();
    Ok((made_up_queries(&names, &entries), true))
}

fn recorded_queries(caller: &Caller, services: &[String]) -> Result<Queries> {
    let mut queries = Queries::new();
    // A node without `[traffic]` refuses, and the review then says that its queries are simulated.
    let Ok(recent) = crate::api::traffic::recent_lookups(&caller.app) else {
        return Ok(queries);
    };
    let services: HashSet<&str> = services.iter().map(String::as_str).collect();
    let is_for_a_service = |name: &str| {
        let mut wildcards = name.match_indices('.').map(|(dot, _)| format!("*{}", &name[dot..]));
        services.contains(name) || wildcards.any(|wildcard| services.contains(&*wildcard))
    };
    let mut held_since = BTreeMap::new();
    for logged in recent.into_iter().filter(|logged| is_for_a_service(&logged.asked.name)) {
        let since = match held_since.get(&logged.asked.name) {
            Some(since) => *since,
            None => *held_since
                .entry(logged.asked.name.clone())
                .or_insert(caller.previous_holder_until(&logged.asked.name)?),
        };
        // Earlier queries were those of the domain's last holder.
        if since == 0 || clock::parse(&logged.time).is_some_and(|time| time > since) {
            *queries.entry(logged.asked).or_default() += 1;
        }
    }
    Ok(queries)
}

/// For each service, one client of no class, one of each class, and one in each server's `clients.networks` ask for each
/// type that the service gives.
fn made_up_queries(services: &[String], entries: &[Entry]) -> Queries {
    let classes = entries.iter().filter(|entry| entry.kind == Kind::Class);
    let members = classes.filter_map(|class| first_address(class.settings.get("networks"))).take(MAX_CLASSES);
    let clients: Vec<IpAddr> = [IpAddr::from([0; 4])].into_iter().chain(members).collect();
    let mut queries = Queries::new();
    for name in services {
        // Both as it is and as it would be, since the change may add a type or take one away.
        let versions = || entries.iter().filter(|entry| entry.kind == Kind::Service && entry.name == *name);
        let named: Vec<_> = versions().flat_map(references::of).collect();
        let is_used =
            |pool: &&Entry| pool.kind == Kind::Pool && named.iter().any(|it| it.target() == (pool.kind, &pool.name));
        let holders: Vec<&Entry> = versions().chain(entries.iter().filter(is_used)).collect();
        let servers =
            || holders.iter().flat_map(|holder| references::servers(&holder.settings)).map(|(_, server)| server);
        let mut rtypes: HashSet<u16> = servers().flat_map(rtypes_of).map(|rtype| rtype.0).collect();
        // A pool may have members that are not written in the plan.
        if holders.iter().any(|holder| ["discover", "register"].iter().any(|key| holder.settings.contains_key(*key))) {
            rtypes.insert(Rtype::A.0);
        }
        let matching =
            servers().filter_map(|server| first_address(server["clients"].get("networks"))).take(MAX_CLASSES);
        let is_sticky = versions().any(|service| service.settings.contains_key("sticky"));
        // These lie in the range that RFC 2544 keeps for tests.
        let more_clients = (0..STICKY_NETWORKS).filter(|_| is_sticky).map(|third| IpAddr::from([198, 18, third, 1]));
        for source in clients.iter().copied().chain(matching).chain(more_clients) {
            queries.extend(rtypes.iter().map(|&rtype| (Asked { name: name.clone(), rtype, source, subnet: None }, 1)));
        }
    }
    queries
}

/// The first address of the first of these networks.
fn first_address(networks: Option<&Value>) -> Option<IpAddr> {
    items(networks).first()?.as_str()?.split('/').next()?.trim().parse().ok()
}

/// The types of query that a server answers. One whose addresses are not written is asked for A.
fn rtypes_of(server: &Value) -> Vec<Rtype> {
    let of_address = |address: &Value| if address.to_string().contains(':') { Rtype::AAAA } else { Rtype::A };
    match items(server.get("address")) {
        [] if server.get("ns").is_some() => vec![Rtype::NS],
        [] => vec![Rtype::A],
        addresses => addresses.iter().map(of_address).collect(),
    }
}

pub fn compare(caller: &Caller, queries: Queries, after: Vec<Option<Spread>>) -> Result<Comparison> {
    let before = caller.ask(Preview(queries.keys().cloned().collect()))?;
    let mut tally = Tally::default();
    for ((before, after), count) in before.into_iter().zip(after).zip(queries.into_values()) {
        let live = before.and_then(|spread| as_seen_by(caller, spread));
        let candidate = after.and_then(|spread| as_seen_by(caller, spread));
        tally.add(Sides { live: live.as_ref(), candidate: candidate.as_ref() }, count);
    }
    Ok(tally.finish(MOVES_LISTED))
}

/// An alias may lead to another customer's service, of which the caller learns only its share.
fn as_seen_by(caller: &Caller, mut spread: Spread) -> Option<Spread> {
    if !caller.sees(&spread.service) {
        return None;
    }
    for part in &mut spread.parts {
        if part.server.as_ref().is_some_and(|server| !caller.sees(&server.service)) {
            let service = spread.service.clone();
            part.server = Some(Destination { service, name: FOREIGN.into(), target: String::new(), site: None });
            part.place = FOREIGN.into();
            part.round_trip_ms = None;
        }
    }
    Some(spread)
}
