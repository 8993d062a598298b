//! Finds the services that a signal or a drain bears on, without a look at any other.

use std::collections::BTreeSet;

use plan::Service;
use steer::{ServerId, SiteId};

use super::health::{CheckId, HealthTable};
use super::services::ServiceId;

/// Something that a service may have.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Feature {
    /// The digest by which workers name the service.
    Digest(u64),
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

#[derive(Default)]
pub struct ServiceIndex(BTreeSet<(Feature, ServiceId)>);

impl ServiceIndex {
    /// `health` must have the service's checks.
    pub fn add(&mut self, id: ServiceId, service: &Service, health: &HealthTable) {
        each_feature(service, health, |feature| self.0.insert((feature, id)));
    }

    /// `health` must still have the service's checks.
    pub fn remove(&mut self, id: ServiceId, service: &Service, health: &HealthTable) {
        each_feature(service, health, |feature| self.0.remove(&(feature, id)));
    }

    pub fn with_digest(&self, digest: u64) -> Option<ServiceId> {
        self.with(Feature::Digest(digest)).next()
    }

    pub fn with(&self, feature: Feature) -> impl Iterator<Item = ServiceId> + use<'_> {
        self.0.range((feature, ServiceId::FIRST)..=(feature, ServiceId::LAST)).map(|(_, id)| *id)
    }
}

fn each_feature(service: &Service, health: &HealthTable, mut visit: impl FnMut(Feature) -> bool) {
    // A service that has `via` shares its digest with the alias that leads to it. Workers report nothing of that alias,
    // since it has one server and no capacity.
    if !matches!(&service.steering.servers[..], [only] if only.limits == [None; 2]) {
        visit(Feature::Digest(service.steering.digest));
    }
    for server in &service.steering.servers {
        visit(Feature::Server(server.id));
        if let Some(site) = server.site {
            visit(Feature::Site(site));
        }
        for limit in server.limits.iter().flatten() {
            visit(Feature::Limit(limit.id));
        }
    }
    for check in service.watches.iter().flatten().filter_map(|watch| health.find(&watch.check)) {
        visit(Feature::Check(check));
        if service.steering.factors.load > 0.0 {
            visit(Feature::Load(check));
        }
    }
}
