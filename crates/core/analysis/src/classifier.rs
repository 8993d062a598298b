//! Tells each lookup's kind, holding back those whose zone may yet prove to be a blocklist.

use std::collections::VecDeque;

use wire::digest;

use crate::kinds::{classify, may_prove_blocklist};
use crate::pairing::OwnedLookup;
use crate::{Blocklists, Lookup, Reason};

const RELEASED_SLOTS: usize = 1 << 20;

/// Why a lookup is not canonical.
#[derive(Clone, Copy)]
pub struct NonCanonical<'a> {
    pub reason: Reason,
    /// The list's zone for a blocklist lookup, and empty for any other.
    pub zone: &'a [u8],
}

/// This is `None` for a canonical lookup.
pub type Verdict<'a> = Option<NonCanonical<'a>>;

pub struct Classifier {
    lists: Blocklists,
    held: VecDeque<OwnedLookup>,
    held_limit: usize,
    /// By hash, the second-level domains of lookups that could be held no longer.
    released: Vec<bool>,
    found_too_late: bool,
}

impl Classifier {
    /// With a `held_limit` of 0, each lookup's kind is settled at once.
    pub fn new(mut lists: Blocklists, held_limit: usize) -> Self {
        lists.retracted = false;
        Self { lists, held: VecDeque::new(), held_limit, released: vec![false; RELEASED_SLOTS], found_too_late: false }
    }

    /// Takes note of a blocklist that the lookup reveals.
    #[inline]
    pub fn learn(&mut self, lookup: &Lookup<'_>) {
        if let Some(zone) = self.lists.discover(lookup) {
            self.found_too_late |= self.released[domain_slot(zone)];
        }
    }

    /// The lookup's verdict, by the lists that are known so far.
    #[inline]
    pub fn verdict<'a>(&self, lookup: &Lookup<'a>) -> Verdict<'a> {
        classify(lookup, &self.lists)
    }

    /// Gives the lookup to `out`, now or later.
    #[inline]
    pub fn push(&mut self, lookup: &Lookup<'_>, out: &mut impl FnMut(&Lookup<'_>, Verdict<'_>)) {
        if self.held_limit == 0 || !may_prove_blocklist(lookup) || self.lists.zone_of(lookup.name).is_some() {
            return out(lookup, self.verdict(lookup));
        }
        if self.held.len() >= self.held_limit
            && let Some(oldest) = self.held.pop_front()
        {
            self.released[domain_slot(oldest.get().name)] = true;
            out(&oldest.get(), self.verdict(&oldest.get()));
        }
        self.held.push_back(OwnedLookup::new(lookup));
    }

    pub fn finish(&mut self, out: &mut impl FnMut(&Lookup<'_>, Verdict<'_>)) {
        for held in std::mem::take(&mut self.held) {
            let lookup = held.get();
            out(&lookup, self.verdict(&lookup));
        }
    }

    pub fn blocklists(&self) -> &Blocklists {
        &self.lists
    }

    /// Whether a list was found, or dropped, after some of its lookups may have been counted as something else. Reading
    /// the input again with [`Classifier::blocklists`] mends that.
    pub fn found_a_list_too_late(&self) -> bool {
        self.found_too_late || self.lists.retracted
    }
}

fn domain_slot(name: &[u8]) -> usize {
    let domain =
        wire::name::suffixes(name).find(|suffix| wire::name::suffixes(suffix).nth(3).is_none()).unwrap_or(name);
    digest(0, domain) as usize % RELEASED_SLOTS
}
