//! What one client may ask, and how many queries may wait.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use shares::{Party, Place, Pool, Pools};

use crate::link::Millis;

/// Rates are counted in fixed memory. Clients that share a slot share its limit.
const SLOTS: usize = 1 << 16;
/// The most queries that may wait, of all clients together.
const MAX_WAITING: usize = 50_000;
/// A client's limit up to this is too small to divide among domains, and any of them may take all of it.
const MAX_UNDIVIDED_LIMIT: usize = 100;

pub struct Limits {
    /// For each slot: a second in the upper 32 bits, and the number of queries in that second in the lower.
    rates: Box<[AtomicU64]>,
    waiting_by_client: Pools,
    waiting: Pool,
    hasher: foldhash::quality::RandomState,
}

/// A query that waits counts against two limits.
pub struct WaitPlaces {
    pub of_client: Place,
    pub of_all: Place,
}

impl Default for Limits {
    fn default() -> Self {
        let rates = (0..SLOTS).map(|_| 0.into()).collect();
        Self { rates, waiting_by_client: Pools::default(), waiting: Pool::default(), hasher: Default::default() }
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

    /// `None` if the client or the name's `domains` have their share of the waiting queries.
    ///
    /// The client's own `limit` is divided too. One address may be a whole office, in which one host floods one zone.
    pub fn wait_places(
        &self,
        client: Party,
        limit: usize,
        domains: impl Iterator<Item = Party> + Clone,
    ) -> Option<WaitPlaces> {
        let dividing = domains.clone().filter(|_| limit > MAX_UNDIVIDED_LIMIT);
        let of_client = self.waiting_by_client.take(client, limit, dividing)?;
        let of_all = self.waiting.take(MAX_WAITING, domains.chain([client]))?;
        Some(WaitPlaces { of_client, of_all })
    }

    pub fn waiting(&self) -> usize {
        self.waiting.in_use()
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
