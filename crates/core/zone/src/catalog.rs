//! Which zone a name belongs to.

use std::net::IpAddr;
use std::sync::Arc;

use hashbrown::HashTable;
use wire::{FoldedName, Rtype, name};

use crate::Zone;
use crate::draft::hash;
use crate::node::CUT;
use crate::table::Found;

/// What the zones have for a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Holding {
    OutsideZones,
    Absent,
    /// Other servers have it, if any do.
    Forwarded,
    Delegated,
    Static,
    Service,
}

pub struct Catalog {
    zones: Vec<Arc<Zone>>,
    index: HashTable<u32>,
    /// Which lengths some origin has. Most endings of a name are ruled out by this, unhashed.
    lengths: [bool; name::MAX_LEN + 1],
}

impl Catalog {
    /// No two of the zones may have the same origin.
    pub fn new(zones: Vec<Arc<Zone>>) -> Self {
        let mut index = HashTable::with_capacity(zones.len());
        let mut lengths = [false; name::MAX_LEN + 1];
        for (at, zone) in zones.iter().enumerate() {
            index.insert_unique(hash(zone.origin.wire()), at as u32, |&at| hash(zones[at as usize].origin.wire()));
            lengths[zone.origin.wire().len()] = true;
        }
        Self { zones, index, lengths }
    }

    pub fn zones(&self) -> &[Arc<Zone>] {
        &self.zones
    }

    pub fn holding(&self, name: &[u8]) -> Holding {
        let Some(zone) = self.closest(name) else { return Holding::OutsideZones };
        match zone.find(name, Rtype::A) {
            Found::Nothing if zone.forward.is_some() || zone.is_secondary => Holding::Forwarded,
            Found::Nothing => Holding::Absent,
            Found::Cut(_) => Holding::Delegated,
            Found::Data(node) if node.service().is_some() => Holding::Service,
            Found::Data(_) | Found::Dname(_) => Holding::Static,
        }
    }

    /// If the name's zone forwards: its number in the plan, and whether a service answers this question instead.
    pub fn forwarding(&self, name: &[u8], rtype: Rtype) -> Option<(u32, bool)> {
        let name = FoldedName::new(name);
        let zone = self.zone_for(name.wire(), rtype)?;
        Some((zone.forward?, zone.steers(name.wire(), rtype)))
    }

    /// The first address that a zone file gives a host, glue included.
    pub fn address_of(&self, host: &[u8]) -> Option<IpAddr> {
        let mut zones = name::suffixes(host).filter_map(|above| self.closest(above));
        let addresses =
            zones.find_map(|zone| zone.node(host).and_then(|node| node.set(Rtype::A).or(node.set(Rtype::AAAA))))?;
        match addresses.first_data()? {
            &[a, b, c, d] => Some([a, b, c, d].into()),
            bytes => <[u8; 16]>::try_from(bytes).ok().map(IpAddr::from),
        }
    }

    /// The zone that answers for a lower-case name.
    #[inline]
    pub(crate) fn zone_for(&self, name: &[u8], rtype: Rtype) -> Option<&Zone> {
        let zone = self.closest(name)?;
        // A DS record lives on the parent's side of the cut (RFC 4035, section 3.1.4.1).
        if rtype == Rtype::DS
            && zone.origin.wire().len() == name.len()
            && let Some(parent) = name::parent(name).and_then(|parent| self.closest(parent))
            && parent.with_latest(|parent| parent.node(name).is_some_and(|node| node.has(CUT))) == Some(true)
        {
            return Some(parent);
        }
        Some(zone)
    }

    /// The zone that has a lower-case name.
    #[inline]
    pub fn closest(&self, name: &[u8]) -> Option<&Zone> {
        name::suffixes(name).filter(|ending| self.lengths[ending.len()]).find_map(|ending| {
            let &at = self.index.find(hash(ending), |&at| self.zones[at as usize].origin.wire() == ending)?;
            Some(&*self.zones[at as usize])
        })
    }
}
