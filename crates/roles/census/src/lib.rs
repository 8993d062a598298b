//! The census's probes: they qualify the resolvers that the user lists, and then look into their caches on time.
//!
//! [`run`] carries out a [`Plan`] and sends [`Event`]s, which a [`Recorder`] logs and judges. The estimates themselves
//! are the work of the `audience` crate.

mod asker;
mod files;
mod follow;
mod plan;
mod qualify;
mod recorder;

use std::collections::{BTreeMap, HashMap};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use asker::Asker;
pub use asker::{Internet, Network};
use audience::Observation;
pub use files::{is_table_of_starts, open_table};
use parking_lot::Mutex;
pub use plan::{Draw, Pair, Plan, PlanError, Subject};
pub use qualify::Traits;
pub use recorder::{Findings, Progress, Recorder, TimeLeft};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;

/// The queries a second that are set aside for each resolver being qualified: about twice what that sends.
const QUALIFYING_RATE: u32 = 16;

/// What has happened at one resolver. A name is given by its position in the plan.
#[derive(Debug)]
pub enum Event {
    /// The error says why the resolver is unusable, and what would mend that.
    Qualified(Result<Traits, String>),
    /// The name's TTL there is known, and its probes begin.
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
    /// A probe got no usable reply.
    Lost,
}

/// What the tasks of one run share.
struct Prober {
    plan: Arc<Plan>,
    asker: Asker,
    events: mpsc::Sender<(SocketAddr, Event)>,
    /// Limits how many resolvers are being qualified at once.
    qualifying: Semaphore,
    /// The lifetimes of entries and the traits of resolvers are kept, so that one that is drawn again starts at once.
    lifetimes: Mutex<HashMap<Pair, u32>>,
    qualified: Mutex<HashMap<SocketAddr, Traits>>,
}

/// Ends when every name is done, or nothing is left to probe. If one of its tasks panics, so does this.
pub async fn run(plan: Arc<Plan>, network: Box<dyn Network>, events: mpsc::Sender<(SocketAddr, Event)>) {
    // Without a draw, countries do not matter and all resolvers are one group.
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for resolver in &plan.resolvers {
        let country = plan.draw.is_some().then(|| resolver.country.to_lowercase());
        groups.entry(country).or_default().push(resolver.address);
    }
    let prober = Arc::new(Prober {
        asker: Asker::new(network, plan.rate, plan.rtype),
        events,
        qualifying: Semaphore::new((plan.rate / QUALIFYING_RATE).max(1) as usize),
        lifetimes: Mutex::new(plan.known_ttls.clone()),
        qualified: Mutex::default(),
        plan,
    });
    let tasks: JoinSet<()> = groups.into_values().map(|resolvers| prober.clone().probe_group(resolvers)).collect();
    tasks.join_all().await;
}

impl Prober {
    /// Probes a sample of these resolvers, and draws another whenever the period of the draw is over.
    async fn probe_group(self: Arc<Self>, mut resolvers: Vec<SocketAddr>) {
        let draw = self.plan.draw.unwrap_or(Draw { per_country: resolvers.len(), period: Duration::MAX });
        loop {
            fastrand::shuffle(&mut resolvers);
            let candidates = Arc::new(Mutex::new(resolvers.clone()));
            let sample_size = draw.per_country.min(resolvers.len());
            let tasks: JoinSet<()> =
                (0..sample_size).map(|_| self.clone().probe_first_usable(candidates.clone())).collect();
            if tokio::time::timeout(draw.period, tasks.join_all()).await.is_ok() {
                return;
            }
        }
    }

    /// Takes candidates until one is usable, and probes every name there.
    async fn probe_first_usable(self: Arc<Self>, candidates: Arc<Mutex<Vec<SocketAddr>>>) {
        loop {
            let Some(resolver) = candidates.lock().pop() else { return };
            let Some(traits) = self.traits_of(resolver).await else { continue };
            let pairs = (0..self.plan.names.len()).map(|name| Pair { name, resolver });
            let tasks: JoinSet<()> = pairs.map(|pair| self.clone().probe_pair(pair, traits)).collect();
            tasks.join_all().await;
            return;
        }
    }

    /// Qualifies the resolver, unless it has been found usable before. Gives `None` if it is unusable.
    async fn traits_of(&self, resolver: SocketAddr) -> Option<Traits> {
        if let Some(traits) = self.qualified.lock().get(&resolver) {
            return Some(*traits);
        }
        let _permit = self.qualifying.acquire().await;
        let outcome = qualify::qualify(&self.asker, resolver, &self.plan.canary, self.plan.canary_ttl).await;
        let traits = outcome.as_ref().ok().copied();
        self.report(resolver, Event::Qualified(outcome)).await;
        if let Some(traits) = traits {
            self.qualified.lock().insert(resolver, traits);
        }
        traits
    }

    async fn report(&self, resolver: SocketAddr, event: Event) {
        // Sending fails only when nobody is listening, and then the run is ending.
        let _ = self.events.send((resolver, event)).await;
    }
}
