//! Clients as a service sees them: those that it treats alike are merged, so that a range of them is a scope.
//!
//! A view has its own table of classes, which is small. Where a client's location matters too, it is looked up in the
//! geography's table, which is large and shared. Clients are then alike as far as both tables say so.

use std::net::IpAddr;
use std::sync::Arc;

use crate::map::Span;
use crate::ranges::MAX_NEIGHBOURS;
use crate::{AddressMap, Clients, Profile};

/// What a service makes of the clients that have one [`crate::ClassMatch`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Treatment {
    /// The first match that it treats in the same way. [`Clients::PRIVATE`] must stand for itself alone.
    pub stand_in: u32,
    pub goes_by_location: bool,
}

pub struct ClientView {
    /// Holds the stand-ins.
    map: Arc<AddressMap>,
    /// By match. It is empty if no client's location matters.
    goes_by_location: Vec<bool>,
}

/// Clients that are equal in this are alike.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Likeness {
    stand_in: u32,
    /// 0 if it does not matter.
    location: u32,
}

impl ClientView {
    /// `treatments` has one for each of the clients' matches.
    pub(crate) fn new(clients: &Clients, treatments: &[Treatment]) -> Self {
        let map = if (0..).zip(treatments).all(|(id, treatment)| treatment.stand_in == id) {
            clients.map.clone()
        } else {
            Arc::new(clients.map.map(|id| treatments[id as usize].stand_in))
        };
        let mut goes_by_location: Vec<bool> =
            (0..).zip(treatments).map(|(id, treatment)| treatment.goes_by_location && id != Clients::PRIVATE).collect();
        if !clients.has_locations() || !goes_by_location.contains(&true) {
            goes_by_location = Vec::new();
        }
        Self { map, goes_by_location }
    }

    #[inline]
    pub(crate) fn map(&self) -> &AddressMap {
        &self.map
    }

    /// How many ranges its own table has.
    pub fn ranges(&self) -> usize {
        self.map.ranges()
    }

    /// The profile to steer by, and the length of the widest prefix around `subnet` in which all clients are alike.
    /// Without a subnet, or with a private one, the query's source stands in.
    #[inline]
    pub fn locate(&self, clients: &Clients, source: IpAddr, subnet: Option<IpAddr>) -> (Profile, u8) {
        let (likeness, scope) = match subnet {
            None => (self.of_source(clients, source), 0),
            Some(address) if self.goes_by_location.is_empty() => self.by_class(source, address),
            Some(address) => self.by_class_and_location(clients, source, address),
        };
        (clients.profile(likeness.stand_in, likeness.location), scope)
    }

    #[inline]
    fn location_matters(&self, stand_in: u32) -> bool {
        self.goes_by_location.get(stand_in as usize) == Some(&true)
    }

    #[inline]
    fn of_source(&self, clients: &Clients, source: IpAddr) -> Likeness {
        match self.map.get(source) {
            Clients::PRIVATE => Likeness { stand_in: Clients::UNKNOWN, location: 0 },
            stand_in if self.location_matters(stand_in) => {
                Likeness { stand_in, location: clients.locations().get(source) }
            }
            stand_in => Likeness { stand_in, location: 0 },
        }
    }

    /// For a client whose location does not matter.
    #[inline]
    fn by_class(&self, source: IpAddr, address: IpAddr) -> (Likeness, u8) {
        let look_up_source =
            || Some(self.map.get(source)).filter(|id| *id != Clients::PRIVATE).unwrap_or(Clients::UNKNOWN);
        let mut of_source = None;
        let resolve = |id| if id == Clients::PRIVATE { *of_source.get_or_insert_with(look_up_source) } else { id };
        let (stand_in, scope) = self.map.extent(address, resolve);
        (Likeness { stand_in, location: 0 }, scope)
    }

    #[inline]
    fn by_class_and_location(&self, clients: &Clients, source: IpAddr, address: IpAddr) -> (Likeness, u8) {
        let (stand_in, class_scope) = self.map.extent(address, |id| id);
        if self.location_matters(stand_in) {
            let (location, location_scope) = clients.locations().extent(address, |id| id);
            // The next wider prefix is then of this class alone, and has another location in it.
            if location_scope > class_scope {
                return (Likeness { stand_in, location }, location_scope);
            }
        } else if stand_in != Clients::PRIVATE {
            return self.by_class(source, address);
        }
        self.across_private_ranges(clients, source, address)
    }

    /// A private range is like the query's source, so it may join the ranges beside it, and widen the scope.
    fn across_private_ranges(&self, clients: &Clients, source: IpAddr, address: IpAddr) -> (Likeness, u8) {
        let mut of_source = None;
        let mut range_at = |address: IpAddr| -> (Likeness, Span) {
            let (stand_in, span) = self.map.span(address);
            if stand_in == Clients::PRIVATE {
                (*of_source.get_or_insert_with(|| self.of_source(clients, source)), span)
            } else if self.location_matters(stand_in) {
                let (location, location_span) = clients.locations().span(address);
                (Likeness { stand_in, location }, span.overlap(location_span))
            } else {
                (Likeness { stand_in, location: 0 }, span)
            }
        };
        let (likeness, mut span) = range_at(address);
        for neighbour_of in [Span::before, Span::after] {
            for _ in 0..MAX_NEIGHBOURS {
                match neighbour_of(span).map(&mut range_at) {
                    Some((other, neighbour)) if other == likeness => span = span.joined(neighbour),
                    _ => break,
                }
            }
        }
        (likeness, span.widest_prefix_at(address))
    }
}
