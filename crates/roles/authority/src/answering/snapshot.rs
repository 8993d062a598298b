//! Everything that an answer depends on, frozen.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use plan::Plan;
use steer::{Client, Condition, Lane, Measured, Question, Request, ServiceLineup};

use super::answer_counts::ServiceCounts;
use super::shards::Sharding;

/// How many services share one block of a [`ServiceTable`]. It is near the square root of the most that a plan may have.
const BLOCK: usize = 256;

pub struct Snapshot {
    pub generation: Arc<Generation>,
    pub services: ServiceTable,
    pub measured: Measured,
    /// Some probe may measure latency, so it is worth noting who asks.
    pub probing: bool,
    pub sharding: Option<Arc<Sharding>>,
}

/// One service as it is being served.
pub struct ServedService {
    /// The service with its present members, which need not be those in the plan.
    pub service: Arc<plan::Service>,
    pub lineup: ServiceLineup,
    /// For each server, what the lineup was made from.
    pub conditions: Box<[Condition]>,
    pub counts: ServiceCounts,
    /// In the order of their servers.
    pub nested: Box<[Nested]>,
}

/// A service that is a server of another, as it stood when that one's lineup was made.
#[derive(Clone)]
pub struct Nested {
    /// The position of the server that stands for it.
    pub server: usize,
    pub service: Arc<ServedService>,
}

impl PartialEq for Nested {
    fn eq(&self, other: &Self) -> bool {
        self.server == other.server && Arc::ptr_eq(&self.service, &other.service)
    }
}

/// The services, by their positions in the plan. A clone shares its blocks, so to publish a change of one service
/// copies one block and the list of blocks.
#[derive(Clone, Default)]
pub struct ServiceTable {
    blocks: Vec<Arc<[Arc<ServedService>]>>,
}

impl ServiceTable {
    pub fn new(services: &[&Arc<ServedService>]) -> Self {
        Self { blocks: services.chunks(BLOCK).map(|block| block.iter().copied().cloned().collect()).collect() }
    }

    #[inline]
    pub fn get(&self, position: usize) -> &ServedService {
        &self.blocks[position / BLOCK][position % BLOCK]
    }

    pub fn set(&mut self, position: usize, service: Arc<ServedService>) {
        Arc::make_mut(&mut self.blocks[position / BLOCK])[position % BLOCK] = service;
    }

    pub fn iter(&self) -> impl Iterator<Item = &ServedService> {
        self.blocks.iter().flat_map(|block| block.iter()).map(Arc::as_ref)
    }
}

impl ServedService {
    /// What to put to a chooser when `client` asks for this service.
    #[inline]
    pub fn question<'a>(&'a self, plan: &'a Plan, measured: &'a Measured, lane: Lane, client: Client) -> Question<'a> {
        let plan::Service { steering: service, cohorts, .. } = &*self.service;
        self.lineup.question(Request { topology: &plan.topology, measured, service, cohorts, lane, client })
    }

    /// The service that the server at this position stands for, if it is a nested one.
    #[inline]
    pub fn nested(&self, server: usize) -> Option<&Self> {
        let found = self.nested.binary_search_by_key(&server, |nested| nested.server).ok()?;
        Some(&self.nested[found].service)
    }
}

/// One plan, for as long as it is served.
pub struct Generation {
    pub plan: Plan,
    /// For each forwarding zone, whether its servers have begun to sign it, so its services must stand aside.
    signed: Vec<AtomicBool>,
}

impl Generation {
    pub fn new(plan: Plan) -> Self {
        Self { signed: plan.forwards.iter().map(|_| false.into()).collect(), plan }
    }

    pub fn is_signed(&self, zone: usize) -> bool {
        self.signed[zone].load(Relaxed)
    }

    /// Says whether that is a change.
    pub fn set_signed(&self, zone: usize, signed: bool) -> bool {
        self.signed[zone].swap(signed, Relaxed) != signed
    }
}
