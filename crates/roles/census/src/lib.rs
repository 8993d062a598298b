//! `census probe`: qualifies the resolvers that the user lists, and then looks into their caches on time.

mod asker;
mod follow;
mod qualify;

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use asker::Asker;
pub use asker::{Internet, Network};
use audience::Observation;
use parking_lot::Mutex;
pub use qualify::Traits;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use wire::{Name, Rtype};

/// About what one qualification sends a second, twice over.
const QUALIFYING_RATE: u32 = 16;

pub struct Plan {
    /// Each with its country, or an empty one.
    pub resolvers: Vec<(SocketAddr, String)>,
    pub names: Vec<Subject>,
    pub rtype: Rtype,
    pub canary: Name,
    pub canary_ttl: Option<u32>,
    /// Queries a second, in all.
    pub rate: u32,
    /// How many resolvers of each country, and for how long.
    pub draw: Option<(usize, Duration)>,
    /// The TTLs that an earlier run found, by resolver and the name's position.
    pub known: HashMap<(SocketAddr, usize), u32>,
}

pub struct Subject {
    pub name: Name,
    /// With this, the name is never asked for with recursion.
    pub ttl: Option<u32>,
    /// Set by the caller, once it is known well enough.
    pub is_done: AtomicBool,
}

/// A name is given by its position in the plan.
#[derive(Debug)]
pub enum Event {
    /// The error says why it is unusable, and what would mend that.
    Qualified(Result<Traits, String>),
    Started {
        name: usize,
        ttl: u32,
    },
    GaveUp {
        name: usize,
        why: String,
    },
    Seen {
        name: usize,
        observation: Observation,
    },
    Lost,
}

pub struct Survey {
    plan: Arc<Plan>,
    asker: Asker,
    events: mpsc::Sender<(SocketAddr, Event)>,
    turns: Semaphore,
    /// So that a resolver that is drawn again starts at once.
    learnt: Mutex<HashMap<(SocketAddr, usize), u32>>,
    qualified: Mutex<HashMap<SocketAddr, Traits>>,
}

/// Ends when every name is done, or nothing is left to probe.
pub async fn run(plan: Arc<Plan>, network: Box<dyn Network>, events: mpsc::Sender<(SocketAddr, Event)>) {
    let mut countries = BTreeMap::<_, Vec<_>>::new();
    for (resolver, country) in &plan.resolvers {
        countries.entry(plan.draw.map(|_| country.to_lowercase())).or_default().push(*resolver);
    }
    let turns = Semaphore::new((plan.rate / QUALIFYING_RATE).max(1) as usize);
    let learnt = plan.known.clone().into();
    let survey = Arc::new(Survey {
        asker: Asker::new(network, plan.rate, plan.rtype),
        plan,
        events,
        turns,
        learnt,
        qualified: Mutex::default(),
    });
    countries.into_values().map(|resolvers| survey.clone().country(resolvers)).collect::<JoinSet<_>>().join_all().await;
}

impl Survey {
    /// One that turns out to be unusable gives its place to the next.
    async fn country(self: Arc<Self>, mut resolvers: Vec<SocketAddr>) {
        let (count, period) = self.plan.draw.unwrap_or((resolvers.len(), Duration::MAX));
        loop {
            fastrand::shuffle(&mut resolvers);
            let waiting = Arc::new(Mutex::new(resolvers.clone()));
            let place = |_| {
                let survey = self.clone();
                let waiting = waiting.clone();
                async move {
                    loop {
                        let Some(resolver) = waiting.lock().pop() else { return };
                        if let Some(traits) = survey.traits_of(resolver).await {
                            let pairs =
                                (0..survey.plan.names.len()).map(|name| survey.clone().pair(resolver, name, traits));
                            return drop(pairs.collect::<JoinSet<_>>().join_all().await);
                        }
                    }
                }
            };
            let places: JoinSet<()> = (0..count.min(resolvers.len())).map(place).collect();
            if tokio::time::timeout(period, places.join_all()).await.is_ok() {
                return;
            }
        }
    }

    async fn traits_of(&self, resolver: SocketAddr) -> Option<Traits> {
        if let Some(traits) = self.qualified.lock().get(&resolver) {
            return Some(*traits);
        }
        let _turn = self.turns.acquire().await;
        let outcome = qualify::qualify(&self.asker, resolver, &self.plan.canary, self.plan.canary_ttl).await;
        let traits = outcome.as_ref().ok().copied();
        self.tell(resolver, Event::Qualified(outcome)).await;
        traits.inspect(|traits| _ = self.qualified.lock().insert(resolver, *traits))
    }

    async fn tell(&self, resolver: SocketAddr, event: Event) {
        // With nobody listening, the run is ending.
        let _ = self.events.send((resolver, event)).await;
    }
}
