//! The members that pools have beside their written servers, and the addresses of hosts.
//!
//! A change here only notes the names that it touches. The services get all that has been noted in one go, at the next
//! [`Steering::settle`](super::Steering::settle), and are worked on for just those names.

pub mod admission;
mod hosts;
mod registered;

use std::collections::{BTreeMap, BTreeSet};

pub use hosts::{HostDuty, Hosts};
use plan::tenure::Epoch;
use plan::{ChangedMembers, HostAddresses, LiveMembers, Member, Plan, Pool, Service};
pub use registered::{RegisteredServer, Registration, Registrations};
use wire::Name;

use super::service_index::ServiceIndex;
use super::services::ServiceId;

/// What one source changes in one pool.
#[derive(Default)]
pub struct PoolChange {
    /// Each takes the place of any member of its name.
    pub upserts: Vec<Member>,
    pub removals: Vec<String>,
}

/// The names of members that have come, gone or changed, by pool.
pub type ChangedNames = BTreeMap<String, BTreeSet<String>>;

/// One source's members, by name.
type Discovered = BTreeMap<String, Member>;

#[derive(Default)]
pub struct Members {
    pub registered: Registrations,
    pub hosts: Hosts,
    /// By pool, and then by source.
    discovered: BTreeMap<String, BTreeMap<String, Discovered>>,
    changed: ChangedNames,
}

/// A pool is a customer's if its name lies in their domains. When that domain changes hands, so does this.
pub fn epoch_of(pool: &str, plan: &Plan) -> Epoch {
    plan.tenures.of(pool).began
}

impl Members {
    pub fn change(&mut self, pool: &str, source: &str, PoolChange { upserts, removals }: PoolChange) {
        let sources = self.discovered.entry(pool.into()).or_default();
        let members = sources.entry(source.into()).or_default();
        let mut changed: Vec<String> = removals.into_iter().filter(|name| members.remove(name).is_some()).collect();
        for member in upserts {
            if members.get(&member.name) != Some(&member) {
                changed.push(member.name.clone());
                members.insert(member.name.clone(), member);
            }
        }
        if members.is_empty() {
            sources.remove(source);
        }
        self.changed.entry(pool.into()).or_default().extend(changed);
    }

    pub fn replace(&mut self, pool: &str, source: &str, members: Vec<Member>) {
        let listed: BTreeSet<&String> = members.iter().map(|member| &member.name).collect();
        let held = self.discovered.get(pool).and_then(|sources| sources.get(source));
        let removals =
            held.into_iter().flat_map(BTreeMap::keys).filter(|name| !listed.contains(name)).cloned().collect();
        self.change(pool, source, PoolChange { upserts: members, removals });
    }

    /// Takes a plan that is about to be served in place of `old`.
    pub fn follow_plan(&mut self, old: &Plan, new: &Plan) {
        let has_changed_hands = |pool: &str| old.pools.contains_key(pool) && epoch_of(pool, old) != epoch_of(pool, new);
        for (pool, sources) in
            self.discovered.extract_if(.., |pool, _| !new.pools.contains_key(pool) || has_changed_hands(pool))
        {
            self.changed.entry(pool).or_default().extend(sources.into_values().flat_map(BTreeMap::into_keys));
        }
        self.registered.read_again(new);
    }

    /// What has changed since the last call, for each service that it bears on.
    pub fn take_changes(&mut self, index: &ServiceIndex) -> BTreeMap<ServiceId, ChangedMembers> {
        let mut changed = BTreeMap::<ServiceId, ChangedMembers>::new();
        for (pool, names) in self.take_changed_names() {
            for id in index.with_pool(&pool) {
                changed.entry(id).or_default().names.extend(names.iter().cloned());
            }
        }
        for host in self.hosts.take_changed() {
            for id in index.with_host(&host) {
                changed.entry(id).or_default().hosts.insert(host.clone());
            }
        }
        changed
    }

    fn take_changed_names(&mut self) -> ChangedNames {
        let mut changed = std::mem::take(&mut self.changed);
        for (pool, names) in self.registered.take_changed() {
            changed.entry(pool).or_default().extend(names);
        }
        changed
    }

    /// How many servers a service would have if it left no member out.
    pub fn most_servers(&self, service: &Service) -> usize {
        let discovered = |pool| self.sources(pool).map(|(_, members)| members.len()).sum::<usize>();
        let live = service.pools.iter().map(|pool| self.registered.count(&pool.name) + discovered(pool));
        service.written_servers().len() + live.sum::<usize>()
    }

    /// Each source of a pool, with its members.
    pub fn sources(&self, pool: &Pool) -> impl Iterator<Item = (&String, &Discovered)> + use<'_> {
        self.discovered.get(&pool.name).filter(|_| pool.is_dynamic()).into_iter().flatten()
    }
}

/// A registered member comes before a discovered one, and sources come in the order of their names.
impl LiveMembers for Members {
    fn of_pool(&self, pool: &Pool, plan: &Plan) -> impl Iterator<Item = &Member> {
        let registered = self.registered.in_force(pool, plan).filter_map(|(_, server)| server.member.as_ref().ok());
        registered.chain(self.sources(pool).flat_map(|(_, members)| members.values()))
    }

    fn named(&self, pool: &Pool, name: &str, plan: &Plan) -> impl Iterator<Item = &Member> {
        let registered = self.registered.find(pool, name, plan).and_then(|server| server.member.as_ref().ok());
        registered.into_iter().chain(self.sources(pool).filter_map(move |(_, members)| members.get(name)))
    }

    fn host(&self, name: &Name) -> HostAddresses<'_> {
        self.hosts.addresses(name)
    }
}
