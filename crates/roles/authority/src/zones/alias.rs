//! Following the addresses of the name that the apex stands for. The last ones are kept while it does not resolve.

use std::net::IpAddr;
use std::time::Duration;

use tokio::task::JoinSet;
use wire::Name;

use super::alias_rotation::{Answer, Rotation};
use super::context::ZoneContext;
use super::faults::FaultKind;
use super::folder::ResolvedAlias;
use super::jobs::{catch_panic, next_finished};
use super::resolvers::Addresses;
use super::schedule::NextLookup;

/// The target is looked up again after its TTL, but within these bounds. After a failure the wait is the shortest.
const SHORTEST_WAIT_SECONDS: u32 = 2;
const LONGEST_WAIT_SECONDS: u32 = 60;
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
    /// The seconds from the last lookup to the next.
    wait: u32,
    /// Absent until the target has resolved.
    rotations: Option<ByFamily<Rotation>>,
    lookups: JoinSet<AliasAnswer>,
}

struct ByFamily<T> {
    ipv4: T,
    ipv6: T,
}

impl ByFamily<Vec<IpAddr>> {
    fn split(addresses: &[IpAddr]) -> Self {
        let (ipv4, ipv6) = addresses.iter().copied().partition(IpAddr::is_ipv4);
        Self { ipv4, ipv6 }
    }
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
            self.rotations = None;
        }
        let Some(target) = self.target.clone() else { return zone.faults.forget(FaultKind::Alias) };
        if is_new && served_addresses(zone).is_empty() {
            let lookup = zone.resources.resolvers.addresses_of(&target);
            let result = tokio::time::timeout(FIRST_LOOKUP_TIMEOUT, lookup).await;
            let result = result.unwrap_or_else(|_| Err("no resolver has answered".into()));
            self.take_answer(AliasAnswer { target, result }, zone).await;
        } else if is_new || self.next_lookup.is_due(zone.now()) {
            self.next_lookup = NextLookup::UnderWay;
            let resources = zone.resources.clone();
            self.lookups.spawn(async move {
                let result = catch_panic(resources.resolvers.addresses_of(&target)).await;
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
        let result = result.map_err(|why| format!("cannot resolve its alias `{target}`: {why}"));
        let Some(found) = zone.faults.record(FaultKind::Alias, result) else {
            return self.plan_lookup(SHORTEST_WAIT_SECONDS, zone.now());
        };
        let served = served_addresses(zone);
        let addresses = self.addresses_to_serve(&served, &found);
        self.plan_lookup(found.ttl, zone.now());
        if addresses != served {
            zone.store(|state| state.alias = Some(ResolvedAlias { target: target.to_string(), addresses })).await;
            zone.needs_build = true;
        }
    }

    fn plan_lookup(&mut self, ttl: u32, now: u64) {
        self.wait = ttl.clamp(SHORTEST_WAIT_SECONDS, LONGEST_WAIT_SECONDS);
        self.next_lookup = NextLookup::At(now + u64::from(self.wait));
    }

    /// What to serve in place of `served`, now that a lookup has `found` these.
    fn addresses_to_serve(&mut self, served: &[IpAddr], found: &Addresses) -> Vec<IpAddr> {
        let ttl = found.ttl.max(SHORTEST_WAIT_SECONDS);
        let after = self.wait.max(SHORTEST_WAIT_SECONDS);
        let served = ByFamily::split(served);
        let found = ByFamily::split(&found.addresses);
        let rotations = self.rotations.get_or_insert_with(|| ByFamily {
            ipv4: Rotation::resume(&served.ipv4, &found.ipv4),
            ipv6: Rotation::resume(&served.ipv6, &found.ipv6),
        });
        let mut addresses = rotations.ipv4.observe(Answer { addresses: &found.ipv4, ttl, after });
        addresses.extend(rotations.ipv6.observe(Answer { addresses: &found.ipv6, ttl, after }));
        addresses
    }
}
