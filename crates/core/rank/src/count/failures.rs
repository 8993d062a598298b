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
///
/// Every counted lookup passes through here, and nearly all are successes. The two tables are kept apart so that a success
/// need not wait for memory: it only writes to the large one, and the small one stays in the cache.
pub struct Failures {
    /// For each slot, a part of the hash of the domain that last had a response.
    fingerprints: Vec<u32>,
    /// A bit for each slot, which is set if that domain has had nothing but failures.
    only_failed: Vec<u64>,
}

impl Failures {
    pub fn new() -> Self {
        Self { fingerprints: vec![0; SLOTS], only_failed: vec![0; SLOTS / 64] }
    }

    /// Takes note of a lookup of `domain`, and says whether it is to be left out.
    #[inline]
    pub fn excludes(&mut self, lookup: &Lookup<'_>, domain: &[u8]) -> bool {
        let hash = digest(0, domain);
        let fingerprint = (hash >> 32) as u32;
        let slot = hash as usize % SLOTS;
        let only_failed = &mut self.only_failed[slot / 64];
        let bit = 1 << (slot % 64);
        let Some(rcode) = lookup.rcode else {
            return *only_failed & bit != 0 && self.fingerprints[slot] == fingerprint;
        };
        let failed = is_failure(rcode);
        // A log that tells only of failures has no responses, and says nothing of the domain's other lookups.
        if lookup.responded {
            if !failed {
                *only_failed &= !bit;
            } else if self.fingerprints[slot] != fingerprint {
                *only_failed |= bit;
            }
            self.fingerprints[slot] = fingerprint;
        }
        failed
    }
}
