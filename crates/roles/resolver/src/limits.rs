//! What one client may ask, and how many may wait, in fixed memory. Clients that share a slot share its limit.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::link::Millis;

const SLOTS: usize = 1 << 16;
const ALL_CLIENTS: usize = SLOTS;
/// The most queries that may wait, of all clients together.
const MAX_WAITING: u32 = 50_000;

pub struct Limits {
    /// For each slot: a second in the upper 32 bits, and the number of queries in that second in the lower.
    rates: Box<[AtomicU64]>,
    /// How many queries wait, for each slot and then at [`ALL_CLIENTS`] in all.
    waiting: Arc<[AtomicU32]>,
    hasher: foldhash::quality::RandomState,
}

/// Counts one query as waiting, until it is dropped.
pub struct WaitPermit {
    waiting: Arc<[AtomicU32]>,
    slot: usize,
}

/// A query that waits counts against two limits.
pub struct WaitPermits {
    pub of_client: WaitPermit,
    pub of_all: WaitPermit,
}

impl Default for Limits {
    fn default() -> Self {
        let rates = (0..SLOTS).map(|_| 0.into()).collect();
        let waiting = (0..=SLOTS).map(|_| 0.into()).collect();
        Self { rates, waiting, hasher: Default::default() }
    }
}

impl Limits {
    #[inline]
    pub fn is_within_rate(&self, client: IpAddr, limit: u32, now: Millis) -> bool {
        let start_of_second = (now / 1000) << 32;
        let counted = |before: u64| {
            // A count from an earlier second is the smaller number, so it starts again from zero.
            let current = before.max(start_of_second);
            if (current as u32) < limit { Some(current + 1) } else { None }
        };
        self.rates[self.slot(client)].fetch_update(Relaxed, Relaxed, counted).is_ok()
    }

    /// `None` if the client has `limit` queries waiting already, or all clients together have too many.
    pub fn wait_permits(&self, client: IpAddr, limit: u32) -> Option<WaitPermits> {
        let of_client = self.wait_permit(self.slot(client), limit)?;
        let of_all = self.wait_permit(ALL_CLIENTS, MAX_WAITING)?;
        Some(WaitPermits { of_client, of_all })
    }

    fn wait_permit(&self, slot: usize, limit: u32) -> Option<WaitPermit> {
        // Past the limit, dropping the permit takes the count back.
        let permit = WaitPermit { waiting: self.waiting.clone(), slot };
        if self.waiting[slot].fetch_add(1, Relaxed) < limit { Some(permit) } else { None }
    }

    pub fn waiting(&self) -> u32 {
        self.waiting[ALL_CLIENTS].load(Relaxed)
    }

    /// An IPv6 client has a whole /64.
    #[inline]
    fn slot(&self, client: IpAddr) -> usize {
        let number = match client {
            IpAddr::V4(address) => address.to_bits().into(),
            IpAddr::V6(address) => (address.to_bits() >> 64) as u64,
        };
        self.hasher.hash_one(number) as usize % SLOTS
    }
}

impl Drop for WaitPermit {
    fn drop(&mut self) {
        self.waiting[self.slot].fetch_sub(1, Relaxed);
    }
}
