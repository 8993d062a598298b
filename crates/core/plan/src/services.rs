//! `[service."NAME"]`, from its table to a [`Service`] of the plan.

pub mod nesting;
mod read;
mod reuse;
pub mod warnings;

use std::ops::Deref;
use std::sync::Arc;

use input::{Digest, Place, Problems};
pub use reuse::{KnownServices, ServiceReader};
use steer::{AllDown, CohortMaker, Factors, Lane};
use wire::Name;
use zone::{Catalog, Gives};

use crate::service::ServerDefaults;
use crate::tenure::Tenures;
use crate::{Member, MemberTarget, Service, Watch};

/// The alias into a subzone never changes, so it can be cached for longer than what it leads to.
const VIA_TTL: u32 = 300;
/// The longest TTL of the addresses that a zone's `alias` gives its apex.
const APEX_ALIAS_TTL: u32 = 60;

/// A service as it has been read, before it is placed in a zone and given its limits and cohorts.
///
/// It may start from a service of an earlier plan. So each later step first looks whether what it would set is there
/// already, and an untouched service stays shared with that plan.
pub struct ServiceDraft {
    service: Arc<Service>,
    /// The digest of the name under which the service is written.
    name_digest: u64,
    /// The subzone into which the service is aliased.
    pub via: Option<Name>,
    pub place: Place,
    /// The digest of the TOML table that the service was read from. A later compile finds the service by it, and need
    /// not parse that table. It is absent if the service must always be read afresh, as when its table has a problem.
    digest: Option<Digest>,
    /// Whether `service` was taken from an earlier compile and has not been edited since. That compile may have failed,
    /// so no plan need have it.
    is_reused: bool,
}

impl Deref for ServiceDraft {
    type Target = Service;

    fn deref(&self) -> &Service {
        &self.service
    }
}

/// What [`ServiceDraft::split`] makes of a service.
pub struct ViaParts {
    pub alias: ServiceDraft,
    pub moved: ServiceDraft,
}

impl ServiceDraft {
    fn new(service: Service, via: Option<Name>, place: Place) -> Self {
        let name_digest = service.steering.digest;
        Self { service: service.into(), name_digest, via, place, digest: None, is_reused: false }
    }

    /// A service that no table has, whose one server leads to another name.
    fn leading_to(name: Name, ttl: u32, server: &Member, place: Place) -> Self {
        let steering = steer::Service {
            digest: wire::digest(0, name.wire()),
            name,
            ttl,
            answers: 1,
            min_up: 0.0,
            all_down: AllDown::Answer,
            factors: Factors::default(),
            sticky: None,
            follows_prefer: true,
            servers: Vec::new(),
        };
        let mut service = Service::empty(steering, Vec::new(), ServerDefaults::default());
        service.add_server(server, None, service.settings_for(server, None));
        Self::new(service, None, place)
    }

    /// The service that stands at a zone's apex when the zone's `alias` names this one.
    pub fn nested_at_apex(&self, apex: Name, place: Place) -> Self {
        let server = Member::new("alias".into(), MemberTarget::Service(self.steering.name.clone()));
        let mut draft = Self::leading_to(apex, APEX_ALIAS_TTL.min(self.steering.ttl), &server, place);
        draft.edit().lanes = self.lanes;
        draft
    }

    /// The service, for a change. It is copied if an earlier plan has it.
    pub fn edit(&mut self) -> &mut Service {
        self.is_reused = false;
        Arc::make_mut(&mut self.service)
    }

    /// Sets what depends on the rest of the plan.
    pub fn complete(&mut self, catalog: &Catalog, cohort_maker: &mut CohortMaker<'_>, tenures: &Tenures) {
        let cohorts = cohort_maker.cohorts_of(&self.steering);
        if self.cohorts != cohorts {
            self.edit().cohorts = cohorts;
        }
        if self.gives == Gives::NameServers {
            let watches = self.watches_at_glue(catalog);
            if self.watches != watches {
                self.edit().watches = watches;
            }
        }
        let digest = tenures.service_digest(&self.steering.name, self.name_digest);
        if self.steering.digest != digest {
            self.edit().steering.digest = digest;
        }
    }

    fn watches_at_glue(&self, catalog: &Catalog) -> Vec<Vec<Watch>> {
        let servers = self.steering.servers.iter().zip(&self.settings);
        servers.map(|(server, settings)| settings.watches(server, Some(catalog))).collect()
    }

    /// Splits a service that has `via` in two: the alias that stands at its name, and the service itself under its name
    /// in the subzone.
    pub fn split(mut self, subzone: &Name, problems: &mut Problems) -> Option<ViaParts> {
        let name = self.steering.name.clone();
        let parent = wire::name::parent(subzone.wire()).unwrap_or(wire::name::ROOT);
        let is_beside = name.wire() != parent
            && wire::name::is_within(name.wire(), parent)
            && !wire::name::is_within(name.wire(), subzone.wire());
        let moved = is_beside.then(|| [&name.wire()[..name.wire().len() - parent.len()], subzone.wire()].concat());
        let Some(moved) = moved.filter(|name| name.len() <= wire::name::MAX_LEN && self.gives != Gives::NameServers)
        else {
            let parent = Name::from_wire(parent);
            problems.error(&self.place, format!("service `{name}` cannot go via `{subzone}`; it must give addresses or CNAMEs, and lie below `{parent}` but outside the subzone"));
            return None;
        };
        self.edit().steering.name = Name::from_wire(&moved);
        self.digest = None;
        let server = Member::new("via".into(), MemberTarget::Alias(self.steering.name.clone()));
        let mut alias = Self::leading_to(name, self.steering.ttl.max(VIA_TTL), &server, self.place.clone());
        let service = alias.edit();
        service.gives = Gives::Alias;
        service.lanes[Lane::Alias as usize] = true;
        Some(ViaParts { alias, moved: self })
    }
}
