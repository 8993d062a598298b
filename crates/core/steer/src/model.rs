//! Sites, classes and services, compiled: none of them can name something that is missing.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;

use netmap::{AddressMap, ClassId, Clients, Coordinates, Profile};
use wire::Name;

use crate::{Client, Server};

pub type SiteId = u32;

/// What all services share: where servers and clients are.
pub struct Topology {
    pub sites: Vec<Site>,
    pub classes: Vec<Class>,
    pub class_ids: HashMap<String, ClassId>,
    pub clients: Arc<Clients>,
    pub measuring: Measuring,
    /// Whether latency can depend on a client's address before any is measured: by routes, or by trying a runner-up.
    pub goes_by_address: bool,
}

/// A client, as [`Topology::identify`] finds it.
pub(crate) struct Identified {
    pub profile: Profile,
    /// The address by which the client is steered.
    pub address: IpAddr,
    /// The length of the prefix around the client subnet within which all clients are alike; 0 without a subnet.
    pub extent: u8,
}

impl Topology {
    /// Finds a client by its subnet. Without one, or with a private one that no class names, the query's source stands
    /// in.
    #[inline]
    pub(crate) fn identify(&self, source: IpAddr, subnet: Option<IpAddr>) -> Identified {
        let mut extent = 0;
        if let Some(address) = subnet {
            let (profile, subnet_extent) = self.clients.extent(address);
            extent = subnet_extent;
            if let Some(profile) = profile {
                return Identified { profile, address, extent };
            }
        }
        Identified { profile: self.clients.profile_of(source), address: source, extent }
    }

    /// The address by which a client is steered.
    pub fn address_of(&self, client: Client) -> IpAddr {
        let subnet = client.subnet.filter(|subnet| subnet.source_len > 0).and_then(|subnet| subnet.address);
        self.identify(client.source, subnet).address
    }

    pub fn class_of(&self, address: IpAddr) -> Option<&Class> {
        Some(&self.classes[self.identify(address, None).profile.class? as usize])
    }
}

/// How measurements are kept. Times are in seconds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Measuring {
    /// The age at which a latency is asked for again.
    pub refresh: u32,
    /// The age at which a latency is no longer used.
    pub stale: u32,
    pub max_networks: usize,
    pub max_pins: usize,
    /// Whether the round trips of the node's own TCP connections count.
    pub passive: bool,
    /// The share of answers that try a runner-up. It is 0 unless `passive`.
    pub explore: f64,
}

impl Default for Measuring {
    fn default() -> Self {
        Self {
            refresh: 3600,
            stale: 86_400,
            max_networks: 2_000_000,
            max_pins: 1_000_000,
            passive: false,
            explore: 0.0,
        }
    }
}

pub struct Site {
    pub name: String,
    pub location: Option<Coordinates>,
    pub cost: f64,
    /// For each address, the length of the AS path from this site; 0 where there is no route.
    pub routes: Option<Arc<AddressMap>>,
    /// The site whose measured latencies stand for this one's.
    pub borrows: Option<SiteId>,
}

#[derive(Default)]
pub struct Class {
    pub name: String,
    pub prefer: Vec<SiteId>,
    /// Stated round trips in milliseconds, ordered by site.
    pub latency: Vec<(SiteId, f64)>,
    pub probing: Probing,
    /// The one method by which its resolvers are probed.
    pub method: Option<String>,
}

/// When a class's resolvers are probed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Probing {
    #[default]
    Always,
    Never,
    AfterFailure,
}

impl Class {
    #[inline]
    pub fn latency_to(&self, site: SiteId) -> Option<f64> {
        self.latency.binary_search_by_key(&site, |(site, _)| *site).ok().map(|at| self.latency[at].1)
    }
}

#[derive(Clone, PartialEq)]
pub struct Service {
    pub name: Name,
    /// A hash of the service's name, from which the keys of its pins are made.
    pub digest: u64,
    pub ttl: u32,
    pub answers: usize,
    pub min_up: f64,
    pub all_down: AllDown,
    pub factors: Factors,
    pub sticky: Option<Sticky>,
    /// Whether the Prefer step goes by the classes' `prefer`.
    pub follows_prefer: bool,
    /// They all give addresses, or all aliases, or all name servers. There may be none while a pool is empty.
    pub servers: Vec<Server>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AllDown {
    Answer,
    Empty,
}

/// A pin ends `idle` seconds after its last use, or `max` seconds after it was made, whichever is sooner.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Sticky {
    pub idle: u32,
    pub max: u32,
}

/// A capacity that servers count against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    /// The limit's position in the plan.
    pub id: u32,
    /// A hash of the limit's name, which orders the networks that would lose the same by being shed.
    pub digest: u64,
}

/// What each part of a score weighs.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Factors {
    pub latency: f64,
    pub load: f64,
    pub loss: f64,
    pub link: f64,
    pub cost: f64,
    /// How many milliseconds worse than the best a server may be and still be drawn.
    pub tolerance: f64,
}

impl Default for Factors {
    fn default() -> Self {
        Self { latency: 1.0, load: 0.0, loss: 20.0, link: 0.0, cost: 1.0, tolerance: 10.0 }
    }
}
