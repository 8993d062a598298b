//! What an ordinary secondary is given for a service, which it cannot steer: every server that is in the running.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use plan::{MaintainedZone, Plan};
use steer::{Server, Target};
use wire::{Name, Rtype};
use zone::{Gives, Record};

use super::View;
use crate::steering::services::ServiceId;
use crate::steering::time::age;

/// An offer has all of a zone's services. So after one, changes are gathered for this long for each of those: no time
/// to speak of for most zones, and a second for one with 50,000.
const PAUSE_PER_SERVICE: Duration = Duration::from_micros(20);

/// The records that stand for one zone's services in transfers.
pub struct Offer<'a> {
    pub zone: &'a Arc<MaintainedZone>,
    pub records: Vec<Record>,
}

/// Decides which zones are due a new offer.
#[derive(Default)]
pub struct Offers {
    /// Each zone that has both services and secondaries, with the time of its last offer under this plan.
    last: HashMap<Name, Option<SystemTime>>,
    /// The zones in which a lineup has changed since that.
    due: BTreeSet<Name>,
}

impl Offers {
    /// For when a plan begins to be served. An offer holds only for the zone as one plan has it.
    pub fn follow(&mut self, plan: &Plan) {
        let zones = plan.maintained.iter();
        let offered = zones.filter(|(_, zone)| zone.maintenance.has_secondaries() && !zone.services.is_empty());
        self.due = offered.map(|(name, _)| name.clone()).collect();
        self.last = self.due.iter().map(|name| (name.clone(), None)).collect();
    }

    /// The offers to make, in the order of the zones' names. The `changed` services have had new lineups.
    pub fn take_due<'a>(&mut self, changed: &BTreeSet<ServiceId>, view: View<'a>) -> Vec<Offer<'a>> {
        for id in changed {
            for enclosing in wire::name::suffixes(view.lineups.of(*id).service.steering.name.wire()) {
                self.due.extend(self.last.get_key_value(enclosing).map(|(name, _)| name.clone()));
            }
        }
        let mut offers = Vec::new();
        self.due.retain(|name| {
            let Some((zone, last)) = view.plan.maintained.get(name).zip(self.last.get_mut(name)) else { return false };
            let pause = PAUSE_PER_SERVICE * zone.services.len() as u32;
            let must_wait = last.is_some_and(|at| age(at, view.now) < pause);
            if !must_wait {
                *last = Some(view.now);
                offers.push(Offer { zone, records: service_records(view, zone) });
            }
            must_wait
        });
        offers
    }
}

fn service_records(view: View<'_>, zone: &MaintainedZone) -> Vec<Record> {
    let mut records = Vec::new();
    for overlay in &zone.services {
        let served = view.service(overlay.id as usize);
        let service = &served.service.steering;
        let owner = overlay.name.wire();
        let running: Vec<&Server> = served.lineup.running().map(|position| &service.servers[position]).collect();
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
