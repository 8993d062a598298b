//! A compiled service, and how a server joins it.

use std::sync::Arc;
use std::time::Duration;

use steer::{Backing, ByLane, Cohorts, HostState, Server, ServerId, SiteId, Target, Targets};
use wire::Name;
use zone::{Catalog, Gives};

use crate::checks::Template;
use crate::{Member, MemberTarget, Pool, Watch};

#[derive(Clone, PartialEq)]
pub struct Service {
    pub steering: steer::Service,
    pub gives: Gives,
    /// Whether the service has records of each lane, or may come to have some with no new plan.
    pub lanes: ByLane<bool>,
    /// Which servers are for which clients.
    pub cohorts: Cohorts,
    /// For each server, its checks: those of its first target, then as many for each further one.
    pub watches: Vec<Vec<Watch>>,
    /// The pools whose servers it has beside its own.
    pub pools: Vec<Arc<Pool>>,
    pub(crate) defaults: ServerDefaults,
    /// For each server, what steering does not need of its entry.
    pub(crate) settings: Vec<ServerSettings>,
}

/// What a service says of all its servers, unless they or their pools say otherwise.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct ServerDefaults {
    pub checks: Arc<[Template]>,
    pub public_only: bool,
    pub slow_start: Option<Duration>,
}

#[derive(Clone, PartialEq)]
pub(crate) struct ServerSettings {
    pub checks: Arc<[Template]>,
    pub capacity: Option<f64>,
    pub public_only: bool,
    /// The position of the server's pool among the service's.
    pub pool: Option<u8>,
    /// The server was discovered or registered.
    pub is_live: bool,
}

/// All that a service has of one server.
#[derive(Clone, PartialEq)]
pub(crate) struct PlacedServer {
    pub server: Server,
    pub watches: Vec<Watch>,
    pub settings: ServerSettings,
}

impl Service {
    /// A service that has no server yet.
    pub(crate) fn empty(steering: steer::Service, pools: Vec<Arc<Pool>>, defaults: ServerDefaults) -> Self {
        Self {
            steering,
            gives: Gives::Addresses,
            lanes: [false; _],
            cohorts: Cohorts::default(),
            watches: Vec::new(),
            pools,
            defaults,
            settings: Vec::new(),
        }
    }

    /// The pool that the server at this position comes from.
    pub fn pool_of(&self, server: usize) -> Option<&Arc<Pool>> {
        self.settings[server].pool.map(|pool| &self.pools[usize::from(pool)])
    }

    /// The time over which the server at this position gains its weight when it comes back.
    pub fn slow_start_of(&self, server: usize) -> Option<Duration> {
        let of_pool = self.pool_of(server).and_then(|pool| pool.slow_start);
        of_pool.or(self.defaults.slow_start).filter(|time| !time.is_zero())
    }

    /// The names whose addresses its servers stand for. One may come several times.
    pub fn hosts(&self) -> impl Iterator<Item = &Name> {
        self.steering.servers.iter().filter_map(Server::host)
    }

    /// The services that its servers stand for. One may come several times.
    pub fn nested_services(&self) -> impl Iterator<Item = &Name> {
        self.steering.servers.iter().filter_map(Server::nested_service)
    }

    /// The settings that a member of the pool at this position, or of none, would have in this service.
    pub(crate) fn settings_for(&self, member: &Member, pool: Option<u8>) -> ServerSettings {
        let own_pool = pool.map(|pool| &self.pools[usize::from(pool)]);
        let inherited = match member.target {
            // A nested service has checks for its own servers, and no address at which to make another.
            MemberTarget::Service(_) => &Arc::default(),
            _ => own_pool.and_then(|pool| pool.checks.as_ref()).unwrap_or(&self.defaults.checks),
        };
        let mut checks = member.checks.as_ref().unwrap_or(inherited).clone();
        if let MemberTarget::Host(host) = &member.target {
            checks = checks.iter().map(|check| check.for_host(host)).collect();
        }
        let public_only = self.defaults.public_only || own_pool.is_some_and(|pool| pool.public_only);
        ServerSettings { checks, capacity: member.capacity, public_only, pool, is_live: false }
    }

    /// Adds a server. Its limits, and the service's lanes and cohorts, are left to the caller.
    pub(crate) fn add_server(&mut self, member: &Member, site: Option<SiteId>, settings: ServerSettings) {
        self.push(PlacedServer::new(member, site, settings));
    }

    pub(crate) fn push(&mut self, PlacedServer { server, watches, settings }: PlacedServer) {
        self.steering.servers.push(server);
        self.watches.push(watches);
        self.settings.push(settings);
    }

    /// A copy of the server at this position.
    pub(crate) fn placed(&self, position: usize) -> PlacedServer {
        PlacedServer {
            server: self.steering.servers[position].clone(),
            watches: self.watches[position].clone(),
            settings: self.settings[position].clone(),
        }
    }
}

impl PlacedServer {
    pub fn new(member: &Member, site: Option<SiteId>, settings: ServerSettings) -> Self {
        let one = |target| Targets::from_buf([target]);
        let (targets, backing) = match &member.target {
            MemberTarget::Addresses(all) => (all.iter().copied().map(Target::Address).collect(), Backing::Listed),
            MemberTarget::Host(name) => {
                (Targets::new(), Backing::Host { name: name.clone(), state: HostState::Awaited })
            }
            MemberTarget::Service(name) => (Targets::new(), Backing::Service(name.clone())),
            MemberTarget::Alias(name) => (one(Target::Alias(name.clone())), Backing::Listed),
            MemberTarget::NameServer(name) => (one(Target::NameServer(name.clone())), Backing::Listed),
        };
        let server = Server {
            name: member.name.clone(),
            id: ServerId::of(&member.name),
            targets,
            backing,
            clients: member.clients.clone(),
            site,
            weight: member.weight,
            tier: member.tier,
            limits: [None; 2],
        };
        Self { watches: settings.watches(&server, None), server, settings }
    }
}

impl ServerSettings {
    /// A name server is checked at the address that the zones of `catalog` give it, where they do. A nested service that
    /// has a check of its own is checked at its name, as a CNAME is.
    pub fn watches(&self, server: &Server, catalog: Option<&Catalog>) -> Vec<Watch> {
        let glue = |target: &Target| match target {
            Target::NameServer(host) => catalog?.address_of(host.wire()).map(Target::Address),
            _ => None,
        };
        let targets = server.targets.iter().map(|target| glue(target).unwrap_or_else(|| target.clone()));
        let mut watches = Vec::with_capacity(self.checks.len() * server.targets.len());
        for target in targets.chain(server.nested_service().cloned().map(Target::Alias)) {
            watches.extend(self.checks.iter().map(|check| check.watch(&target, self.public_only)));
        }
        watches
    }
}
