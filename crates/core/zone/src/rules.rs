//! What may stand at one name, and what that makes of the name. Both loading a zone and editing one go by these rules.

use wire::Rtype;

use crate::node::{ALIAS, BELOW_CUT, BELOW_DNAME, CUT, DNAME, SERVICE};
use crate::{Gives, Overlay};

/// What a record set may take in a reply: a TCP message, less the longest question and OPT record.
pub const MAX_SET_BYTES: usize = wire::MAX_TCP_LEN - 512;
/// A record's owner as a pointer, its type, class, TTL and length.
pub const RECORD_OVERHEAD: usize = 12;
/// The most that RFC 5155 allows. Each name that does not exist costs three times as many hashes.
pub const MAX_ITERATIONS: u16 = 2500;

/// What there is at one name.
pub struct AtName<'a, T> {
    /// The type of each record.
    pub types: T,
    pub service: Option<&'a Overlay>,
    /// The flags of the name above. The apex has none.
    pub parent_flags: Option<u8>,
}

/// What a fault is to be reported of.
pub enum Culprit<'a> {
    /// The name's first record of this type.
    Record(Rtype),
    Service(&'a Overlay),
}

impl<'a, T: Iterator<Item = Rtype> + Clone> AtName<'a, T> {
    fn has(&self, rtype: Rtype) -> bool {
        self.types.clone().any(|other| other == rtype)
    }

    /// The name's flags, apart from those that depend on the names below it.
    pub fn flags(&self) -> u8 {
        let above = self.parent_flags.unwrap_or(0);
        let gives = self.service.map(|service| service.gives);
        let mut flags = 0;
        if above & (CUT | BELOW_CUT) != 0 {
            flags |= BELOW_CUT;
        } else if self.parent_flags.is_some() && (self.has(Rtype::NS) || gives == Some(Gives::NameServers)) {
            flags |= CUT;
        }
        if above & (DNAME | BELOW_DNAME) != 0 {
            flags |= BELOW_DNAME;
        }
        if self.has(Rtype::DNAME) {
            flags |= DNAME;
        }
        if gives.map_or_else(|| self.has(Rtype::CNAME), |gives| gives == Gives::Alias) {
            flags |= ALIAS;
        }
        if gives.is_some() {
            flags |= SERVICE;
        }
        flags
    }

    /// Reports what may not stand at this name, or beside the rest. `place_of` words where a type's first record is.
    pub fn check(&self, flags: u8, place_of: impl Fn(Rtype) -> String, mut report: impl FnMut(Culprit<'a>, &str)) {
        let is_apex = self.parent_flags.is_none();
        if flags & BELOW_DNAME != 0
            && let Some(first) = self.types.clone().next()
        {
            let fault = "lies below a DNAME, where nothing may stand; move it under the DNAME's target";
            report(Culprit::Record(first), fault);
        }
        if !is_apex && self.has(Rtype::SOA) {
            let fault = "is not at the zone's apex; give that zone a file of its own, or correct the zone's name";
            report(Culprit::Record(Rtype::SOA), fault);
        }
        let is_beside_alias = |rtype: &Rtype| {
            use Rtype as T;
            let is_allowed = matches!(*rtype, T::CNAME | T::RRSIG | T::NSEC | T::KEY | T::SIG | T::NXT);
            flags & ALIAS != 0 && !is_allowed && !self.service.is_some_and(|service| service.hides(*rtype))
        };
        let beside_alias = self.types.clone().find(is_beside_alias);
        let Some(service) = self.service else {
            let Some(other) = beside_alias else { return };
            let fault = if is_apex {
                "cannot stand at the zone's apex; remove it, and set `alias` in the zone's table".into()
            } else {
                format!("must stand alone, but the name also has {other}{}; keep one of the two", place_of(other))
            };
            return report(Culprit::Record(Rtype::CNAME), &fault);
        };
        if flags & (BELOW_CUT | BELOW_DNAME) != 0 || flags & CUT != 0 && service.gives != Gives::NameServers {
            let fault = "lies at or below a delegation or a DNAME, where it would never be asked; move one of them";
            report(Culprit::Service(service), fault);
        } else if let Some(other) = beside_alias {
            let place = place_of(other);
            let fault = format!("gives CNAMEs, but the name also has {other}{place}; remove that, or use addresses");
            report(Culprit::Service(service), &fault);
        }
    }
}

/// Whether a name can have only one record of this type.
pub fn is_singleton(rtype: Rtype) -> bool {
    matches!(rtype, Rtype::CNAME | Rtype::DNAME | Rtype::SOA)
}

/// `first_place` words where the set's first record is.
pub fn second_singleton_fault(first_place: &str) -> String {
    format!("comes after another{first_place}; a name can have only one")
}

pub fn large_set_fault() -> String {
    format!("takes its set past the {MAX_SET_BYTES} bytes that a reply can carry")
}

pub fn iterations_fault() -> String {
    format!("NSEC3 may have {MAX_ITERATIONS} iterations; sign the zone with 0, as RFC 9276 advises")
}

pub fn size_fault() -> String {
    format!("it is past the limit of {} records or 4 GiB", crate::draft::MAX_RECORDS)
}
