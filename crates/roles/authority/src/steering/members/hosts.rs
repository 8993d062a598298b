//! The names in servers' `host` keys: which are wanted, and what has been found for each.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;

use plan::{HostAddresses, Service};
use steer::HostState;
use wire::Name;

use crate::steering::servers::ServerSet;

/// A host that has come to be wanted, or is wanted no more.
pub struct HostDuty {
    pub name: Name,
    pub is_wanted: bool,
}

/// As with checks, each server holds its host from the time that its plan is taken up until it is served no more.
#[derive(Default)]
pub struct Hosts {
    wanted: HashMap<Name, Host>,
    /// The hosts that have come or gone since [`Self::take_duties`] was last called. One may be here several times.
    reassigned: Vec<Name>,
    /// The hosts whose addresses or state have changed since [`Self::take_changed`] was last called.
    changed: HashSet<Name>,
    /// No plan waits for a lookup.
    awaits_none: bool,
}

struct Host {
    holders: u32,
    addresses: Vec<IpAddr>,
    state: HostState,
}

impl Hosts {
    pub fn hold(&mut self, servers: ServerSet<'_>) {
        for name in servers.iter().filter_map(|server| server.server().host()) {
            let host = self.wanted.entry(name.clone()).or_insert_with(|| {
                self.reassigned.push(name.clone());
                Host { holders: 0, addresses: Vec::new(), state: HostState::Awaited }
            });
            host.holders += 1;
        }
    }

    pub fn release(&mut self, servers: ServerSet<'_>) {
        for name in servers.iter().filter_map(|server| server.server().host()) {
            let Some(host) = self.wanted.get_mut(name) else { continue };
            host.holders -= 1;
            if host.holders == 0 {
                self.reassigned.push(name.clone());
            }
        }
    }

    /// A host that is not wanted is passed over. Resolvers rotate addresses, so their order counts for nothing.
    pub fn set(&mut self, name: &Name, mut addresses: Vec<IpAddr>, state: HostState) {
        let Some(host) = self.wanted.get_mut(name) else { return };
        addresses.sort_unstable();
        addresses.dedup();
        if host.addresses != addresses || host.state != state {
            host.addresses = addresses;
            host.state = state;
            self.changed.insert(name.clone());
        }
    }

    pub fn addresses(&self, name: &Name) -> HostAddresses<'_> {
        match self.wanted.get(name) {
            Some(host) => HostAddresses { addresses: &host.addresses, state: host.state },
            None => HostAddresses { addresses: &[], state: HostState::Awaited },
        }
    }

    /// The names of the wanted hosts, in no particular order.
    pub fn wanted(&self) -> impl Iterator<Item = &Name> {
        self.wanted.keys()
    }

    /// For a node that does not wait for first results.
    pub fn await_none(&mut self) {
        self.awaits_none = true;
    }

    /// Whether the first lookup of one of the service's hosts has yet to end.
    pub fn awaits(&self, service: &Service) -> bool {
        !self.awaits_none && service.hosts().any(|name| self.addresses(name).state == HostState::Awaited)
    }

    pub fn awaits_any(&self) -> bool {
        !self.awaits_none && self.wanted.values().any(|host| host.state == HostState::Awaited)
    }

    pub fn take_changed(&mut self) -> HashSet<Name> {
        std::mem::take(&mut self.changed)
    }

    /// A host that nothing holds is forgotten only here, so one that has gone and come back keeps its addresses.
    pub fn take_duties(&mut self) -> Vec<HostDuty> {
        let mut listed = HashSet::new();
        let mut duties = Vec::new();
        for name in std::mem::take(&mut self.reassigned).into_iter().filter(|name| listed.insert(name.clone())) {
            let is_wanted = self.wanted.get(&name).is_some_and(|host| host.holders > 0);
            if !is_wanted {
                self.wanted.remove(&name);
            }
            duties.push(HostDuty { name, is_wanted });
        }
        duties
    }
}
