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

pub struct Limits {
    /// For each slot: a second in the upper 32 bits, and the number of queries in that second in the lower.
    rates: Box<[AtomicU64]>,
    waiting_by_client_and_domain: Pools,
    waiting_by_client: Pools,
    /// The further places of the clients that have reached their limit.
    headroom_by_client: Pools,
    waiting: Pool,
    hasher: foldhash::quality::RandomState,
}

/// A query that waits counts against its client's limit, and against that of all clients together.
pub struct WaitPlaces {
    pub of_client: ClientPlace,
    pub of_all: Place,
}

/// A query's place within `client_limit`.
pub struct ClientPlace {
    _in_domain: Place,
    _in_total: Place,
}

impl Default for Limits {
    fn default() -> Self {
        let rates = (0..SLOTS).map(|_| 0.into()).collect();
        Self {
            rates,
            waiting_by_client_and_domain: Pools::default(),
            waiting_by_client: Pools::default(),
            headroom_by_client: Pools::default(),
            waiting: Pool::default(),
            hasher: Default::default(),
        }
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
    /// A client may have `limit` queries waiting, whatever their names, and no more than that for one `limited_domain`.
    /// But one address may be a whole office, in which one host floods one zone. So there is headroom of half as many
    /// again, which the other domains share.
    pub fn wait_places(
        &self,
        client: Party,
        limit: usize,
        limited_domain: &[u8],
        domains: impl Iterator<Item = Party> + Clone,
    ) -> Option<WaitPlaces> {
        let client_and_domain = Party::new("client and domain", (client, limited_domain));
        let in_domain = self.waiting_by_client_and_domain.take(client_and_domain, limit, [])?;
        let take_headroom = || self.headroom_by_client.take(client, limit.div_ceil(2), domains.clone());
        let in_total = self.waiting_by_client.take(client, limit, []).or_else(take_headroom)?;
        let of_client = ClientPlace { _in_domain: in_domain, _in_total: in_total };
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

#[test]
fn one_domain_gets_the_clients_limit_at_any_depth_and_others_get_headroom() {
    for limit in [5, 100, 101, 1000] {
        for depth in [2, 20] {
            let limits = Limits::default();
            let fill = |domain: &str| {
                let parties = (0..depth).map(|level| Party::new("domain", (domain, level)));
                let take = || limits.wait_places(Party::new("client", 1), limit, domain.as_bytes(), parties.clone());
                std::iter::from_fn(take).collect::<Vec<_>>()
            };
            let flood = fill("flooded");
            assert_eq!(flood.len(), limit);
            assert!((1..=limit.div_ceil(2)).contains(&fill("other").len()));
        }
    }
}
