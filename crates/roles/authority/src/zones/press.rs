//! From all that a zone is made of, to an edition: what is served, and what secondaries are given. It touches nothing
//! outside, so an update or a transfer can be tried before it is taken.

use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::sync::Arc;

use dnssec::{Signer, Ttls};
use plan::Kept;
use serde::{Deserialize, Serialize};
use transfer::{Changes, History};
use wire::{Name, Rtype, name};
use zone::records::{self, Timers, is_later};
use zone::signing::{self, is_made_by_signing, placeholder};
use zone::{Gives, Overlay, Record, Zone};

/// Short, since the target may move at any time.
const ALIAS_TTL: u32 = 60;

/// A serial, and digests of what it stands for.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    /// It does not wrap. Its low 32 bits are what is served.
    pub serial: Option<u64>,
    content: u64,
    offered: Option<u64>,
    /// It has run ahead of the zone's own.
    is_ahead: bool,
}

#[derive(Clone)]
pub struct Job {
    pub kept: Arc<Kept>,
    /// From the file, or from a primary.
    pub base: Arc<[Record]>,
    pub changes: Option<Arc<Changes>>,
    pub alias: Vec<IpAddr>,
    pub signer: Option<Arc<Signer>>,
    pub has_services: bool,
    /// What secondaries get for the services, once that is known.
    pub offered: Option<Arc<[Record]>>,
    pub mark: Mark,
    /// The highest serial of any other node.
    pub floor: Option<u64>,
    pub last: Printed,
}

/// What the next edition can use of this one.
#[derive(Clone, Default)]
pub struct Printed {
    /// With the ID of their signer.
    signed: Option<(u64, Arc<[Record]>)>,
    /// It lags the served zone while it is not known what to offer.
    pub history: Option<Arc<History>>,
    history_signer: Option<u64>,
    pub ttls: Ttls,
    /// Records from updates that cannot stand with what the file or the plan has now.
    pub left_out: Vec<Record>,
}

impl Printed {
    pub fn fault(&self) -> Result<(), String> {
        let Some(Record { owner, rtype, .. }) = self.left_out.first() else { return Ok(()) };
        let owner = Name::from_wire(owner);
        let count = input::count(self.left_out.len(), "record");
        Err(format!(
            "a service or a DNAME is in the way of {count} from updates, such as the {rtype} of `{owner}`; delete each"
        ))
    }
}

pub struct Impression {
    pub zone: Zone,
    pub mark: Mark,
    pub printed: Printed,
}

impl Job {
    pub fn print(&self) -> Result<Impression, String> {
        let has_own =
            |rtype| records::named(&self.base, self.kept.zone.origin().wire()).iter().any(|it| it.rtype == rtype);
        let adds_records = self.signer.is_some() || self.has_services && self.kept.adds_records();
        if has_own(Rtype::RRSIG) && adds_records && self.signer.is_none() {
            return Err(format!(
                "it is signed elsewhere, so what the plan adds would not validate; {}",
                zone::SIGNED_WAY_OUT
            ));
        }
        let follows_primary = self.kept.upkeep.is_secondary() && !self.mark.is_ahead;
        let is_verbatim = !adds_records && (follows_primary || has_own(Rtype::RRSIG) || has_own(Rtype::ZONEMD));
        let (mut content, left_out) = if is_verbatim { (self.base.to_vec(), Vec::new()) } else { self.content() };
        let soa = records::soa(&content).ok_or("it has no SOA record")?.clone();
        let mut mark = self.mark(&content, Timers::of(&soa.data).serial);
        mark.is_ahead &= !is_verbatim;
        if let Some(serial) = mark.serial.filter(|_| !is_verbatim) {
            content.iter_mut().filter(|it| **it == soa).take(1).for_each(|own| *own = soa.with_serial(serial as u32));
        }
        let ttls = content.iter().map(|record| record.ttl).chain(self.services().iter().map(|service| service.ttl));
        let ttls = Ttls { keys: signing::key_ttl(&soa), longest: ttls.max().unwrap_or(0) };
        let mut printed = Printed { ttls, left_out, signed: None, ..self.last.clone() };

        let stand_ins =
            self.services().iter().flat_map(|it| it.types.iter().map(|rtype| placeholder(&it.name, *rtype)));
        let served = self.finish(&content, stand_ins, &[]);
        let zone = zone::assemble(self.kept.zone.origin(), &served, self.services(), self.signer.clone())?;
        printed.signed = self.signer.as_ref().map(|signer| (signer.id, served.clone()));

        let given = match &self.offered {
            _ if !self.kept.upkeep.has_secondaries() => {
                printed.history = None;
                None
            }
            _ if self.services().is_empty() => Some(served),
            // A service with nothing to give keeps its place in the chain.
            Some(offered) => {
                Some(self.finish(&content, self.stand_ins(Rtype::NSEC).chain(offered.iter().cloned()), &served))
            }
            None => None,
        };
        let before = self.last.history.as_deref();
        if let Some(given) = given.filter(|given| before.is_none_or(|before| before.records != *given)) {
            printed.history = History::new(given, before).map(Arc::new);
            printed.history_signer = self.signer.as_ref().map(|signer| signer.id);
        }
        Ok(Impression { zone, mark, printed })
    }

    fn services(&self) -> &[Overlay] {
        if self.has_services { &self.kept.services } else { &[] }
    }

    fn stand_ins(&self, rtype: Rtype) -> impl Iterator<Item = Record> {
        self.services().iter().map(move |service| placeholder(&service.name, rtype))
    }

    /// Tidy and unsigned, without what the services and the alias hide; and what it leaves out of the updates.
    fn content(&self) -> (Vec<Record>, Vec<Record>) {
        let mut content = self.changes.as_ref().map_or_else(|| self.base.to_vec(), |changes| changes.apply(&self.base));
        let apex = self.kept.zone.origin().wire();
        let has_alias = !self.alias.is_empty();
        let services: HashMap<&[u8], &Overlay> = self.services().iter().map(|it| (it.name.wire(), it)).collect();
        let left_out = self.changes.as_ref().map(|changes| self.misfits(changes, &content)).unwrap_or_default();
        content.retain(|record| !records::named(&left_out, &record.owner).iter().any(|it| it.is_same(record)));
        content.retain(|Record { owner, rtype, .. }| {
            let is_aliased = has_alias && matches!(*rtype, Rtype::A | Rtype::AAAA) && **owner == *apex;
            let is_untrue = *rtype == Rtype::ZONEMD || self.signer.is_some() && is_made_by_signing(*rtype);
            !is_aliased && !is_untrue && !services.get(&**owner).is_some_and(|service| service.hides(*rtype))
        });
        content.extend(self.alias.iter().map(|address| Record::address(apex, ALIAS_TTL, *address)));
        content.sort();
        (content, left_out)
    }

    fn misfits(&self, changes: &Changes, content: &[Record]) -> Vec<Record> {
        let apex = self.kept.zone.origin().wire();
        let has_dname = |owner: &[u8]| records::named(content, owner).iter().any(|record| record.rtype == Rtype::DNAME);
        let aliases: HashSet<&[u8]> =
            self.services().iter().filter(|it| it.gives == Gives::Alias).map(|it| it.name.wire()).collect();
        let is_misfit = |Record { owner, rtype, .. }: &&Record| {
            let ends_zone = *rtype == Rtype::DNAME || *rtype == Rtype::NS && **owner != *apex;
            let buries = |service: &Overlay| name::is_within(service.name.wire(), owner) && !service.hides(*rtype);
            aliases.contains(&**owner)
                || ends_zone && self.services().iter().any(buries)
                || name::suffixes(owner).skip(1).take_while(|above| above.len() >= apex.len()).any(has_dname)
        };
        changes.added.iter().filter(is_misfit).cloned().collect()
    }

    /// `beside` has been signed by this signer.
    fn finish(&self, content: &[Record], more: impl Iterator<Item = Record>, beside: &[Record]) -> Arc<[Record]> {
        let is_wanted = |record: &Record| self.signer.is_some() || !record.data.is_empty();
        let mut all: Vec<Record> = content.iter().cloned().chain(more.filter(is_wanted)).collect();
        all.sort();
        all.dedup();
        let Some(signer) = &self.signer else { return all.into() };
        // What secondaries have already comes first, so that they are sent no signature again.
        let given = self.last.history.as_ref().filter(|_| self.last.history_signer == Some(signer.id));
        let served = self.last.signed.as_ref().filter(|(id, _)| *id == signer.id).map(|(_, records)| &**records);
        let earlier = match beside {
            [] => [served.unwrap_or_default(), &[]],
            _ => [given.map_or(&[][..], |given| &given.records), beside],
        };
        signing::sign(all, signer, earlier).into()
    }

    /// The serial is the zone's own where that is later than any so far, and else one more for each change.
    fn mark(&self, content: &[Record], own: u32) -> Mark {
        let digest = |seed: u64, records: &[Record]| {
            records.iter().fold(seed, |sum, record| {
                let without_serial = (record.rtype == Rtype::SOA).then(|| record.with_serial(0));
                let Record { owner, rtype, ttl, data } = without_serial.as_ref().unwrap_or(record);
                let head = wire::digest(sum ^ (u64::from(rtype.0) << 32 | u64::from(*ttl)), owner);
                wire::digest(head, data)
            })
        };
        let signer = self.signer.as_ref().map_or(0, |signer| signer.id);
        let content = digest(signer, content);
        let offered = match self.services().is_empty() || !self.kept.upkeep.has_secondaries() {
            true => Some(0),
            false => self.offered.as_ref().map(|offered| digest(1, offered)).or(self.mark.offered),
        };
        let has_changed = content != self.mark.content || self.mark.offered.is_some_and(|old| Some(old) != offered);
        let serial = match self.mark.serial.max(self.floor).map(|known| known.saturating_add(has_changed.into())) {
            Some(next) if is_later(own, next as u32) => next.saturating_add(own.wrapping_sub(next as u32).into()),
            Some(next) => next,
            None => own.into(),
        };
        Mark { serial: Some(serial), content, offered, is_ahead: serial as u32 != own }
    }
}
