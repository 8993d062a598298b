//! Which traffic is looked at. Values of one kind are alternatives; all the kinds given must match.

use wire::{Name, Rtype, name};

use crate::{Addr, Kind, Lookup, Micros, Prefix};

#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub from: Option<Micros>,
    /// The first time that is left out.
    pub to: Option<Micros>,
    /// Either end may be in one.
    pub networks: Vec<Prefix>,
    pub domains: Vec<Name>,
    pub types: Vec<Rtype>,
    pub rcodes: Vec<u16>,
    pub kinds: Vec<Kind>,
}

impl Filter {
    /// Everything but the kind, which may not be known yet.
    #[inline]
    pub fn admits(&self, lookup: &Lookup<'_>) -> bool {
        self.admits_traffic(lookup.time, [lookup.client, lookup.server])
            && self.admits_name(lookup.name)
            && any(&self.types, |rtype| Some(*rtype) == lookup.rtype)
            && any(&self.rcodes, |rcode| Some(*rcode) == lookup.rcode)
    }

    #[inline]
    pub(crate) fn admits_time(&self, time: Micros) -> bool {
        self.from.is_none_or(|from| time >= from) && self.to.is_none_or(|to| time < to)
    }

    #[inline]
    pub(crate) fn admits_traffic(&self, time: Micros, ends: [Addr; 2]) -> bool {
        self.admits_time(time)
            && any(&self.networks, |network| ends.iter().any(|end| *end != Addr::UNKNOWN && network.contains(*end)))
    }

    #[inline]
    pub(crate) fn admits_name(&self, name: &[u8]) -> bool {
        any(&self.domains, |domain| name::is_within(name, domain.wire()))
    }

    #[inline]
    pub(crate) fn admits_kind(&self, kind: Kind) -> bool {
        any(&self.kinds, |wanted| *wanted == kind)
    }
}

#[inline]
fn any<T>(wanted: &[T], matches: impl Fn(&T) -> bool) -> bool {
    wanted.is_empty() || wanted.iter().any(matches)
}
