//! A limited number of something, such as sockets, shared so that no one party and no one server can take all of it.
//!
//! The rule is the dynamic threshold of a switch's shared buffer: a holder may take more only while it has less than a
//! fixed multiple of what is free. One that is alone can so use nearly all, and some is always left for a newcomer.
//!
//! The pools of the `shares` crate refuse a request for which there is no room. A check must be made sooner or later, so
//! here it may wait. Those that wait are served in rotation, first by party and then by server.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::hash::Hash;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::oneshot;

/// A party may hold this many times what is free, which is 94% of the pool at most.
const PARTY_MULTIPLE: usize = 16;
/// The multiple for one server is lower, so that its party has some left for other servers.
const SERVER_MULTIPLE: usize = 8;

/// Whose share of a pool a check draws on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Party {
    /// As in [`crate::Assignment`].
    pub customer: Option<u64>,
    /// The checks of slow and silent servers are a party apart from the same customer's other checks.
    pub is_slow: bool,
}

/// What one attempt asks of a pool.
#[derive(Clone, Copy, Debug)]
pub struct Claim {
    pub party: Party,
    /// A hash of the server's address or name, and its port.
    pub server: u64,
    /// How many are taken. A claim is granted whenever one is free, so that a large claim is not passed over for ever.
    pub units: usize,
}

pub struct Pool {
    capacity: usize,
    state: Mutex<State>,
}

/// A granted claim. Dropping it gives back what it holds.
pub struct Permit {
    pool: Arc<Pool>,
    claim: Claim,
}

#[derive(Default)]
struct State {
    holdings: Holdings,
    /// A check waits here once at most, so this is no longer than the list of checks.
    waiting: Rotation<Party, Rotation<u64, VecDeque<Waiter>>>,
}

struct Waiter {
    claim: Claim,
    grant: oneshot::Sender<Permit>,
}

impl Pool {
    pub fn new(capacity: usize) -> Arc<Self> {
        Arc::new(Self { capacity: capacity.max(1), state: Mutex::default() })
    }

    /// Grants a claim at once or not at all, as if the pool had only `percent` of its capacity.
    pub fn try_take(self: &Arc<Self>, claim: Claim, percent: usize) -> Option<Permit> {
        let is_granted = self.state.lock().holdings.try_add(claim, (self.capacity * percent).div_ceil(100));
        is_granted.then(|| Permit { pool: self.clone(), claim })
    }

    pub async fn take(self: &Arc<Self>, claim: Claim) -> Permit {
        loop {
            let granted = {
                let mut state = self.state.lock();
                if state.holdings.try_add(claim, self.capacity) {
                    return Permit { pool: self.clone(), claim };
                }
                let queue = state.waiting.queue(claim.party).queue(claim.server);
                while queue.pop_front_if(|waiter| waiter.grant.is_closed()).is_some() {}
                let (grant, granted) = oneshot::channel();
                queue.push_back(Waiter { claim, grant });
                granted
            };
            // The pool drops a waiter only once that has gone, so this does not fail.
            if let Ok(permit) = granted.await {
                return permit;
            }
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let mut admitted = Vec::new();
        {
            let mut state = self.pool.state.lock();
            state.holdings.remove(self.claim);
            while let Some(waiter) = state.next_waiter(self.pool.capacity) {
                if !waiter.grant.is_closed() {
                    state.holdings.add(waiter.claim);
                    admitted.push(waiter);
                }
            }
        }
        for Waiter { claim, grant } in admitted {
            // If the waiter has just gone, the permit is dropped here, which needs the lock.
            let _unless_waiter_has_gone = grant.send(Permit { pool: self.pool.clone(), claim });
        }
    }
}

impl State {
    /// Takes the next waiter whose claim can be granted.
    fn next_waiter(&mut self, capacity: usize) -> Option<Waiter> {
        let Self { holdings, waiting } = self;
        let free = capacity.checked_sub(holdings.total).filter(|free| *free > 0)?;
        waiting.serve(|party, servers| {
            if !holdings.has_room_for_party(party, free) {
                return None;
            }
            servers.serve(
                |server, queue| {
                    if holdings.has_room_for_server(party, server, free) { queue.pop_front() } else { None }
                },
            )
        })
    }
}

/// Who holds how much.
#[derive(Default)]
struct Holdings {
    total: usize,
    by_party: HashMap<Party, usize>,
    by_server: HashMap<(Party, u64), usize>,
}

impl Holdings {
    fn has_room_for_party(&self, party: Party, free: usize) -> bool {
        self.by_party.get(&party).copied().unwrap_or(0) < PARTY_MULTIPLE * free
    }

    fn has_room_for_server(&self, party: Party, server: u64, free: usize) -> bool {
        self.by_server.get(&(party, server)).copied().unwrap_or(0) < SERVER_MULTIPLE * free
    }

    fn try_add(&mut self, claim: Claim, capacity: usize) -> bool {
        let free = capacity.saturating_sub(self.total);
        let has_room =
            self.has_room_for_party(claim.party, free) && self.has_room_for_server(claim.party, claim.server, free);
        if has_room {
            self.add(claim);
        }
        has_room
    }

    fn add(&mut self, Claim { party, server, units }: Claim) {
        self.total += units;
        *self.by_party.entry(party).or_default() += units;
        *self.by_server.entry((party, server)).or_default() += units;
    }

    fn remove(&mut self, Claim { party, server, units }: Claim) {
        self.total -= units;
        subtract(&mut self.by_party, party, units);
        subtract(&mut self.by_server, (party, server), units);
    }
}

fn subtract<K: Eq + Hash>(held: &mut HashMap<K, usize>, holder: K, units: usize) {
    if let Entry::Occupied(mut entry) = held.entry(holder) {
        *entry.get_mut() -= units;
        if *entry.get() == 0 {
            entry.remove();
        }
    }
}

/// Queues that take turns. It holds no empty queue.
struct Rotation<K, Q> {
    order: VecDeque<K>,
    queues: HashMap<K, Q>,
}

trait Queue: Default {
    fn is_empty(&self) -> bool;
}

impl Queue for VecDeque<Waiter> {
    fn is_empty(&self) -> bool {
        VecDeque::is_empty(self)
    }
}

impl<K, Q> Queue for Rotation<K, Q> {
    fn is_empty(&self) -> bool {
        self.order.is_empty()
    }
}

impl<K, Q> Default for Rotation<K, Q> {
    fn default() -> Self {
        Self { order: VecDeque::new(), queues: HashMap::new() }
    }
}

impl<K: Copy + Eq + Hash, Q: Queue> Rotation<K, Q> {
    /// The caller must add something to the queue.
    fn queue(&mut self, key: K) -> &mut Q {
        self.queues.entry(key).or_insert_with(|| {
            self.order.push_back(key);
            Q::default()
        })
    }

    /// Offers each queue in turn to `take`, until that takes something. Those offered go to the back.
    fn serve(&mut self, mut take: impl FnMut(K, &mut Q) -> Option<Waiter>) -> Option<Waiter> {
        for _ in 0..self.order.len() {
            let key = self.order.pop_front()?;
            let queue = self.queues.get_mut(&key)?;
            let taken = take(key, queue);
            if queue.is_empty() {
                self.queues.remove(&key);
            } else {
                self.order.push_back(key);
            }
            if taken.is_some() {
                return taken;
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::pin::Pin;
    use std::task::{Context, Poll, Waker};

    use super::*;

    fn claim(customer: u64, server: u64) -> Claim {
        Claim { party: Party { customer: Some(customer), is_slow: false }, server, units: 1 }
    }

    fn poll(taking: &mut Pin<Box<impl Future<Output = Permit>>>) -> Option<Permit> {
        match taking.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            Poll::Ready(permit) => Some(permit),
            Poll::Pending => None,
        }
    }

    #[test]
    fn one_server_leaves_room_for_its_customers_others_and_one_customer_for_the_rest() {
        let pool = Pool::new(1000);
        let of_one_server: Vec<_> = std::iter::from_fn(|| pool.try_take(claim(1, 0), 100)).collect();
        let of_its_others: Vec<_> = (1..).map_while(|server| pool.try_take(claim(1, server), 100)).collect();
        let of_another: Vec<_> = (1..).map_while(|server| pool.try_take(claim(2, server), 100)).collect();
        assert_eq!([of_one_server.len(), of_its_others.len(), of_another.len()], [889, 53, 55]);
    }

    #[test]
    fn a_customer_with_a_long_queue_takes_turns_with_one_that_comes_later() {
        let pool = Pool::new(1);
        let held = pool.try_take(claim(1, 0), 100);
        let mut long_queue: Vec<_> = (0..100).map(|server| Box::pin(pool.take(claim(1, server)))).collect();
        let mut latecomer = Box::pin(pool.take(claim(2, 0)));
        assert!(long_queue.iter_mut().all(|taking| poll(taking).is_none()) && poll(&mut latecomer).is_none());

        drop(held);
        assert!(poll(&mut long_queue[0]).is_some());
        let latecomers = poll(&mut latecomer);
        assert!(latecomers.is_some() && poll(&mut long_queue[1]).is_none());

        // Waiters that have gone are passed over, and so is one that goes without having seen its permit.
        let mut last = long_queue.pop().unwrap();
        long_queue.truncate(2);
        drop(latecomers);
        drop(long_queue);
        assert!(poll(&mut last).is_some());
        assert_eq!(pool.state.lock().holdings.total, 0);
    }
}
