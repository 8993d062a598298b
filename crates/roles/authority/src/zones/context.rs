//! What the parts of a zone's maintainer work with: the node's resources, and the zone's own common state.

use std::path::PathBuf;
use std::sync::Arc;

use edition::ServiceIndex;
use plan::MaintainedZone;
use plan::tenure::Epoch;
use tokio::sync::Semaphore;
use transfer::tsig;
use wire::Name;
use zone::Zone;

use super::Setup;
use super::clock::{ClockJumps, Clocks};
use super::events::Events;
use super::faults::Faults;
use super::folder::{Folder, State};
use super::jobs::Workers;
use super::notify::NotifySender;
use super::primaries::Primaries;
use super::resolvers::Resolvers;
use super::schedule::WakeTime;
use super::seal::Seal;
use super::shared::SharedDocuments;
use super::stored_state::StoredState;
use super::updates::queue::MAX_WAITING_IN_COMMON;

/// What all zones of a node share.
pub struct Resources {
    /// See [`super::Config::has_peers`].
    pub has_peers: bool,
    pub data_dir: PathBuf,
    pub clock: Clocks,
    pub clock_jumps: Arc<ClockJumps>,
    pub spawner: net::Spawner,
    pub shared: SharedDocuments,
    pub resolvers: Arc<Resolvers>,
    pub notify_sender: NotifySender,
    pub events: Arc<Events>,
    pub primaries: Primaries,
    /// For the updates that wait beyond their zones' own room.
    pub room_for_updates: Arc<Semaphore>,
    pub workers: Arc<Workers>,
}

impl Resources {
    pub fn new(setup: Setup) -> anyhow::Result<Self> {
        let clock = Clocks::new(setup.clock);
        let events = Arc::new(Events::default());
        let workers = Arc::new(Workers::new()?);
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
            shared: SharedDocuments::open(setup.bus, seal)?,
            resolvers: Arc::new(Resolvers::new(setup.config.resolvers, workers.clone())),
            notify_sender: NotifySender::new(setup.listen_addresses, clock, events.clone()),
            events,
            primaries: Primaries::default(),
            room_for_updates: Arc::new(Semaphore::new(MAX_WAITING_IN_COMMON)),
            workers,
        })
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
    pub base: Option<Arc<Zone>>,
    /// The services of `planned`.
    pub services: Arc<ServiceIndex>,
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
            stored: StoredState::new(folder.clone(), resources.workers.clone()),
            faults: Faults::new(planned.zone.origin().clone()),
            resources,
            planned,
            tsig_keys,
            epoch,
            folder,
            base: None,
            services: Arc::default(),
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

    /// Runs work that reads the zone's files, and so takes long if those are large.
    pub async fn read_files<T: Send + 'static>(
        &self,
        read: impl FnOnce() -> Result<T, String> + Send + 'static,
    ) -> Result<T, String> {
        let workers = &self.resources.workers;
        let folder = self.folder.clone();
        let records = workers.run(move || Ok(folder.estimated_records())).await?;
        workers.run_over(records, read).await
    }

    /// Changes the zone's stored state. A failure to write it becomes a fault of the zone.
    pub async fn store(&mut self, change: impl FnOnce(&mut State)) {
        self.stored.change(change, &mut self.faults).await;
    }
}
