//! Where queries would go under a change, beside where they go now.

use std::collections::BTreeMap;
use std::net::IpAddr;

use bus::{Asked, Outline, Reply, Request, TrafficRequest};
use plan::revision::Kind;
use steer::{Comparison, Spread, Tally};
use wire::Rtype;

use super::ledger::Step;
use crate::caller::Caller;
use crate::node::odd;
use crate::problem::Result;

const MAX_CLIENTS: usize = 50;
const MAX_SERVICES: usize = 100;
const MOVES_LISTED: usize = 10;

/// With how often each was asked.
type Queries = BTreeMap<Asked, u64>;

/// The node's latest; or else made-up ones, which it says. A change of services alone is tried on their own queries.
pub fn queries(caller: &Caller, outline: &Outline, steps: &[Step]) -> Result<(Queries, bool)> {
    let (node, mut queries) = (&caller.app.node, Queries::new());
    let mut names: Vec<String> =
        steps.iter().filter(|step| step.kind == Kind::Service).map(|step| step.name.clone()).collect();
    if steps.iter().any(|step| !matches!(step.kind, Kind::Service | Kind::Origin)) {
        names.extend(
            node.status()?.services.iter().map(|service| service.service.clone()).filter(|name| caller.sees(name)),
        );
    }
    if let Ok(Reply::Recent(recent)) = node.ask(Request::Traffic(TrafficRequest::Recent)) {
        let names: std::collections::HashSet<&str> = names.iter().map(String::as_str).collect();
        let is_for_one = |name: &str| {
            names.contains(name) || name.split_once('.').is_some_and(|(_, rest)| names.contains(&*format!("*.{rest}")))
        };
        recent
            .into_iter()
            .filter(|logged| is_for_one(&logged.asked.name))
            .for_each(|logged| *queries.entry(logged.asked).or_default() += 1);
    }
    if !queries.is_empty() {
        return Ok((queries, false));
    }
    let entries = steps
        .iter()
        .flat_map(|step| &step.new)
        .chain(&outline.revision.entries)
        .chain(outline.declared.iter().map(|it| &it.entry));
    let members = entries.filter(|entry| entry.kind == Kind::Class).filter_map(|class| {
        let networks = class.settings.get("networks")?;
        networks.get(0).unwrap_or(networks).as_str()?.split('/').next()?.trim().parse().ok()
    });
    for source in [IpAddr::from([0; 4])].into_iter().chain(members.take(MAX_CLIENTS)) {
        let asked = |name: &String| (Asked { name: name.clone(), rtype: Rtype::A.0, source, subnet: None }, 1);
        queries.extend(names.iter().take(MAX_SERVICES).map(asked));
    }
    Ok((queries, true))
}

pub fn compare(caller: &Caller, queries: Queries, after: Vec<Option<Spread>>) -> Result<Comparison> {
    let Reply::Preview(before) = caller.app.node.ask(Request::Preview(queries.keys().cloned().collect()))? else {
        return Err(odd());
    };
    let mut tally = Tally::default();
    for ((before, after), count) in before.into_iter().zip(after).zip(queries.into_values()) {
        // An alias may lead to another customer's service.
        tally.add([before, after].map(|spread| spread.filter(|spread| caller.sees(&spread.service))), count);
    }
    Ok(tally.finish(MOVES_LISTED))
}
