//! What leads from the entries of one revision to those of another.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::revision::{Kind, PackedEntry};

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
        let mut entries: BTreeMap<_, _> = before.iter().map(|entry| (entry.key(), entry)).collect();
        for Removal { kind, name } in &self.remove {
            entries.remove(&(*kind, name.as_str()));
        }
        entries.extend(self.put.iter().map(|entry| (entry.key(), entry)));
        entries.into_values().cloned().collect()
    }

    /// About what they take when they are written.
    pub fn bytes(&self) -> usize {
        let put = self.put.iter().map(|entry| entry.bytes());
        put.chain(self.remove.iter().map(|removal| removal.name.len())).sum()
    }
}
