//! Zones that change while their plan does not: those that are signed, transferred, updated or aliased.
//!
//! Each such zone has a task of its own, its `ZoneMaintainer`, which gathers what the zone is made from. Whenever any
//! of that changes, the maintainer edits the zone there, and the new edition takes the place of the last in the catalog.
//! [`Zones`] starts and stops the maintainers. What other servers ask of a zone comes in through the
//! [`TransferServer`].

mod alias;
mod alias_rotation;
mod builder;
mod clock;
mod cluster_sync;
mod compaction;
mod config;
mod context;
mod copy;
mod edition_store;
mod events;
mod faults;
mod folder;
mod handle;
mod host_follower;
mod jobs;
mod key_document;
mod key_stages;
mod keys;
mod maintainer;
mod notify;
mod primaries;
mod publisher;
mod resolvers;
mod schedule;
mod seal;
mod secondary;
mod sent_serials;
mod shared;
mod shares;
mod status;
mod stored_state;
mod tenure;
mod transfer_client;
mod transfer_server;
mod updates;
mod verify;
mod zone_file;
mod zone_store;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use futures_util::future::join_all;
pub(crate) use host_follower::HostFollower;
use plan::Plan;
pub(crate) use resolvers::{Resolvers, lacks_resolver};
use transfer::Refusal;
use wire::message::Message;
use wire::{Name, Rcode};
use zone::Record;

use cluster_sync::RejectedDocument;
pub use config::Config;
use context::Resources;
pub use folder::{FOLDERS, ServedSerials, back_up};
use handle::ZoneHandle;
use maintainer::ZoneMaintainer;
pub(crate) use shared::SharedRow;
use status::ZoneStatus;
pub use transfer_server::{Response, TransferServer, ZoneRequest};
use updates::Update;
pub use verify::{verify, verify_stored};

/// What [`Zones`] needs of its node.
pub struct Setup {
    pub config: Config,
    pub data_dir: PathBuf,
    /// The addresses that the authority listens on. Notifications are sent from one of them.
    pub listen_addresses: Vec<SocketAddr>,
    pub bus: bus::Bus,
    pub clock: net::Clock,
    /// Runs a task for each zone, and one that watches the clock.
    pub spawner: net::Spawner,
}

/// It is ready once each of a plan's zones has an edition, or is withheld for a fault.
pub type Loading = futures_util::future::BoxFuture<'static, ()>;

/// All the zones that a node maintains.
pub struct Zones {
    resources: Arc<Resources>,
    handles: ArcSwap<BTreeMap<Name, Arc<ZoneHandle>>>,
    /// The serial of the tenures by which the data folder was last swept.
    swept_serial: AtomicU64,
}

impl Zones {
    pub fn new(setup: Setup) -> anyhow::Result<Arc<Self>> {
        let resources = Arc::new(Resources::new(setup)?);
        Ok(Arc::new(Self { resources, handles: ArcSwap::default(), swept_serial: AtomicU64::new(0) }))
    }

    /// The table in which authorities share their zones' documents.
    pub(crate) fn table(&self) -> &bus::Table<serde_json::Value> {
        self.resources.shared.table()
    }

    pub(crate) fn has_older_authority(&self) -> bool {
        self.resources.shared.has_older_authority()
    }

    /// Returns once each of the plan's zones has an edition, or is withheld. Zones that the plan lacks are let go.
    pub async fn follow(&self, plan: &Plan) {
        self.start_following(plan).await.await;
        let handles = self.handles.load_full();
        let (current, removed): (BTreeMap<_, _>, BTreeMap<_, _>) =
            BTreeMap::clone(&handles).into_iter().partition(|(name, _)| plan.maintained.contains_key(name));
        self.handles.store(Arc::new(current));
        join_all(removed.values().map(|handle| handle.stop())).await;
        self.erase_leftovers(plan).await;
    }

    /// For a node's first plan. The zones are withheld until they have been loaded, each in its own time.
    pub async fn load(&self, plan: &Plan) -> Loading {
        let loading = self.start_following(plan).await;
        self.erase_leftovers(plan).await;
        loading
    }

    /// Tells each of the plan's zones to follow it, and starts the maintainers that this needs.
    async fn start_following(&self, plan: &Plan) -> Loading {
        let tsig_keys = Arc::new(plan.tsig.clone());
        let mut handles = BTreeMap::clone(&self.handles.load());
        let by_name: BTreeMap<_, _> = plan.maintained.iter().collect();
        for (&name, &planned) in &by_name {
            let epoch = tenure::epoch_of(&plan.tenures, name);
            if let Some(running) = handles.get(name) {
                if running.epoch == epoch {
                    continue;
                }
                // A zone that has changed hands starts afresh, once the last holder's maintainer can write no more.
                running.stop().await;
            }
            let handle = ZoneMaintainer::start(planned.clone(), epoch, tsig_keys.clone(), &self.resources);
            handles.insert(name.clone(), handle);
        }
        // New maintainers must be reachable before they ask the cluster, or its news could pass them by.
        self.handles.store(Arc::new(handles.clone()));

        let mut outcomes = Vec::new();
        for (name, planned) in by_name {
            outcomes.push(handles[name].follow(planned.clone(), tsig_keys.clone()).await);
        }
        Box::pin(async move {
            // A maintainer that has stopped gives no outcome, and there is then nothing to wait for.
            join_all(outcomes).await;
        })
    }

    /// Erases what earlier holders left of the zones that the plan does not have.
    async fn erase_leftovers(&self, plan: &Plan) {
        if self.swept_serial.swap(plan.tenures.serial, Relaxed) == plan.tenures.serial {
            return;
        }
        let data_dir = self.resources.data_dir.clone();
        let tenures = plan.tenures.clone();
        let handles = self.handles.load_full();
        let sweep = move || {
            tenure::sweep(&data_dir, &tenures, |zone| handles.contains_key(zone));
            Ok(())
        };
        if let Err(error) = self.resources.workers.run(sweep).await {
            tracing::error!("cannot erase what the zones' earlier holders left: {error}");
        }
    }

    /// Says what secondaries are to be given for a zone's services.
    pub fn offer(&self, planned: &Arc<plan::MaintainedZone>, records: Vec<Record>) {
        if let Some(handle) = self.handles.load().get(planned.zone.origin()) {
            handle.offer(planned, records);
        }
    }

    /// Says that the plan that was last followed is now the only one that answers. Until then no secondary is notified,
    /// since it would find the old serial; and updates wait, since they would not be served.
    pub async fn go_live(&self) {
        let handles = self.handles.load_full();
        join_all(handles.values().map(|handle| handle.go_live())).await;
    }

    /// Takes documents that have changed in the shared table. It returns once they are served, with those that cannot be.
    pub(crate) async fn take(&self, documents: Vec<SharedRow>) -> Vec<RejectedDocument> {
        let handles = self.handles.load_full();
        let mut by_zone = BTreeMap::<Name, Vec<SharedRow>>::new();
        for document in documents {
            if let Some(zone) = shared::zone_of(&document.key) {
                by_zone.entry(zone).or_default().push(document);
            }
        }
        let mut deliveries = Vec::new();
        for (zone, documents) in by_zone {
            if let Some(handle) = handles.get(&zone) {
                deliveries.push(handle.take_documents(documents));
            }
        }
        join_all(deliveries).await.into_iter().flatten().collect()
    }

    /// Applies a dynamic update that is known to come from the holder of the TSIG key `key`, by the same path as the
    /// [`TransferServer`]. It returns once the update is durable, and is served by each authority that can be reached.
    pub async fn apply_update(&self, zone: &Name, message: Message, key: &Name) -> Result<(), Refusal> {
        let Some(handle) = self.handles.load().get(zone).cloned() else {
            return Err(Refusal::new(Rcode::NotAuth, "there is no such zone here"));
        };
        let update = Update { message: Arc::new(message), key: key.clone() };
        updates::queue::submit(update, format!("key `{key}`"), &handle, &self.resources)?.await
    }

    /// Returns once nothing more will be written. The last editions can still be served and transferred.
    pub async fn stop(&self) {
        let handles = self.handles.load_full();
        join_all(handles.values().map(|handle| handle.stop())).await;
    }

    pub(crate) fn resolvers(&self) -> Arc<Resolvers> {
        self.resources.resolvers.clone()
    }

    /// How often each kind of event has happened, by its name in the metrics.
    pub fn events(&self) -> BTreeMap<String, u64> {
        self.resources.events.totals()
    }

    /// The status of each of the plan's zones, including those that need no maintainer.
    pub fn statuses(&self, plan: &Plan) -> Vec<ZoneStatus> {
        let handles = self.handles.load();
        let now = self.resources.clock.unix_seconds();
        let status_of = |zone: &zone::Zone| {
            let reported = handles.get(zone.origin()).map(|handle| handle.status.lock().clone());
            let maintenance = plan.maintained.get(zone.origin()).map(|planned| &planned.maintenance);
            status::of_zone(zone, maintenance, reported.unwrap_or_default(), now)
        };
        plan.catalog.zones().iter().map(|zone| status_of(zone)).collect()
    }
}

/// The status of each of the plan's zones, at a node that keeps none of them. `now` is in Unix time.
pub(crate) fn statuses_as_planned(plan: &Plan, now: u64) -> Vec<ZoneStatus> {
    let status_of = |zone: &zone::Zone| {
        let maintenance = plan.maintained.get(zone.origin()).map(|planned| &planned.maintenance);
        status::of_zone(zone, maintenance, ZoneStatus::default(), now)
    };
    plan.catalog.zones().iter().map(|zone| status_of(zone)).collect()
}

/// What [`Zones::events`] gives before anything has happened.
pub(crate) fn no_events() -> BTreeMap<String, u64> {
    events::Events::default().totals()
}
