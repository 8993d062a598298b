//! A fixed number of places, of which no one party can take all.

use std::collections::hash_map::Entry;
use std::hash::Hash;
use std::sync::Arc;

use foldhash::HashMap;
use parking_lot::Mutex;

/// Whether a party that has `held` of something may take one more of the `free` ones.
///
/// This is the dynamic threshold by which switches share their buffers (Choudhury and Hahne, 1998). A lone party can
/// take three quarters. Several that keep asking tend towards equal parts, and some is always left for a newcomer.
pub fn is_within_share(held: u64, free: u64) -> bool {
    held < free.saturating_mul(3)
}

/// Places that are shared by [`is_within_share`], among parties that a `K` names.
pub struct Places<K>(Arc<Mutex<Holdings<K>>>);

struct Holdings<K> {
    free: u64,
    by_party: HashMap<K, u64>,
}

/// One place, which is free again when this is dropped.
pub struct Place<K: Hash + Eq + Clone> {
    holdings: Arc<Mutex<Holdings<K>>>,
    party: K,
}

impl<K: Hash + Eq + Clone> Places<K> {
    pub fn new(count: usize) -> Self {
        Self(Arc::new(Mutex::new(Holdings { free: count as u64, by_party: HashMap::default() })))
    }

    pub fn take(&self, party: K) -> Option<Place<K>> {
        let mut holdings = self.0.lock();
        if !is_within_share(holdings.by_party.get(&party).copied().unwrap_or(0), holdings.free) {
            return None;
        }
        holdings.free -= 1;
        *holdings.by_party.entry(party.clone()).or_default() += 1;
        Some(Place { holdings: self.0.clone(), party })
    }
}

impl<K: Hash + Eq + Clone> Drop for Place<K> {
    fn drop(&mut self) {
        let mut holdings = self.holdings.lock();
        holdings.free += 1;
        if let Entry::Occupied(mut held) = holdings.by_party.entry(self.party.clone()) {
            *held.get_mut() -= 1;
            if *held.get() == 0 {
                held.remove();
            }
        }
    }
}

#[test]
fn each_greedy_party_leaves_a_quarter_of_what_it_finds() {
    let places = Places::new(64);
    let take_all = |party| std::iter::from_fn(|| places.take(party)).collect::<Vec<_>>();
    let first = take_all("first");
    let second = take_all("second");
    assert_eq!([first.len(), second.len(), take_all("third").len()], [48, 12, 3]);
    drop(first);
    assert_eq!(take_all("second").len(), 36);
}
