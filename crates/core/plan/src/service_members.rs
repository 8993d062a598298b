//! A compiled service with what is known only while it is served: its pools' discovered and registered servers, and its
//! hosts' addresses. Nothing is parsed, and no other service is looked at.

use std::collections::HashSet;
use std::net::IpAddr;

use steer::{Backing, HostState, Limit, MAX_ADDRESSES, MAX_SERVERS, ServerId, SiteId, Target};
use wire::Name;

use crate::{Gauge, Member, MemberTarget, Plan, Service};

/// What an authority knows beside the plan.
pub trait LiveMembers {
    /// A pool's discovered and registered servers, each of which [`crate::Pool::admit`] has let in. Every node must give
    /// them in the same order.
    fn of_pool(&self, pool: &str) -> impl Iterator<Item = &Member>;

    fn host(&self, name: &Name) -> HostAddresses<'_>;
}

#[derive(Clone, Copy)]
pub struct HostAddresses<'a> {
    pub addresses: &'a [IpAddr],
    pub state: HostState,
}

impl Service {
    /// Whether [`Self::with_members`] can give anything but this service itself.
    pub fn is_dynamic(&self) -> bool {
        self.pools.iter().any(|pool| pool.is_dynamic()) || self.hosts().next().is_some()
    }

    /// This service of `plan`, with its pools' live servers after the written ones, and with its hosts' addresses.
    ///
    /// A live server is left out if the service has one of its name already, if it does not suit the service, or past
    /// [`MAX_SERVERS`].
    pub fn with_members(&self, live: &impl LiveMembers, plan: &Plan) -> Self {
        let mut service = self.clone();
        let mut ids: HashSet<ServerId> = self.steering.servers.iter().map(|server| server.id).collect();
        for (pool_position, pool) in (0..).zip(&self.pools).filter(|(_, pool)| pool.is_dynamic()) {
            for member in live.of_pool(&pool.name) {
                if service.steering.servers.len() < MAX_SERVERS && ids.insert(ServerId::of(&member.name)) {
                    service.add_live_server(member, pool_position, plan);
                }
            }
        }
        service.fill_in_hosts(live);
        service.cohorts = self.cohorts.after_change(&self.steering, &service.steering, &plan.topology);
        service
    }

    fn add_live_server(&mut self, member: &Member, pool: u8, plan: &Plan) {
        let settings = self.settings_for(member, Some(pool));
        let is_forbidden = settings.public_only && !settings.checks.is_empty() && member.has_private_address();
        let is_a_loop = matches!(&member.target, MemberTarget::Alias(name) if *name == self.steering.name);
        if is_forbidden || is_a_loop || member.target.gives() != Some(self.gives) {
            return;
        }
        let site = member.site.as_ref().and_then(|site| plan.site(site));
        self.add_server(member, site, settings);
        let position = self.steering.servers.len() - 1;
        let server = &mut self.steering.servers[position];
        server.limits = [None, site.and_then(|site| limit_of_site(plan, site))];
        if matches!(member.target, MemberTarget::NameServer(_)) {
            self.watches[position] = self.settings[position].watches(server, Some(&plan.catalog));
        }
    }

    /// With `public_only`, a private address is left out. It could tell a customer what the node's resolvers know of the
    /// operator's own network.
    fn fill_in_hosts(&mut self, live: &impl LiveMembers) {
        for (position, server) in self.steering.servers.iter_mut().enumerate() {
            let Backing::Host { name, state } = &mut server.backing else { continue };
            let settings = &self.settings[position];
            let found = live.host(name);
            let allowed =
                found.addresses.iter().filter(|address| !settings.public_only || netmap::is_public(**address));
            *state = found.state;
            server.targets = allowed.take(MAX_ADDRESSES).copied().map(Target::Address).collect();
            self.watches[position] = settings.watches(server, None);
        }
    }
}

fn limit_of_site(plan: &Plan, site: SiteId) -> Option<Limit> {
    let of_sites = plan.capacities.iter().take_while(|capacity| matches!(capacity.gauge, Gauge::Site(_)));
    let found = of_sites.enumerate().find(|(_, capacity)| matches!(capacity.gauge, Gauge::Site(own) if own == site));
    found.map(|(position, capacity)| capacity.limit(position))
}
