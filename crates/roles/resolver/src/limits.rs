//! What one client may ask, and how many may wait, in fixed memory. Clients that share a slot share its limit.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::link::Millis;

const SLOTS: usize = 1 << 16;
/// Of all clients together.
const MAX_WAITING: u32 = 50_000;

pub struct Limits {
    /// A second, and the queries in it.
    rates: Box<[AtomicU64]>,
    /// After the clients' slots comes the sum.
    waiting: Arc<[AtomicU32]>,
    hasher: foldhash::quality::RandomState,
}

/// One query's place among those that wait.
pub struct Seat(Arc<[AtomicU32]>, usize);

impl Default for Limits {
    fn default() -> Self {
        let rates = (0..SLOTS).map(|_| 0.into()).collect();
        let waiting = (0..=SLOTS).map(|_| 0.into()).collect();
        Self { rates, waiting, hasher: Default::default() }
    }
}

impl Limits {
    #[inline]
    pub fn is_within_rate(&self, client: IpAddr, most: u32, now: Millis) -> bool {
        let first = (now / 1000) << 32;
        let counted = |before: u64| (before.max(first) as u32).lt(&most).then_some(before.max(first) + 1);
        self.rates[self.slot(client)].fetch_update(Relaxed, Relaxed, counted).is_ok()
    }

    /// Among the client's own, and among all.
    pub fn seats(&self, client: IpAddr, most: u32) -> Option<(Seat, Seat)> {
        let take = |slot: usize, most| {
            let seat = Seat(self.waiting.clone(), slot);
            (self.waiting[slot].fetch_add(1, Relaxed) < most).then_some(seat)
        };
        take(self.slot(client), most).zip(take(SLOTS, MAX_WAITING))
    }

    pub fn waiting(&self) -> u32 {
        self.waiting[SLOTS].load(Relaxed)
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

impl Drop for Seat {
    fn drop(&mut self) {
        self.0[self.1].fetch_sub(1, Relaxed);
    }
}
