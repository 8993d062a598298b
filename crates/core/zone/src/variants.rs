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
    pub(crate) fn signed<'s>(&mut self, signer: &Signer, owner: &[u8], set: RecordSet<'s>) -> (RecordSet<'s>, &[u8]) {
        let first = set.first();
        if first.records.len() < set.records.len() {
            let key = digest(signer, owner, set);
            if self.can_afford(key) {
                return (
                    set,
                    cached(&mut self.of_several_records, MAX_MULTIPLE_SETS, key, || sign(signer, owner, set)),
                );
            }
        }
        (first, self.lasting_signature(signer, owner, first))
    }

    /// The signature of a set that may be one of very many, unless too many new ones have been made in this second.
    pub(crate) fn signature_if_affordable(
        &mut self,
        signer: &Signer,
        owner: &[u8],
        set: RecordSet<'_>,
    ) -> Option<&[u8]> {
        let key = digest(signer, owner, set);
        self.can_afford(key)
            .then(|| cached(&mut self.of_several_records, MAX_MULTIPLE_SETS, key, || sign(signer, owner, set)))
    }

    /// The signature of a set of which the plan has only a few for each name.
    #[inline]
    pub(crate) fn lasting_signature(&mut self, signer: &Signer, owner: &[u8], set: RecordSet<'_>) -> &[u8] {
        cached(&mut self.of_single_records, MAX_SINGLE_SETS, digest(signer, owner, set), || sign(signer, owner, set))
    }

    /// Counts a set against this second's allowance, unless its signature is there already.
    #[inline]
    fn can_afford(&mut self, key: u64) -> bool {
        if self.of_several_records.contains_key(&key) {
            return true;
        }
        self.made_this_second = self.made_this_second.saturating_add(1);
        self.made_this_second <= NEW_SETS_PER_SECOND
    }
}

/// A sum over the records, since a signature holds for them in any order.
#[inline]
fn digest(signer: &Signer, owner: &[u8], set: RecordSet<'_>) -> u64 {
    let subject = wire::digest(signer.id ^ (u64::from(set.rtype.0) << 32 | u64::from(set.ttl)), owner);
    set.fold(0, |sum: u64, data| sum.wrapping_add(wire::digest(subject, data)))
}

#[inline]
fn cached(kept: &mut Signatures, limit: usize, key: u64, sign: impl FnOnce() -> Box<[u8]>) -> &[u8] {
    if kept.len() >= limit {
        kept.clear();
    }
    kept.entry(key).or_insert_with(sign)
}

#[cold]
fn sign(signer: &Signer, owner: &[u8], set: RecordSet<'_>) -> Box<[u8]> {
    crate::signing::signatures_of(signer, owner, set).concat().into()
}
