//! Sending a change to every edge. Each node does this for its own commands and console, whether or not it has an edge.

use std::sync::Arc;

use bus::{Bus, SpooledLog};
use net::TaskGroup;
use protocol::edge::{
    ApplyPurge, AwaitEdges, AwaitFolder, ChangeFolder, ChangeFolderEverywhere, ChangedFolder, Everywhere,
    PurgeEverywhere,
};
use protocol::{CallError, NodeReply, Purged, Reach, RefusalKind, Role, Unreached, streams};

const MAX_SPOOLED_BYTES: u64 = 256 << 20;

/// Answers the calls that go to every edge, until the returned tasks are dropped.
pub fn start_dispatcher(bus: &Bus) -> anyhow::Result<TaskGroup> {
    let tasks = bus.task_group();
    let purge_log = SpooledLog::start(bus, &tasks, streams::PURGES, "sending of purges", MAX_SPOOLED_BYTES)?;
    let dispatcher = Arc::new(Dispatcher { bus: bus.clone(), purge_log });
    bus.serve(&tasks, &dispatcher, Dispatcher::purge);
    bus.serve(&tasks, &dispatcher, Dispatcher::change_folder);
    bus.serve(&tasks, &dispatcher, Dispatcher::await_edges);
    Ok(tasks)
}

struct Dispatcher {
    bus: Bus,
    purge_log: Arc<SpooledLog<ApplyPurge>>,
}

impl Dispatcher {
    /// A purge goes straight to every edge, and also into the log, for those that it does not reach.
    async fn purge(self: Arc<Self>, call: PurgeEverywhere) -> Result<Everywhere<Purged>, CallError> {
        let is_cut_off = self.bus.faults().why_cut_off().is_some();
        if self.bus.nodes_for::<ApplyPurge>().is_empty() && !is_cut_off {
            return Err(self.bus.no_role(Role::Edge));
        }
        let purge = ApplyPurge { id: fastrand::u64(..), url: call.url, prefix: call.prefix };
        let (logged, replies) = tokio::join!(self.purge_log.add(&purge), self.bus.broadcast(purge.clone()));

        let PurgeReplies { purged, refusal, mut reach } = PurgeReplies::of(replies);
        if is_cut_off && reach.unreached.is_empty() {
            let node = "any edge that has joined since".into();
            reach.unreached.push(Unreached { node, reason: "this node is cut off".into() });
        }
        if purged.is_none()
            && let Some(refusal) = refusal
        {
            return Err(refusal);
        }
        if let Err(why) = logged
            && !reach.unreached.is_empty()
        {
            let why = format!("some edges were not reached, and the purge cannot be kept for them: {why}");
            return Err(CallError::NotDurable(why));
        }
        match purged {
            Some(result) => Ok(Everywhere { result, reach }),
            None => Err(CallError::Postponed(reach.unreached)),
        }
    }

    /// One edge takes the change, and the others copy it from there.
    async fn change_folder(
        self: Arc<Self>,
        call: ChangeFolderEverywhere,
    ) -> Result<Everywhere<ChangedFolder>, CallError> {
        let result = self.bus.call(ChangeFolder(call.0)).await?;
        let reach = self.await_edges(AwaitEdges { url: result.version.url.clone() }).await?;
        Ok(Everywhere { result, reach })
    }

    async fn await_edges(self: Arc<Self>, AwaitEdges { url }: AwaitEdges) -> Result<Reach, CallError> {
        let mut reach = Reach::default();
        for reply in self.bus.broadcast(AwaitFolder { url }).await {
            match reply.result {
                Ok(true) => reach.edges += 1,
                Ok(false) => reach.copying.push(reply.node),
                Err(_) => reach.unreached.extend(reply.shortfall()),
            }
        }
        Ok(reach)
    }
}

/// What the edges have made of a purge.
#[derive(Default)]
struct PurgeReplies {
    /// The result at one of those that have made it.
    purged: Option<Purged>,
    /// Why an edge will never make it. It is the outcome if no other has made it.
    refusal: Option<CallError>,
    reach: Reach,
}

impl PurgeReplies {
    fn of(replies: Vec<NodeReply<Purged>>) -> Self {
        // An edge that was away, busy or stopping has not looked at the purge, and will take it from the log.
        let is_pending = |error: &CallError| {
            matches!(error, CallError::Unreachable(_) | CallError::Busy | CallError::Stopping | CallError::Bus(_))
        };
        let have_all_failed = replies.iter().all(|reply| reply.result.as_ref().is_err_and(|error| !is_pending(error)));
        let mut all = Self::default();
        for reply in replies {
            match reply.result {
                Ok(purged) => {
                    all.purged = Some(purged);
                    all.reach.edges += 1;
                }
                Err(error)
                    if have_all_failed
                        || error.is_refusal(RefusalKind::HostNotServed)
                        || error.is_refusal(RefusalKind::Invalid) =>
                {
                    all.refusal = Some(error);
                }
                Err(_) => all.reach.unreached.extend(reply.shortfall()),
            }
        }
        all
    }
}
