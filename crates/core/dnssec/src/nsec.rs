//! Proofs by NSEC (RFC 4035, section 5.4).

use wire::name::{self, order};
use wire::{Name, Rtype, Set};

use crate::denial::Types;
use crate::{Claim, Proof};

struct Nsec<'a> {
    owner: &'a [u8],
    next: Name,
    types: Types<'a>,
}

pub fn prove(claim: Claim, name: &[u8], sets: &[Set]) -> Option<Proof> {
    let records: Vec<Nsec<'_>> = sets.iter().filter(|set| set.rtype == Rtype::NSEC).filter_map(Nsec::of).collect();
    // The longest name that exists at or above one that has no records. It is that name itself if others lie below it.
    let encloser = |name| records.iter().find_map(|record| record.encloser(name));
    let lacks = |name: &[u8], rtype| records.iter().find(|record| record.owner == name)?.types.lacks(rtype, name);
    if let Claim::NoData(rtype) = claim
        && let Some(proof) = lacks(name, rtype)
    {
        return Some(proof);
    }
    let closest: &[u8] = encloser(name)?;
    let wildcard = [b"\x01*", closest].concat();
    let holds = match claim {
        _ if closest == name => matches!(claim, Claim::NoData(_)),
        Claim::Wildcard(labels) => name::labels(closest) == labels,
        Claim::NoName => encloser(&wildcard)? != wildcard,
        Claim::NoData(rtype) => lacks(&wildcard, rtype) == Some(Proof::Secure) || encloser(&wildcard)? == wildcard,
    };
    holds.then_some(Proof::Secure)
}

impl<'a> Nsec<'a> {
    fn of(set: &'a Set) -> Option<Self> {
        let data = set.data.first()?;
        let (next, types) = data.split_at(name::measure(data)?);
        Some(Self { owner: set.owner.wire(), next: Name::from_wire(next), types: Types(types) })
    }

    /// The closest encloser of a name that this record covers. Gives nothing unless the name lies between the record's
    /// owner and its next name.
    fn encloser<'n>(&self, name: &'n [u8]) -> Option<&'n [u8]> {
        let next = self.next.wire();
        // The last record of a zone leads back to its apex.
        let is_last = order(next, self.owner).is_le() && name::is_within(name, next);
        let is_between = order(self.owner, name).is_lt() && (is_last || order(name, next).is_lt());
        if !is_between || name::is_within(name, self.owner) && !self.types.is_open_below() {
            return None;
        }
        name::suffixes(name).find(|above| name::is_within(self.owner, above) || name::is_within(next, above))
    }
}
