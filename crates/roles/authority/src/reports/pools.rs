//! Pools and hosts in the status.

use std::collections::HashSet;

use plan::{LiveMembers, Member, Pool, Service};
use protocol::Selection;
use protocol::pools::{HostAddresses, MemberStatus, OriginKind, PoolStatus};
use steer::{HostState, MAX_SERVERS};
use wire::Name;

use super::View;
use crate::answering::snapshot::ServedService;
use crate::steering::members::RegisteredServer;

pub fn pool_statuses(view: View<'_>, selection: &Selection) -> Vec<PoolStatus> {
    let is_listed = |pool: &Pool| match selection {
        Selection::All | Selection::Named { .. } => true,
        Selection::InTrouble { .. } => pool.is_dynamic(),
        Selection::CountedSince(_) => false,
    };
    let lists_members = |pool: &Pool| match selection {
        Selection::Named { pools, .. } => pools.contains(&pool.name),
        _ => selection.is_all(),
    };
    let listed = view.plan.pools.values().filter(|pool| is_listed(pool));
    listed.map(|pool| ServedPool::new(view, pool).status(lists_members(pool))).collect()
}

/// The hosts that have been looked up: all of them, or those of the services and pools that are named.
pub fn host_addresses(view: View<'_>, selection: &Selection, services: &[&ServedService]) -> Vec<HostAddresses> {
    let names: HashSet<&Name> = match selection {
        Selection::All => view.members.hosts.wanted().collect(),
        Selection::Named { pools, .. } => {
            let users = pools.iter().flat_map(|pool| view.index.with_pool(pool)).map(|id| &**view.lineups.of(id));
            services.iter().copied().chain(users).flat_map(|served| served.service.hosts()).collect()
        }
        _ => HashSet::new(),
    };
    let status = |name: &Name| {
        let plan::HostAddresses { addresses, state } = view.members.host(name);
        let lapsed = state == HostState::Lapsed;
        (state != HostState::Awaited).then(|| HostAddresses {
            host: name.to_string(),
            addresses: addresses.into(),
            lapsed,
        })
    };
    let mut hosts: Vec<HostAddresses> = names.into_iter().filter_map(status).collect();
    hosts.sort_by(|one, other| one.host.cmp(&other.host));
    hosts
}

/// A pool, with the services that use it.
struct ServedPool<'a> {
    view: View<'a>,
    pool: &'a Pool,
    services: Vec<&'a Service>,
    /// Each service has every member of each of its pools, which is the usual case and quick to tell.
    is_whole: bool,
}

impl<'a> ServedPool<'a> {
    fn new(view: View<'a>, pool: &'a Pool) -> Self {
        let services: Vec<&Service> =
            view.index.with_pool(&pool.name).map(|id| &*view.lineups.of(id).service).collect();
        let has_all = |service: &&Service| service.steering.servers.len() == view.members.most_servers(service);
        Self { view, pool, is_whole: !services.is_empty() && services.iter().all(has_all), services }
    }

    fn status(&self, lists_members: bool) -> PoolStatus {
        let Self { view, pool, .. } = *self;
        let mut services: Vec<String> = self.services.iter().map(|service| service.steering.name.to_string()).collect();
        services.sort();
        let registered = || view.members.registered.in_force(pool, view.plan);
        let mut left_out = 0;
        if !self.is_whole {
            left_out += registered().filter(|(_, server)| server.member.is_err()).count();
            left_out += view.members.of_pool(pool, view.plan).filter_map(|member| self.why_left_out(member)).count();
        }
        PoolStatus {
            pool: pool.name.clone(),
            register: pool.register,
            services,
            written: pool.servers.len(),
            registered: registered().count(),
            discovered: view.members.sources(pool).map(|(_, members)| members.len()).sum(),
            left_out,
            // Discovery fills these in.
            sources: Vec::new(),
            members: if lists_members { self.members() } else { Vec::new() },
        }
    }

    fn members(&self) -> Vec<MemberStatus> {
        let Self { view, pool, .. } = *self;
        let registered = view.members.registered.in_force(pool, view.plan);
        let mut live: Vec<MemberStatus> = registered.map(|(name, server)| self.registered(name, server)).collect();
        for (source, members) in view.members.sources(pool) {
            live.extend(members.values().map(|member| MemberStatus {
                source: Some(source.clone()),
                left_out: self.why_left_out(member),
                keys: member.basic_keys(),
                ..member_status(member, OriginKind::Discovered)
            }));
        }
        live.sort_by(|one, other| one.server.cmp(&other.server));
        pool.servers.iter().map(|member| member_status(member, OriginKind::Written)).chain(live).collect()
    }

    fn registered(&self, name: &str, RegisteredServer { registration, member }: &RegisteredServer) -> MemberStatus {
        let status = match member {
            Ok(member) => {
                MemberStatus { left_out: self.why_left_out(member), ..member_status(member, OriginKind::Registered) }
            }
            Err(faults) => {
                let left_out = faults.first().map(|fault| fault.message.clone());
                let unread = Member::new(name.into(), plan::MemberTarget::Addresses(Vec::new()));
                MemberStatus { left_out, ..member_status(&unread, OriginKind::Registered) }
            }
        };
        let mut keys = registration.settings();
        keys.remove("check");
        MemberStatus { expires: registration.expires.map(|millis| input::time_text(millis / 1000)), keys, ..status }
    }

    /// The words name no service, since a customer may read them and the service may be the provider's.
    fn why_left_out(&self, member: &Member) -> Option<String> {
        if self.is_whole {
            return None;
        }
        let Self { view, pool, .. } = *self;
        if let Err(fault) = pool.admit(member, view.plan) {
            return Some(format!("it {fault}"));
        }
        self.services.iter().find_map(|service| {
            if let Err(fault) = service.admit(member, pool, view.plan) {
                return Some(format!("it {fault}"));
            }
            let mut namesakes = view.members.named(pool, &member.name, view.plan);
            let first = namesakes.find(|namesake| service.admit(namesake, pool, view.plan).is_ok());
            let Some(position) = service.live_position(&member.name) else {
                let is_full = service.steering.servers.len() >= MAX_SERVERS;
                let full = format!("a service of the pool has reached the limit of {MAX_SERVERS} servers");
                return Some(if is_full { full } else { "a written server has its name".into() });
            };
            let is_served = service.pool_of(position).is_some_and(|own| own.name == pool.name)
                && first.is_some_and(|first| std::ptr::eq(first, member));
            (!is_served).then(|| "another member has its name".into())
        })
    }
}

fn member_status(member: &Member, origin: OriginKind) -> MemberStatus {
    MemberStatus {
        server: member.name.clone(),
        origin,
        source: None,
        target: member.target.to_string(),
        site: member.site.clone(),
        weight: member.weight,
        tier: member.tier,
        expires: None,
        left_out: None,
        keys: Default::default(),
    }
}
