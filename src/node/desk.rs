//! What the console asks of the node as a whole: its plan as written, and trying and applying a revision.

use std::path::PathBuf;
use std::sync::Arc;

use authority::Assumptions;
use bus::{Asked, Bus, Inbox, Message, NodeReply, NodeRequest, ODD_REPLY, Outline, Reply, Request, Status};
use history::{History, Lane};
use plan::revision::Revision;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::spawn_blocking;

use crate::config;

/// For the task that reloads: a revision or else the one on disk, and whether to keep it.
pub type Order = ((Option<Revision>, bool), oneshot::Sender<Result<NodeReply, String>>);

pub struct Desk {
    pub path: PathBuf,
    pub data_dir: PathBuf,
    pub bus: Bus,
    pub outline: watch::Receiver<Outline>,
    pub orders: mpsc::Sender<Order>,
    pub history: Arc<History>,
}

impl Desk {
    pub async fn serve(self, mut inbox: Inbox) {
        let desk = Arc::new(self);
        while let Some(message) = inbox.recv().await {
            if let Message::Request(Request::Node(request), reply) = message {
                let desk = desk.clone();
                tokio::spawn(async move { reply.send(desk.answer(request).await.map(Reply::Node)).is_ok() });
            }
        }
    }

    async fn answer(self: Arc<Self>, request: NodeRequest) -> Result<NodeReply, String> {
        let work = match request {
            NodeRequest::Outline => return Ok(NodeReply::Outline(self.outline.borrow().clone())),
            NodeRequest::Apply(revision) => return self.order(Some(revision), true).await,
            NodeRequest::Trial(revision) => return self.order(revision, false).await,
            NodeRequest::Deliver => {
                self.bus.request(Request::Traffic(bus::TrafficRequest::SaveDays)).await.ok();
                spawn_blocking(move || self.history.deliver(Lane::Traffic).map(|()| NodeReply::Applied))
            }
            NodeRequest::Try(revision, queries) if queries.is_empty() => spawn_blocking(move || {
                Ok(NodeReply::Tried(revision.faults(&config::load_with(&self.path, Some(&revision)).1), Vec::new()))
            }),
            NodeRequest::Try(revision, queries) => {
                let Reply::Status(status) = self.bus.request(Request::Status).await? else {
                    return Err(ODD_REPLY.into());
                };
                spawn_blocking(move || self.try_out(&revision, &queries, &status))
            }
        };
        work.await.map_err(|error| error.to_string())?.map_err(|error| format!("{error:#}"))
    }

    async fn order(&self, revision: Option<Revision>, is_kept: bool) -> Result<NodeReply, String> {
        let (done, is_done) = oneshot::channel();
        let _ = self.orders.send(((revision, is_kept), done)).await;
        is_done.await.map_err(|_| "the node is stopping")?
    }

    fn try_out(&self, revision: &Revision, queries: &[Asked], status: &Status) -> anyhow::Result<NodeReply> {
        let (config, problems) = config::load_with(&self.path, Some(revision));
        let assumptions = Assumptions {
            data_dir: &self.data_dir,
            status: Some(status),
            failed_sites: Vec::new(),
            now: net::Clock::SYSTEM.now(),
        };
        let assumed = config.map(|config| authority::assumed(config.plan, assumptions));
        let spreads = assumed.transpose()?.map(|assumed| assumed.steering.preview(queries));
        Ok(NodeReply::Tried(revision.faults(&problems), spreads.unwrap_or_default()))
    }
}
