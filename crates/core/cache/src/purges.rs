//! Purges of whole directories and hosts. None looks at an object: each is a numbered note, and an object that was
//! asked for before a note that covers it is dead.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::target;

/// Past this, the older half become purges of their whole hosts. That costs only objects older than they are.
const MAX_NOTES: usize = 10_000;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Purges {
    latest: u64,
    /// The note that covers every host.
    #[serde(default)]
    all: u64,
    /// By host, then by prefix.
    notes: BTreeMap<String, BTreeMap<String, u64>>,
}

/// One spelling for each path. Bytes that are not UTF-8 all read alike, which can only purge more.
fn plain(target: &str) -> String {
    String::from_utf8_lossy(&target::plain(target)).into_owned()
}

impl Purges {
    /// The stamp for an object that is asked for now.
    pub fn latest(&self) -> u64 {
        self.latest
    }

    /// What to give [`Self::add`] as the host, for a domain and all names below it. No host's name starts with a dot.
    pub fn all_hosts_within(domain: &str) -> String {
        format!(".{domain}")
    }

    /// No host stands for all.
    pub fn add(&mut self, host: &str, prefix: &str) {
        if host.is_empty() {
            *self = Self { latest: self.latest + 1, all: self.latest + 1, notes: BTreeMap::new() };
            return;
        }
        let prefix = plain(prefix);
        let notes = self.notes.entry(host.into()).or_default();
        self.latest += 1;
        notes.retain(|narrower, _| !narrower.starts_with(&prefix));
        notes.insert(prefix, self.latest);
        if self.notes.values().map(BTreeMap::len).sum::<usize>() > MAX_NOTES + self.notes.len() {
            self.fold();
        }
    }

    fn fold(&mut self) {
        let mut stamps: Vec<u64> = self.notes.values().flat_map(BTreeMap::values).copied().collect();
        stamps.sort_unstable();
        let middle = stamps[stamps.len() / 2];
        for notes in self.notes.values_mut() {
            if let Some(newest) = notes.extract_if(.., |_, stamp| *stamp <= middle).map(|(_, stamp)| stamp).max() {
                notes.entry("/".into()).or_insert(newest);
            }
        }
    }

    pub fn covers(&self, host: &str, target: &str, stamp: u64) -> bool {
        let covers_target = |notes: &BTreeMap<String, u64>| {
            let target = plain(target);
            let mut prefixes = (1..=target.len()).filter_map(|end| target.get(..end));
            prefixes.any(|prefix| notes.get(prefix).is_some_and(|note| *note > stamp))
        };
        let widest = Self::all_hosts_within(host);
        let domains = widest.match_indices('.').map(|(at, _)| &widest[at..]);
        self.all > stamp || domains.chain([host]).filter_map(|name| self.notes.get(name)).any(covers_target)
    }
}
