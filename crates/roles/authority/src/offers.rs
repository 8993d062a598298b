//! What an ordinary secondary is given for a service, which it cannot steer: every server that is in the running.

use plan::Kept;
use steer::Target;
use wire::Rtype;
use zone::{Gives, Record};

use crate::State;

impl State {
    pub(crate) fn offer(&self, kept: &Kept) -> Vec<Record> {
        let mut records = Vec::new();
        for overlay in &kept.services {
            let service = &self.live.plan.services[overlay.id as usize].steering;
            let owner = overlay.name.wire();
            let mut servers: Vec<_> =
                self.lineups[overlay.id as usize].running().map(|at| &service.servers[at]).collect();
            match overlay.gives {
                // A name has one CNAME.
                Gives::Alias => servers = Vec::from_iter(servers.into_iter().rev().max_by_key(|server| server.weight)),
                // A zone is not valid without them.
                Gives::NameServers if servers.is_empty() => servers = service.servers.iter().collect(),
                _ => {}
            }
            records.extend(servers.into_iter().map(|server| match &server.target {
                Target::Address(address) => Record::address(owner, service.ttl, *address),
                Target::Alias(name) => Record::new(owner, Rtype::CNAME, service.ttl, name.wire()),
                Target::NameServer(name) => Record::new(owner, Rtype::NS, service.ttl, name.wire()),
            }));
        }
        records
    }
}
