//! Signatures for the sets that steering makes. Each is made when it is first needed, and kept.

use dnssec::Signer;
use hashbrown::HashMap;

use crate::RecordSet;

/// Sets with one record are as many as the plan has servers, so nearly all can be kept.
const MAX_SINGLE_SETS: usize = 262_144;
const MAX_MULTIPLE_SETS: usize = 16_384;
/// A service with many servers and several `answers` has more sets than any cache holds. Past this many new ones in a
/// second, an answer has its first record alone.
const NEW_SETS_PER_SECOND: u32 = 200;

/// The data of RRSIG records, by a digest of the signer and the set.
type Signatures = HashMap<u64, Box<[u8]>, foldhash::fast::FixedState>;

/// One thread's cache of signatures. Sets of several records are kept apart, so that they cannot push the others out.
#[derive(Default)]
pub struct Variants {
    of_single_records: Signatures,
    of_several_records: Signatures,
    second: u32,
    made_this_second: u32,
}

impl Variants {
    #[inline]
    pub fn set_now(&mut self, second: u32) {
        if self.second != second {
            self.second = second;
            self.made_this_second = 0;
        }
    }

    /// The records to give, and the data of their RRSIG record.
    #[inline]
    pub(crate) fn signed<'s>(
        &mut self,
        signer: &Signer,
        owner: &[u8],
        mut set: RecordSet<'s>,
    ) -> (RecordSet<'s>, &[u8]) {
        let subject = wire::digest(signer.id ^ (u64::from(set.rtype.0) << 32 | u64::from(set.ttl)), owner);
        // A sum, since a signature holds for its records in any order.
        let digest = |set: RecordSet<'_>| set.fold(0, |sum: u64, data| sum.wrapping_add(wire::digest(subject, data)));
        let first = set.first();
        let mut key = digest(set);
        let mut is_several = first.records.len() < set.records.len();
        if is_several && !self.of_several_records.contains_key(&key) {
            self.made_this_second = self.made_this_second.saturating_add(1);
            if self.made_this_second > NEW_SETS_PER_SECOND {
                set = first;
                key = digest(first);
                is_several = false;
            }
        }
        let (kept, limit) = if is_several {
            (&mut self.of_several_records, MAX_MULTIPLE_SETS)
        } else {
            (&mut self.of_single_records, MAX_SINGLE_SETS)
        };
        if kept.len() >= limit {
            kept.clear();
        }
        (set, kept.entry(key).or_insert_with(|| sign(signer, owner, set)))
    }
}

#[cold]
fn sign(signer: &Signer, owner: &[u8], set: RecordSet<'_>) -> Box<[u8]> {
    crate::signing::signatures_of(signer, owner, set).concat().into()
}
