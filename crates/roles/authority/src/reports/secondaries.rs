//! What an ordinary secondary is given for a service, which it cannot steer: every server that is in the running
//! for a client of which nothing is known.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use plan::{MaintainedZone, Plan};
use steer::{Lane, Target};
use wire::{Name, Rtype};
use zone::{Gives, Record};

use super::View;
use crate::answering::snapshot::ServedService;
use crate::steering::services::ServiceId;
use crate::steering::time::age;

/// An offer has all of a zone's services. So after one, changes are gathered for this long for each of those: no time
/// to speak of for most zones, and a second for one with 50,000.
const PAUSE_PER_SERVICE: Duration = Duration::from_micros(20);

/// The most addresses of one family that stand for a service. A larger set would not fit in a message.
const MAX_ADDRESSES: usize = 2000;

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
        let ttl = shortest_ttl(served);
        let mut targets = Vec::new();
        match overlay.gives {
            Gives::Addresses => targets.extend([Lane::V4, Lane::V6].into_iter().flat_map(|lane| running(served, lane))),
            Gives::Alias => targets.extend(heaviest_alias(served)),
            Gives::NameServers => targets.extend(running(served, Lane::Delegation)),
        }
        // A zone is not valid without name servers.
        if overlay.gives == Gives::NameServers && targets.is_empty() {
            targets.extend(service.servers.iter().flat_map(|server| &server.targets));
        }
        records.extend(targets.into_iter().map(|target| match target {
            Target::Address(address) => Record::address(owner, ttl, *address),
            Target::Alias(name) => Record::new(owner, Rtype::CNAME, ttl, name.wire()),
            Target::NameServer(name) => Record::new(owner, Rtype::NS, ttl, name.wire()),
        }));
    }
    records
}

/// The shortest TTL of a service and of all that it nests, so that a secondary's clients follow an inner failover in time.
fn shortest_ttl(service: &ServedService) -> u32 {
    let mut ttl = u32::MAX;
    let mut waiting = vec![service];
    let mut visited = HashSet::new();
    while let Some(served) = waiting.pop() {
        ttl = ttl.min(served.service.steering.ttl);
        let nested = served.nested.iter().map(|nested| &*nested.service);
        waiting.extend(nested.filter(|nested| visited.insert(&nested.service.steering.name)));
    }
    ttl
}

/// The targets of the servers in the running, also those of nested services. Each comes once.
fn running(service: &ServedService, lane: Lane) -> Vec<&Target> {
    let mut targets = Vec::new();
    let mut waiting = vec![service];
    let mut visited = HashSet::new();
    while let Some(served) = waiting.pop() {
        for position in served.lineup.running_for_anyone(lane) {
            targets.extend(served.conditions[position].given(&served.service.steering.servers[position], lane));
            waiting.extend(served.nested(position).filter(|nested| visited.insert(&nested.service.steering.name)));
        }
    }
    let mut seen = HashSet::new();
    targets.retain(|target| seen.insert(*target));
    targets.truncate(MAX_ADDRESSES);
    targets
}

/// A name has only one CNAME, so it gets that of the first of the heaviest servers.
fn heaviest_alias(served: &ServedService) -> Option<&Target> {
    let servers = &served.service.steering.servers;
    let running = served.lineup.running_for_anyone(Lane::Alias);
    let heaviest = running.min_by_key(|position| std::cmp::Reverse(servers[*position].weight))?;
    served.nested(heaviest).map_or(servers[heaviest].targets.first(), heaviest_alias)
}
