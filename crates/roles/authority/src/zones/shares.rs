//! Slots for exchanges with other servers, divided so that those that are slow or silent cannot take them all.
//!
//! The pools of the `shares` crate refuse a request for which there is no room. An exchange must be made sooner or later, so
//! here it waits.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

#[derive(Clone, Copy)]
pub struct Limits {
    /// How many slots one party can hold.
    pub per_party: usize,
    /// How many parties can hold a slot of their own. Nobody's further slots count against this.
    pub parties: usize,
    /// How many further slots all parties can hold together.
    pub further: usize,
}

pub struct Shares<K> {
    per_party: usize,
    own_slots: Arc<Semaphore>,
    further_slots: Arc<Semaphore>,
    /// The parties that hold a slot or wait for one, and some that have done so.
    parties: Mutex<HashMap<K, Weak<Party>>>,
}

struct Party {
    turns: Arc<Semaphore>,
    /// Whoever holds this one permit may take the party's own slot.
    own_turn: Arc<Semaphore>,
}

/// The slot is free again when this is dropped.
pub struct Slot {
    _permits: Vec<OwnedSemaphorePermit>,
    _party: Arc<Party>,
}

impl<K: Hash + Eq> Shares<K> {
    pub fn new(limits: Limits) -> Self {
        Self {
            per_party: limits.per_party,
            own_slots: Arc::new(Semaphore::new(limits.parties)),
            further_slots: Arc::new(Semaphore::new(limits.further)),
            parties: Mutex::default(),
        }
    }

    /// Waits for a slot. One party's waiters are served in the order in which they came.
    pub async fn acquire(&self, party: K) -> Slot {
        let party = self.party(party);
        let mut permits = vec![permit_of(&party.turns).await];
        let own_slot = async { [permit_of(&party.own_turn).await, permit_of(&self.own_slots).await] };
        tokio::select! {
            biased;
            own = own_slot => permits.extend(own),
            further = permit_of(&self.further_slots) => permits.push(further),
        }
        Slot { _permits: permits, _party: party }
    }

    fn party(&self, key: K) -> Arc<Party> {
        let mut parties = self.parties.lock();
        if let Some(party) = parties.get(&key).and_then(Weak::upgrade) {
            return party;
        }
        if parties.len() == parties.capacity() {
            parties.retain(|_, party| party.strong_count() > 0);
        }
        let party =
            Arc::new(Party { turns: Semaphore::new(self.per_party).into(), own_turn: Semaphore::new(1).into() });
        parties.insert(key, Arc::downgrade(&party));
        party
    }
}

async fn permit_of(semaphore: &Arc<Semaphore>) -> OwnedSemaphorePermit {
    match semaphore.clone().acquire_owned().await {
        Ok(permit) => permit,
        // None of these semaphores is ever closed.
        Err(_) => std::future::pending().await,
    }
}

#[test]
fn parties_that_hold_all_they_can_leave_another_its_own_slot() {
    use futures_util::FutureExt;

    let shares = Shares::new(Limits { per_party: 3, parties: 3, further: 3 });
    let take_all = |party: &'static str| Vec::from_iter(std::iter::from_fn(|| shares.acquire(party).now_or_never()));
    let first = take_all("first");
    let second = take_all("second");
    let third = take_all("third");
    assert_eq!([first.len(), second.len(), third.len(), take_all("fourth").len()], [3, 2, 1, 0]);
    drop(first);
    assert_eq!(take_all("fourth").len(), 3);
}
