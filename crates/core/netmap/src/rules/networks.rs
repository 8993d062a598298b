//! The networks that one service's rules name. They may lie within each other.

use std::net::IpAddr;

use ipnet::IpNet;

use super::{CohortId, Route, Rule};
use crate::AddressMap;
use crate::map::{Numbering, Span};

pub(super) struct NetworkRules {
    /// Holds positions in `layers`.
    map: AddressMap,
    /// The first stands for no network.
    layers: Vec<Option<Layer>>,
}

/// The cohort of a network, above those of the networks that enclose it. Networks with equal layers merge in the map.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Layer {
    cohort: CohortId,
    /// The position of the next wider network's layer.
    wider: u32,
}

impl NetworkRules {
    /// `routes` must be sorted, which puts each network after those that enclose it.
    pub fn new(routes: &[Route]) -> Option<Self> {
        let mut layers = Numbering::starting_with(&[None]);
        let mut prefixes = Vec::new();
        let mut enclosing: Vec<(IpNet, u32)> = Vec::new();
        for route in routes {
            let Rule::Network(network) = route.rule else { continue };
            enclosing.retain(|(wider, _)| wider.contains(&network));
            let wider = enclosing.last().map_or(0, |(_, layer)| *layer);
            let layer = layers.number(Some(Layer { cohort: route.cohort, wider }));
            enclosing.push((network, layer));
            prefixes.push((network, layer));
        }
        (!prefixes.is_empty()).then(|| Self { map: AddressMap::from_prefixes(prefixes), layers: layers.into_items() })
    }

    /// The cohorts of the networks around an address, the narrowest first, and the span that has the same.
    #[inline]
    pub fn around(&self, address: IpAddr) -> (impl Iterator<Item = CohortId>, Span) {
        let (narrowest, span) = self.map.span(address);
        let layers = std::iter::successors(self.layers[narrowest as usize], |layer| self.layers[layer.wider as usize]);
        (layers.map(|layer| layer.cohort), span)
    }
}
