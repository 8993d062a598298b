//! Which of the recorded lookups are counted.

use analysis::{Addr, Lookup};
use wire::{Name, Rtype};

/// The most lookups or flows that are kept, which take some 2 GiB at worst.
pub const MAX_EVENTS: usize = 20_000_000;

pub struct Selection {
    /// With no names, every name is counted.
    pub names: Vec<Name>,
    pub rtype: Rtype,
}

impl Selection {
    /// A lookup from a log that does not give the type is taken to be of the wanted one.
    pub(crate) fn includes(&self, lookup: &Lookup<'_>) -> bool {
        (self.names.is_empty() || self.names.iter().any(|name| name.wire() == lookup.name))
            && lookup.rtype.is_none_or(|rtype| rtype == self.rtype)
            && lookup.client != Addr::UNKNOWN
            && lookup.time > 0
            && !lookup.name.is_empty()
    }
}
