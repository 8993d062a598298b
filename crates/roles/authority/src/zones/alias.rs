//! Following the addresses of the name that the apex stands for. The last ones are kept while it does not resolve.

use std::net::IpAddr;
use std::time::Duration;

use tokio::task::JoinSet;
use wire::Name;

use super::context::ZoneContext;
use super::faults::FaultKind;
use super::folder::ResolvedAlias;
use super::host_follower::HostFollower;
use super::jobs::{catch_panic, next_finished};
use super::resolvers::{Addresses, Resolvers};
use super::schedule::NextLookup;

/// How long a new alias may hold up its zone's first edition.
const FIRST_LOOKUP_TIMEOUT: Duration = Duration::from_secs(3);

pub struct AliasAnswer {
    target: Name,
    result: Result<Addresses, String>,
}

#[derive(Default)]
pub struct AliasFollower {
    target: Option<Name>,
    next_lookup: NextLookup,
    /// Absent until the first lookup has ended.
    follower: Option<HostFollower>,
    lookups: JoinSet<AliasAnswer>,
}

/// The addresses to serve at the apex. The list is empty if the zone's own records are to be served there.
pub fn served_addresses(zone: &ZoneContext) -> Vec<IpAddr> {
    let Some(target) = &zone.planned.maintenance.alias else { return Vec::new() };
    match &zone.stored.state().alias {
        Some(resolved) if resolved.target == target.to_string() => resolved.addresses.clone(),
        _ => Vec::new(),
    }
}

impl AliasFollower {
    pub fn hasten(&mut self) {
        self.next_lookup.hasten();
    }

    /// Starts a lookup if one is due. It waits for the answer only if the target is new and has no addresses yet.
    pub async fn maintain(&mut self, zone: &mut ZoneContext) {
        let is_new = self.target != zone.planned.maintenance.alias;
        if is_new {
            self.target = zone.planned.maintenance.alias.clone();
            self.follower = None;
        }
        let Some(target) = self.target.clone() else { return zone.faults.forget(FaultKind::Alias) };
        if is_new && served_addresses(zone).is_empty() {
            let lookup = look_up(&zone.resources.resolvers, &target);
            let result = tokio::time::timeout(FIRST_LOOKUP_TIMEOUT, lookup).await;
            let result = result.unwrap_or_else(|_| Err("no resolver has answered".into()));
            self.take_answer(AliasAnswer { target, result }, zone).await;
        } else if is_new || self.next_lookup.is_due(zone.now()) {
            self.next_lookup = NextLookup::UnderWay;
            let resources = zone.resources.clone();
            self.lookups.spawn(async move {
                let result = catch_panic(look_up(&resources.resolvers, &target)).await;
                AliasAnswer { target, result }
            });
        }
        zone.wake.in_time_for(self.next_lookup);
    }

    pub async fn next_answer(&mut self) -> AliasAnswer {
        next_finished(&mut self.lookups).await
    }

    pub async fn take_answer(&mut self, AliasAnswer { target, result }: AliasAnswer, zone: &mut ZoneContext) {
        if self.target.as_ref() != Some(&target) {
            return;
        }
        let fault = match &result {
            Ok(found) => {
                found.failed_family.as_ref().map(|family| format!("its alias `{target}` resolves in part: {family}"))
            }
            Err(why) => Some(format!("cannot resolve its alias `{target}`: {why}")),
        };
        zone.faults.record(FaultKind::Alias, fault.map_or(Ok(()), Err));
        let served = served_addresses(zone);
        let follower = self.follower.get_or_insert_with(|| HostFollower::new(served.clone()));
        let addresses = match result {
            Ok(found) => follower.observe(&found).to_vec(),
            Err(_) => {
                follower.note_failure();
                served.clone()
            }
        };
        self.next_lookup = NextLookup::At(zone.now() + follower.wait().as_secs());
        if addresses != served {
            zone.store(|state| state.alias = Some(ResolvedAlias { target: target.to_string(), addresses })).await;
            zone.needs_build = true;
        }
    }
}

async fn look_up(resolvers: &Resolvers, target: &Name) -> Result<Addresses, String> {
    resolvers.addresses_of(target).await.map_err(|error| error.to_string())
}
