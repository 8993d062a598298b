//! What is to be probed, and how.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use audience::cells::address_label;
use audience::lists::ListedResolver;
use audience::log::MAX_PAIRS;
use wire::{Name, Rtype};

const SHORTEST_DRAW: Duration = Duration::from_secs(60);

pub struct Plan {
    pub resolvers: Vec<ListedResolver<SocketAddr>>,
    pub names: Vec<Subject>,
    pub rtype: Rtype,
    /// A name that nobody else asks for, with which each resolver is tried first.
    pub canary: Name,
    pub canary_ttl: Option<u32>,
    /// The most queries a second, to all resolvers together.
    pub rate: u32,
    /// Without a draw, every resolver is probed.
    pub draw: Option<Draw>,
    /// The TTLs that an earlier run found.
    pub known_ttls: HashMap<Pair, u32>,
}

/// A name whose audience is wanted.
pub struct Subject {
    pub name: Name,
    /// With its TTL given, the name is never asked for with recursion.
    pub ttl: Option<u32>,
    /// Set once the name is known well enough, which stops its probes.
    pub is_done: AtomicBool,
}

/// A random sample of the resolvers.
#[derive(Clone, Copy)]
pub struct Draw {
    pub per_country: usize,
    /// How long a sample is probed before the next is drawn.
    pub period: Duration,
}

/// One name at one resolver.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Pair {
    /// The name's position in the plan.
    pub name: usize,
    pub resolver: SocketAddr,
}

#[derive(Debug, thiserror::Error)]
pub enum PlanError {
    #[error("the canary must not be one of the names, since it is asked for with recursion")]
    CanaryAmongNames,
    #[error("--per-country needs a `country` column in the list of resolvers")]
    NoCountries,
    #[error("there may be {MAX_PAIRS} pairs of resolver and name at most")]
    TooManyPairs,
}

impl Draw {
    /// Without a period, the first sample is kept to the end.
    pub fn new(per_country: usize, period: Option<Duration>) -> Self {
        Self { per_country, period: period.unwrap_or(Duration::MAX).max(SHORTEST_DRAW) }
    }
}

impl Plan {
    /// Keeps the first of each resolver and name that is given twice, and refuses a plan that cannot work.
    pub fn checked(mut self) -> Result<Self, PlanError> {
        let mut addresses = HashSet::new();
        self.resolvers.retain(|resolver| addresses.insert(resolver.address));
        let mut names = HashSet::new();
        self.names.retain(|subject| names.insert(subject.name.clone()));
        if names.contains(&self.canary) {
            return Err(PlanError::CanaryAmongNames);
        }
        if self.draw.is_some() && self.resolvers.iter().all(|resolver| resolver.country.is_empty()) {
            return Err(PlanError::NoCountries);
        }
        if self.names.len() * self.resolvers.len() > MAX_PAIRS {
            return Err(PlanError::TooManyPairs);
        }
        Ok(self)
    }

    /// Each resolver's weight, by its label in the log.
    pub fn weights(&self) -> HashMap<String, f64> {
        self.resolvers.iter().map(|resolver| (address_label(resolver.address), resolver.weight)).collect()
    }
}
