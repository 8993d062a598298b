//! Closing connections when memory or descriptors run short: those of the heaviest client, the most stalled first.

use std::collections::BinaryHeap;
use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::time::sleep;

use super::clients::{Usage, Victim};
use super::{ALLOWANCE_BYTES, Budget, Resource, Shed};

const LOOK_EVERY: Duration = Duration::from_millis(20);
/// A connection that has got nowhere for this long is stalled.
const STALLED_AFTER: Duration = Duration::from_secs(2);
/// What an ordinary visitor may hold, such as a slice or a few relayed downloads. A client that holds no more is never
/// closed while it reads, so a crowd of them is bounded by `connections`.
const ORDINARY_BYTES: u64 = 2 << 20;
/// An ordinary visitor counts as stalled only after this long, since a slow link takes its bytes in bursts.
const ORDINARY_STALLED_AFTER: Duration = Duration::from_secs(10);
/// What an evicted connection holds is taken to be on its way out for this long, and no other is closed in its place.
const RELEASE_TIME: Duration = Duration::from_secs(2);

/// How much is to be freed, and from whom it may be taken.
struct Shortage {
    resource: Resource,
    amount: u64,
    /// A client that holds no more than this is left alone.
    spared_holding: u64,
    /// A connection that has got anywhere within this time is left alone.
    least_stall: Duration,
    counted_as: Shed,
}

/// A connection that may be closed.
struct Candidate {
    victim: Victim,
    amount: u64,
    stall: Duration,
}

/// A client that has candidates. These are ordered by what they hold.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Holder {
    holding: u64,
    /// Where its candidates are in the list of all clients' candidates.
    index: usize,
}

impl Budget {
    /// Closes connections for as long as the edge runs, whenever there is need.
    pub async fn keep_within_limits(self: Arc<Self>) -> Result<(), Infallible> {
        loop {
            self.pressure.notified().await;
            while self.is_under_pressure() {
                self.relieve_pressure();
                sleep(LOOK_EVERY).await;
            }
        }
    }

    fn relieve_pressure(&self) {
        let buffers = self.limits.buffers;
        if self.is_memory_over_three_quarters() {
            // Going well below the mark keeps the next request from crossing it again.
            self.close_for(&Shortage {
                resource: Resource::Bodies,
                amount: self.memory_beyond_allowances().saturating_sub(buffers / 8 * 5),
                spared_holding: self.heavy_above(),
                least_stall: STALLED_AFTER,
                counted_as: Shed::ClosedForMemory,
            });
        }
        self.close_for(&Shortage {
            resource: Resource::Bodies,
            amount: self.memory_beyond_allowances().saturating_sub(buffers),
            spared_holding: ORDINARY_BYTES,
            least_stall: Duration::ZERO,
            counted_as: Shed::ClosedForMemory,
        });
        self.close_for(&Shortage {
            resource: Resource::Bodies,
            amount: self.memory_beyond_allowances().saturating_sub(buffers),
            spared_holding: ALLOWANCE_BYTES,
            least_stall: ORDINARY_STALLED_AFTER,
            counted_as: Shed::ClosedForMemory,
        });
        self.close_for(&Shortage {
            resource: Resource::Descriptors,
            amount: self.descriptors_lacking(),
            spared_holding: self.limits.descriptors / 16,
            least_stall: STALLED_AFTER,
            counted_as: Shed::ClosedForDescriptors,
        });
    }

    fn close_for(&self, shortage: &Shortage) {
        if shortage.amount == 0 {
            return;
        }
        for victim in self.choose_victims(shortage) {
            victim.evict();
            self.count(shortage.counted_as);
        }
    }

    fn choose_victims(&self, shortage: &Shortage) -> Vec<Victim> {
        let amount_of = |usage: &Usage| usage.held.of(shortage.resource).load(Relaxed);
        let mut lacking = shortage.amount;
        // Each client's candidates, with the first to be closed at the end.
        let mut candidates_by_client = Vec::new();
        let mut heaviest_first = BinaryHeap::new();
        for (network, client) in &self.clients.lock().by_network {
            let mut holding = 0;
            let mut candidates = Vec::new();
            let is_spared = client.held.of(shortage.resource).load(Relaxed) <= shortage.spared_holding;
            for usage in client.connections.values() {
                let amount = amount_of(usage);
                match usage.evicted_at() {
                    Some(time) if time.elapsed() < RELEASE_TIME => lacking = lacking.saturating_sub(amount),
                    None if amount > 0 && !is_spared => {
                        holding += amount;
                        let stall = self.time_since(usage.last_progress.load(Relaxed));
                        if stall >= shortage.least_stall {
                            let victim = Victim { network: *network, usage: usage.clone() };
                            candidates.push(Candidate { victim, amount, stall });
                        }
                    }
                    _ => {}
                }
            }
            if !candidates.is_empty() {
                candidates.sort_by_key(|candidate| u128::from(candidate.amount) * (candidate.stall.as_millis() + 1));
                heaviest_first.push(Holder { holding, index: candidates_by_client.len() });
                candidates_by_client.push(candidates);
            }
        }
        let mut victims = Vec::new();
        while lacking > 0
            && let Some(Holder { holding, index }) = heaviest_first.pop()
            && holding > shortage.spared_holding
        {
            if let Some(Candidate { victim, amount, .. }) = candidates_by_client[index].pop() {
                lacking = lacking.saturating_sub(amount);
                heaviest_first.push(Holder { holding: holding - amount, index });
                victims.push(victim);
            }
        }
        victims
    }
}

#[cfg(test)]
mod tests {
    use bytes::Bytes;
    use tokio::time::Instant;

    use super::super::{Account, Limits};
    use super::*;

    const MIB: u64 = 1 << 20;

    fn start() -> Arc<Budget> {
        let budget = Budget::new(Limits {
            connections: 1000,
            connections_per_client: 1000,
            buffers: 32 * MIB,
            descriptors: 64,
            idle_origin_connections: 0,
            hot_files: 0,
            disk_threads: 0,
        });
        tokio::spawn(budget.clone().keep_within_limits());
        budget
    }

    fn connect(budget: &Arc<Budget>, client: u16) -> Arc<Account> {
        Account::admit(budget, [0x2001, 0xdb8, client, 0, 0, 0, 0, fastrand::u16(..)].into()).unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn the_heaviest_clients_stalled_connections_go_and_one_that_moves_stays() {
        let budget = start();
        let accounts = [1, 1, 2].map(|client| connect(&budget, client));
        let _held = [(0, 9), (1, 9), (2, 10)].map(|(at, size)| accounts[at].charge(Resource::Bodies, size * MIB));
        sleep(STALLED_AFTER / 2).await;
        assert!(accounts.iter().all(|account| !account.is_evicted()));
        accounts[0].note_progress(Instant::now());
        sleep(STALLED_AFTER * 3 / 4).await;
        assert_eq!(accounts.each_ref().map(|account| account.is_evicted()), [false, true, false]);
    }

    #[tokio::test(start_paused = true)]
    async fn a_crowd_of_light_clients_and_the_readers_of_one_buffer_are_left_alone() {
        let budget = start();
        let crowd: Vec<_> = (0..500).map(|client| connect(&budget, client)).collect();
        let _own: Vec<_> = crowd.iter().map(|account| account.charge(Resource::Bodies, 100 << 10)).collect();
        let popular = Bytes::from(vec![0; MIB as usize]);
        let readers: Vec<_> = (0..200).map(|_| connect(&budget, 999)).collect();
        let shared: Vec<_> = readers.iter().map(|account| account.hold(&popular)).collect();
        sleep(10 * STALLED_AFTER).await;
        assert!(crowd.iter().chain(&readers).all(|account| !account.is_evicted()));
        drop(shared);
        assert_eq!(budget.memory_used(), 500 * (100 << 10));
    }

    #[tokio::test(start_paused = true)]
    async fn when_many_clients_have_taken_every_descriptor_the_heaviest_gives_way() {
        let budget = start();
        let hoarders: Vec<_> = (0..5).map(|client| connect(&budget, client)).collect();
        let take_all = |account: &Arc<Account>| std::iter::from_fn(|| account.try_descriptor()).collect::<Vec<_>>();
        let mut held: Vec<_> = hoarders.iter().map(take_all).collect();
        assert_eq!(budget.descriptors_free(), 0);
        hoarders[0].set_task(tokio::spawn(keep(held.remove(0))).abort_handle());
        assert!(connect(&budget, 9).descriptor().await.is_some());
        assert_eq!(hoarders.iter().position(|account| account.is_evicted()), Some(0));
        assert_eq!(budget.shed_counts()["closed_for_descriptors"], 1);
    }

    #[tokio::test(start_paused = true)]
    async fn of_a_crowd_that_is_over_the_limit_only_those_who_have_stopped_reading_are_closed() {
        let budget = start();
        let crowd: Vec<_> = (0..200).map(|client| connect(&budget, client)).collect();
        let _held: Vec<_> = crowd.iter().map(|account| account.charge(Resource::Bodies, MIB / 2)).collect();
        let (stopped, reading) = crowd.split_at(10);
        for _ in 0..3 {
            sleep(ORDINARY_STALLED_AFTER / 2).await;
            reading.iter().for_each(|account| account.note_progress(Instant::now()));
        }
        assert!(stopped.iter().all(|account| account.is_evicted()));
        assert!(reading.iter().all(|account| !account.is_evicted()));
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_with_many_connections_to_one_server_leaves_some_of_its_share() {
        let budget = start();
        let mut leases = Vec::new();
        loop {
            let hoarder = connect(&budget, 1);
            if !hoarder.is_within_share_of_server(leases.len() as u64) {
                break;
            }
            leases.push(hoarder.try_descriptor().unwrap());
        }
        assert_eq!(leases.len(), 43);
        assert!(connect(&budget, 2).is_within_share_of_server(43));
        assert!(connect(&budget, 1).is_within_share_of_server(0));
    }

    #[tokio::test(start_paused = true)]
    async fn at_the_limit_on_connections_one_that_waits_for_its_origin_outlasts_an_idle_one() {
        let budget = start();
        let waiting = connect(&budget, 1);
        let _to_origin = waiting.try_descriptor().unwrap();
        sleep(Duration::from_secs(1)).await;
        let idle = connect(&budget, 1);
        let _others: Vec<_> = (2..1000).map(|client| connect(&budget, client)).collect();
        let _newcomer = connect(&budget, 1000);
        assert!(idle.is_evicted() && !waiting.is_evicted());
        assert!(Account::admit(&budget, [192, 0, 2, 1].into()).is_none());
    }

    async fn keep<T>(_held: T) {
        std::future::pending().await
    }
}
