//! What belongs at one name of a zone, given all its sources.

use std::collections::BTreeSet;

use wire::{Name, Rtype, name};
use zone::{Content, Gives, Overlay, Record, Zone};

use crate::Sources;

/// The TTL of an alias's addresses. It is short, since the target may move at any time.
const ALIAS_TTL: u32 = 60;
/// The most records of one type that secondaries are given for a service. So many addresses still fit one reply.
const MAX_OFFERED_PER_SET: usize = 2000;

pub struct ContentMaker<'a> {
    sources: &'a Sources,
    /// The last edition. What that gives secondaries for a service stays, until the first offer after a start.
    earlier: Option<&'a Zone>,
    /// The serial to put in the SOA record, in place of the base's.
    serial: Option<u32>,
    /// The records from updates that did not fit in, at the names that were asked about.
    left_out: BTreeSet<Record>,
}

impl<'a> ContentMaker<'a> {
    pub fn new(sources: &'a Sources, earlier: Option<&'a Zone>) -> Self {
        Self { sources, earlier, serial: None, left_out: BTreeSet::new() }
    }

    /// It has no effect on a verbatim zone.
    pub fn set_serial(&mut self, serial: u32) {
        self.serial = Some(serial).filter(|_| !self.sources.is_verbatim());
    }

    pub fn into_left_out(self) -> Vec<Record> {
        self.left_out.into_iter().collect()
    }

    /// The base's records with the updates and the alias, less what the service, the alias and signing replace.
    pub fn at(&mut self, name: &Name) -> Content<'a> {
        let sources = self.sources;
        let owner = name.wire();
        let service = sources.services.at(owner);
        let mut records = sources.differences.records_at(&sources.base, owner);
        for added in sources.differences.at(owner).into_iter().flat_map(|differences| &differences.added) {
            if self.is_misfit(added, service) {
                records.retain(|record| !record.is_same(added));
                self.left_out.insert(added.clone());
            }
        }
        records.retain(|record| {
            !sources.drops(record.rtype) && !service.is_some_and(|service| service.hides(record.rtype))
        });
        if name == sources.base.origin() {
            self.amend_apex(owner, &mut records);
        }
        let offered = service.filter(|_| sources.has_secondaries).map(|service| self.offered_for(service));
        Content { records, service, offered }
    }

    fn amend_apex(&self, apex: &[u8], records: &mut Vec<Record>) {
        let addresses = &self.sources.alias_addresses;
        if !addresses.is_empty() {
            records.retain(|record| !matches!(record.rtype, Rtype::A | Rtype::AAAA));
            records.extend(addresses.iter().map(|address| Record::address(apex, ALIAS_TTL, *address)));
        }
        if let Some(serial) = self.serial
            && let Some(soa) = records.iter_mut().find(|record| record.rtype == Rtype::SOA)
        {
            *soa = soa.with_serial(serial);
        }
    }

    /// Whether a record from an update shares its name with a service's CNAME, would cut a service off, or lies below a
    /// DNAME. `service` is that of its own name.
    fn is_misfit(&self, record: &Record, service: Option<&Overlay>) -> bool {
        let Sources { base, differences, services, .. } = self.sources;
        let apex = base.origin().wire();
        let ends_zone = record.rtype == Rtype::DNAME || record.rtype == Rtype::NS && *record.owner != *apex;
        let has_dname = |name: &[u8]| match differences.at(name) {
            Some(_) => differences.records_at(base, name).iter().any(|record| record.rtype == Rtype::DNAME),
            None => base.has_set(name, Rtype::DNAME),
        };
        let is_buried = |below: &Overlay| *below.name.wire() != *record.owner || !below.hides(record.rtype);
        service.is_some_and(|service| service.gives == Gives::Alias)
            || ends_zone && services.within(&record.owner).any(is_buried)
            || name::suffixes(&record.owner).skip(1).take_while(|above| above.len() >= apex.len()).any(has_dname)
    }

    fn offered_for(&self, service: &Overlay) -> Vec<Record> {
        let owner = service.name.wire();
        let Some(offered) = &self.sources.offered else {
            let mut records = self.earlier.map(|earlier| earlier.transferred_at(owner)).unwrap_or_default();
            records.retain(|record| service.types.contains(&record.rtype));
            return records;
        };
        let following = &offered[offered.partition_point(|record| name::order(&record.owner, owner).is_lt())..];
        let of_service = &following[..following.iter().take_while(|record| *record.owner == *owner).count()];
        let sets = of_service.chunk_by(Record::is_in_set_with).filter(|set| service.types.contains(&set[0].rtype));
        sets.flat_map(|set| set.iter().take(MAX_OFFERED_PER_SET)).cloned().collect()
    }
}
