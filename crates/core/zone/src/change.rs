//! The one form in which a zone's records are changed, whether by a dynamic update or by an IXFR.

use std::collections::BTreeMap;

use wire::{Name, Rtype};

use crate::edit::{Content, edit};
use crate::{Record, Zone};

/// A change to some record sets of one zone. It takes effect whole, or not at all.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Change {
    pub by_name: BTreeMap<Name, NameChange>,
}

/// What happens to the record sets of one name, in the order of these fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct NameChange {
    /// The types whose sets go as a whole, whatever they hold. `ANY` stands for every type.
    pub cleared: Vec<Rtype>,
    /// Single records that go. Their TTLs do not matter.
    pub removed: Vec<Record>,
    /// Records that come, or stay. Each gives its TTL to its whole set.
    pub added: Vec<Record>,
}

impl NameChange {
    pub fn clears(&self, rtype: Rtype) -> bool {
        self.cleared.iter().any(|cleared| *cleared == rtype || *cleared == Rtype::ANY)
    }

    /// Changes the records of the name.
    pub fn apply(&self, records: &mut Vec<Record>) {
        records.retain(|record| !self.clears(record.rtype) && !self.removed.iter().any(|gone| gone.is_same(record)));
        for new in &self.added {
            records.retain(|record| !record.is_same(new));
            for record in records.iter_mut().filter(|record| record.is_in_set_with(new)) {
                record.ttl = new.ttl;
            }
            records.push(new.clone());
        }
    }
}

impl Change {
    /// What happens at a lower-case name, to be added to.
    pub fn at(&mut self, owner: &[u8]) -> &mut NameChange {
        self.by_name.entry(Name::from_wire(owner)).or_default()
    }

    /// Applies the change to a zone that has no services, and is not signed here.
    pub fn applied_to(&self, zone: &Zone) -> Result<Zone, String> {
        let content_at = |name: &Name| {
            let mut records = zone.records_at(name.wire());
            if let Some(change) = self.by_name.get(name) {
                change.apply(&mut records);
            }
            Content { records, ..Content::default() }
        };
        edit(zone, self.by_name.keys().cloned(), content_at, None)
    }
}
