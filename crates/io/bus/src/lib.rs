//! Messages between roles, within one process.

mod edge;
mod messages;
mod resolver;
mod signals;
mod status;

pub use edge::{
    CertificateStatus, EdgeReply, EdgeRequest, EdgeStatus, EventState, EventStatus, HostStatus, Prefill,
    PrefillOutcome, PrefillProgress, Prefilled, PublishedFile, Purged, Upload, Version,
};
pub use messages::{Asked, DrainReport, DrainRule, Part, Reply, Request, Spread, TrafficRequest};
pub use resolver::{CacheEntry, CacheListing, CacheRequest, CacheSelection, ClassStatus, ClientView, ResolverStatus};
pub use signals::{CheckResult, Outbox, Outcome, ProbeReport, REPORT_EVERY, Signal, Task, TaskKind};
pub use status::{
    CapacityStatus, CheckStatus, Counters, MethodStatus, NodeStatus, ProbeState, ServerStatus, SiteStatus, Status,
    ZoneStatus,
};
use tokio::sync::{mpsc, oneshot};

/// How many messages may wait. Past it a check waits its turn, and a request is refused.
const CAPACITY: usize = 16_384;
const TASK_BATCHES: usize = 64;

pub enum Message {
    Signals(Vec<Signal>),
    Tasks(Vec<Task>),
    Request(Request, oneshot::Sender<Result<Reply, String>>),
}

/// One role's end of the bus.
pub type Inbox = mpsc::Receiver<Message>;

pub struct Inboxes {
    pub authority: Inbox,
    pub traffic: Inbox,
    pub probe: Inbox,
    pub resolver: Inbox,
    pub edge: Inbox,
}

/// The end at which messages go in, each to the role that it concerns.
#[derive(Clone)]
pub struct Bus {
    authority: mpsc::Sender<Message>,
    traffic: mpsc::Sender<Message>,
    probe: mpsc::Sender<Message>,
    resolver: mpsc::Sender<Message>,
    edge: mpsc::Sender<Message>,
}

impl Bus {
    pub fn in_process() -> (Self, Inboxes) {
        let [authority, traffic, resolver, edge, probe] =
            [CAPACITY, CAPACITY, CAPACITY, CAPACITY, TASK_BATCHES].map(mpsc::channel);
        (
            Self { authority: authority.0, traffic: traffic.0, probe: probe.0, resolver: resolver.0, edge: edge.0 },
            Inboxes { authority: authority.1, traffic: traffic.1, probe: probe.1, resolver: resolver.1, edge: edge.1 },
        )
    }

    pub async fn publish(&self, signals: Vec<Signal>) {
        // With nobody listening, the node is stopping.
        let _ = self.authority.send(Message::Signals(signals)).await;
    }

    /// Never waits. Tasks that a probe has no room for are dropped, and are asked for again.
    pub fn assign(&self, tasks: Vec<Task>) {
        if !tasks.is_empty() {
            let _ = self.probe.try_send(Message::Tasks(tasks));
        }
    }

    /// A status has each role's part.
    pub async fn request(&self, request: Request) -> Result<Reply, String> {
        let mut reply = self.send(request).await?;
        if let Reply::Status(status) = &mut reply {
            if let Ok(Reply::Resolver(resolver)) = self.send(Request::Resolver).await {
                status.resolvers.push(resolver);
            }
            if let Ok(Reply::Edge(EdgeReply::Status(edge))) = self.send(Request::Edge(EdgeRequest::Status)).await {
                status.edges.push(*edge);
            }
        }
        Ok(reply)
    }

    async fn send(&self, request: Request) -> Result<Reply, String> {
        const STOPPING: &str = "the node is stopping";
        let (sender, reply) = oneshot::channel();
        let (role, absent) = match request {
            Request::Traffic(_) => (
                &self.traffic,
                "the node does not analyse its traffic; name a file, or add a [traffic] table and restart it",
            ),
            Request::Resolver | Request::Cache(_) => {
                (&self.resolver, "the node has no resolver; add a [resolver] table and restart it")
            }
            Request::Edge(_) => (&self.edge, "the node has no edge; add an [edge] table and restart it"),
            _ => (&self.authority, STOPPING),
        };
        role.try_send(Message::Request(request, sender)).map_err(|error| match error {
            mpsc::error::TrySendError::Full(_) => "the node is too busy to take the request; try again",
            mpsc::error::TrySendError::Closed(_) => absent,
        })?;
        reply.await.map_err(|_| STOPPING)?
    }
}
