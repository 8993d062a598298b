//! Which group of authorities a client belongs to.

use std::net::IpAddr;

use netmap::AddressMap;
use protocol::Shard;
use wire::Name;

/// A shard as this node sees it now.
#[derive(Clone, PartialEq, Eq)]
pub struct ShardState {
    pub shard: Shard,
    /// This node is a member.
    pub is_own: bool,
    /// Some member responds.
    pub is_live: bool,
}

pub struct Sharding {
    /// Maps a client to its shard's position in `shards` plus one, or to 0 if it has none.
    map: AddressMap,
    shards: Vec<ShardState>,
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
    pub fn new(shards: Vec<ShardState>) -> Option<Self> {
        let numbered = shards
            .iter()
            .zip(1..)
            .flat_map(|(state, number)| state.shard.networks.iter().map(move |network| (*network, number)));
        let own = shards.iter().filter(|state| state.is_own).flat_map(|state| &state.shard.servers);
        let map = AddressMap::from_prefixes(numbered);
        let servers = own.flat_map(|name| Name::parse(name)).collect();
        (!shards.is_empty()).then_some(Self { map, shards, servers })
    }

    #[inline]
    pub fn home(&self, client: IpAddr) -> Home<'_> {
        match self.map.get(client).checked_sub(1).and_then(|at| self.shards.get(at as usize)) {
            None => Home::Unassigned,
            Some(state) if state.is_own => Home::Here,
            Some(state) => Home::Elsewhere { shard: &state.shard.name, is_live: state.is_live },
        }
    }
}
