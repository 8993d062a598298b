//! Starting and stopping the role, and giving it a new plan.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use bus::{Bus, Outbox};
use check::{Monitor, SiteMonitor};
use listen::{Activity, Listeners, Sockets};
use net::{Spawner, TaskGroup};
use plan::{Batching, Plan};
use protocol::Role;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::answering::forward::Forwarder;
use crate::answering::guard::Guard;
use crate::answering::responder::Responder;
use crate::control::{Answering, Control, ControlHandle};
use crate::discovering::{Discovery, Lookups};
use crate::sharing::commands::{CommandSharing, Stored};
use crate::sharing::pins::{self, PinSharing};
use crate::sharing::registrations::{OpenPools, RegistrationSharing, Registry};
use crate::sharing::shards::ShardRouter;
use crate::sharing::zones::ZoneSharing;
use crate::steering::served_plan::FIRST_RESULT_WAIT;
use crate::storage::drains::DrainStore;
use crate::storage::last_health::LastHealth;
use crate::storage::shifts::ShiftStore;
use crate::zones::{self, Loading, TransferServer, Zones};
use crate::{Config, KnownHealth, Steering, Stores, calls};

/// The authority's own results wait for nothing, but those that are ready at once go together, up to so many.
const RESULTS_AT_ONCE: usize = 256;

/// What the role needs of its node.
pub struct Setup<'a> {
    pub plan: Plan,
    /// The states of the checks, from a process that this one takes over from.
    pub handed_over_health: Vec<KnownHealth>,
    /// The monitor of the node's probe, if it has one. Steering gives it its checks.
    pub probe: Option<SiteMonitor>,
    pub data_dir: &'a Path,
    pub bus: &'a Bus,
}

/// A zone that takes longer than this to load gets SERVFAIL meanwhile, so that it does not keep the others waiting.
const ZONES_WAIT: Duration = Duration::from_millis(250);

/// Whether another process answers on the node's sockets while this one starts.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Predecessor {
    None,
    /// Then no query is taken until every zone can be answered for.
    StillAnswers,
}

/// The running role. Dropping it finishes the queries in hand.
pub struct Authority {
    listeners: Option<Listeners>,
    control: ControlHandle,
    /// Absent on a node that answers no queries.
    zones: Option<Arc<Zones>>,
    forwarder: Arc<Forwarder>,
    registrations: Arc<RegistrationSharing>,
    discovery: Discovery,
    /// The tasks that keep drains, pins and zones alike with other nodes. They write in the data folder.
    sharing_tasks: Option<TaskGroup>,
    _tasks: TaskGroup,
}

/// How an authority that answers queries is reached.
struct Listening<'a> {
    config: &'a Config,
    addresses: Vec<SocketAddr>,
    activity: Arc<Activity>,
    workers: usize,
}

/// A role whose tasks are running, and whose responders are yet to be given to listeners.
struct Started {
    authority: Authority,
    responders: Vec<Responder>,
    first_results: oneshot::Receiver<()>,
    loading_zones: Option<Loading>,
}

/// The sockets of an authority that has been started, and does not answer on them yet.
pub struct Unopened {
    sockets: Sockets,
    activity: Arc<Activity>,
    responders: Vec<Responder>,
    first_results: oneshot::Receiver<()>,
    loading_zones: Option<Loading>,
}

impl Authority {
    /// Starts the checks, and answers calls. Queries wait in the sockets until [`Self::open`].
    pub async fn start(setup: Setup<'_>, config: &Config, sockets: Sockets) -> anyhow::Result<(Self, Unopened)> {
        let activity = Activity::new(config.listeners.tcp);
        let listening = Listening {
            config,
            addresses: sockets.addresses().to_vec(),
            activity: activity.clone(),
            workers: sockets.workers(),
        };
        let Started { authority, responders, first_results, loading_zones } =
            start_tasks(setup, Some(listening)).await?;
        Ok((authority, Unopened { sockets, activity, responders, first_results, loading_zones }))
    }

    /// Starts the listeners, and returns once every zone is loaded and every check has a first result. Queries wait for
    /// those too, but only so long.
    pub async fn open(&mut self, unopened: Unopened, predecessor: Predecessor) -> anyhow::Result<()> {
        let Unopened { sockets, activity, responders, mut first_results, mut loading_zones } = unopened;
        let zones_wait = if predecessor == Predecessor::StillAnswers { Duration::MAX } else { ZONES_WAIT };
        let zones_loaded = async {
            if let Some(loading) = &mut loading_zones
                && timeout(zones_wait, loading).await.is_ok()
            {
                loading_zones = None;
            }
        };
        let (checked, ()) = tokio::join!(timeout(FIRST_RESULT_WAIT, &mut first_results), zones_loaded);
        let is_late = checked.is_err();
        self.listeners = Some(sockets.serve(activity, responders).context("cannot start the listeners")?);
        if is_late {
            tracing::info!("answering, although some first checks have not ended");
            first_results.await.context("the authority stopped while starting")?;
        }
        if let Some(loading) = loading_zones {
            tracing::info!("answering, although some zones are still being loaded or signed");
            loading.await;
        }
        Ok(())
    }

    /// For a simulation: the whole role, with the caller as its one worker.
    pub async fn start_without_sockets(setup: Setup<'_>, config: &Config) -> anyhow::Result<(Self, Responder)> {
        let activity = Activity::new(config.listeners.tcp);
        let listening = Listening { config, addresses: Vec::new(), activity, workers: 1 };
        let Started { authority, mut responders, loading_zones, .. } = start_tasks(setup, Some(listening)).await?;
        if let Some(loading) = loading_zones {
            loading.await;
        }
        Ok((authority, responders.pop().context("there is no responder")?))
    }

    /// Steering alone, for a node without `[authority]` that has a use for it: a console takes drains and previews
    /// changes, and a probe shows the results of its checks. It keeps no zones, makes no checks and answers no queries.
    pub async fn start_steering_only(setup: Setup<'_>) -> anyhow::Result<Self> {
        Ok(start_tasks(setup, None).await?.authority)
    }

    /// Absent on a node that answers no queries.
    pub fn zones(&self) -> Option<&Arc<Zones>> {
        self.zones.as_ref()
    }

    /// Serves `plan` as soon as its new sources, hosts and checks have results, and returns when it does.
    pub async fn reload(&self, plan: Plan) {
        if let Some(zones) = &self.zones {
            zones.follow(&plan).await;
        }
        let open_pools = OpenPools::of(&plan);
        let sources = self.discovery.prepare(&plan).await;
        let served = self.control.run(|control| control.reload(plan)).await;
        // Either fails only if the control task has ended, which the node's status shows.
        if let Ok(served) = served
            && served.await.is_ok()
        {
            self.registrations.follow_plan(open_pools).await;
            self.discovery.keep_only(sources).await;
            self.go_live().await;
        }
    }

    /// For when no other process answers on the node's sockets any more.
    pub async fn go_live(&self) {
        if let Some(zones) = &self.zones {
            zones.go_live().await;
        }
    }

    /// The states of the checks, for a process that takes over.
    pub async fn health(&self) -> Vec<KnownHealth> {
        self.control.run(|control| control.steering().health().known()).await.unwrap_or_default()
    }

    /// Finishes the queries in hand, and takes no more. The role's counts are then final.
    pub fn close(&mut self) {
        self.listeners = None;
    }

    /// After [`Self::close`]: returns once the replies that other servers owe have left.
    pub async fn finish_deferred(&self) {
        self.forwarder.idle().await;
    }

    /// Zones stay as they are, and updates fail.
    pub async fn stop_keeping_zones(&self) {
        if let Some(zones) = &self.zones {
            zones.stop().await;
        }
    }

    /// Returns once the pins are on disk. The role goes on answering, and writes nothing more in the data folder.
    pub async fn stop_storing(&mut self) {
        if let Some(tasks) = self.sharing_tasks.take() {
            tasks.shut_down().await;
            self.discovery.save().await;
        }
        if let Ok(Some(finish)) = self.control.run(Control::take_last_writing).await {
            net::blocking(finish).await;
        }
    }
}

async fn start_tasks(setup: Setup<'_>, listening: Option<Listening<'_>>) -> anyhow::Result<Started> {
    let Setup { plan, handed_over_health, probe, data_dir, bus } = setup;
    let identity = bus.identity();
    let tasks = bus.supervisor().group();
    let sharing_tasks = bus.task_group();
    let (drain_store, drains) = DrainStore::open(data_dir)?;
    let (shift_store, shifts) = ShiftStore::open(data_dir)?;
    let mut registry = Registry::open(bus, data_dir)?;
    let open_pools = OpenPools::of(&plan);
    let revision = plan.revision;
    let last_health = LastHealth::read(data_dir)?;
    let zones = match &listening {
        Some(listening) => Some(start_zones(listening, data_dir, bus, &tasks)?),
        None => None,
    };
    let lookups = listening
        .as_ref()
        .zip(zones.as_ref())
        .map(|(listening, zones)| Lookups { resolvers: zones.resolvers(), host_grace: listening.config.host_grace });
    let discovery = Discovery::start(bus, &sharing_tasks, data_dir, lookups)?;
    let loading_zones = match &zones {
        Some(zones) => Some(zones.load(&plan).await),
        None => None,
    };
    discovery.prepare(&plan).await;

    // One more worker than the listeners have answers the queries that other authorities pass on.
    let workers = listening.as_ref().map_or(0, |listening| listening.workers) + 1;
    let mut steering = Steering::new(plan, drains.clone(), workers, bus.clock().now());
    registry.restore(&mut steering);
    discovery.restore(&mut steering);
    // A node that answers no queries makes no checks, so no result would ever replace a recalled state.
    steering.resume_health(listening.is_some().then_some(&last_health), handed_over_health);
    for warning in steering.restore(data_dir)? {
        tracing::warn!("{}", input::printable(&warning));
    }
    steering.resume_shifts(shifts.clone());
    steering.set_site(identity.site.clone());
    let probed_sites: Vec<Arc<str>> = identity.probes.iter().map(|site| site.as_str().into()).collect();
    steering.expect_probes(&probed_sites, bus.clock().now());
    steering.share_pins();
    let forwarder = steering.forwarder().clone();
    let mut responders = steering.responders(&identity.name);

    let (pins_to_share, made_pins) = pins::queue();
    let mut answering = None;
    if let Some(listening) = listening
        && let Some(zones) = &zones
    {
        let guard = Guard::new(listening.config)?.map(Arc::new);
        let transfer_server = Arc::new(TransferServer::new(zones.clone()));
        for responder in &mut responders {
            responder.guard = guard.clone();
            responder.transfer_server = Some(transfer_server.clone());
        }
        let mut delegate = responders.pop().context("there is no responder for other authorities")?;
        delegate.is_delegate = true;
        answering = Some(Answering {
            addresses: listening.addresses,
            activity: listening.activity,
            zones: zones.clone(),
            monitor: start_monitor(bus)?,
            delegate,
            pins_to_share,
        });
    }
    let (control, first_results) =
        Control::start(steering, Stores::start(data_dir)?, answering, probe, &discovery, bus, &tasks);
    discovery.wake_on_findings(&control, &tasks);

    let shards = ShardRouter::new(bus, &control);
    forwarder.set_shard_router(&shards);
    calls::serve(bus, &tasks, &control, &shards);
    let stored = Stored { drain_store, drains, shift_store, shifts, revision };
    let command_sharing = CommandSharing::start(bus, &sharing_tasks, &control, stored)?;
    if bus.has_role(Role::Authority) || bus.has_role(Role::Console) {
        bus.follow(&sharing_tasks, &command_sharing);
    }
    let registrations = RegistrationSharing::start(bus, &sharing_tasks, &control, registry, open_pools);
    if let Some(zones) = &zones {
        bus.signals().listen_to_other_nodes(&sharing_tasks);
        shards.start_watching(&sharing_tasks);
        PinSharing::start(bus, &sharing_tasks, &control, made_pins)?;
        ZoneSharing::start(bus, &sharing_tasks, zones);
    }
    let authority = Authority {
        listeners: None,
        control,
        zones,
        forwarder,
        registrations,
        discovery,
        sharing_tasks: Some(sharing_tasks),
        _tasks: tasks,
    };
    Ok(Started { authority, responders, first_results, loading_zones })
}

fn start_zones(listening: &Listening<'_>, data_dir: &Path, bus: &Bus, tasks: &Spawner) -> anyhow::Result<Arc<Zones>> {
    Zones::new(zones::Setup {
        config: listening.config.zones.clone(),
        data_dir: data_dir.into(),
        listen_addresses: listening.addresses.clone(),
        bus: bus.clone(),
        clock: bus.clock(),
        spawner: tasks.clone(),
    })
}

/// The monitor makes the checks that no probe covers. Each result is published at once.
fn start_monitor(bus: &Bus) -> std::io::Result<Monitor> {
    Monitor::start(|thread| {
        let (outbox, sending) = Outbox::new(bus.clone(), Batching { size: RESULTS_AT_ONCE, every: Duration::ZERO });
        thread.runtime.spawn(bus.supervisor().clone().watch("results of checks", sending));
        outbox
    })
}
