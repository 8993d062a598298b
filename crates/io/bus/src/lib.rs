//! How roles reach each other, within a node and across nodes.
//!
//! | A role wants to | It uses |
//! |---|---|
//! | ask something and get a reply | [`Bus::call`] or [`Bus::broadcast`], answered through [`Bus::serve`] |
//! | say something that may be lost | [`Bus::announce`] and [`Bus::subscribe`], or [`Signals`] |
//! | say something that no node may miss | a [`Log`] |
//! | keep values alike at every node | a [`Table`] |
//! | do work that only one node should do | a [`Lease`], or [`Bus::claim`] |
//!
//! A [`Transport`] carries all of it: NATS in a cluster, and [`memory`] for a lone node, the demo and tests. Roles use
//! the bus in the same way on either.

mod calls;
mod error;
mod follow;
pub mod frame;
mod handlers;
mod inbound;
mod lease;
mod log;
pub mod memory;
mod outbound;
mod roster;
mod sharing_faults;
mod signals;
mod table;
mod topics;
pub mod transport;

use std::path::PathBuf;
use std::sync::Arc;

pub use error::BusError;
pub use follow::SharedState;
pub use lease::{Lease, Turn};
pub use log::{Bookmark, Log, SpooledLog};
use net::{Clock, Spawner, Supervisor, TaskGroup};
use protocol::NodeStatus;
use protocol::streams::StreamSpec;
pub use roster::{Member, Roster};
pub use sharing_faults::{BUS_FAULT, SharingFaults};
pub use signals::{Outbox, Signals};
pub use table::{Item, Merge, Row, Table, Write};
use tokio::runtime::Handle;
pub use topics::Subscription;
use transport::{ConnectionState, Stream, Transport};

/// What a node's bus is made from.
pub struct Settings {
    /// The node's name, site, roles and probes.
    pub identity: NodeStatus,
    pub transport: Arc<dyn Transport>,
    /// Where the node keeps its copies of tables and its places in logs. It has no such folder when the transport's
    /// streams end with the process, since the roles' own files then have all that must last.
    pub folder: Option<PathBuf>,
    pub clock: Clock,
    pub supervisor: Supervisor,
    /// For the bus's own tasks, and for the roles' sharing. These encode large messages, so on a real node the runtime
    /// has a thread of its own.
    pub runtime: Handle,
}

/// One node's end of the bus. Clones are cheap, and share everything.
#[derive(Clone)]
pub struct Bus(Arc<Parts>);

struct Parts {
    settings: Settings,
    roster: Roster,
    handlers: handlers::Handlers,
    faults: SharingFaults,
    first_tries: follow::FirstTries,
    announcements: topics::Announcements,
    signal_queues: signals::Queues,
    spawner: Spawner,
}

impl Bus {
    /// Also returns the bus's own tasks. Dropping those takes the node off the bus.
    pub fn start(settings: Settings) -> (Self, TaskGroup) {
        let tasks = settings.supervisor.group_on(&settings.runtime);
        let parts = Parts {
            roster: Roster::new(settings.identity.clone(), settings.clock),
            handlers: handlers::Handlers::default(),
            faults: SharingFaults::new(settings.transport.clone()),
            first_tries: follow::FirstTries::default(),
            announcements: topics::Announcements::start(settings.transport.clone(), &tasks),
            signal_queues: signals::Queues::default(),
            spawner: tasks.clone(),
            settings,
        };
        (Self(Arc::new(parts)), tasks)
    }

    /// The node's name, site, roles and probes.
    pub fn identity(&self) -> &NodeStatus {
        &self.0.settings.identity
    }

    pub fn node_name(&self) -> &str {
        &self.identity().name
    }

    pub fn has_role(&self, role: protocol::Role) -> bool {
        self.identity().roles.contains(&role)
    }

    pub fn clock(&self) -> Clock {
        self.0.settings.clock
    }

    pub fn supervisor(&self) -> &Supervisor {
        &self.0.settings.supervisor
    }

    /// A new group for a role's tasks of sharing, on the bus's runtime.
    pub fn task_group(&self) -> TaskGroup {
        self.supervisor().group_on(self.runtime())
    }

    pub fn runtime(&self) -> &Handle {
        &self.0.settings.runtime
    }

    pub fn roster(&self) -> &Roster {
        &self.0.roster
    }

    pub fn faults(&self) -> &SharingFaults {
        &self.0.faults
    }

    pub fn signals(&self) -> Signals<'_> {
        Signals(self)
    }

    /// Whether any other node can ever be on this bus. Roles use it only for what people are shown.
    pub fn can_have_peers(&self) -> bool {
        self.transport().can_have_peers()
    }

    pub fn connection(&self) -> ConnectionState {
        self.transport().state()
    }

    /// Fails if the node is not permitted to hear something that it listens for. Nothing else would show that.
    pub fn check_subscriptions(&self) -> Result<(), BusError> {
        self.transport().check_subscriptions()
    }

    /// A stream of plain bytes. Most users want a [`Log`] or a [`Table`] instead.
    pub fn stream(&self, spec: StreamSpec) -> Box<dyn Stream> {
        self.transport().stream(spec)
    }

    /// Takes one piece of work, unless another node has taken it within `lasting`. Says whether it did.
    pub async fn claim(&self, work: &str, lasting: std::time::Duration) -> Result<bool, BusError> {
        lease::claim(self, work, lasting).await
    }

    fn transport(&self) -> &dyn Transport {
        &*self.0.settings.transport
    }

    /// The path of a file among the node's copies, if it keeps any.
    fn file(&self, name: &str) -> Option<PathBuf> {
        self.0.settings.folder.as_ref().map(|folder| folder.join(name))
    }
}
