//! Sites, classes and services, compiled: none of them can name something that is missing.

use std::fmt;
use std::net::IpAddr;

use netmap::{Clients, Coordinates};
use wire::{Name, Rtype};

pub type SiteId = u32;

/// What all services share: where servers and clients are.
pub struct Terrain {
    pub sites: Vec<Site>,
    pub classes: Vec<Class>,
    pub clients: Clients,
}

pub struct Site {
    pub name: String,
    pub location: Option<Coordinates>,
    pub cost: f64,
}

pub struct Class {
    pub name: String,
    pub prefer: Vec<SiteId>,
    /// Stated round trips in milliseconds, ordered by site.
    pub latency: Vec<(SiteId, f64)>,
}

impl Class {
    #[inline]
    pub fn latency_to(&self, site: SiteId) -> Option<f64> {
        self.latency.binary_search_by_key(&site, |stated| stated.0).ok().map(|at| self.latency[at].1)
    }
}

pub struct Service {
    pub name: Name,
    pub ttl: u32,
    pub answers: usize,
    pub min_up: f64,
    pub all_down: AllDown,
    pub factors: Factors,
    /// At least one; all addresses, or all aliases.
    pub servers: Vec<Server>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AllDown {
    Answer,
    Empty,
}

/// What each part of a score weighs.
#[derive(Clone, Copy, Debug)]
pub struct Factors {
    pub latency: f64,
    pub cost: f64,
    /// How many milliseconds worse than the best a server may be and still be drawn.
    pub tolerance: f64,
}

impl Default for Factors {
    fn default() -> Self {
        Self { latency: 1.0, cost: 1.0, tolerance: 10.0 }
    }
}

pub struct Server {
    pub name: String,
    pub target: Target,
    pub site: Option<SiteId>,
    /// At least 1.
    pub weight: u32,
    pub tier: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    Address(IpAddr),
    Alias(Name),
}

/// The servers that can answer one kind of question.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    V4,
    V6,
    Alias,
}

impl Lane {
    pub const ALL: [Self; 3] = [Self::V4, Self::V6, Self::Alias];

    #[inline]
    pub fn of(rtype: Rtype) -> Option<Self> {
        Self::ALL.into_iter().find(|lane| lane.rtype() == rtype)
    }

    #[inline]
    pub fn rtype(self) -> Rtype {
        match self {
            Self::V4 => Rtype::A,
            Self::V6 => Rtype::AAAA,
            Self::Alias => Rtype::CNAME,
        }
    }
}

impl Target {
    pub fn lane(&self) -> Lane {
        match self {
            Self::Address(IpAddr::V4(_)) => Lane::V4,
            Self::Address(IpAddr::V6(_)) => Lane::V6,
            Self::Alias(_) => Lane::Alias,
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Address(address) => address.fmt(f),
            Self::Alias(name) => name.fmt(f),
        }
    }
}
