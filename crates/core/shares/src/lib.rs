//! Pools that no one client, zone or peer can fill.
//!
//! Each place in a pool is taken on behalf of some parties, such as a client and the domains above the name that it asks
//! for. A place is given while
//!
//! ```text
//! places in use + (places held by each of the request's parties, added up) / 4  <  capacity
//! ```
//!
//! So one party alone gets four fifths of the pool. When it is refused, a request that does not have that party still
//! finds room, since its sum is smaller. That holds for any number of busy parties, and for parties that lie within each
//! other, without anyone having to know beforehand which they will be. It is the dynamic threshold by which switches
//! divide a buffer among their ports.

use std::collections::hash_map::Entry;
use std::hash::{BuildHasher, Hash};
use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use foldhash::HashMap;
use foldhash::quality::RandomState;
use parking_lot::Mutex;

/// For every four places that a party holds, it must leave one free.
const HELD_FOR_ONE_LEFT: u64 = 4;

/// Parties are named by what comes from the network, so nobody may be able to make two of them collide.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::default);

/// Someone or something on whose behalf places are taken.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Party(u64);

impl Party {
    /// `kind` keeps apart parties of different kinds whose identities look alike, such as a zone's number and a shard's.
    pub fn new(kind: &'static str, identity: impl Hash) -> Self {
        Self(HASHER.hash_one((kind, identity)))
    }

    /// One client: an IPv4 address, or the /64 that an IPv6 host has to itself.
    pub fn client(address: IpAddr) -> Self {
        Self::prefix(address, if address.is_ipv4() { 32 } else { 64 })
    }

    /// The network of a client's site, a /24 or a /48.
    pub fn site_network(address: IpAddr) -> Self {
        Self::prefix(address, if address.is_ipv4() { 24 } else { 48 })
    }

    /// The network of a client's provider, a /16 or a /32.
    pub fn provider_network(address: IpAddr) -> Self {
        Self::prefix(address, if address.is_ipv4() { 16 } else { 32 })
    }

    fn prefix(address: IpAddr, len: u32) -> Self {
        match address {
            IpAddr::V4(address) => Self::new("IPv4 prefix", (len, address.to_bits() >> (32 - len))),
            IpAddr::V6(address) => Self::new("IPv6 prefix", (len, address.to_bits() >> (128 - len))),
        }
    }
}

/// How many places each party holds. A party that holds none has no entry, so the places in use bound its size.
type Ledger = Mutex<HashMap<Party, usize>>;

/// One pool. The capacity is given with each request, so that a reload can change it.
#[derive(Default)]
pub struct Pool(Arc<Ledger>);

/// A separate pool for each owner, such as each client or each server.
#[derive(Default)]
pub struct Pools(Arc<Ledger>);

/// One place in a pool, which is given back when this is dropped.
#[must_use]
pub struct Place {
    ledger: Arc<Ledger>,
    /// The entry for the whole pool, and then those of the parties.
    entries: Vec<Party>,
}

impl Pool {
    const WHOLE: Party = Party(0);

    /// `None` if the pool is full, or if these parties have their share of it.
    pub fn take(&self, capacity: usize, parties: impl IntoIterator<Item = Party>) -> Option<Place> {
        Place::take(&self.0, capacity, [Self::WHOLE].into_iter().chain(parties).collect())
    }

    /// Whether [`Pool::take`] would give a place now.
    pub fn has_room(&self, capacity: usize, parties: impl IntoIterator<Item = Party>) -> bool {
        has_room(&self.0.lock(), capacity, [Self::WHOLE].into_iter().chain(parties))
    }

    pub fn in_use(&self) -> usize {
        self.0.lock().get(&Self::WHOLE).copied().unwrap_or(0)
    }
}

impl Pools {
    /// As [`Pool::take`], in the pool of `owner`.
    pub fn take(&self, owner: Party, capacity: usize, parties: impl IntoIterator<Item = Party>) -> Option<Place> {
        let within_owners_pool = parties.into_iter().map(|party| Party(HASHER.hash_one((owner, party))));
        Place::take(&self.0, capacity, [owner].into_iter().chain(within_owners_pool).collect())
    }
}

impl Place {
    fn take(ledger: &Arc<Ledger>, capacity: usize, entries: Vec<Party>) -> Option<Self> {
        let mut held = ledger.lock();
        if !has_room(&held, capacity, entries.iter().copied()) {
            return None;
        }
        for entry in &entries {
            *held.entry(*entry).or_default() += 1;
        }
        Some(Self { ledger: ledger.clone(), entries })
    }

    /// Leaves the place taken for as long as its pool lasts. This is for an allowance that starts afresh each period.
    pub fn keep(mut self) {
        self.entries.clear();
    }
}

/// The first of the `entries` is that of the whole pool.
fn has_room(held: &HashMap<Party, usize>, capacity: usize, entries: impl Iterator<Item = Party>) -> bool {
    let mut counts = entries.map(|entry| held.get(&entry).copied().unwrap_or(0));
    let in_use = counts.next().unwrap_or(0);
    is_within_share(counts.sum::<usize>() as u64, capacity.saturating_sub(in_use) as u64)
}

/// Whether a request may take one of the `free` places, if its parties hold `held` when added up. This is the rule by
/// itself, for what is counted outside a [`Pool`].
pub fn is_within_share(held: u64, free: u64) -> bool {
    held.div_ceil(HELD_FOR_ONE_LEFT) < free
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut held = self.ledger.lock();
        for entry in &self.entries {
            if let Entry::Occupied(mut count) = held.entry(*entry) {
                *count.get_mut() -= 1;
                if *count.get() == 0 {
                    count.remove();
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fill(pool: &Pool, parties: &[&str]) -> Vec<Place> {
        std::iter::from_fn(|| pool.take(1000, parties.iter().map(|name| Party::new("test", name)))).collect()
    }

    #[test]
    fn a_party_gets_four_fifths_and_leaves_nothing_behind() {
        let pool = Pool::default();
        let first = fill(&pool, &["a"]);
        let second = fill(&pool, &["b"]);
        assert_eq!([first.len(), second.len(), pool.in_use()], [800, 160, 960]);
        drop(first);
        drop(second);
        assert!(pool.0.lock().is_empty());
        assert_eq!(fill(&pool, &[]).len(), 1000);
    }

    #[test]
    fn the_neighbour_of_a_busy_party_has_room_at_any_depth() {
        let path = ["a", "b", "c", "d", "e", "f", "g", "h"];
        for depth in 0..path.len() {
            let pool = Pool::default();
            let _busy = fill(&pool, &path);
            let neighbour = [&path[..depth], &["other"]].concat();
            assert!(fill(&pool, &neighbour).len() >= 25, "at depth {depth}");
        }
    }

    #[test]
    fn parties_that_are_busy_together_leave_room_for_a_newcomer() {
        let pool = Pool::default();
        let take = |number: usize| pool.take(10_000, [Party::new("test", number)]);
        let _busy: Vec<_> = (0..20_000).filter_map(|turn| take(turn % 100)).collect();
        assert!(std::iter::from_fn(|| take(100)).collect::<Vec<_>>().len() >= 19);
    }

    #[test]
    fn each_owner_has_its_own_pool_and_an_ipv6_host_is_one_client() {
        let pools = Pools::default();
        let take = |address: &str| pools.take(Party::client(address.parse().unwrap()), 1, []);
        let _taken = take("2001:db8::1");
        assert!(take("2001:db8::2").is_none());
        assert!(take("2001:db8:0:1::1").is_some());
    }
}
