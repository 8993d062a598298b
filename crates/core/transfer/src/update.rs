//! Dynamic updates (RFC 2136): from a message to the change that it asks for.

use std::collections::BTreeMap;

use wire::message::{Entry, Message};
use wire::{CLASS_ANY, CLASS_IN, CLASS_NONE, Name, Rcode, Rtype, name};
use zone::signing::is_made_by_signing;
use zone::{Change, NameChange, Record, Zone};

use crate::differences::{Differences, add};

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
    /// The zone of the file.
    pub file: &'a Zone,
    /// The serial that is served, which may be ahead of the file's.
    pub serial: u32,
    pub differences: &'a Differences,
    /// The grants of the key that signed the update.
    pub grants: &'a [&'a Grant],
    /// The types that the plan makes at a name, by a service or an alias.
    pub made_at: &'a dyn Fn(&Name) -> Vec<Rtype>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub rcode: Rcode,
    pub why: String,
}

impl Refusal {
    pub fn new(rcode: Rcode, why: impl Into<String>) -> Self {
        Self { rcode, why: why.into() }
    }
}

/// What one entry of the update section asks for (section 2.5).
enum Operation {
    Add(Record),
    DeleteRecord(Record),
    /// The set of the entry's type, or for ANY all the sets of its name.
    DeleteSets,
}

/// One name, as the entries of the update section are applied to it in turn.
struct NameUnderUpdate {
    is_apex: bool,
    before: Vec<Record>,
    records: Vec<Record>,
    cleared: Vec<Rtype>,
    /// The records that entries have added, whether or not they were there already.
    stated: Vec<Record>,
}

impl NameUnderUpdate {
    /// The apex must keep its SOA record, and at least one NS record (section 3.4.2.3 and 3.4.2.4).
    fn is_vital(&self, rtype: Rtype) -> bool {
        self.is_apex && matches!(rtype, Rtype::SOA | Rtype::NS)
    }

    fn apply(&mut self, operation: Operation, rtype: Rtype) {
        match operation {
            Operation::Add(record) => {
                self.stated.push(record.clone());
                add(&mut self.records, record);
            }
            Operation::DeleteRecord(record) => {
                if !self.is_vital(rtype) || self.records.iter().filter(|other| other.rtype == rtype).count() > 1 {
                    self.records.retain(|other| !other.is_same(&record));
                }
            }
            Operation::DeleteSets if self.is_apex && rtype == Rtype::ANY => {
                let present: Vec<Rtype> = self.records.iter().map(|record| record.rtype).collect();
                for rtype in present {
                    self.apply(Operation::DeleteSets, rtype);
                }
            }
            Operation::DeleteSets if self.is_vital(rtype) => {}
            Operation::DeleteSets => {
                self.records.retain(|other| rtype != Rtype::ANY && other.rtype != rtype);
                if !self.cleared.contains(&rtype) {
                    self.cleared.push(rtype);
                }
            }
        }
    }

    fn into_change(self) -> NameChange {
        let lists = |list: &[Record], record: &Record| list.iter().any(|other| other.is_same(record));
        let removed = self.before.iter().filter(|old| !lists(&self.records, old)).cloned().collect();
        let added = self.records.iter().filter(|record| lists(&self.stated, record)).cloned().collect();
        NameChange { cleared: self.cleared, removed, added }
    }
}

/// The change that the whole of an update makes, unless any part of it is refused.
pub fn update(message: &Message, target: &Target<'_>) -> Result<Change, Refusal> {
    let [prerequisites, steps, _] = &message.sections;
    let apex = target.file.origin();
    if let Some(stray) =
        prerequisites.iter().chain(steps).find(|entry| !name::is_within(entry.owner.wire(), apex.wire()))
    {
        return Err(Refusal::new(Rcode::NotZone, format!("`{}` is outside the zone", stray.owner)));
    }
    target.check_prerequisites(prerequisites)?;
    let mut names = BTreeMap::<&Name, NameUnderUpdate>::new();
    for step in steps {
        let operation = target.admit(step)?;
        let at_name = names.entry(&step.owner).or_insert_with(|| {
            let before = target.records_at(&step.owner);
            let is_apex = step.owner == *apex;
            NameUnderUpdate { is_apex, records: before.clone(), before, cleared: Vec::new(), stated: Vec::new() }
        });
        at_name.apply(operation, step.rtype);
    }
    Ok(Change { by_name: names.into_iter().map(|(name, at_name)| (name.clone(), at_name.into_change())).collect() })
}

fn malformed(entry: &Entry) -> Refusal {
    Refusal::new(Rcode::FormErr, format!("its {} record of `{}` is malformed", entry.rtype, entry.owner))
}

impl Target<'_> {
    fn records_at(&self, name: &Name) -> Vec<Record> {
        self.differences.records_at(self.file, name.wire())
    }

    /// Checks the prerequisite section against the zone as it is now (section 3.2).
    fn check_prerequisites(&self, prerequisites: &[Entry]) -> Result<(), Refusal> {
        let unmet =
            |rcode, entry: &Entry| Refusal::new(rcode, format!("its prerequisite for `{}` is not met", entry.owner));
        // The sets that must exist with exactly these records, each with the first entry that names it.
        let mut sets = BTreeMap::<(&Name, Rtype), (&Entry, Vec<Record>)>::new();
        for entry in prerequisites {
            let is_of_name = entry.rtype == Rtype::ANY;
            let exists = || {
                let at_name = self.records_at(&entry.owner).into_iter().map(|record| record.rtype);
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
            let mut at_name = self.records_at(&entry.owner);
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
        let at_name = self.records_at(owner).into_iter().map(|record| record.rtype);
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
