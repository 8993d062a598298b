//! The zones that are known to be blocklists (RFC 5782), and how they give themselves away.

use std::net::Ipv4Addr;

use wire::{Name, name};

use crate::shape::Labels;
use crate::{Lookup, Map};

const MAX_SINKHOLES: usize = 64;
/// ICANN's warning of a name collision.
const COLLISION: Ipv4Addr = Ipv4Addr::new(127, 0, 53, 53);

#[derive(Clone, Default)]
pub struct Blocklists {
    /// For a list of domains that was discovered, the answer that revealed it.
    zones: Map<Box<[u8]>, Option<Ipv4Addr>>,
    /// A list has been dropped again, because that answer proved to be a sinkhole.
    pub(crate) retracted: bool,
    /// Loopback addresses that are given for ordinary names, as an ad blocker gives them.
    sinkholes: Vec<Ipv4Addr>,
}

impl Blocklists {
    pub const MAX_ZONES: usize = 10_000;

    pub fn add(&mut self, zone: &[u8]) -> bool {
        !self.is_full() && self.zones.insert(zone.into(), None).is_none()
    }

    pub fn is_full(&self) -> bool {
        self.zones.len() >= Self::MAX_ZONES
    }

    pub fn zones(&self) -> Vec<Name> {
        let mut zones: Vec<Name> = self.zones.keys().map(|zone| Name::from_wire(zone)).collect();
        zones.sort_by_cached_key(Name::to_string);
        zones
    }

    /// The closest list above `name`.
    #[inline]
    pub(crate) fn zone_of<'n>(&self, name: &'n [u8]) -> Option<&'n [u8]> {
        if self.zones.is_empty() {
            None
        } else {
            name::suffixes(name).skip(1).find(|zone| self.zones.contains_key(*zone))
        }
    }

    /// Learns from a lookup, and returns the zone that it reveals, if that is new.
    #[inline]
    pub(crate) fn discover<'n>(&mut self, lookup: &Lookup<'n>) -> Option<&'n [u8]> {
        let code = listing_code(lookup)?;
        let labels = Labels::of(lookup.name);
        let zone = match labels.zone_after_address() {
            // Services such as nip.io give back the address that is written in the name.
            Some(_) if labels.leading_quad() == Some(code) => return None,
            Some(zone) => zone,
            None if self.zone_of(lookup.name).is_some() || self.sinkholes.contains(&code) => return None,
            None => {
                let zone = labels.zone_after_domain();
                // Every list of domains lists the name `test`, which is no sign of a sinkhole.
                if zone.is_none() && !lookup.name.starts_with(b"\x04test") && self.sinkholes.len() < MAX_SINKHOLES {
                    self.sinkholes.push(code);
                    self.retracted |= self.zones.extract_if(|_, revealed_by| *revealed_by == Some(code)).count() > 0;
                }
                zone?
            }
        };
        if self.zones.contains_key(zone) || self.is_full() {
            return None;
        }
        let is_list_of_domains = labels.zone_after_address().is_none();
        self.zones.insert(zone.into(), is_list_of_domains.then_some(code));
        Some(zone)
    }
}

/// The answer by which a list says "listed".
#[inline]
pub fn listing_code(lookup: &Lookup<'_>) -> Option<Ipv4Addr> {
    let mut addresses = lookup.answers.iter().filter_map(|answer| answer.address.v4());
    addresses.find(|address| address.is_loopback() && ![Ipv4Addr::LOCALHOST, COLLISION].contains(address))
}
