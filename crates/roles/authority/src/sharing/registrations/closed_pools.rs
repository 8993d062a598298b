//! Which pools take registrations, and which have stopped.
//!
//! A pool closes when it leaves the plan, loses `register`, or passes to another customer. Every node stops serving its
//! registered servers at once. They are erased only when the plan is committed, since a trial may be taken back.

use std::collections::BTreeSet;

use plan::Plan;
use plan::tenure::Epoch;

use super::row::Entry;
use crate::steering::members::epoch_of;

/// A pool that takes registrations, under one holder.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct OpenPool {
    name: String,
    epoch: Epoch,
}

/// The pools of one plan that take registrations.
pub struct OpenPools {
    revision: u64,
    pools: BTreeSet<OpenPool>,
}

/// A pool whose registrations are to be erased.
pub struct ClosedPool {
    pool: OpenPool,
    /// The revision of the plan that closed it.
    revision: u64,
    /// Registrations with a higher stamp were made after it was opened again.
    last_stamp: u64,
}

pub struct ClosedPools {
    open: OpenPools,
    pending: Vec<ClosedPool>,
}

impl OpenPools {
    pub fn of(plan: &Plan) -> Self {
        let open = plan.pools.values().filter(|pool| pool.register);
        let pools = open.map(|pool| OpenPool { name: pool.name.clone(), epoch: epoch_of(&pool.name, plan) });
        Self { revision: plan.revision, pools: pools.collect() }
    }

    pub fn is_empty(&self) -> bool {
        self.pools.is_empty()
    }
}

fn pool_of(entry: &Entry) -> Option<OpenPool> {
    Some(OpenPool { name: entry.pool.clone(), epoch: entry.registration.as_ref()?.epoch })
}

impl ClosedPool {
    pub fn ends(&self, entry: &Entry) -> bool {
        let is_of_holder =
            entry.registration.as_ref().is_some_and(|registration| registration.epoch == self.pool.epoch);
        entry.pool == self.pool.name && is_of_holder && entry.stamp <= self.last_stamp
    }
}

impl ClosedPools {
    /// The plan may have changed while the node was not running. `own_entries` are those that this node has written,
    /// and so of pools that it once had open. Another node may have a pool that this one has never had.
    pub fn new<'a>(open: OpenPools, own_entries: impl Iterator<Item = &'a Entry>, last_stamp: u64) -> Self {
        let pools = own_entries.filter_map(pool_of).collect();
        let mut closed = Self { open: OpenPools { revision: open.revision, pools }, pending: Vec::new() };
        closed.follow(open, last_stamp);
        closed
    }

    /// Takes the plan that has begun to be served. A lower revision than the last means that a trial was taken back.
    pub fn follow(&mut self, open: OpenPools, last_stamp: u64) {
        self.pending.retain(|closed| closed.revision <= open.revision);
        let closed = self.open.pools.difference(&open.pools);
        self.pending.extend(closed.map(|pool| ClosedPool { pool: pool.clone(), revision: open.revision, last_stamp }));
        self.open = open;
    }

    pub fn has_pending(&self) -> bool {
        !self.pending.is_empty()
    }

    /// Takes the pools that stay closed, now that this revision is committed.
    pub fn take_committed(&mut self, revision: u64) -> Vec<ClosedPool> {
        self.pending.extract_if(.., |closed| closed.revision <= revision).collect()
    }
}
