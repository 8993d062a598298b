//! Counts of what the resolver did. Those that every query touches are spread out, so that threads seldom share one.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use wire::Rcode;

const STRIPES: usize = 4;

/// The counters that each class has. A query that is answered locally, or without recursion, is in none of them.
#[derive(Clone, Copy)]
pub enum OfClass {
    Hits,
    Misses,
    Upstream,
}

#[derive(Clone, Copy)]
pub enum Event {
    Local,
    Blocked,
    Stale,
    Prefetched,
    Bogus,
    Limited,
    Probed,
    Unanswered,
    HeldBack,
}

impl Event {
    pub const NAMES: [&str; 9] =
        ["local", "blocked", "stale", "prefetched", "bogus", "limited", "probed", "unanswered", "held_back"];
}

pub type ClassCounters = Striped<3>;

#[derive(Default)]
pub struct Counters {
    pub rcodes: Striped<{ Rcode::COUNT }>,
    pub events: Striped<{ Event::NAMES.len() }>,
}

impl Counters {
    #[inline]
    pub fn note(&self, event: Event) {
        self.events.add(event as usize);
    }
}

/// `N` counters, each kept in several cache lines. A thread adds to its own stripe, and a reader sums them all.
pub struct Striped<const N: usize>([Stripe<N>; STRIPES]);

#[repr(align(64))]
struct Stripe<const N: usize>([AtomicU64; N]);

impl<const N: usize> Default for Striped<N> {
    fn default() -> Self {
        Self([(); STRIPES].map(|()| Stripe([const { AtomicU64::new(0) }; N])))
    }
}

impl<const N: usize> Striped<N> {
    #[inline]
    pub fn add(&self, at: usize) {
        static THREADS: AtomicU64 = AtomicU64::new(0);
        thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed) as usize % STRIPES);
        self.0[STRIPE.with(|stripe| *stripe)].0[at].fetch_add(1, Relaxed);
    }

    pub fn get(&self, at: usize) -> u64 {
        self.0.iter().map(|stripe| stripe.0[at].load(Relaxed)).sum()
    }
}
