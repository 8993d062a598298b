//! Proofs that something does not exist.

use wire::{Rtype, Set};

use crate::{Flaw, nsec, nsec3};

/// What a response says of a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Claim {
    NoName,
    NoData(Rtype),
    /// Nothing closer exists than the wildcard below the name of this many labels.
    Wildcard(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    Secure,
    /// For a DS: there is none, and the name is delegated.
    UnsignedCut,
    /// It lies where the zone has opted out, or the hashes are too dear to check.
    Insecure,
}

/// Checks a claim against the NSEC or NSEC3 records among `sets`. Those must have good signatures by `zone`, and must
/// not have been made from wildcards.
pub fn prove(claim: Claim, name: &[u8], zone: &[u8], sets: &[Set]) -> Result<Proof, Flaw> {
    nsec::prove(claim, name, sets).map_or_else(|| nsec3::prove(claim, name, zone, sets), Ok)
}

/// The types that a name has (RFC 4034, section 4.1.2).
#[derive(Clone, Copy)]
pub(crate) struct Types<'a>(pub &'a [u8]);

impl Types<'_> {
    fn has(self, rtype: Rtype) -> bool {
        let [wanted, bit] = rtype.0.to_be_bytes();
        let mut rest = self.0;
        while let [window, len, after @ ..] = rest
            && let Some((bits, after)) = after.split_at_checked((*len).into())
        {
            if *window == wanted {
                return bits.get(usize::from(bit / 8)).is_some_and(|byte| byte & (0x80 >> (bit % 8)) != 0);
            }
            rest = after;
        }
        false
    }

    fn is_cut(self) -> bool {
        self.has(Rtype::NS) && !self.has(Rtype::SOA)
    }

    /// Whether its zone can speak of the names below it (RFC 6840, section 4.1).
    pub fn is_open_below(self) -> bool {
        !self.is_cut() && !self.has(Rtype::DNAME)
    }

    /// The proof that the name has no records of a type, if these types give one. At a cut, the parent speaks only of
    /// the DS, and the child of all but that.
    pub fn lacks(self, rtype: Rtype, name: &[u8]) -> Option<Proof> {
        if self.has(rtype) || self.has(Rtype::CNAME) {
            return None;
        }
        if self.is_cut() {
            return (rtype == Rtype::DS).then_some(Proof::UnsignedCut);
        }
        let is_childs_apex = self.has(Rtype::SOA) && name != wire::name::ROOT;
        if rtype == Rtype::DS && is_childs_apex { None } else { Some(Proof::Secure) }
    }
}
