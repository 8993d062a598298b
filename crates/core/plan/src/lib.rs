//! The plan as written, to the plan compiled. Start-up, reload and `check` all go through [`compile`].

mod checks;
mod classes;
mod differences;
pub mod discover;
mod events;
mod geography;
mod limits;
mod lists;
mod maintenance;
mod measure;
mod members;
pub mod names;
mod origins;
mod packed_entry;
mod pools;
pub mod revision;
mod routes;
mod server_edits;
mod servers;
mod service;
mod service_members;
mod services;
pub mod settings;
mod sites;
pub mod tenure;
mod tsig;
mod zone_files;
mod zones;

use std::collections::HashMap;
use std::sync::Arc;

pub use checks::{
    Check, Header, Http, Metric, Pattern, PatternSearch, Security, Snmp, Test, Tls, TooComplex, Vantage, Voting, Watch,
    authorities,
};
pub use classes::{Membership, network};
pub use events::Event;
use input::{Files, Problems, Table};
pub use limits::{Capacity, Gauge};
pub use maintenance::{MaintainedZone, Maintenance, server};
pub use measure::{Batching, Trains};
pub use origins::{Origin, WebServer, host_name};
pub use pools::{Pool, Pools};
pub use server_edits::{Newcomer, ServerDiff, ServerEdits};
use servers::PlanNames;
pub use servers::{KeyFault, MAX_TIER, MAX_WEIGHT, Member, MemberFault, MemberTarget};
pub use service::Service;
pub use service_members::{ChangedMembers, HostAddresses, LiveMembers};
pub use services::nesting::MAX_DEPTH as MAX_NESTING;
use services::warnings::Warnings;
use services::{KnownServices, ServiceReader};
pub use sites::Equipment;
use steer::{CohortMaker, SiteId, Topology};
use tenure::Tenures;
use zone::Catalog;
pub use zones::Forward;

/// What the whole network shares, compiled. All its checks have been made, so using it cannot fail.
pub struct Plan {
    pub catalog: Catalog,
    pub topology: Topology,
    pub geography: Arc<netmap::Geography>,
    pub membership: Membership,
    /// A zone's node names its service by position here. If two plans share a service, it is the same in both, though
    /// its position may differ.
    pub services: Vec<Arc<Service>>,
    pub pools: Pools,
    pub site_ids: HashMap<String, SiteId>,
    /// What is measured of each site, indexed by [`SiteId`].
    pub equipment: Vec<Equipment>,
    /// Indexed by the ID of a [`steer::Limit`]. Those of sites come first.
    pub capacities: Vec<Capacity>,
    pub forwards: Vec<Forward>,
    /// The zones that change while they are served, by origin.
    pub maintained: HashMap<wire::Name, Arc<MaintainedZone>>,
    pub tsig: transfer::tsig::Keys,
    pub origins: Vec<Arc<Origin>>,
    pub trains: Trains,
    pub batching: Batching,
    /// The number of the revision that is part of this plan.
    pub revision: u64,
    /// Since when each customer has had its domains, as the revision says.
    pub tenures: Arc<Tenures>,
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
            records: self.catalog.zones().iter().map(|zone| zone.records()).sum(),
            services: self.services.len(),
            servers: self.services.iter().map(|service| service.steering.servers.len()).sum(),
        }
    }

    /// Every check, with the site of what it tests. One that several ask for comes as often.
    pub fn checks(&self) -> impl Iterator<Item = (&Arc<Check>, Option<SiteId>)> {
        let servers = self.services.iter().flat_map(|service| service.watches.iter().zip(&service.steering.servers));
        let of_servers = servers.flat_map(|(watches, server)| watches.iter().map(|watch| (&watch.check, server.site)));
        of_servers.chain(
            self.equipment
                .iter()
                .zip(0..)
                .flat_map(|(site, id)| site.switches.iter().map(move |check| (check, Some(id)))),
        )
    }

    pub fn site(&self, name: &str) -> Option<SiteId> {
        self.site_ids.get(name).copied()
    }
}

/// Takes the plan's keys out of the configuration's top table. Gives a plan only if they have no error.
/// `methods` are the ways to measure latency that a class may name.
pub fn compile(root: &mut Table, files: &dyn Files, methods: &[&str], problems: &mut Problems) -> Option<Plan> {
    compile_for_node(root, files, methods, &|_| None, &Tenures::default(), problems)
}

/// A serial that a node has not passed for a zone, if it has a record of having served that.
pub type ServedSerial<'a> = &'a dyn Fn(&wire::Name) -> Option<u32>;

/// As [`compile`], for a node that may have served the zones before. A zone whose serial ran ahead of its file's is
/// [maintained](MaintainedZone) even if no setting asks for that any more, so that the serial does not go back.
pub fn compile_for_node(
    root: &mut Table,
    files: &dyn Files,
    methods: &[&str],
    served_serial: ServedSerial<'_>,
    tenures: &Tenures,
    problems: &mut Problems,
) -> Option<Plan> {
    let mut plan = None;
    input::with_previous(files, ServicesOfPlan, |earlier: &[Arc<KnownServices>]| {
        let mut reader = ServiceReader::new(earlier);
        plan = compile_with(&mut reader, root, files, methods, served_serial, tenures, problems);
        reader.into_known()
    });
    plan
}

/// The key under which compiled services are kept from one compile to the next.
#[derive(PartialEq, Eq, Hash)]
struct ServicesOfPlan;

fn compile_with(
    service_reader: &mut ServiceReader<'_>,
    root: &mut Table,
    files: &dyn Files,
    methods: &[&str],
    served_serial: ServedSerial<'_>,
    tenures: &Tenures,
    problems: &mut Problems,
) -> Option<Plan> {
    let errors = problems.errors();
    let geography = geography::read(root, files, problems);
    let sites = sites::read(root, files, problems);
    if sites.list.iter().any(|site| site.location.is_some())
        && geography.as_ref().is_some_and(|geo| !geo.is_empty() && !geo.knows(|facts| facts.location.is_some()))
    {
        problems
            .warn(&root.place, "no `geo` database has locations, so no site's `location` is used; add a city database");
    }
    let classes::Classes { list: classes, clients, membership } =
        classes::read(root, &sites, geography.as_ref(), files, methods, problems);
    let class_ids = classes.iter().map(|class| class.name.clone()).zip(0..).collect();
    let plan_names = PlanNames { site_ids: &sites.ids, class_ids: &class_ids, geography: geography.as_deref() };
    let pools = service_reader.read_pools(root, plan_names, files, problems);
    let mut services = service_reader.read(root, &sites, plan_names, files, problems);
    services::nesting::resolve(&mut services, problems);
    let zones::Zones { all: zones, forwards, maintained } =
        zones::read(root, &mut services, files, served_serial, problems);
    let tsig = tsig::read(root, files, problems);
    let origins = origins::read(root, files, problems);
    let measure::Settings { measuring, trains, batching } = measure::read(root, problems);
    if problems.errors() > errors {
        return None;
    }

    let geography = geography?;
    let capacities = limits::assign(&mut services, &sites.list, &sites.equipment);
    let goes_by_address = measuring.explore > 0.0 || sites.list.iter().any(|site| site.routes.is_some());
    let topology = Topology { sites: sites.list, classes, class_ids, measuring, goes_by_address, clients };
    let catalog = Catalog::new(zones);
    zones::warn_of_dead_aliases(&maintained, &catalog, problems);
    let mut cohort_maker = CohortMaker::new(&topology);
    let warnings = Warnings::new(&topology, &catalog);
    for service in &mut services {
        service.complete(&catalog, &mut cohort_maker, tenures);
        warnings.of(service, problems);
    }
    let services = service_reader.finish(services);
    Some(Plan {
        catalog,
        topology,
        geography,
        membership,
        services,
        pools,
        site_ids: sites.ids,
        equipment: sites.equipment,
        capacities,
        forwards,
        maintained,
        tsig,
        origins,
        trains,
        batching,
        revision: 0,
        tenures: Arc::new(tenures.clone()),
    })
}
