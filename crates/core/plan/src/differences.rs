//! What leads from the entries of one revision to those of another.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::revision::{Kind, PackedEntry, Revision};
use crate::tenure::Tenures;

/// Differences count as few if they have this many times fewer bytes than the whole.
const MIN_WHOLE_TO_DIFFERENCES_RATIO: usize = 16;

/// A revision, for someone who has the entries of an earlier one.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RelativeRevision {
    pub number: u64,
    pub differences: Differences,
    #[serde(default, skip_serializing_if = "Tenures::is_unused")]
    pub tenures: Tenures,
}

impl RelativeRevision {
    /// Gives nothing if the revision is better given whole: it is small, or much of it differs.
    pub fn of(revision: &Revision, base: &[PackedEntry]) -> Option<Self> {
        if !revision.is_large() {
            return None;
        }
        let differences = Differences::between(base, &revision.entries)?;
        let are_few = differences.bytes() <= revision.bytes() / MIN_WHOLE_TO_DIFFERENCES_RATIO;
        are_few.then(|| Self { number: revision.number, differences, tenures: revision.tenures.clone() })
    }

    pub fn resolve(self, base: &[PackedEntry]) -> Revision {
        Revision { number: self.number, entries: self.differences.apply(base), tenures: self.tenures }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Differences {
    /// Each is added, or replaces the one of its kind and name.
    put: Vec<PackedEntry>,
    remove: Vec<Removal>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Removal {
    kind: Kind,
    name: String,
}

impl Differences {
    /// Gives nothing unless both lists are in the order of kinds and names, which is the order that
    /// [`Self::apply`] gives back.
    pub fn between(before: &[PackedEntry], after: &[PackedEntry]) -> Option<Self> {
        let is_in_order = |entries: &[PackedEntry]| entries.is_sorted_by(|one, next| one.key() < next.key());
        if !is_in_order(before) || !is_in_order(after) {
            return None;
        }
        let mut differences = Self::default();
        let mut before = before.iter().peekable();
        let removal = |old: &PackedEntry| Removal { kind: old.kind, name: old.name.clone() };
        for new in after {
            if before.next_if_eq(&new).is_some() {
                continue;
            }
            while let Some(old) = before.next_if(|old| old.key() < new.key()) {
                differences.remove.push(removal(old));
            }
            let old = before.next_if(|old| old.key() == new.key());
            if old != Some(new) {
                differences.put.push(new.clone());
            }
        }
        differences.remove.extend(before.map(removal));
        Some(differences)
    }

    pub fn apply(&self, before: &[PackedEntry]) -> Vec<PackedEntry> {
        if *self == Self::default() {
            return before.into();
        }
        let mut entries: BTreeMap<_, _> = before.iter().map(|entry| (entry.key(), entry)).collect();
        for Removal { kind, name } in &self.remove {
            entries.remove(&(*kind, name.as_str()));
        }
        entries.extend(self.put.iter().map(|entry| (entry.key(), entry)));
        entries.into_values().cloned().collect()
    }

    /// The names of the services that are added or changed, if nothing else is, and each is served under its own name.
    pub fn only_services(&self) -> Option<BTreeSet<String>> {
        let is_plain_service =
            |entry: &PackedEntry| entry.kind == Kind::Service && !entry.settings().contains_key("via");
        let is_all = self.put.iter().all(is_plain_service) && self.remove.iter().all(|gone| gone.kind == Kind::Service);
        is_all.then(|| self.put.iter().map(|entry| entry.name.clone()).collect())
    }

    /// About what they take when they are written.
    fn bytes(&self) -> usize {
        let put = self.put.iter().map(|entry| entry.bytes());
        put.chain(self.remove.iter().map(|removal| removal.name.len())).sum()
    }
}
