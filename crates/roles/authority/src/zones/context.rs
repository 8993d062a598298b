//! What the parts of a zone's maintainer work with: the node's resources, and the zone's own common state.

use std::path::PathBuf;
use std::sync::Arc;

use plan::MaintainedZone;
use plan::tenure::Epoch;
use tokio::sync::Semaphore;
use transfer::tsig;
use wire::Name;
use zone::Record;

use super::Setup;
use super::build::{BuildInput, BuiltZone};
use super::clock::{ClockJumps, Clocks};
use super::events::Events;
use super::faults::Faults;
use super::folder::{Folder, State};
use super::jobs::try_blocking;
use super::notify::NotifySender;
use super::resolvers::Resolvers;
use super::schedule::WakeTime;
use super::seal::Seal;
use super::shared::SharedDocuments;
use super::stored_state::StoredState;

/// How many zones may be fetching from their primaries at once.
const MAX_TRANSFERS: usize = 16;
/// How many requests to the cluster and to resolvers, taken together, may be under way at once.
const MAX_LOOKUPS: usize = 64;
/// How many dynamic updates may be waiting, over all zones.
const MAX_UPDATES: usize = 1024;

/// What all zones of a node share.
pub struct Resources {
    /// See [`super::Config::has_peers`].
    pub has_peers: bool,
    pub data_dir: PathBuf,
    pub clock: Clocks,
    pub clock_jumps: Arc<ClockJumps>,
    pub spawner: net::Spawner,
    pub shared: SharedDocuments,
    pub resolvers: Resolvers,
    pub notify_sender: NotifySender,
    pub events: Arc<Events>,
    pub transfer_slots: Semaphore,
    pub update_slots: Arc<Semaphore>,
    build_slots: Semaphore,
}

impl Resources {
    pub fn new(setup: Setup) -> anyhow::Result<Self> {
        let clock = Clocks::new(setup.clock);
        let events = Arc::new(Events::default());
        let lookup_slots = Arc::new(Semaphore::new(MAX_LOOKUPS));
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let seal = match setup.config.seal {
            None if !setup.config.has_peers => Seal::random()?,
            secret => Seal::new(secret),
        };
        Ok(Self {
            has_peers: setup.config.has_peers,
            data_dir: setup.data_dir,
            clock,
            clock_jumps: ClockJumps::watch(clock, &setup.spawner),
            spawner: setup.spawner,
            shared: SharedDocuments::open(setup.bus, seal, lookup_slots.clone())?,
            resolvers: Resolvers::new(setup.config.resolvers, lookup_slots),
            notify_sender: NotifySender::new(setup.listen_addresses, clock, events.clone()),
            events,
            transfer_slots: Semaphore::new(MAX_TRANSFERS),
            update_slots: Arc::new(Semaphore::new(MAX_UPDATES)),
            build_slots: Semaphore::new(cores),
        })
    }

    /// Builds a zone on a thread that may block. No more zones are built at once than there are cores.
    pub async fn build(&self, input: BuildInput) -> Result<BuiltZone, String> {
        let _slot = self.build_slots.acquire().await;
        try_blocking(move || input.build()).await
    }
}

/// The state of one zone that every part of its maintainer may read or change.
pub struct ZoneContext {
    pub resources: Arc<Resources>,
    /// The zone as the plan that was last followed has it.
    pub planned: Arc<MaintainedZone>,
    pub tsig_keys: Arc<tsig::Keys>,
    /// Whatever the zone had before this epoch was another holder's.
    pub epoch: Epoch,
    pub folder: Folder,
    /// The records that editions are built from: the zone file's, or a secondary's copy.
    pub base: Option<Arc<[Record]>>,
    pub stored: StoredState,
    pub faults: Faults,
    pub wake: WakeTime,
    /// Something has changed since the last edition was built.
    pub needs_build: bool,
    /// The plan that was last followed is the only one that answers queries.
    pub is_live: bool,
}

impl ZoneContext {
    pub fn new(
        planned: Arc<MaintainedZone>,
        epoch: Epoch,
        tsig_keys: Arc<tsig::Keys>,
        resources: Arc<Resources>,
    ) -> Self {
        let folder = Folder::of(&resources.data_dir, planned.zone.origin());
        Self {
            stored: StoredState::new(folder.clone()),
            faults: Faults::new(planned.zone.origin().clone()),
            resources,
            planned,
            tsig_keys,
            epoch,
            folder,
            base: None,
            wake: WakeTime::default(),
            needs_build: true,
            is_live: false,
        }
    }

    pub fn name(&self) -> &Name {
        self.planned.zone.origin()
    }

    /// The Unix time, in seconds.
    pub fn now(&self) -> u64 {
        self.resources.clock.unix_seconds()
    }

    pub fn wake_in(&mut self, seconds: u64) {
        self.wake.no_later_than(self.now() + seconds);
    }

    pub fn tsig_key(&self, name: Option<&Name>) -> Option<Arc<tsig::Key>> {
        self.tsig_keys.get(name?).cloned()
    }

    /// Changes the zone's stored state. A failure to write it becomes a fault of the zone.
    pub async fn store(&mut self, change: impl FnOnce(&mut State)) {
        self.stored.change(change, &mut self.faults).await;
    }
}
