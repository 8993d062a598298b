//! Messages between roles. In a cluster, a role of its own carries them to and from the other nodes.

mod audit;
mod cluster;
mod console;
mod edge;
mod messages;
mod mirror;
mod page;
mod resolver;
mod signals;
mod status;
mod zones;

pub use audit::{CommandRecord, MAX_AUDITED_NAMES, NetworkChange, ReloadedEntry};
pub use cluster::{Changed, ClusterRequest, Forwarded, Notice, Pinning, Reach, Shard, Shards, SharedPins, Unreached};
pub use console::{ConsoleRequest, NodeReply, NodeRequest, Outline};
pub use edge::{
    CertificateStatus, EdgeReply, EdgeRequest, EdgeStatus, EventState, EventStatus, HostStatus, Prefill,
    PrefillOutcome, PrefillProgress, Prefilled, PublishedFile, Purged, Upload, Version,
};
pub use messages::{Asked, DrainReport, DrainRule, Logged, Reply, Request, TrafficRequest};
pub use mirror::{EventName, Mirror, Mirrored, SharedCertificate};
pub use net::JobFaults;
pub use page::{PageLoad, PagePart, PageRequest};
pub use resolver::{CacheEntry, CacheListing, CacheRequest, CacheSelection, ClassStatus, ClientView, ResolverStatus};
pub use signals::{CheckResult, Outbox, Outcome, ProbeReport, REPORT_EVERY, Signal, Task, TaskKind};
pub use status::{
    CapacityStatus, CheckStatus, Counters, MethodStatus, NodeState, NodeStatus, ProbeState, Role, ServerStatus,
    ServiceStatus, SiteStatus, Status,
};
use tokio::sync::{mpsc, oneshot, watch};
pub use zones::{Document, KeyStatus, ZoneStatus};

/// How many messages may wait. Past it a check waits its turn, and a request is refused.
const CAPACITY: usize = 16_384;
const TASK_BATCHES: usize = 64;
const STOPPING: &str = "the node is stopping";
pub const NO_EDGE: &str = "the node has no edge; add an [edge] table and restart it";
pub const NO_CLUSTER: &str = "the node is in no cluster; add a [cluster] table and restart it";
/// In an edge's refusal of a URL.
pub const NOT_SERVED: &str = "is not a host that the edge serves";
/// In an edge's reply to a purge that it has made in memory only.
pub const PURGE_NOT_SAVED: &str = "the purge holds until the node stops, but cannot be saved";
pub const ODD_REPLY: &str = "the node gave an unexpected reply; is it another version?";

/// Whether an error is that some node or NATS could not be reached, and not that the request was refused. A refusal may
/// quote the caller's words, between backticks.
pub fn is_of_reach(error: &str) -> bool {
    error.split('`').step_by(2).any(|own| own.contains("reach"))
}

pub enum Message {
    Signals(Vec<Signal>),
    Tasks(Vec<Task>),
    Notice(Notice),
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
    pub node: Inbox,
    pub console: Inbox,
}

/// The end at which messages go in, each to the role that it concerns.
#[derive(Clone)]
pub struct Bus {
    authority: mpsc::Sender<Message>,
    traffic: mpsc::Sender<Message>,
    probe: mpsc::Sender<Message>,
    resolver: mpsc::Sender<Message>,
    /// The node's own first.
    edges: Vec<mpsc::Sender<Message>>,
    node: mpsc::Sender<Message>,
    console: mpsc::Sender<Message>,
    cluster: Option<(mpsc::Sender<Message>, watch::Receiver<Members>)>,
    job_faults: JobFaults,
}

/// A cluster's nodes by name, as each last described itself.
pub type Members = std::sync::Arc<[NodeStatus]>;

impl Bus {
    /// `others` are nodes in this process, whose edges it reaches too.
    pub fn in_process(others: &[Self]) -> (Self, Inboxes) {
        let [authority, traffic, resolver, edge] = [CAPACITY; 4].map(mpsc::channel);
        let [probe, node, console] = [TASK_BATCHES; 3].map(mpsc::channel);
        let edges = [edge.0].into_iter().chain(others.iter().flat_map(|other| other.edges.clone())).collect();
        (
            Self {
                authority: authority.0,
                traffic: traffic.0,
                probe: probe.0,
                resolver: resolver.0,
                edges,
                node: node.0,
                console: console.0,
                cluster: None,
                job_faults: JobFaults::default(),
            },
            Inboxes {
                authority: authority.1,
                traffic: traffic.1,
                probe: probe.1,
                resolver: resolver.1,
                edge: edge.1,
                node: node.1,
                console: console.1,
            },
        )
    }

    /// A bus whose status has these faults.
    pub fn reporting(self, job_faults: JobFaults) -> Self {
        Self { job_faults, ..self }
    }

    /// A bus that reaches other nodes too, by way of the inbox.
    pub fn with_cluster(&self, members: watch::Receiver<Members>) -> (Self, Inbox) {
        let (sender, inbox) = mpsc::channel(CAPACITY);
        (Self { cluster: Some((sender, members)), ..self.clone() }, inbox)
    }

    /// Nothing outside a cluster.
    pub fn members(&self) -> Option<Members> {
        self.cluster.as_ref().map(|(_, members)| members.borrow().clone())
    }

    pub fn is_clustered(&self) -> bool {
        self.cluster.is_some()
    }

    /// Never waits. Outside a cluster nobody hears it.
    pub fn notify(&self, notice: Notice) {
        let _ = self.cluster.as_ref().map(|(cluster, _)| cluster.try_send(Message::Notice(notice)).is_ok());
    }

    pub async fn publish(&self, signals: Vec<Signal>) {
        if let Some((cluster, _)) = &self.cluster {
            let _ = cluster.try_send(Message::Signals(signals.clone()));
        }
        // With nobody listening, the node is stopping.
        let _ = self.authority.send(Message::Signals(signals)).await;
    }

    /// Never waits. Tasks that a probe has no room for are dropped, and are asked for again.
    pub fn assign(&self, tasks: Vec<Task>) {
        if !tasks.is_empty() {
            let _ = self.cluster.as_ref().map_or(&self.probe, |(cluster, _)| cluster).try_send(Message::Tasks(tasks));
        }
    }

    /// A status has each role's part.
    pub async fn request(&self, request: Request) -> Result<Reply, String> {
        let mut reply = match (request, &self.cluster) {
            (request, Some((cluster, _))) => return deliver(cluster, request, STOPPING).await,
            (Request::Edges(request), None) => return self.change(request).await.map(Reply::Changed),
            (request, None) => self.send(request).await?,
        };
        if let Reply::Status(status) = &mut reply {
            status.nodes.iter_mut().for_each(|node| node.job_faults = self.job_faults.all());
            if let Ok(Reply::Resolver(resolver)) = self.send(Request::Resolver).await {
                status.resolvers.push(resolver);
            }
            for edge in self.edges() {
                if let Ok(EdgeReply::Status(edge)) = edge.request(EdgeRequest::Status).await {
                    status.edges.push(*edge);
                }
            }
        }
        Ok(reply)
    }

    /// Those that are running, in the order of a status.
    pub fn edges(&self) -> Vec<EdgeLink> {
        let Some((cluster, members)) = &self.cluster else {
            let running = self.edges.iter().filter(|edge| !edge.is_closed());
            return running.map(|edge| EdgeLink { node: None, way: edge.clone() }).collect();
        };
        let is_running = |node: &&NodeStatus| node.roles.contains(&Role::Edge) && node.state == NodeState::Live;
        let link = |node: &NodeStatus| EdgeLink { node: Some(node.name.clone()), way: cluster.clone() };
        members.borrow().iter().filter(is_running).map(link).collect()
    }

    /// Every edge is told, whatever the others say.
    async fn change(&self, request: EdgeRequest) -> Result<Changed, String> {
        let mut replies = Vec::new();
        for edge in self.edges() {
            replies.push(edge.request(request.clone()).await);
        }
        let reach = Reach { edges: replies.len(), ..Reach::default() };
        let reply = replies.into_iter().collect::<Result<Vec<_>, _>>()?.into_iter().next().ok_or(NO_EDGE)?;
        Ok(Changed { reply, reach })
    }

    async fn send(&self, request: Request) -> Result<Reply, String> {
        let (role, absent) = match request {
            Request::Traffic(_) => (
                &self.traffic,
                "the node does not analyse its traffic; name a file, or add a [traffic] table and restart it",
            ),
            Request::Resolver | Request::Cache(_) => {
                (&self.resolver, "the node has no resolver; add a [resolver] table and restart it")
            }
            Request::Edge(_) => (&self.edges[0], NO_EDGE),
            Request::Page(_) => (&self.probe, "the node has no probe; add a [probe] table and restart it"),
            Request::Console(_) | Request::Audit(_) => {
                (&self.console, "the node has no console; add a [console] table and restart it")
            }
            Request::Node(_) => (&self.node, STOPPING),
            Request::At(..) | Request::Cluster(_) => return Err(NO_CLUSTER.into()),
            _ => (&self.authority, STOPPING),
        };
        deliver(role, request, absent).await
    }
}

/// The way to one edge.
#[derive(Clone)]
pub struct EdgeLink {
    /// In a cluster.
    pub node: Option<String>,
    way: mpsc::Sender<Message>,
}

impl EdgeLink {
    pub async fn request(&self, request: EdgeRequest) -> Result<EdgeReply, String> {
        match deliver(&self.way, Request::Edge(request).at(self.node.as_deref()), STOPPING).await? {
            Reply::Edge(reply) => Ok(reply),
            _ => Err(ODD_REPLY.into()),
        }
    }
}

async fn deliver(role: &mpsc::Sender<Message>, request: Request, absent: &str) -> Result<Reply, String> {
    let (sender, reply) = oneshot::channel();
    role.try_send(Message::Request(request, sender)).map_err(|error| match error {
        mpsc::error::TrySendError::Full(_) => "the node is too busy to take the request; try again",
        mpsc::error::TrySendError::Closed(_) => absent,
    })?;
    reply.await.map_err(|_| STOPPING)?
}
