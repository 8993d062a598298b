//! How changes have made a zone differ from its file, which stays the operator's to edit.

use std::collections::BTreeMap;
use std::ops::Bound::{Included, Unbounded};
use std::sync::Arc;

use wire::{Name, Rcode, Rtype};
use zone::signing::is_made_by_signing;
use zone::{Change, Descent, NameChange, PersistentMap, Record, SortKey, Zone};

use crate::Refusal;

/// The most by which a zone may come to differ from its file.
const MAX_RECORDS: usize = 500_000;
const MAX_BYTES: usize = 64 << 20;

/// How one name differs from the file. Both lists are sorted.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NameDifferences {
    /// The TTL of an added record is that of its whole set.
    pub added: Vec<Record>,
    pub removed: Vec<Record>,
}

impl NameDifferences {
    fn records(&self) -> impl Iterator<Item = &Record> {
        self.added.iter().chain(&self.removed)
    }

    /// The size of the names and data.
    pub fn bytes(&self) -> usize {
        self.records().map(|record| record.owner.len() + record.data.len()).sum()
    }

    /// The name's records, given those of the file. Where the file has since been given what cannot stand beside an added
    /// record, the file wins.
    fn laid_over(&self, mut records: Vec<Record>) -> Vec<Record> {
        records.retain(|record| !self.removed.iter().any(|gone| gone.is_same(record)));
        for record in &self.added {
            add(&mut records, record.clone());
        }
        records
    }

    /// How the name differs from the file after a change.
    fn after(&self, change: &NameChange, file: &[Record]) -> Self {
        let mut records = self.laid_over(file.into());
        change.apply(&mut records);
        let lists = |list: &[Record], record: &Record| list.iter().any(|other| other.is_same(record));
        // A record of the file whose TTL only followed its set's goes back when the added ones go.
        let is_added = |record: &&Record| match file.iter().find(|old| old.is_same(record)) {
            Some(old) => old.ttl != record.ttl && (lists(&change.added, record) || lists(&self.added, record)),
            None => true,
        };
        let mut added: Vec<Record> = records.iter().filter(is_added).cloned().collect();
        let mut removed: Vec<Record> = file.iter().filter(|old| !lists(&records, old)).cloned().collect();
        added.sort();
        removed.sort();
        Self { added, removed }
    }
}

/// Adds a record to those of its name, unless that would put a CNAME beside other data (RFC 2136, section 3.4.2.2).
pub(crate) fn add(at_name: &mut Vec<Record>, new: Record) {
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

/// What some names are to differ by from now on. An empty entry makes its name as the file has it.
pub type NewDifferences = BTreeMap<Name, NameDifferences>;

/// It is cheap to clone, and to make a changed copy of.
#[derive(Clone)]
pub struct Differences {
    by_name: PersistentMap<SortKey, Arc<Entry>>,
    records: usize,
    bytes: usize,
    descent: Descent,
}

struct Entry {
    name: Name,
    differences: NameDifferences,
}

impl Default for Differences {
    fn default() -> Self {
        Self { by_name: PersistentMap::new(), records: 0, bytes: 0, descent: Descent::original() }
    }
}

impl Differences {
    /// How many records are added or removed.
    pub fn records(&self) -> usize {
        self.records
    }

    pub fn at(&self, name: &[u8]) -> Option<&NameDifferences> {
        self.by_name.get(&SortKey::of(name)).map(|entry| &entry.differences)
    }

    pub fn names(&self) -> impl Iterator<Item = &Name> {
        self.by_name.into_iter().map(|(_, entry)| &entry.name)
    }

    /// The names that differ, of `above` and all below it.
    pub fn names_within(&self, above: &Name) -> Vec<Name> {
        let key = SortKey::of(above.wire());
        let following = self.by_name.range::<SortKey, _>((Included(&key), Unbounded));
        following.take_while(|(other, _)| other.is_within(&key)).map(|(_, entry)| entry.name.clone()).collect()
    }

    /// The records of a lower-case name, as the file and these differences make them.
    pub fn records_at(&self, file: &Zone, name: &[u8]) -> Vec<Record> {
        let records = file.records_at(name);
        match self.at(name) {
            Some(differences) => differences.laid_over(records),
            None => records,
        }
    }

    /// What a change makes of the names that it alters. It is refused if it would take the zone past the limits.
    pub fn effect_of(&self, change: &Change, file: &Zone) -> Result<NewDifferences, Refusal> {
        let mut effect = NewDifferences::new();
        let mut records = self.records;
        let mut bytes = self.bytes;
        let none = NameDifferences::default();
        for (name, change) in &change.by_name {
            let before = self.at(name.wire()).unwrap_or(&none);
            let after = before.after(change, &file.records_at(name.wire()));
            if after != *before {
                records = records + after.records().count() - before.records().count();
                bytes = bytes + after.bytes() - before.bytes();
                effect.insert(name.clone(), after);
            }
        }
        if records > MAX_RECORDS.max(self.records) || bytes > MAX_BYTES.max(self.bytes) {
            let why = format!("a zone may differ from its file by {MAX_RECORDS} records, or {} MiB", MAX_BYTES >> 20);
            return Err(Refusal::new(Rcode::Refused, why));
        }
        Ok(effect)
    }

    pub fn with(&self, new: NewDifferences) -> Self {
        let mut next = Self { descent: self.descent.child(new.keys().cloned().collect()), ..self.clone() };
        for (name, differences) in new {
            let key = SortKey::of(name.wire());
            next.records += differences.records().count();
            next.bytes += differences.bytes();
            let replaced = if differences == NameDifferences::default() {
                next.by_name.remove_cow(&key)
            } else {
                next.by_name.insert_cow(key, Entry { name, differences }.into())
            };
            if let Some(replaced) = replaced {
                next.records -= replaced.differences.records().count();
                next.bytes -= replaced.differences.bytes();
            }
        }
        next
    }

    /// The names that may differ between the two. That is quick if this was made from `earlier` in one step.
    pub fn changed_since(&self, earlier: &Self) -> Vec<Name> {
        if let Some(names) = self.descent.changed_since(&earlier.descent) {
            return names.into();
        }
        let has_changed = |name: &&Name| self.at(name.wire()) != earlier.at(name.wire());
        self.names().chain(earlier.names()).filter(has_changed).cloned().collect()
    }
}
