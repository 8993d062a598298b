//! Dynamic updates (RFC 2136). They are kept as differences from the zone's file, which stays the operator's to edit.

use std::collections::{BTreeMap, BTreeSet};

use wire::message::{Entry, Message};
use wire::{CLASS_ANY, CLASS_IN, CLASS_NONE, Name, Rcode, Rtype, name};
use zone::Record;
use zone::records::{self, named};
use zone::signing::is_made_by_signing;

/// The most records by which a zone may differ from its file.
const MAX_CHANGES: usize = 100_000;

/// How updates have made a zone differ from its file. Both lists are sorted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Changes {
    /// The TTL of an added record is that of its whole set.
    pub added: Vec<Record>,
    pub removed: Vec<Record>,
}

/// What one key may change.
#[derive(Clone, Debug)]
pub struct Grant {
    pub key: Name,
    /// The names that the key may change, each with all below it. An empty list allows the whole zone.
    pub names: Vec<Name>,
    /// The types that the key may change. An empty list allows every type.
    pub types: Vec<Rtype>,
}

/// A zone as an update meets it.
pub struct Target<'a> {
    pub zone: &'a Name,
    /// The records of the zone's file, [tidy](records::tidy).
    pub file: &'a [Record],
    /// The serial that is served, which may be ahead of the file's.
    pub serial: u32,
    pub changes: &'a Changes,
    /// The grants of the key that signed the update.
    pub grants: &'a [&'a Grant],
    /// The types that the plan makes at a name, by a service or an alias.
    pub made_at: &'a dyn Fn(&Name) -> Vec<Rtype>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Refusal {
    pub rcode: Rcode,
    pub why: String,
}

impl Refusal {
    pub fn new(rcode: Rcode, why: impl Into<String>) -> Self {
        Self { rcode, why: why.into() }
    }
}

impl Changes {
    /// The file's records with these changes, [tidy](records::tidy).
    pub fn apply(&self, file: &[Record]) -> Vec<Record> {
        let touched: BTreeSet<&[u8]> = self.added.iter().chain(&self.removed).map(|record| &*record.owner).collect();
        let mut zone: Vec<Record> = file.iter().filter(|record| !touched.contains(&*record.owner)).cloned().collect();
        zone.extend(touched.iter().flat_map(|owner| self.at(file, owner)));
        records::tidy(&mut zone);
        zone
    }

    /// The records of one name after these changes. Where the file has since been given what cannot stand beside an
    /// added record, the file wins.
    fn at(&self, file: &[Record], owner: &[u8]) -> Vec<Record> {
        let removed = named(&self.removed, owner);
        let is_kept = |record: &&Record| !removed.iter().any(|gone| gone.is_same(record));
        let mut at_name: Vec<Record> = named(file, owner).iter().filter(is_kept).cloned().collect();
        for record in named(&self.added, owner) {
            add(&mut at_name, record.clone());
        }
        at_name
    }
}

/// Adds a record to those of its name, unless that would put a CNAME beside other data (section 3.4.2.2).
fn add(at_name: &mut Vec<Record>, new: Record) {
    let mut others = at_name.iter().filter(|record| !is_made_by_signing(record.rtype));
    if others.any(|record| (record.rtype == Rtype::CNAME) != (new.rtype == Rtype::CNAME)) {
        return;
    }
    let is_singleton = matches!(new.rtype, Rtype::CNAME | Rtype::DNAME);
    at_name.retain(|record| !(record.is_same(&new) || is_singleton && record.rtype == new.rtype));
    for record in at_name.iter_mut().filter(|record| record.rtype == new.rtype) {
        record.ttl = new.ttl;
    }
    at_name.push(new);
}

/// What one entry of the update section asks for (section 2.5).
enum Operation {
    Add(Record),
    DeleteRecord(Record),
    /// The set of the entry's type, or for ANY all the sets of its name.
    DeleteSets,
}

/// Applies the whole of an update or none of it, and gives the zone's changes as they are afterwards.
pub fn update(message: &Message, target: &Target<'_>) -> Result<Changes, Refusal> {
    let [prerequisites, steps, _] = &message.sections;
    if let Some(stray) =
        prerequisites.iter().chain(steps).find(|entry| !name::is_within(entry.owner.wire(), target.zone.wire()))
    {
        return Err(Refusal::new(Rcode::NotZone, format!("`{}` is outside the zone", stray.owner)));
    }
    target.check_prerequisites(prerequisites)?;
    let mut names = BTreeMap::<&[u8], Vec<Record>>::new();
    let mut stated = BTreeSet::new();
    for step in steps {
        let operation = target.admit(step)?;
        let owner = step.owner.wire();
        let at_name = names.entry(owner).or_insert_with(|| target.changes.at(target.file, owner));
        // The apex must keep its SOA record, and at least one NS record (section 3.4.2.3 and 3.4.2.4).
        let is_vital = |rtype| step.owner == *target.zone && matches!(rtype, Rtype::SOA | Rtype::NS);
        match operation {
            Operation::Add(record) => {
                stated.insert(record.clone());
                add(at_name, record);
            }
            Operation::DeleteRecord(_)
                if is_vital(step.rtype) && at_name.iter().filter(|record| record.rtype == step.rtype).count() < 2 => {}
            Operation::DeleteRecord(record) => at_name.retain(|other| !other.is_same(&record)),
            Operation::DeleteSets => {
                at_name.retain(|other| is_vital(other.rtype) || ![other.rtype, Rtype::ANY].contains(&step.rtype))
            }
        }
    }
    let untouched =
        |list: &[Record]| list.iter().filter(|record| !names.contains_key(&*record.owner)).cloned().collect();
    let mut changes = Changes { added: untouched(&target.changes.added), removed: untouched(&target.changes.removed) };
    for (owner, at_name) in &names {
        let file = named(target.file, owner);
        let earlier = named(&target.changes.added, owner);
        changes.removed.extend(file.iter().filter(|old| !at_name.iter().any(|record| record.is_same(old))).cloned());
        // A record of the file whose TTL only followed its set's goes back when the added ones go.
        let is_added = |record: &&Record| match file.iter().find(|old| old.is_same(record)) {
            Some(old) => {
                old.ttl != record.ttl && (stated.contains(*record) || earlier.iter().any(|added| added.is_same(record)))
            }
            None => true,
        };
        changes.added.extend(at_name.iter().filter(is_added).cloned());
    }
    changes.added.sort();
    changes.removed.sort();
    if changes.added.len() + changes.removed.len() > MAX_CHANGES {
        return Err(Refusal::new(Rcode::Refused, format!("a zone may differ from its file by {MAX_CHANGES} records")));
    }
    Ok(changes)
}

fn malformed(entry: &Entry) -> Refusal {
    Refusal::new(Rcode::FormErr, format!("its {} record of `{}` is malformed", entry.rtype, entry.owner))
}

impl Target<'_> {
    /// Checks the prerequisite section against the zone as it is now (section 3.2).
    fn check_prerequisites(&self, prerequisites: &[Entry]) -> Result<(), Refusal> {
        let unmet =
            |rcode, entry: &Entry| Refusal::new(rcode, format!("its prerequisite for `{}` is not met", entry.owner));
        // The sets that must exist with exactly these records, each with the first entry that names it.
        let mut sets = BTreeMap::<(&Name, Rtype), (&Entry, Vec<Record>)>::new();
        for entry in prerequisites {
            let is_of_name = entry.rtype == Rtype::ANY;
            let exists = || {
                let at_name = self.changes.at(self.file, entry.owner.wire()).into_iter().map(|record| record.rtype);
                at_name.chain((self.made_at)(&entry.owner)).any(|rtype| is_of_name || rtype == entry.rtype)
            };
            match (entry.class, entry.ttl, entry.data.is_empty()) {
                (CLASS_IN, 0, _) => {
                    let record = Record::new(entry.owner.wire(), entry.rtype, 0, &entry.data);
                    let (_, wanted) = sets.entry((&entry.owner, entry.rtype)).or_insert((entry, Vec::new()));
                    wanted.push(record);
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
            let mut at_name = self.changes.at(self.file, entry.owner.wire());
            at_name.retain(|record| record.rtype == entry.rtype);
            for soa in at_name.iter_mut().filter(|record| record.rtype == Rtype::SOA) {
                *soa = soa.with_serial(self.serial);
            }
            let covers = |all: &[Record], some: &[Record]| {
                some.iter().all(|record| all.iter().any(|other| other.is_same(record)))
            };
            if !covers(&at_name, wanted) || !covers(wanted, &at_name) {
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
        let at_name = self.changes.at(self.file, owner.wire()).into_iter().map(|record| record.rtype);
        let mut present = at_name.chain((self.made_at)(owner));
        !grants.is_empty() && present.all(|rtype| matches!(rtype, Rtype::RRSIG | Rtype::NSEC) || allows(rtype))
    }

    /// Reads one entry of the update section, and checks that the key may do what it asks (sections 3.3 and 3.4.1).
    fn admit(&self, step: &Entry) -> Result<Operation, Refusal> {
        let Entry { owner, rtype, .. } = step;
        let record = || Record::checked(owner, *rtype, step.ttl, &step.data).ok_or_else(|| malformed(step));
        let operation = match (step.class, step.ttl) {
            (CLASS_IN, _) => Operation::Add(record()?),
            (CLASS_NONE, 0) => Operation::DeleteRecord(record()?),
            (CLASS_ANY, 0) if step.data.is_empty() && (rtype.is_data() || *rtype == Rtype::ANY) => {
                Operation::DeleteSets
            }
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
            return Ok(operation);
        };
        Err(Refusal::new(Rcode::Refused, format!("the {rtype} records of `{owner}` {why}")))
    }
}
