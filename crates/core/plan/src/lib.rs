//! The plan as written, to the plan compiled. Start-up, reload and `check` all go through [`compile`].

mod checks;
mod classes;
mod names;
mod services;
mod sites;
mod zones;

use std::sync::Arc;

pub use checks::{Check, Http, Tls, Watch};
use input::{Files, Problems, Table};
use netmap::{Clients, Facts};
use steer::{Lane, Terrain, View, Views};
use zone::Catalog;

/// What the whole network shares. Nothing in it can be wrong later.
pub struct Plan {
    pub catalog: Catalog,
    pub terrain: Terrain,
    pub geography: Arc<netmap::Geography>,
    /// A zone's node names its service by position here.
    pub services: Vec<Service>,
}

pub struct Service {
    pub steering: steer::Service,
    /// By lane, whether any server has records of that type.
    pub lanes: [bool; 3],
    /// By lane.
    pub views: [View; 3],
    /// For each server, the checks that it must all pass.
    pub watches: Vec<Vec<Watch>>,
}

pub struct Size {
    pub zones: usize,
    pub records: usize,
    pub services: usize,
    pub servers: usize,
}

impl Plan {
    pub fn size(&self) -> Size {
        Size {
            zones: self.catalog.zones().len(),
            records: self.catalog.zones().iter().map(zone::Zone::records).sum(),
            services: self.services.len(),
            servers: self.services.iter().map(|service| service.steering.servers.len()).sum(),
        }
    }

    /// Every check that some service asks for; one that several ask for comes as often.
    pub fn checks(&self) -> impl Iterator<Item = &Arc<Check>> {
        self.services.iter().flat_map(|service| service.watches.iter().flatten()).map(|watch| &watch.check)
    }
}

/// Takes the plan's keys out of the configuration's top table. Gives a plan only if they have no error.
pub fn compile(root: &mut Table, files: &dyn Files, problems: &mut Problems) -> Option<Plan> {
    let errors = problems.errors();
    let geography = classes::geography(root, files, problems);
    let sites = sites::read(root, problems);
    if sites.list.iter().any(|site| site.location.is_some())
        && geography.as_ref().is_some_and(|geo| {
            geo.knows(|facts| *facts != Facts::default()) && !geo.knows(|facts| facts.location.is_some())
        })
    {
        problems
            .warn(&root.place, "no `geo` database has locations, so no site's `location` is used; add a city database");
    }
    let (classes, matchers) = classes::read(root, &sites, geography.as_ref(), problems);
    let services = services::read(root, &sites, files, problems);
    let zones = zones::read(root, &services, files, problems);
    if problems.errors() > errors {
        return None;
    }

    let geography = Arc::new(geography?);
    let terrain = Terrain { sites: sites.list, classes, clients: Clients::new(&matchers, &geography) };
    let catalog = Catalog::new(zones);
    services.iter().for_each(|service| service.warn_of_dead_aliases(&catalog, problems));
    let mut views = Views::new(&terrain);
    let services = services
        .into_iter()
        .map(|read| Service {
            lanes: Lane::ALL.map(|lane| read.steering.servers.iter().any(|server| server.target.lane() == lane)),
            views: Lane::ALL.map(|lane| views.of(&read.steering, lane)),
            steering: read.steering,
            watches: read.watches,
        })
        .collect();
    Some(Plan { catalog, terrain, geography, services })
}
