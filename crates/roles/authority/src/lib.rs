//! The authority: answers for zones and services.
//!
//! Worker threads run [`Responder`] against an immutable snapshot. One task owns everything that changes (health,
//! signals, drains, the plan) and swaps in a new snapshot whenever any of it does.

mod answering;
mod config;
mod control;
mod exchange;
mod reports;
mod responder;
mod steering;
mod storage;
pub mod zones;

use std::path::Path;
use std::sync::Arc;
use std::time::SystemTime;

use anyhow::Context;
use bus::{Bus, Inbox, Outbox};

use crate::zones::{TransferServer, Zones};
use answering::forward::{self, ZoneSigning};
use answering::guard;
pub use config::Config;
use control::{Command, Control};
use input::Problems;
use listen::{Activity, Listeners, Sockets};
use plan::{Batching, Plan};
use reports::status;
pub use reports::{ExplainCause, ExplainError};
pub use responder::Responder;
use steering::drains::Store;
pub use steering::drains::{DrainChange, DrainError, Drains};
pub use steering::health::KnownHealth;
pub use steering::replay::{Assumed, Assumptions, assumed};
use steering::served_plan::FIRST_RESULT_WAIT;
pub use steering::{Output, SharedPin, Steering};
pub use storage::Stores;
use storage::journal;
use storage::last_health::{self, LastHealth};
use tokio::sync::{mpsc, oneshot};

/// Which node this is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Also its NSID.
    pub name: String,
    pub site: Option<String>,
    /// The sites that its own probe measures from.
    pub probes: Vec<Arc<str>>,
    pub roles: Vec<bus::Role>,
}

/// The files that the role keeps in the data folder.
pub const FILES: [&str; 8] = [
    "drains.json",
    "drains.json.new",
    journal::LATENCIES,
    "latencies.new",
    journal::PINS,
    "pins.new",
    last_health::FILE,
    "health.json.new",
];

/// Asks the servers behind each zone that forwards whether they sign it, since its services would then not validate.
pub async fn refuse_signed(plan: &Plan, problems: &mut Problems) {
    for ZoneSigning { position, is_signed } in forward::signed_zones(plan).await {
        let plan::Forward { zone, place, .. } = &plan.forwards[position];
        match is_signed {
            Some(true) => problems.error(
                place,
                format!(
                    "zone `{zone}` is signed by the server behind, so its services' answers would not validate; {}",
                    zone::SIGNED_WAY_OUT
                ),
            ),
            Some(false) => {}
            None => problems
                .warn(place, format!("no server behind zone `{zone}` answers for it, so its other names fail for now")),
        }
    }
}

/// The running role. Dropping it finishes the queries in hand.
pub struct Authority {
    commands: mpsc::Sender<Command>,
    listeners: Option<Listeners>,
    keeper: Arc<Zones>,
    /// Dropping this ends the zones' maintainers.
    _zone_tasks: net::TaskGroup,
    /// On a node that answers no queries, zones are only compiled.
    keeps_zones: bool,
    forwarder: Arc<forward::Forwarder>,
}

impl Authority {
    /// Starts the checks, then the listeners, and returns once every check has a first result. Queries wait in the
    /// sockets for those results, but only so long.
    pub async fn start(
        (config, sockets): (&Config, Sockets),
        identity: Identity,
        (plan, health): (Plan, Vec<KnownHealth>),
        data_dir: &Path,
        (bus, inbox): (Bus, Inbox),
    ) -> anyhow::Result<Self> {
        let (store, drains) = Store::open(data_dir)?;
        let last_health = LastHealth::read(data_dir)?;
        let zone_tasks = net::Supervisor::of_process().group();
        let keeper = Zones::new(zones::Setup {
            config: config.zones.clone(),
            data_dir: data_dir.into(),
            listen_addresses: sockets.addresses().to_vec(),
            bus: bus.clone(),
            clock: net::Clock::SYSTEM,
            spawner: net::Spawner::clone(&zone_tasks),
        });
        let keeps_zones = !config.listeners.listen.is_empty();
        if keeps_zones {
            keeper.follow(&plan).await;
        }
        let mut steering =
            Steering::new(plan, drains, sockets.workers() + usize::from(bus.is_clustered()), SystemTime::now());
        // A node that answers no queries makes no checks, so no result would ever replace a recalled state.
        steering.resume_health(keeps_zones.then_some(&last_health), health);
        steering.restore(data_dir)?.iter().for_each(|warning| tracing::warn!("{}", input::printable(warning)));
        steering.set_site(identity.site.clone());
        steering.expect_probes(&identity.probes, SystemTime::now());
        let mut responders = steering.responders(&identity.name);
        let guard = guard::Guard::new(config)?.map(Arc::new);
        let door = Arc::new(TransferServer::new(keeper.clone()));
        let forwarder = steering.forwarder().clone();
        responders.iter_mut().for_each(|it| (it.guard, it.door) = (guard.clone(), Some(door.clone())));
        let mut delegate = responders.pop_if(|_| bus.is_clustered());
        if let Some(delegate) = &mut delegate {
            steering.join_cluster();
            delegate.is_delegate = true;
            _ = steering.forwarder().bus.set(bus.clone());
        }

        let outbox = |thread: &net::Thread| {
            let (outbox, sending) = Outbox::new(bus.clone(), Batching { size: 1, every: std::time::Duration::ZERO });
            thread.runtime.spawn(sending);
            outbox
        };
        let monitor = (!config.listeners.listen.is_empty()).then(|| check::Monitor::start(outbox)).transpose()?;
        let activity = Activity::new(config.listeners.tcp);
        let node = status::Node {
            identity,
            listen: sockets.addresses().to_vec(),
            activity: activity.clone(),
            started: SystemTime::now(),
            keeper: keeper.clone(),
        };

        let (commands, received) = mpsc::channel(1);
        let (ready, mut is_ready) = oneshot::channel();
        tokio::spawn(
            Control::new(steering, (store, Stores::start(data_dir)?), node, (monitor, bus, delegate), ready)
                .run(inbox, received),
        );
        let late = tokio::time::timeout(FIRST_RESULT_WAIT, &mut is_ready).await.is_err();
        let listeners = sockets.serve(activity, responders).context("cannot start the listeners")?;
        if late {
            tracing::info!("answering, although some first checks have not ended");
            is_ready.await.context("the authority stopped while starting")?;
        }
        Ok(Self { commands, listeners: Some(listeners), keeper, _zone_tasks: zone_tasks, keeps_zones, forwarder })
    }

    /// Finishes the queries in hand, and takes no more. Its counts are then final.
    pub fn close(&mut self) {
        self.listeners = None;
    }

    /// After it is closed: returns once the replies that other servers owe have left.
    pub async fn finish_deferred(&self) {
        self.forwarder.idle().await;
    }

    /// For when no other process answers on its sockets any more.
    pub async fn go_live(&self) {
        self.keeper.go_live().await;
    }

    /// Zones stay as they are, and updates fail.
    pub async fn stop_keeping_zones(&self) {
        self.keeper.stop().await;
    }

    /// Returns once the pins are on disk. It goes on answering, and writes no more.
    pub async fn stop_storing(&self) {
        let (done, is_done) = oneshot::channel();
        let _ = self.commands.send(Command::StopStoring(done)).await;
        let _ = is_done.await;
    }

    pub async fn health(&self) -> Vec<KnownHealth> {
        let (reply, health) = oneshot::channel();
        let _ = self.commands.send(Command::Health(reply)).await;
        health.await.unwrap_or_default()
    }

    /// Serves `plan` as soon as its new checks have results, and returns when it does. `taken` is called once results for
    /// them can be sent.
    pub async fn reload(&self, plan: Plan, taken: impl FnOnce()) {
        if self.keeps_zones {
            self.keeper.follow(&plan).await;
        }
        let (done, is_done) = oneshot::channel();
        let _ = self.commands.send(Command::Reload(Box::new(plan), done)).await;
        taken();
        let _ = is_done.await;
        self.go_live().await;
    }

    /// Notes, for `status`, that a reload was refused.
    pub async fn reload_refused(&self, why: String) {
        let _ = self.commands.send(Command::Refused(why)).await;
    }
}
