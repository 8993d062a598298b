//! Looking up a name's A and AAAA records, where one of the two lookups may fail alone.

use std::fmt;
use std::net::IpAddr;

use wire::{Name, Rtype, Set};

use crate::{LookupError, LookupFault, Resolver};

pub struct FoundSets {
    pub sets: Vec<Set>,
    pub failed_family: Option<FailedFamily>,
}

/// The lookup that has failed while the other gave addresses. The caller keeps the last addresses of this family.
pub struct FailedFamily {
    rtype: Rtype,
    fault: LookupFault,
}

impl FailedFamily {
    pub fn has(&self, address: IpAddr) -> bool {
        address.is_ipv4() == (self.rtype == Rtype::A)
    }
}

/// The resolver is not named, since a customer may read this.
impl fmt::Display for FailedFamily {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the lookup of its {} records fails: {}", self.rtype, self.fault)
    }
}

/// It fails only if neither family has an address, and one of the lookups has failed.
pub async fn look_up_both_families(resolver: &impl Resolver, name: &Name) -> Result<FoundSets, LookupError> {
    let (ipv4, ipv6) = tokio::join!(resolver.resolve(name, Rtype::A), resolver.resolve(name, Rtype::AAAA));
    let mut sets = Vec::new();
    let mut denial = None;
    let mut failure = None;
    for (rtype, outcome) in [(Rtype::A, ipv4), (Rtype::AAAA, ipv6)] {
        match outcome {
            Ok(set) => sets.extend(set),
            // Some servers wrongly deny the whole name when it lacks only the one type (RFC 4074, section 4.2).
            Err(error) if error.fault == LookupFault::NoSuchName => denial = Some(error),
            Err(error) => failure = failure.or(Some((rtype, error))),
        }
    }
    if !sets.is_empty() {
        let failed_family = failure.map(|(rtype, error)| FailedFamily { rtype, fault: error.fault });
        return Ok(FoundSets { sets, failed_family });
    }
    match failure.map(|(_, error)| error).or(denial) {
        Some(error) => Err(error),
        None => Ok(FoundSets { sets, failed_family: None }),
    }
}
