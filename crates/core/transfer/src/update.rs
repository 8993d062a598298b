//! Dynamic updates (RFC 2136). They are kept as differences from the zone's file, which stays the operator's to edit.

use std::collections::{BTreeMap, BTreeSet};

use wire::message::{Entry, Message};
use wire::{CLASS_ANY, CLASS_IN, CLASS_NONE, Name, Rcode, Rtype, name};
use zone::Record;
use zone::records::{self, named};
use zone::signing::is_made_by_signing;

/// Of one zone's differences from its file.
const MAX_CHANGES: usize = 100_000;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    /// In order. The TTL of an added record is that of its whole set.
    pub added: Vec<Record>,
    pub removed: Vec<Record>,
}

/// What one key may change.
#[derive(Clone, Debug)]
pub struct Grant {
    pub key: Name,
    /// Each with all below it. None is the whole zone.
    pub names: Vec<Name>,
    /// None is every type.
    pub types: Vec<Rtype>,
}

/// A zone as an update meets it.
pub struct Target<'a> {
    pub zone: &'a Name,
    /// Tidy.
    pub file: &'a [Record],
    /// As it is served, which the file's may not be.
    pub serial: u32,
    pub changes: &'a Changes,
    /// Those of the key that signed it.
    pub grants: &'a [&'a Grant],
    /// The types that the plan makes at a name, by a service or an alias.
    pub made_at: &'a dyn Fn(&Name) -> Vec<Rtype>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Refusal(pub Rcode, pub String);

impl Changes {
    /// The zone, tidy.
    pub fn apply(&self, file: &[Record]) -> Vec<Record> {
        let touched: BTreeSet<&[u8]> = self.added.iter().chain(&self.removed).map(|record| &*record.owner).collect();
        let mut zone: Vec<Record> = file.iter().filter(|record| !touched.contains(&*record.owner)).cloned().collect();
        zone.extend(touched.iter().flat_map(|owner| self.at(file, owner)));
        records::tidy(&mut zone);
        zone
    }

    /// Where the file has since been given what cannot stand beside an added record, the file wins.
    fn at(&self, file: &[Record], owner: &[u8]) -> Vec<Record> {
        let removed = named(&self.removed, owner);
        let is_kept = |record: &&Record| !removed.iter().any(|gone| gone.is_same(record));
        let mut own: Vec<Record> = named(file, owner).iter().filter(is_kept).cloned().collect();
        named(&self.added, owner).iter().for_each(|record| add(&mut own, record.clone()));
        own
    }
}

/// Section 3.4.2.2.
fn add(own: &mut Vec<Record>, new: Record) {
    let mut others = own.iter().filter(|record| !is_made_by_signing(record.rtype));
    if others.any(|record| (record.rtype == Rtype::CNAME) != (new.rtype == Rtype::CNAME)) {
        return;
    }
    let is_lone = matches!(new.rtype, Rtype::CNAME | Rtype::DNAME);
    own.retain(|record| !(record.is_same(&new) || is_lone && record.rtype == new.rtype));
    own.iter_mut().filter(|record| record.rtype == new.rtype).for_each(|record| record.ttl = new.ttl);
    own.push(new);
}

/// The changes as they are after the update, all of it or none.
pub fn update(message: &Message, target: &Target<'_>) -> Result<Changes, Refusal> {
    let [prerequisites, steps, _] = &message.sections;
    if let Some(stray) =
        prerequisites.iter().chain(steps).find(|it| !name::is_within(it.owner.wire(), target.zone.wire()))
    {
        return Err(Refusal(Rcode::NotZone, format!("`{}` is outside the zone", stray.owner)));
    }
    target.meets(prerequisites)?;
    let mut names = BTreeMap::<&[u8], Vec<Record>>::new();
    let mut stated = BTreeSet::new();
    for step in steps {
        let record = target.admit(step)?;
        let owner = step.owner.wire();
        let own = names.entry(owner).or_insert_with(|| target.changes.at(target.file, owner));
        let is_vital = |rtype| step.owner == *target.zone && matches!(rtype, Rtype::SOA | Rtype::NS);
        match record {
            Some(record) if step.class == CLASS_IN => {
                stated.insert(record.clone());
                add(own, record);
            }
            Some(_) if is_vital(step.rtype) && own.iter().filter(|it| it.rtype == step.rtype).count() < 2 => {}
            Some(record) => own.retain(|other| !other.is_same(&record)),
            None => own.retain(|other| is_vital(other.rtype) || ![other.rtype, Rtype::ANY].contains(&step.rtype)),
        }
    }
    let untouched = |list: &[Record]| list.iter().filter(|it| !names.contains_key(&*it.owner)).cloned().collect();
    let mut changes = Changes { added: untouched(&target.changes.added), removed: untouched(&target.changes.removed) };
    for (owner, own) in &names {
        let file = named(target.file, owner);
        let earlier = named(&target.changes.added, owner);
        changes.removed.extend(file.iter().filter(|old| !own.iter().any(|it| it.is_same(old))).cloned());
        // A record of the file whose TTL only followed its set's goes back when the added ones go.
        let is_added = |record: &&Record| match file.iter().find(|old| old.is_same(record)) {
            Some(old) => {
                old.ttl != record.ttl && (stated.contains(*record) || earlier.iter().any(|it| it.is_same(record)))
            }
            None => true,
        };
        changes.added.extend(own.iter().filter(is_added).cloned());
    }
    [&mut changes.added, &mut changes.removed].into_iter().for_each(|list| list.sort());
    match changes.added.len() + changes.removed.len() <= MAX_CHANGES {
        true => Ok(changes),
        false => Err(Refusal(Rcode::Refused, format!("a zone may differ from its file by {MAX_CHANGES} records"))),
    }
}

fn malformed(entry: &Entry) -> Refusal {
    Refusal(Rcode::FormErr, format!("its {} record of `{}` is malformed", entry.rtype, entry.owner))
}

impl Target<'_> {
    /// Section 3.2.
    fn meets(&self, prerequisites: &[Entry]) -> Result<(), Refusal> {
        let unmet = |rcode, entry: &Entry| Refusal(rcode, format!("its prerequisite for `{}` is not met", entry.owner));
        let mut sets = BTreeMap::<(&Name, Rtype), (&Entry, Vec<Record>)>::new();
        for entry in prerequisites {
            let is_of_name = entry.rtype == Rtype::ANY;
            let exists = || {
                let own = self.changes.at(self.file, entry.owner.wire()).into_iter().map(|record| record.rtype);
                own.chain((self.made_at)(&entry.owner)).any(|rtype| is_of_name || rtype == entry.rtype)
            };
            match (entry.class, entry.ttl, entry.data.is_empty()) {
                (CLASS_IN, 0, _) => {
                    let record = Record::new(entry.owner.wire(), entry.rtype, 0, &entry.data);
                    sets.entry((&entry.owner, entry.rtype)).or_insert((entry, Vec::new())).1.push(record);
                }
                (CLASS_ANY, 0, true) if !exists() => {
                    return Err(unmet(if is_of_name { Rcode::NxDomain } else { Rcode::NxRrset }, entry));
                }
                (CLASS_NONE, 0, true) if exists() => {
                    return Err(unmet(if is_of_name { Rcode::YxDomain } else { Rcode::YxRrset }, entry));
                }
                (CLASS_ANY | CLASS_NONE, 0, true) => {}
                _ => return Err(malformed(entry)),
            }
        }
        for (entry, wanted) in sets.values() {
            let mut own = self.changes.at(self.file, entry.owner.wire());
            own.retain(|record| record.rtype == entry.rtype);
            own.iter_mut()
                .filter(|record| record.rtype == Rtype::SOA)
                .for_each(|soa| *soa = soa.with_serial(self.serial));
            let covers = |all: &[Record], some: &[Record]| some.iter().all(|one| all.iter().any(|it| it.is_same(one)));
            if !covers(&own, wanted) || !covers(wanted, &own) {
                return Err(unmet(Rcode::NxRrset, entry));
            }
        }
        Ok(())
    }

    /// "Delete all of a name" needs the right to each type that the name has, as it does in BIND. Signatures and the
    /// chain do not count, since they come and go with the rest.
    fn is_granted(&self, owner: &Name, rtype: Rtype) -> bool {
        let covers_name = |grant: &&&Grant| {
            grant.names.is_empty() || grant.names.iter().any(|above| name::is_within(owner.wire(), above.wire()))
        };
        let grants: Vec<_> = self.grants.iter().filter(covers_name).collect();
        let allows = |rtype| grants.iter().any(|grant| grant.types.is_empty() || grant.types.contains(&rtype));
        if rtype != Rtype::ANY {
            return allows(rtype);
        }
        let own = self.changes.at(self.file, owner.wire()).into_iter().map(|record| record.rtype);
        let mut present = own.chain((self.made_at)(owner));
        !grants.is_empty() && present.all(|rtype| matches!(rtype, Rtype::RRSIG | Rtype::NSEC) || allows(rtype))
    }

    /// Sections 3.3 and 3.4.1. Gives the record, unless the step is for whole sets.
    fn admit(&self, step: &Entry) -> Result<Option<Record>, Refusal> {
        let Entry { owner, rtype, .. } = step;
        let record = match (step.class, step.ttl) {
            (CLASS_IN, _) | (CLASS_NONE, 0) => {
                Some(Record::checked(owner, *rtype, step.ttl, &step.data).ok_or_else(|| malformed(step))?)
            }
            (CLASS_ANY, 0) if step.data.is_empty() && (rtype.is_data() || *rtype == Rtype::ANY) => None,
            _ => return Err(malformed(step)),
        };
        let made = (self.made_at)(owner);
        let is_address = |rtype: &Rtype| matches!(*rtype, Rtype::A | Rtype::AAAA | Rtype::CNAME);
        let why = if !self.is_granted(owner, *rtype) {
            "are not this key's to change; see the zone's `update`"
        } else if made.contains(rtype)
            || made.contains(&Rtype::CNAME) && step.class == CLASS_IN
            || is_address(rtype) && made.iter().any(is_address)
        {
            "are the plan's, by a service or an alias"
        } else if is_made_by_signing(*rtype) || *rtype == Rtype::SOA && step.class == CLASS_IN {
            "are kept by the server"
        } else {
            return Ok(record);
        };
        Err(Refusal(Rcode::Refused, format!("the {rtype} records of `{owner}` {why}")))
    }
}
