//! A safe push: every node compiles the revision, then one serves it, then all. A node that cannot be reached is passed
//! over, and takes the revision up when it is back.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use bus::{NodeReply, NodeRequest, ODD_REPLY, Reply, Request, Role, ServerStatus, Status};
use plan::revision::Revision;
use steer::State;

use crate::members::{Answer, BRIEF, LONG};
use crate::peers::{Peer, Topic};
use crate::revisions::{REVISION, applied};
use crate::{Envoy, Result};

/// How long the canary must live with it, and how many times that it may take for each check to have a result.
const SOAK: Duration = Duration::from_secs(1);
const MAX_SOAKS: usize = 6;

fn node_reply(answer: Answer) -> Result<NodeReply> {
    if let Reply::Node(reply) = answer?? { Ok(reply) } else { Err(ODD_REPLY.into()) }
}

/// The services that have, or that lack, a server that is up and has passed its latest checks. An edited check keeps
/// the state of the old one, so the state alone would not show for some time that it fails.
fn services(status: &Status, with_one_up: bool) -> BTreeSet<&String> {
    let failing: BTreeSet<_> = status.signals.iter().filter(|it| it.result == "failed").map(|it| &it.check).collect();
    let is_up = |it: &ServerStatus| it.health != State::Down && !it.checks.iter().any(|check| failing.contains(check));
    let by_service = status.servers.chunk_by(|one, other| one.service == other.service);
    by_service.filter(|servers| servers.iter().any(is_up) == with_one_up).map(|servers| &servers[0].service).collect()
}

fn has_every_result(status: &Status) -> bool {
    let known: BTreeSet<_> = status.signals.iter().map(|it| &it.check).collect();
    status.servers.iter().flat_map(|server| &server.checks).all(|check| known.contains(check))
}

impl Envoy {
    /// Gives the errors that stopped it, or else the warnings.
    pub(crate) async fn roll_out(self: &Arc<Self>, revision: Revision) -> Result<NodeReply> {
        self.catch_up_on_members().await?;
        let compile = Peer::Local(Request::Node(NodeRequest::Try(revision.clone(), Vec::new())));
        let mut ready = Vec::new();
        let mut warnings = Vec::new();
        for (node, answer) in
            self.ask_each(self.having(|_| true), compile, LONG).await.into_iter().filter(|(_, answer)| answer.is_ok())
        {
            let NodeReply::Tried(mut faults, _) =
                node_reply(answer).map_err(|why| format!("node {node} cannot compile it: {why}"))?
            else {
                return Err(ODD_REPLY.into());
            };
            faults
                .iter_mut()
                .filter(|_| node != self.me.name)
                .for_each(|fault| fault.message = format!("at node {node}, {}", fault.message));
            if faults.iter().any(|fault| fault.is_error) {
                return Ok(NodeReply::Tried(faults, Vec::new()));
            }
            // The review has had the warnings that all nodes share.
            warnings.extend(faults.into_iter().filter(|fault| node != self.me.name && fault.is_hidden_by_own_files()));
            ready.push(node);
        }
        // Every console chooses the same canary, so of two pushes at once it takes one and refuses the other.
        let [authorities, consoles] = [Role::Authority, Role::Console].map(|role| self.with_role(role));
        ready.sort_by_cached_key(|node| (!authorities.contains(node), consoles.contains(node), node.clone()));
        let number = revision.number;
        let trial = Peer::Trial(self.me.name.clone(), Some(revision));
        let tried = async {
            let (canary, rest) = ready.split_first().ok_or(ODD_REPLY)?;
            self.try_on_canary(canary, trial.clone())
                .await
                .map_err(|why| format!("the canary, {canary}, failed with it: {why}"))?;
            let answers = self.ask_each(rest.into(), trial, LONG).await;
            answers.into_iter().try_for_each(|(node, answer)| {
                applied(node_reply(answer)).map_err(|why| format!("node {node} failed with it: {why}"))
            })
        };
        if let Err(why) = tried.await {
            tracing::warn!("revision {number} is taken back: {}", input::printable(&why));
            self.abandon().await;
            return Err(format!("revision {number} is taken back, since {why}"));
        }
        Ok(NodeReply::Tried(warnings, Vec::new()))
    }

    async fn try_on_canary(self: &Arc<Self>, canary: &str, trial: Peer) -> Result<()> {
        let status = async || match self.ask(canary, Peer::Status { whole: true }, BRIEF).await?? {
            Reply::Status(status) => Result::Ok(status),
            _ => Err(ODD_REPLY.into()),
        };
        let before = status().await?;
        applied(node_reply(self.ask(canary, trial, LONG).await))?;
        let mut after = Status::default();
        for _ in 0..MAX_SOAKS {
            tokio::time::sleep(SOAK).await;
            after = status().await?;
            if has_every_result(&after) {
                break;
            }
        }
        let lost = services(&before, true).intersection(&services(&after, false)).next().copied().cloned();
        lost.map_or(Ok(()), |service| Err(format!("service {service} had a server up before, and has none now")))
    }

    pub(crate) async fn abandon(self: &Arc<Self>) {
        self.ask_each(self.having(|_| true), Peer::Trial(self.me.name.clone(), None), LONG).await;
    }

    pub(crate) async fn commit(self: &Arc<Self>, revision: Revision) -> Result<()> {
        let table = &self.revisions.table;
        table.exchange(|_, _| true).await.ok();
        let held = table.get::<Revision>(REVISION);
        let revision = revision.merged(held.clone().unwrap_or_default());
        if held.as_ref() == Some(&revision) {
            return Ok(());
        }
        table.set(REVISION, &revision);
        table.exchange(|_, _| true).await?;
        self.ask_each(self.having(|_| true), Peer::CatchUp(Topic::Plan), LONG).await;
        Ok(())
    }
}
