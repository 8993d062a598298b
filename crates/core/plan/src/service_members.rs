//! A compiled service with what is known only while it is served: its pools' discovered and registered servers, and its
//! hosts' addresses. Nothing is parsed, and no other service is looked at.
//!
//! Such live servers follow the written ones, by name. So every node has them in one order, whatever its history.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::net::IpAddr;

use steer::{Backing, HostState, Limit, MAX_ADDRESSES, MAX_SERVERS, Server, ServerId, SiteId, Target};
use wire::Name;

use crate::server_edits::{ServerEdits, Slot};
use crate::service::{PlacedServer, ServerSettings};
use crate::{Gauge, Member, MemberFault, MemberTarget, Plan, Pool, Service};

/// What an authority knows beside the plan.
pub trait LiveMembers {
    /// A pool's discovered and registered servers, in the same order at every node. Of two with one name, the first that
    /// suits a service is served.
    fn of_pool(&self, pool: &Pool, plan: &Plan) -> impl Iterator<Item = &Member>;

    /// Those of [`Self::of_pool`] that have this name.
    fn named(&self, pool: &Pool, name: &str, plan: &Plan) -> impl Iterator<Item = &Member>;

    fn host(&self, name: &Name) -> HostAddresses<'_>;
}

#[derive(Clone, Copy)]
pub struct HostAddresses<'a> {
    pub addresses: &'a [IpAddr],
    pub state: HostState,
}

/// What may differ from the time when a service was last given its members.
#[derive(Default)]
pub struct ChangedMembers {
    /// The names of members of its pools.
    pub names: BTreeSet<String>,
    pub hosts: HashSet<Name>,
}

impl Service {
    /// Whether [`Self::with_members`] can give anything but this service itself.
    pub fn is_dynamic(&self) -> bool {
        self.pools.iter().any(|pool| pool.is_dynamic()) || self.hosts().next().is_some()
    }

    /// The servers that the plan gives the service, its pools' included.
    pub fn written_servers(&self) -> &[Server] {
        &self.steering.servers[..self.settings.partition_point(|settings| !settings.is_live)]
    }

    /// The position of the discovered or registered server of this name.
    pub fn live_position(&self, name: &str) -> Option<usize> {
        self.search_live(name).ok()
    }

    /// As a binary search does, it gives the position at which a server that is not there would be put.
    pub(crate) fn search_live(&self, name: &str) -> Result<usize, usize> {
        let written = self.written_servers().len();
        let found = self.steering.servers[written..].binary_search_by(|server| server.name.as_str().cmp(name));
        found.map(|at| written + at).map_err(|at| written + at)
    }

    /// This service of `plan`, with its pools' live servers and its hosts' addresses.
    ///
    /// A live server is left out if the service has one of its name already, if it does not suit the service, or past
    /// [`MAX_SERVERS`].
    pub fn with_members(&self, live: &impl LiveMembers, plan: &Plan) -> Self {
        let written = self.written_ids();
        let room = MAX_SERVERS.saturating_sub(self.steering.servers.len());
        let mut by_name = BTreeMap::new();
        for (position, pool) in (0..).zip(&self.pools) {
            for member in live.of_pool(pool, plan) {
                let is_taken = written.contains(&ServerId::of(&member.name)) || by_name.contains_key(&member.name);
                if by_name.len() < room && !is_taken && self.admit(member, pool, plan).is_ok() {
                    by_name.insert(&member.name, self.live_server(member, position, live, plan));
                }
            }
        }
        let mut service = self.clone();
        for (position, _) in self.steering.servers.iter().enumerate().filter(|(_, server)| server.host().is_some()) {
            let PlacedServer { server, watches, .. } = with_addresses(self.placed(position), live);
            service.steering.servers[position] = server;
            service.watches[position] = watches;
        }
        by_name.into_values().for_each(|placed| service.push(placed));
        service.cohorts = self.cohorts.after_change(&self.steering, &service.steering, &plan.topology);
        service
    }

    /// The edits that bring a result of [`Self::with_members`] up to date. The caller must see that all the pools'
    /// members together are within [`MAX_SERVERS`], both before and after.
    pub fn edits_for(&self, changed: &ChangedMembers, live: &impl LiveMembers, plan: &Plan) -> ServerEdits {
        let mut edits = ServerEdits::default();
        if !changed.hosts.is_empty() {
            for (position, server) in self.steering.servers.iter().enumerate() {
                if server.host().is_some_and(|host| changed.hosts.contains(host)) {
                    let is_live = self.settings[position].is_live;
                    let slot = if is_live { Slot::Live(server.name.clone()) } else { Slot::Written(position) };
                    edits.set(slot, Some(with_addresses(self.placed(position), live)));
                }
            }
        }
        let written = self.written_ids();
        for name in changed.names.iter().filter(|name| !written.contains(&ServerId::of(name))) {
            let served = (0..).zip(&self.pools).find_map(|(position, pool)| {
                let member = live.named(pool, name, plan).find(|member| self.admit(member, pool, plan).is_ok())?;
                Some(self.live_server(member, position, live, plan))
            });
            edits.set(Slot::Live(name.clone()), served);
        }
        edits.keep_differences_from(self);
        edits
    }

    /// Holds a live member of one of the service's pools to the rules of the pool, and to those of the service.
    pub fn admit(&self, member: &Member, pool: &Pool, plan: &Plan) -> Result<(), MemberFault> {
        pool.admit(member, plan)?;
        let checks = member.checks.as_ref().or(pool.checks.as_ref()).unwrap_or(&self.defaults.checks);
        let is_public_only = self.defaults.public_only || pool.public_only;
        match &member.target {
            _ if is_public_only && member.private_test(checks).is_some() => Err(MemberFault::NotPublic),
            MemberTarget::Alias(name) if *name == self.steering.name => Err(MemberFault::AliasToItself),
            target if target.gives() != Some(self.gives) => Err(MemberFault::OtherKind),
            _ => Ok(()),
        }
    }

    fn written_ids(&self) -> HashSet<ServerId> {
        self.written_servers().iter().map(|server| server.id).collect()
    }

    fn live_server(&self, member: &Member, pool: u8, live: &impl LiveMembers, plan: &Plan) -> PlacedServer {
        let settings = ServerSettings { is_live: true, ..self.settings_for(member, Some(pool)) };
        let site = member.site.as_ref().and_then(|site| plan.site(site));
        let mut placed = PlacedServer::new(member, site, settings);
        placed.server.limits = [None, site.and_then(|site| limit_of_site(plan, site))];
        if matches!(member.target, MemberTarget::NameServer(_)) {
            placed.watches = placed.settings.watches(&placed.server, Some(&plan.catalog));
        }
        with_addresses(placed, live)
    }
}

/// Gives a host the addresses that it has now. With `public_only`, a private address is left out. It could tell a customer
/// what the node's resolvers know of the operator's own network.
fn with_addresses(mut placed: PlacedServer, live: &impl LiveMembers) -> PlacedServer {
    let PlacedServer { server, watches, settings } = &mut placed;
    if let Backing::Host { name, state } = &mut server.backing {
        let found = live.host(name);
        let allowed = found.addresses.iter().filter(|address| !settings.public_only || netmap::is_public(**address));
        *state = found.state;
        server.targets = allowed.take(MAX_ADDRESSES).copied().map(Target::Address).collect();
        *watches = settings.watches(server, None);
    }
    placed
}

fn limit_of_site(plan: &Plan, site: SiteId) -> Option<Limit> {
    if !plan.equipment[site as usize].can_fill() {
        return None;
    }
    let of_sites = plan.capacities.iter().take_while(|capacity| matches!(capacity.gauge, Gauge::Site(_)));
    let found = of_sites.enumerate().find(|(_, capacity)| matches!(capacity.gauge, Gauge::Site(own) if own == site));
    found.map(|(position, capacity)| capacity.limit(position))
}
