//! What an ordinary secondary is given for a service, which it cannot steer: every server that is in the running.

use std::sync::Arc;

use plan::MaintainedZone;
use steer::{Server, Target};
use wire::Rtype;
use zone::{Gives, Record};

use super::View;

/// The records that stand for one zone's services in transfers.
pub struct Offer<'a> {
    pub zone: &'a Arc<MaintainedZone>,
    pub records: Vec<Record>,
}

/// An offer for each zone that has both services and secondaries, in the order of the zones' names.
pub fn offers(view: View<'_>) -> Vec<Offer<'_>> {
    let mut zones: Vec<_> = view
        .plan
        .maintained
        .iter()
        .filter(|(_, zone)| zone.maintenance.has_secondaries() && !zone.services.is_empty())
        .collect();
    zones.sort_by_key(|(name, _)| *name);
    zones.into_iter().map(|(_, zone)| Offer { zone, records: service_records(view, zone) }).collect()
}

fn service_records(view: View<'_>, zone: &MaintainedZone) -> Vec<Record> {
    let mut records = Vec::new();
    for overlay in &zone.services {
        let service = &view.plan.services[overlay.id as usize].steering;
        let owner = overlay.name.wire();
        let lineup = view.lineups.of(overlay.id as usize);
        let running: Vec<&Server> = lineup.running().map(|position| &service.servers[position]).collect();
        let servers = match overlay.gives {
            // A name has only one CNAME, so it gets the first of the heaviest.
            Gives::Alias => Vec::from_iter(running.into_iter().rev().max_by_key(|server| server.weight)),
            // A zone is not valid without name servers.
            Gives::NameServers if running.is_empty() => service.servers.iter().collect(),
            _ => running,
        };
        records.extend(servers.into_iter().map(|server| match &server.target {
            Target::Address(address) => Record::address(owner, service.ttl, *address),
            Target::Alias(name) => Record::new(owner, Rtype::CNAME, service.ttl, name.wire()),
            Target::NameServer(name) => Record::new(owner, Rtype::NS, service.ttl, name.wire()),
        }));
    }
    records
}
