//! Where each message from the node's own roles and commands goes.

use std::sync::Arc;
use std::time::Duration;

use bus::{
    ClusterRequest, Document, EdgeRequest, Inbox, Message, Mirror, Notice, Reply, Request, Role, TrafficRequest,
};
use input::quote;
use tokio::sync::mpsc;

use crate::members::BRIEF;
use crate::peers::{Peer, Topic};
use crate::{Envoy, Result};

/// Of each kind that waits to be told. Pins come ten times a second.
pub const NOTICES: usize = 4096;
/// No other edge orders an origin's certificate for this long. Let's Encrypt allows five failures of a name in an hour.
const CLAIM: Duration = Duration::from_secs(900);

pub async fn take_messages(envoy: Arc<Envoy>, mut inbox: Inbox, [pins, live]: [mpsc::Sender<Notice>; 2]) {
    while let Some(message) = inbox.recv().await {
        match message {
            Message::Signals(signals) => envoy.send_signals(signals).await,
            Message::Tasks(tasks) => envoy.send_tasks(tasks).await,
            Message::Notice(notice @ Notice::Pins(_)) => drop(pins.try_send(notice)),
            Message::Notice(notice @ Notice::Pushed { .. }) => drop(live.try_send(notice)),
            Message::Notice(Notice::Certificates) => envoy.content.note_certificates(),
            Message::Request(request, reply) => {
                let envoy = envoy.clone();
                tokio::spawn(async move { reply.send(envoy.route(request).await).is_ok() });
            }
        }
    }
}

impl Envoy {
    async fn route(self: Arc<Self>, request: Request) -> Result<Reply> {
        let (role, table) = match request {
            Request::Status => return self.status().await.map(Reply::Status),
            Request::Cluster(request) => return self.do_for_all(request).await,
            Request::Edges(EdgeRequest::Purge { url, prefix }) => {
                return self.purge(url, prefix).await.map(Reply::Changed);
            }
            Request::Edges(request) => return self.publish(request).await.map(Reply::Changed),
            Request::Traffic(TrafficRequest::Recent) => return self.recent().await,
            Request::At(node, request) => {
                self.known(&node)?;
                if matches!(*request, Request::Explain { .. }) && !self.with_role(Role::Authority).contains(&node) {
                    return Err(format!("node {} has no [authority], so it steers nobody", quote(&node)));
                }
                return self.ask_any(vec![node], *request, "").await;
            }
            Request::Page(ref page) => {
                let probes = self.having(|node| node.probes.contains(&page.site));
                let absent = format!("no probe is at site {}", quote(&page.site));
                return self.ask_any(probes, request, &absent).await;
            }
            Request::Explain { client, .. } if let Some(members) = self.shard_of(client) => {
                return self.ask_any([members, self.with_role(Role::Authority)].concat(), request, "").await;
            }
            Request::Drain(_) | Request::Undrain(_) if self.follows(Topic::Drains) => {
                return self.change_drains(request).await;
            }
            Request::Explain { .. } | Request::Preview(_) if self.with_role(Role::Authority).is_empty() => {
                return self.local.request(request).await;
            }
            Request::Explain { .. } | Request::Preview(_) | Request::Drain(_) | Request::Undrain(_) => {
                (Role::Authority, "authority")
            }
            Request::Traffic(_) => (Role::Traffic, "traffic"),
            Request::Resolver | Request::Cache(_) => (Role::Resolver, "resolver"),
            Request::Edge(_) => (Role::Edge, "edge"),
            Request::Console(_) | Request::Audit(_) => (Role::Console, "console"),
            Request::Node(_) | Request::SetDrains(_) | Request::Answer(_) | Request::Documents(_) => {
                return self.local.request(request).await;
            }
        };
        self.ask_any(self.with_role(role), request, &self.absent(table)).await
    }

    async fn do_for_all(self: Arc<Self>, request: ClusterRequest) -> Result<Reply> {
        match request {
            ClusterRequest::RollOut(revision) => return self.roll_out(revision).await.map(Reply::Node),
            ClusterRequest::Commit(revision) => self.commit(revision).await?,
            ClusterRequest::Abandon => self.abandon().await,
            ClusterRequest::Owners(owners) => self.share_owners(owners).await?,
            ClusterRequest::Settle { days } => self.settle(days).await?,
            ClusterRequest::AwaitEdges(url) => return Ok(Reply::Reach(self.await_edges(url).await)),
            ClusterRequest::Claim(origin) => {
                // The certificate may be there already.
                let before = self.content.table.changes();
                self.catch_up(Topic::Content).await?;
                return Ok(Reply::Verdict(
                    self.content.table.changes() == before && self.link.claim(&origin, CLAIM).await?,
                ));
            }
            ClusterRequest::Prove { token, proof } => {
                let request = Request::Edge(EdgeRequest::Mirror(Mirror::Prove { token, proof }));
                self.catch_up_on_members().await?;
                self.ask_each(self.with_role(Role::Edge), Peer::Local(request), BRIEF).await;
            }
            ClusterRequest::Forward(shard, query) => return self.forward(&shard, query).await,
            ClusterRequest::Forget(node) => self.forget(&node).await?,
            ClusterRequest::Fetch(key) => return self.zones.fetch(key).await.map(Reply::Document),
            ClusterRequest::Swap(after, Document { key, version, value }) => {
                return self.zones.table.swap(&key, after, version, value).await.map(Reply::Verdict);
            }
            ClusterRequest::Offer(document) => self.zones.offer(document),
            ClusterRequest::AwaitAuthorities => return Ok(Reply::Reach(self.await_authorities().await)),
            ClusterRequest::CensusLogs => return Ok(self.census_logs().await),
        }
        Ok(Reply::Done)
    }
}
