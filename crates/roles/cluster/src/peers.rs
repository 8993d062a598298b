//! What nodes ask of each other.

use std::pin::Pin;
use std::sync::Arc;

use bus::{EdgeRequest, Mirror, Reply, Request};
use plan::revision::Revision;
use serde::{Deserialize, Serialize};
use tokio::sync::Semaphore;

use crate::{Envoy, Result};

/// Past this, the next are refused.
const MAX_AT_ONCE: usize = 4096;

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Peer {
    Ping,
    /// Without `whole`, only what is the node's own, and its counts.
    Status {
        whole: bool,
    },
    /// For one of the node's roles.
    Local(Request),
    CatchUp(Topic),
    Purge(crate::purges::Purge),
    /// An upload or a change of what is published. This edge takes it, and the others copy it from there.
    ChangeContent(EdgeRequest),
    /// Whether the edge serves the latest of a published folder, within a moment.
    AwaitContent(String),
    /// From the console of that name. Without a revision, it ends that console's trial.
    Trial(String, Option<Revision>),
    /// Its reply comes once all that the node has counted is on the bus.
    Flush {
        days: bool,
    },
    /// How far its embedded history has read.
    Taken,
    CensusLogs,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Topic {
    Purges,
    Nodes,
    Plan,
    Drains,
    Content,
    Pins,
    Zones,
}

impl Topic {
    pub const ALL: [Self; 7] =
        [Self::Purges, Self::Nodes, Self::Plan, Self::Drains, Self::Content, Self::Pins, Self::Zones];

    /// Every node follows the list of nodes, so that stands for the bus.
    pub fn name(self) -> &'static str {
        ["purges", crate::status::BUS, "plan", "drains", "content", "pins", "zones"][self as usize]
    }
}

impl From<Request> for Peer {
    fn from(request: Request) -> Self {
        Self::Local(request)
    }
}

impl Peer {
    /// The part of the subject by which NATS can permit it. An edge or an authority needs only `ask`.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Ping | Self::Status { .. } | Self::CatchUp(_) | Self::Purge(_) | Self::AwaitContent(_) => "ask",
            Self::Local(Request::Explain { .. } | Request::Preview(_) | Request::Answer(_) | Request::Audit(_)) => {
                "ask"
            }
            Self::Local(Request::Edge(
                EdgeRequest::Prefill(_)
                | EdgeRequest::PrefillProgress(_)
                | EdgeRequest::Mirror(
                    Mirror::Read(_) | Mirror::Shelf(_) | Mirror::ReadPushed { .. } | Mirror::Prove { .. },
                ),
            )) => "ask",
            _ => "command",
        }
    }
}

pub async fn serve(envoy: Arc<Envoy>, kind: &'static str) -> Result<()> {
    let mut requests = envoy.link.listen(nats::subject(kind, &envoy.me.name), None).await?;
    let turns = Arc::new(Semaphore::new(MAX_AT_ONCE));
    while let Some((request, asker)) = requests.next::<Peer>().await {
        match (request, turns.clone().try_acquire_owned()) {
            (Err(why), _) => asker.reply::<()>(Err(format!("at node {}, {why}", envoy.me.name))).await,
            (_, Err(_)) => asker.reply::<()>(Err("the node is too busy to take the request; try again".into())).await,
            (Ok(request), _) if request.kind() != kind => {
                asker.reply::<()>(Err("that must come as a command".into())).await
            }
            (Ok(request), Ok(turn)) => {
                let answer = envoy.clone().answer(request);
                tokio::spawn(async move { (asker.reply(answer.await).await, turn) });
            }
        }
    }
    Ok(())
}

impl Envoy {
    pub(crate) fn answer(self: Arc<Self>, request: Peer) -> Pin<Box<dyn Future<Output = Result<Reply>> + Send>> {
        Box::pin(async move {
            let done = |()| Reply::Done;
            match request {
                Peer::Ping => Ok(Reply::Done),
                Peer::Status { whole } => self
                    .own_status()
                    .await
                    .map(|status| Reply::Status(if whole { status } else { crate::status::brief(status) })),
                Peer::Local(Request::Status) => self.own_status().await.map(Reply::Status),
                Peer::Local(request @ (Request::Drain(_) | Request::Undrain(_))) => self.change_drains(request).await,
                Peer::ChangeContent(request) => self.change_content(request).await.map(Reply::Edge),
                Peer::Local(request) => self.local.request(request).await,
                Peer::CatchUp(topic) => self.catch_up(topic).await.map(done),
                // Of two namesakes, only the first to reply is heard.
                Peer::Purge(purge) => {
                    self.apply_told(purge).await.and_then(|reply| self.check_name().map(|()| Reply::Edge(reply)))
                }
                Peer::AwaitContent(url) => self.await_content(&url).await.map(Reply::Verdict),
                Peer::Trial(console, revision) => self.trial(console, revision).await.map(Reply::Node),
                Peer::Flush { days } => self.flush(days).await.map(done),
                Peer::Taken => Ok(Reply::Console(self.parcels.taken())),
                Peer::CensusLogs => self.own_census_logs().await,
            }
        })
    }
}
