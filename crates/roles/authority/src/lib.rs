//! The authority: answers for zones and services.
//!
//! Worker threads run [`Responder`] against an immutable snapshot. One task owns everything that changes (health,
//! drains, the plan) and swaps in a new snapshot whenever any of it does.

mod config;
mod control;
mod counters;
mod drains;
mod explain;
mod health;
mod responder;
mod snapshot;
mod state;
mod status;

use std::path::Path;
use std::time::SystemTime;

use anyhow::Context;
use bus::{Bus, Inbox};
pub use config::Config;
use control::{Command, Control};
pub use drains::Drains;
use drains::Store;
use listen::{Activity, Listeners, Sockets};
use plan::Plan;
pub use responder::Responder;
pub use state::State;
use tokio::sync::{mpsc, oneshot};

/// Which node this is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    /// Also its NSID.
    pub name: String,
    pub site: Option<String>,
}

/// The running role. Dropping it finishes the queries in hand.
pub struct Authority {
    commands: mpsc::Sender<Command>,
    _listeners: Listeners,
}

impl Authority {
    /// Starts the checks, then the listeners, and returns once every check has a first result. Queries wait in the
    /// sockets for those results, but only so long.
    pub async fn start(
        (config, sockets): (&Config, Sockets),
        identity: Identity,
        plan: Plan,
        data_dir: &Path,
        (bus, inbox): (Bus, Inbox),
    ) -> anyhow::Result<Self> {
        let (store, drains) = Store::open(data_dir)?;
        let state = State::new(plan, drains, sockets.workers(), SystemTime::now());
        let responders = state.responders(&identity.name);
        let activity = Activity::new(config.tcp);
        let node = status::Node {
            identity,
            listen: sockets.addresses().to_vec(),
            activity: activity.clone(),
            started: SystemTime::now(),
        };

        let ((commands, received), (ready, mut is_ready)) = (mpsc::channel(1), oneshot::channel());
        tokio::spawn(Control::new(state, store, node, check::Monitor::start(bus)?, ready).run(inbox, received));
        let late = tokio::time::timeout(state::FIRST_RESULT_WAIT, &mut is_ready).await.is_err();
        let listeners = sockets.serve(activity, responders).context("cannot start the listeners")?;
        if late {
            tracing::info!("answering, without the servers whose first check has not ended");
            is_ready.await.context("the authority stopped while starting")?;
        }
        Ok(Self { commands, _listeners: listeners })
    }

    /// Serves `plan` as soon as its new checks have results, and returns when it does.
    pub async fn reload(&self, plan: Plan) {
        let (done, is_done) = oneshot::channel();
        let _ = self.commands.send(Command::Reload(Box::new(plan), done)).await;
        let _ = is_done.await;
    }

    /// Notes, for `status`, that a reload was refused.
    pub async fn reload_refused(&self, why: String) {
        let _ = self.commands.send(Command::Refused(why)).await;
    }
}
