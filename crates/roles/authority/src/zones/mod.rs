//! Zones that change while their plan does not: those that are signed, transferred, updated or aliased.
//!
//! Each has a task of its own, its `steward`, which gathers what the zone is made from. Whenever any of that changes, the
//! `press` makes a new edition, which takes the place of the last in the plan's catalog. What other servers ask of a zone
//! comes in at the [`Door`].

mod clock;
mod config;
mod door;
mod folder;
mod ledger;
mod outside;
mod press;
mod primaries;
mod report;
mod rotation;
mod stage_timer;
mod steward;
mod tenure;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::UNIX_EPOCH;

use bus::{Bus, Document};
pub use config::Config;
pub use door::{Door, Response};
pub use folder::{FOLDERS, ServedSerials, back_up};
use futures_util::future::join_all;
use plan::Plan;
pub use report::{verify, verify_stored};
use steward::{Command, Handle, Steward};
use tokio::sync::{Semaphore, oneshot};
use wire::Name;
use zone::Record;

/// How many zones may be fetching from their primaries, and how many may be asking the cluster or a resolver, or
/// notifying a secondary.
const MAX_TRANSFERS: usize = 16;
const MAX_ERRANDS: usize = 64;

/// What all stewards share.
struct Household {
    config: Config,
    data_dir: std::path::PathBuf,
    /// The authority's own, from which notifications are sent.
    addresses: Vec<std::net::SocketAddr>,
    bus: Bus,
    events: report::Events,
    clock_jumps: tokio::sync::watch::Receiver<()>,
    transfers: Semaphore,
    errands: Semaphore,
    notifications: Semaphore,
    presses: Semaphore,
}

/// The way to every steward.
pub struct Keeper {
    household: Arc<Household>,
    handles: arc_swap::ArcSwap<HashMap<Name, Arc<Handle>>>,
    /// The serial of the tenures by which the data folder was last swept.
    swept: AtomicU64,
}

impl Keeper {
    pub fn new(config: &Config, data_dir: &Path, addresses: &[std::net::SocketAddr], bus: Bus) -> Arc<Self> {
        let household = Household {
            config: config.clone(),
            data_dir: data_dir.into(),
            addresses: addresses.into(),
            bus,
            events: Default::default(),
            clock_jumps: clock::watch_for_jumps(),
            transfers: Semaphore::new(MAX_TRANSFERS),
            errands: Semaphore::new(MAX_ERRANDS),
            notifications: Semaphore::new(MAX_ERRANDS),
            presses: Semaphore::new(std::thread::available_parallelism().map_or(1, usize::from)),
        };
        Arc::new(Self { household: household.into(), handles: Default::default(), swept: 0.into() })
    }

    /// Returns once each of the plan's zones has an edition, or is withheld. Zones that it lacks are let go.
    pub async fn follow(&self, plan: &Plan) {
        let old = self.handles.load_full();
        let keys = Arc::new(plan.tsig.clone());
        let mut handles = HashMap::clone(&old);
        for (name, kept) in &plan.kept {
            let epoch = tenure::epoch_of(&plan.tenures, name);
            // A zone that has changed hands starts afresh, once the last holder's steward can write no more.
            if let Some(earlier) = handles.get(name).filter(|handle| handle.epoch != epoch).cloned() {
                earlier.tell(Command::Stop).await;
                handles.remove(name);
            }
            let start = || Steward::start(kept.clone(), epoch, keys.clone(), &self.household);
            handles.entry(name.clone()).or_insert_with(start);
        }
        // Before the new ones ask the cluster, or its news could pass them by.
        self.handles.store(handles.clone().into());
        let gone: Vec<_> = handles.extract_if(|name, _| !plan.kept.contains_key(name)).collect();
        let follow = |(name, handle): (&Name, &Arc<Handle>)| {
            let kept = plan.kept[name].clone();
            let keys = keys.clone();
            handle.clone().tell(move |done| Command::Follow(kept, keys, done))
        };
        join_all(handles.iter().map(follow)).await;
        self.handles.store(handles.into());
        join_all(gone.into_iter().map(|(_, handle)| handle.tell(Command::Stop))).await;
        self.erase_leftovers(plan).await;
    }

    /// Erases what earlier holders left of the zones that the plan does not have.
    async fn erase_leftovers(&self, plan: &Plan) {
        if self.swept.swap(plan.tenures.serial, Relaxed) == plan.tenures.serial {
            return;
        }
        let data_dir = self.household.data_dir.clone();
        let tenures = plan.tenures.clone();
        let handles = self.handles.load_full();
        let sweep = move || tenure::sweep(&data_dir, &tenures, |zone| handles.contains_key(zone));
        if let Err(error) = tokio::task::spawn_blocking(sweep).await {
            tracing::error!("cannot erase what the zones' earlier holders left: {error}");
        }
    }

    /// Says what secondaries are to be given for a zone's services.
    pub fn offer(&self, kept: &Arc<plan::Kept>, records: Vec<Record>) {
        if let Some(handle) = self.handles.load().get(kept.zone.origin()) {
            handle.offer(kept, records);
        }
    }

    /// For when the plan that was last followed is the only one that answers. Until then no secondary is notified, since it
    /// would find the old serial; and updates wait, since they would not be served.
    pub async fn go_live(&self) {
        join_all(self.handles.load_full().values().map(|handle| handle.clone().tell(Command::GoLive))).await;
    }

    /// Returns once the cluster's news is served, with the key of each document that is not, and why.
    pub async fn take(&self, documents: Vec<Document>) -> Vec<(String, String)> {
        let handles = self.handles.load_full();
        let mut by_zone = HashMap::<Name, Vec<Document>>::new();
        for document in documents {
            if let Some(zone) = ledger::zone_of(&document.key) {
                by_zone.entry(zone).or_default().push(document);
            }
        }
        let tell = |(zone, news)| Some(handles.get(&zone)?.clone().tell(|done| Command::Take(news, done)));
        join_all(by_zone.into_iter().filter_map(tell)).await.into_iter().flatten().flatten().collect()
    }

    /// Returns once nothing more will be written. The last editions can still be served and transferred.
    pub async fn stop(&self) {
        join_all(self.handles.load_full().values().map(|handle| handle.clone().tell(Command::Stop))).await;
    }
}

type Done<T = ()> = oneshot::Sender<T>;

/// Unix time.
pub fn now() -> u64 {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}

async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T, String> + Send + 'static) -> Result<T, String> {
    tokio::task::spawn_blocking(work).await.map_err(|why| why.to_string())?
}
