//! Which group of authorities a client belongs to.

use std::net::IpAddr;

use bus::Shards;
use netmap::AddressMap;
use wire::Name;

pub struct Sharding {
    /// Maps a client to its shard's position in `shards` plus one, or to 0 if it has none.
    map: AddressMap,
    shards: Shards,
    /// The name servers of the node's own shard.
    pub servers: Vec<Name>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Home<'a> {
    Unassigned,
    Here,
    Elsewhere {
        shard: &'a str,
        /// Some member of that shard responds.
        is_live: bool,
    },
}

impl Sharding {
    /// Returns nothing if there is no shard.
    pub fn new(shards: Shards) -> Option<Self> {
        let numbered = shards
            .iter()
            .zip(1..)
            .flat_map(|((shard, ..), number)| shard.networks.iter().map(move |network| (*network, number)));
        let own = shards.iter().filter(|(_, is_own, _)| *is_own).flat_map(|(shard, ..)| &shard.servers);
        let map = AddressMap::from_prefixes(numbered);
        let servers = own.flat_map(|name| Name::parse(name)).collect();
        (!shards.is_empty()).then_some(Self { map, shards, servers })
    }

    #[inline]
    pub fn home(&self, client: IpAddr) -> Home<'_> {
        match self.map.get(client).checked_sub(1).and_then(|at| self.shards.get(at as usize)) {
            None => Home::Unassigned,
            Some((_, true, _)) => Home::Here,
            Some((shard, _, is_live)) => Home::Elsewhere { shard: &shard.name, is_live: *is_live },
        }
    }
}
