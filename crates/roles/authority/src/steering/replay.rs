//! Steering for a plan that is not being served, as it would stand on a running node. Replays and trials preview with it.

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, SystemTime};

use plan::{Capacity, Member, Plan};
use protocol::pools::{HostAddresses, OriginKind};
use protocol::{CheckResult, Outcome, ProbeReport, ProbeState, ServerStatus, Status};
use steer::{HostState, ServerId, SiteId};
use wire::Name;

use super::Steering;
use super::health::Load;
use super::members::{PoolChange, Registration, epoch_of};
use super::servers::servers_of;
use super::sites::SiteSignals;
use crate::storage::drains::DrainStore;
use crate::storage::shifts::ShiftStore;

/// What [`assumed`] takes to be so.
pub struct Assumptions<'a> {
    /// The node's data folder, which gives its drains, shifts, latencies and pins. No file in it is changed.
    pub data_dir: &'a Path,
    /// The node's status, which gives pools' members, hosts' addresses, health, loads, sites' signals and shedding wherever the names agree. A server
    /// that the node does not have counts as up, and so does every server if there is no status.
    pub status: Option<&'a Status>,
    /// All the servers at these sites count as down.
    pub failed_sites: Vec<SiteId>,
    pub now: SystemTime,
}

/// What [`assumed`] returns.
pub struct Assumed {
    /// It has no workers, and is meant for [`Steering::preview`].
    pub steering: Steering,
    /// These tell of damage to the files in the data folder.
    pub warnings: Vec<String>,
}

/// Steering for `plan` as it would stand on a node: with that node's drains, shifts, latencies, pins and signals.
pub fn assumed(plan: Plan, assumptions: Assumptions<'_>) -> anyhow::Result<Assumed> {
    let Assumptions { data_dir, status, failed_sites, now } = assumptions;
    let (_, drains) = DrainStore::open(data_dir)?;
    let (_, shifts) = ShiftStore::open(data_dir)?;
    let mut steering = Steering::new(plan, drains, 0, now);
    steering.resume_shifts(shifts);
    let warnings = steering.restore(data_dir)?;
    if let Some(status) = status {
        assume_members(&mut steering, status);
    }
    assume_servers(&mut steering, status.map_or(&[], |status| &status.servers));
    if let Some(status) = status {
        assume_sites(&mut steering, status);
        assume_shedding(&mut steering, status);
        assume_slow_starts(&mut steering, status);
    }
    steering.facts.assumed.sites = failed_sites;
    steering.rebuild_lineups();
    Ok(Assumed { steering, warnings })
}

/// Gives each pool the registered and discovered members that it has on the node, and then each host its addresses.
fn assume_members(steering: &mut Steering, status: &Status) {
    for pool in &status.pools {
        for member in &pool.members {
            let plan = steering.plan();
            if member.origin == OriginKind::Registered {
                let keys = serde_json::Value::Object(member.keys.clone()).to_string().into();
                let registration = Registration { keys, expires: None, epoch: epoch_of(&pool.pool, plan) };
                steering.set_registration(&pool.pool, &member.server, Some(registration));
            } else if let Some(source) = &member.source
                && plan.pools.get(&pool.pool).is_some_and(|pool| !pool.sources.is_empty())
            {
                // A member that the plan cannot have, such as one at a site that it lacks, would be left out on the node too.
                let upserts = Vec::from_iter(Member::from_keys(&member.server, &member.keys, plan).ok());
                steering.change_pool(&pool.pool, source, PoolChange { upserts, removals: Vec::new() });
            }
        }
    }
    steering.serve_changed_members();
    for HostAddresses { host, addresses, lapsed } in &status.server_hosts {
        let Ok(name) = Name::parse(host) else { continue };
        steering.set_host(&name, addresses.clone(), if *lapsed { HostState::Lapsed } else { HostState::Resolved });
    }
    steering.serve_changed_members();
}

/// Gives each server the health and load that its target has on the node: in the same service, or else in any.
fn assume_servers(steering: &mut Steering, on_node: &[ServerStatus]) {
    let mut by_service_and_target = HashMap::new();
    let mut by_target = HashMap::new();
    for server in on_node {
        by_service_and_target.insert((server.service.as_str(), server.target.as_str()), server);
        by_target.insert(server.target.as_str(), server);
    }
    for server in steering.lineups.table().iter().flat_map(|served| servers_of(&served.service)) {
        let name = &server.service.steering.name;
        let service = name.to_string();
        let target = server.server().target_text();
        let known = by_service_and_target.get(&(service.as_str(), target.as_str())).or(by_target.get(target.as_str()));
        // A nested service is as healthy as its servers are under this plan, which may be other servers than the node's.
        if known.is_some_and(|known| known.health == steer::State::Down && known.nested_service.is_none()) {
            // Which of its checks failed is not known, and another server may share the rest.
            steering.facts.assumed.servers.entry(name.clone()).or_default().insert(server.server().id);
            continue;
        }
        let load = known.and_then(|known| known.load);
        let outcome = if load.is_some() { Outcome::Passed } else { Outcome::Unknown(String::new()) };
        // Where a check reads no figure, its response time in milliseconds is the load.
        let took = Duration::try_from_secs_f64(load.unwrap_or(0.0) / 1000.0).unwrap_or_default();
        for watch in server.watches() {
            let Some(id) = steering.facts.health.find(&watch.check) else { continue };
            let check = watch.check.clone();
            let is_left_out =
                |known: &&ServerStatus| !known.drained && known.addresses_left_out.contains(&check.target.to_string());
            let outcome = if known.is_some_and(is_left_out) {
                Outcome::Failed("down on the node".into())
            } else {
                outcome.clone()
            };
            let result = CheckResult { check, at: steering.now, took, outcome, figure: load };
            steering.facts.health.observe(id, result);
        }
    }
}

fn assume_sites(steering: &mut Steering, status: &Status) {
    let now = steering.now;
    for site in &status.sites {
        let Some(id) = steering.plan().site(&site.site) else { continue };
        let link = site.link_bits_per_second.map(|bits| Load { smoothed: bits, latest: bits, at: now });
        steering.facts.sites.assume(id as usize, SiteSignals { loss_percent: site.loss_percent, link });
        if site.probe == ProbeState::Silent {
            // A probe that was last heard in 1970 is found to be silent below.
            let report = ProbeReport { site: site.site.as_str().into(), ..ProbeReport::default() };
            steering.probes.hear(report, SystemTime::UNIX_EPOCH);
        }
    }
    steering.probes.find_silent(now);
}

fn assume_shedding(steering: &mut Steering, status: &Status) {
    let price = |capacity: &Capacity| {
        let known = status.capacities.iter().find(|known| known.name == capacity.name);
        known.map_or(0.0, |known| known.shed_below_ms)
    };
    steering.measured.prices = steering.plan().capacities.iter().map(price).collect();
}

fn assume_slow_starts(steering: &mut Steering, status: &Status) {
    for rising in &status.slow_starts {
        let Ok(service) = Name::parse(&rising.service) else { continue };
        let of_service = steering.facts.assumed.weight_shares.entry(service).or_default();
        of_service.insert(ServerId::of(&rising.server), rising.percent / 100.0);
    }
}
