//! Finds the services that a signal, a drain or a change of members bears on, without a look at any other.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use steer::{ServerId, SiteId};
use wire::Name;

use super::health::{CheckId, HealthTable};
use super::servers::ServerSet;
use super::services::ServiceId;

/// Something that a service may have.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feature {
    /// The digest by which workers name the service.
    Digest(u64),
    /// The pool whose name has this digest.
    Pool(u64),
    /// A server whose `host` has this digest.
    Host(u64),
    Server(ServerId),
    /// A server at this site.
    Site(SiteId),
    /// A server that counts against the capacity with this ID.
    Limit(u32),
    /// A server that must pass this check.
    Check(CheckId),
    /// A score in which the load from this check counts.
    Load(CheckId),
}

impl Feature {
    fn pool(name: &str) -> Self {
        Self::Pool(wire::digest(0, name.as_bytes()))
    }

    fn host(name: &Name) -> Self {
        Self::Host(wire::digest(0, name.wire()))
    }
}

/// It counts how often a service has each feature, so that one server can leave without a look at the others.
#[derive(Default)]
pub struct ServiceIndex(BTreeMap<(Feature, ServiceId), u32>);

impl ServiceIndex {
    /// Adds the features of some servers, and those of their service itself. `health` must have the servers' checks.
    pub fn add(&mut self, id: ServiceId, servers: ServerSet<'_>, health: &HealthTable) {
        each_feature(servers, health, |feature| *self.0.entry((feature, id)).or_default() += 1);
    }

    /// `health` must still have the servers' checks.
    pub fn remove(&mut self, id: ServiceId, servers: ServerSet<'_>, health: &HealthTable) {
        each_feature(servers, health, |feature| {
            let Entry::Occupied(mut count) = self.0.entry((feature, id)) else { return };
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        });
    }

    pub fn with_digest(&self, digest: u64) -> Option<ServiceId> {
        self.with(Feature::Digest(digest)).next()
    }

    pub fn with_pool(&self, name: &str) -> impl Iterator<Item = ServiceId> + use<'_> {
        self.with(Feature::pool(name))
    }

    pub fn with_host(&self, name: &Name) -> impl Iterator<Item = ServiceId> + use<'_> {
        self.with(Feature::host(name))
    }

    pub fn with(&self, feature: Feature) -> impl Iterator<Item = ServiceId> + use<'_> {
        self.0.range((feature, ServiceId::FIRST)..=(feature, ServiceId::LAST)).map(|((_, id), _)| *id)
    }
}

fn each_feature(servers: ServerSet<'_>, health: &HealthTable, mut visit: impl FnMut(Feature)) {
    let service = servers.service;
    // A service that has `via` shares its digest with the alias that leads to it. Workers report nothing of that alias,
    // since it has one server and no capacity.
    if !matches!(&service.steering.servers[..], [only] if only.limits == [None; 2]) {
        visit(Feature::Digest(service.steering.digest));
    }
    for pool in &service.pools {
        visit(Feature::pool(&pool.name));
    }
    for member in servers.iter() {
        let server = member.server();
        visit(Feature::Server(server.id));
        if let Some(host) = server.host() {
            visit(Feature::host(host));
        }
        if let Some(site) = server.site {
            visit(Feature::Site(site));
        }
        for limit in server.limits.iter().flatten() {
            visit(Feature::Limit(limit.id));
        }
        for check in member.watches().iter().filter_map(|watch| health.find(&watch.check)) {
            visit(Feature::Check(check));
            if service.steering.factors.load > 0.0 {
                visit(Feature::Load(check));
            }
        }
    }
}
