//! Which lookups are left out because the server would not, or could not, answer them.

use analysis::{Lookup, is_failure};
use wire::digest;

/// A domain is forgotten after about so many others.
const SLOTS: usize = 1 << 16;

/// Remembers the domains for which every response so far has been a failure.
///
/// A server that limits its rate drops most of its refusals. Were queries without a response always to count, a flood for
/// a domain that the server does not even have would rank that domain first. Such a query is counted only once it has
/// waited in vain, and by then the responses around it have been seen.
pub struct Failures {
    slots: Vec<Slot>,
}

#[derive(Clone, Copy, Default)]
struct Slot {
    fingerprint: u32,
    only_failed: bool,
}

impl Failures {
    pub fn new() -> Self {
        Self { slots: vec![Slot::default(); SLOTS] }
    }

    /// Takes note of a lookup of `domain`, and says whether it is to be left out.
    #[inline]
    pub fn excludes(&mut self, lookup: &Lookup<'_>, domain: &[u8]) -> bool {
        let hash = digest(0, domain);
        let fingerprint = (hash >> 32) as u32;
        let slot = &mut self.slots[hash as usize % SLOTS];
        let is_known = slot.fingerprint == fingerprint;
        let Some(rcode) = lookup.rcode else { return is_known && slot.only_failed };
        let failed = is_failure(rcode);
        // A log that tells only of failures has no responses, and says nothing of the domain's other lookups.
        if lookup.responded {
            *slot = Slot { fingerprint, only_failed: failed && (slot.only_failed || !is_known) };
        }
        failed
    }
}
