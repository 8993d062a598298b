//! A zone's services, by name.

use wire::Name;
use zone::{Overlay, SortKey};

#[derive(Default)]
pub struct ServiceIndex {
    /// In the plan's order.
    services: Vec<Overlay>,
    /// In canonical order.
    sorted: Vec<Position>,
    longest_ttl: u32,
}

struct Position {
    key: SortKey,
    in_plan: usize,
}

/// Whether a zone would have the same node for the two.
fn are_alike(one: &Overlay, other: &Overlay) -> bool {
    one.name == other.name && one.id == other.id && one.gives == other.gives && one.types == other.types
}

impl ServiceIndex {
    pub fn new(services: &[Overlay]) -> Self {
        let position =
            |(in_plan, service): (usize, &Overlay)| Position { key: SortKey::of(service.name.wire()), in_plan };
        let mut sorted: Vec<Position> = services.iter().enumerate().map(position).collect();
        sorted.sort_unstable_by(|one, other| one.key.cmp(&other.key));
        let longest_ttl = services.iter().map(|service| service.ttl).max().unwrap_or(0);
        Self { services: services.into(), sorted, longest_ttl }
    }

    /// Whether an index of these services would give the same editions as this one.
    pub fn is_of(&self, services: &[Overlay]) -> bool {
        self.services.len() == services.len()
            && self.services.iter().zip(services).all(|(one, other)| are_alike(one, other) && one.ttl == other.ttl)
    }

    pub fn is_empty(&self) -> bool {
        self.services.is_empty()
    }

    pub(crate) fn longest_ttl(&self) -> u32 {
        self.longest_ttl
    }

    pub(crate) fn names(&self) -> impl Iterator<Item = &Name> {
        self.services.iter().map(|service| &service.name)
    }

    /// The service of a lower-case name.
    pub fn at(&self, name: &[u8]) -> Option<&Overlay> {
        self.within(name).next().filter(|service| service.name.wire() == name)
    }

    /// The services at and below a lower-case name, in canonical order.
    pub(crate) fn within(&self, name: &[u8]) -> impl Iterator<Item = &Overlay> + use<'_> {
        let key = SortKey::of(name);
        let following = &self.sorted[self.sorted.partition_point(|position| position.key < key)..];
        let within = following.iter().take_while(move |position| position.key.is_within(&key));
        within.map(|position| &self.services[position.in_plan])
    }

    /// The names whose service has come, gone or changed.
    pub(crate) fn changed_since(&self, earlier: &Self) -> Vec<Name> {
        let lacks = |index: &Self, service: &Overlay| {
            index.at(service.name.wire()).is_none_or(|found| !are_alike(found, service))
        };
        let changed = self.services.iter().filter(|service| lacks(earlier, service));
        let gone = earlier.services.iter().filter(|service| self.at(service.name.wire()).is_none());
        changed.chain(gone).map(|service| service.name.clone()).collect()
    }
}
