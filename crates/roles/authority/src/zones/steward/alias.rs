//! Following the addresses of the name that the apex stands for. The last ones are kept while it does not resolve.

use std::net::IpAddr;
use std::time::Duration;

use wire::Name;

use super::{News, Part, Steward};
use crate::zones::now;
use crate::zones::rotation::{Answer, Rotation};

/// In seconds: the target's TTL is taken to lie within these, and the first is the wait after a failure.
const ASK_EVERY: [u32; 2] = [2, 60];
/// How long a new alias holds up its zone's first edition.
const FIRST_WAIT: Duration = Duration::from_secs(3);

#[derive(Default)]
pub struct Aliasing {
    target: Option<Name>,
    /// In Unix time. It is the greatest while a lookup is under way.
    due: u64,
    /// Seconds from the last lookup to the next.
    wait: u32,
    /// For IPv4 and for IPv6. Absent until the target has resolved.
    rotations: Option<[Rotation; 2]>,
}

impl Aliasing {
    pub fn hasten(&mut self) {
        if self.due < u64::MAX {
            self.due = 0;
        }
    }

    /// What to serve in place of `served`, now that a lookup has `found` these.
    fn addresses_after(&mut self, served: &[IpAddr], found: &[IpAddr], ttl: u32) -> Vec<IpAddr> {
        let families = |all: &[IpAddr]| -> [Vec<IpAddr>; 2] {
            [IpAddr::is_ipv4, IpAddr::is_ipv6].map(|is_of_family| all.iter().copied().filter(is_of_family).collect())
        };
        let served = families(served);
        let found = families(found);
        let resume = || std::array::from_fn(|family| Rotation::resume(&served[family], &found[family]));
        let ttl = ttl.max(ASK_EVERY[0]);
        let after = self.wait.max(ASK_EVERY[0]);
        let rotations = self.rotations.get_or_insert_with(resume).iter_mut();
        rotations
            .zip(&found)
            .flat_map(|(rotation, addresses)| rotation.observe(Answer { addresses, ttl, after }))
            .collect()
    }
}

impl Steward {
    /// None if the file's own are to be served.
    pub(super) fn alias_addresses(&self) -> Vec<IpAddr> {
        let target = self.kept.upkeep.alias.as_ref().map(Name::to_string);
        self.state().alias.filter(|(known, _)| Some(known) == target.as_ref()).map(|(_, all)| all).unwrap_or_default()
    }

    pub(super) async fn tend_alias(&mut self) {
        let is_new =
            std::mem::replace(&mut self.aliasing.target, self.kept.upkeep.alias.clone()) != self.kept.upkeep.alias;
        self.aliasing.rotations.take_if(|_| is_new);
        let Some(target) = self.aliasing.target.clone() else { return drop(self.faults.remove(&Part::Alias)) };
        if is_new && self.alias_addresses().is_empty() {
            let first = tokio::time::timeout(FIRST_WAIT, self.household.addresses_of(&target)).await;
            self.take_addresses(target, first.unwrap_or(Err("no resolver has answered".into()))).await;
        } else if is_new || self.aliasing.due <= now() {
            let household = self.household.clone();
            self.aliasing.due = u64::MAX;
            self.errands.spawn(async move { News::Resolved(target.clone(), household.addresses_of(&target).await) });
        }
        self.wake_by(self.aliasing.due);
    }

    pub(super) async fn take_addresses(&mut self, target: Name, result: Result<(Vec<IpAddr>, u32), String>) {
        if self.aliasing.target.as_ref() != Some(&target) {
            return;
        }
        let found = self.note(Part::Alias, result.map_err(|why| format!("cannot resolve its alias `{target}`: {why}")));
        let ttl = found.as_ref().map_or(0, |(_, ttl)| *ttl);
        let served = self.alias_addresses();
        let addresses = found.map(|(found, _)| self.aliasing.addresses_after(&served, &found, ttl));
        self.aliasing.wait = ttl.clamp(ASK_EVERY[0], ASK_EVERY[1]);
        self.aliasing.due = now() + u64::from(self.aliasing.wait);
        if let Some(addresses) = addresses.filter(|addresses| *addresses != served) {
            self.remember(|state| state.alias = Some((target.to_string(), addresses))).await;
            self.is_stale = true;
        }
    }
}
