//! Finding the names at which two zones differ.

use wire::{Name, Rtype};

use crate::Zone;
use crate::node::{Node, SERVICE};

/// Whether [`changed_names`] can do without reading both zones whole.
pub fn are_close(earlier: &Zone, later: &Zone) -> bool {
    later.descent.changed_since(&earlier.descent).is_some() || later.nodes.packed.is_shared_with(&earlier.nodes.packed)
}

/// The names at which anything differs, and perhaps a few more.
pub fn changed_names(earlier: &Zone, later: &Zone) -> Vec<Name> {
    if let Some(names) = later.descent.changed_since(&earlier.descent) {
        return names.into();
    }
    let of_one_block = later.nodes.changed_apart_from(&earlier.nodes);
    of_one_block.unwrap_or_else(|| later.nodes.unlike(&earlier.nodes, |one, other| one.bytes() == other.bytes()))
}

/// The names at which the records of the types that `count` differ, and those at which either zone has a service.
pub fn names_with_other_records(one: &Zone, other: &Zone, counts: impl Fn(Rtype) -> bool) -> Vec<Name> {
    one.nodes.unlike(&other.nodes, |one, other| {
        let ones = one.sets().filter(|set| counts(set.rtype));
        let others = other.sets().filter(|set| counts(set.rtype));
        !one.has(SERVICE) && !other.has(SERVICE) && ones.eq(others)
    })
}

/// What an edit has changed at one name.
#[derive(Clone, Copy, Default)]
pub struct NameChanged {
    /// The records that queries are answered from.
    pub served: bool,
    /// The records that secondaries are given.
    pub transferred: bool,
    /// Anything that a stored edition holds. The plan's number for a service is not among that, since a start sets it anew.
    pub stored: bool,
}

pub fn at_name(earlier: &Zone, later: &Zone, name: &Name) -> NameChanged {
    let earlier = earlier.nodes.get_any(name.wire());
    let later = later.nodes.get_any(name.wire());
    let stored = match earlier.zip(later) {
        Some((earlier, later)) => !earlier.is_same_but_for_service_id(later),
        None => earlier.is_some() || later.is_some(),
    };
    NameChanged {
        served: earlier.into_iter().flat_map(Node::sets).ne(later.into_iter().flat_map(Node::sets)),
        transferred: (earlier.into_iter().flat_map(Node::transferred_sets))
            .ne(later.into_iter().flat_map(Node::transferred_sets)),
        stored,
    }
}
