//! Which addresses to serve for a name that is looked up again and again: an alias's target, or a server's `host`.

use std::net::IpAddr;
use std::time::Duration;

use super::alias_rotation::{Answer, Rotation};
use super::resolvers::Addresses;

pub struct HostFollower {
    served: Vec<IpAddr>,
    /// The time from the last lookup to the next.
    wait: Duration,
    /// Absent until the name has resolved.
    rotations: Option<ByFamily<Rotation>>,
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

impl HostFollower {
    /// Goes on from the addresses that are being `served`.
    pub fn new(served: Vec<IpAddr>) -> Self {
        Self { served, wait: discovery::wait_for_ttl(0), rotations: None }
    }

    /// What to serve, now that a lookup has `found` these. A family whose lookup has failed stays as it is.
    pub fn observe(&mut self, found: &Addresses) -> &[IpAddr] {
        let ttl = found.ttl.max(discovery::wait_for_ttl(0).as_secs() as u32);
        let after = std::mem::replace(&mut self.wait, discovery::wait_for_ttl(found.ttl)).as_secs() as u32;
        let is_kept = |address: &IpAddr| found.failed_family.as_ref().is_some_and(|family| family.has(*address));
        let mut addresses = found.addresses.clone();
        addresses.extend(self.served.iter().copied().filter(is_kept));
        let served = ByFamily::split(&self.served);
        let found = ByFamily::split(&addresses);
        let rotations = self.rotations.get_or_insert_with(|| ByFamily {
            ipv4: Rotation::resume(&served.ipv4, &found.ipv4),
            ipv6: Rotation::resume(&served.ipv6, &found.ipv6),
        });
        self.served = rotations.ipv4.observe(Answer { addresses: &found.ipv4, ttl, after });
        self.served.extend(rotations.ipv6.observe(Answer { addresses: &found.ipv6, ttl, after }));
        &self.served
    }

    /// The addresses stay as they are, and the next lookup comes soon.
    pub fn note_failure(&mut self) {
        self.wait = discovery::wait_for_ttl(0);
    }

    /// How long to wait after the last lookup.
    pub fn wait(&self) -> Duration {
        self.wait
    }
}
