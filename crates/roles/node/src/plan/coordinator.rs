//! Runs a push across the network: it does each action that the [`Rollout`] asks for, and reports what came of it.

use std::sync::Arc;

use ::plan::revision::{RelativeRevision, Revision};
use bus::{Bus, SharedState};
use net::Spawner;
use protocol::node::{
    AbandonRollout, BeginNextTrial, BeginTrial, CheckNextRevision, CheckRevision, EndTrial, GetOutline, GetOwnStatus,
    NextRevision, RollOut, TrialOutcome,
};
use protocol::{Call, CallError, NodeReply, Refusal, RefusalKind, Selection};
use rollout::{Action, Canary, CanaryHealth, Event, Failure, Rollout};

use crate::Membership;

struct Coordinator {
    bus: Bus,
    membership: Arc<Membership>,
    canary: Canary,
}

pub fn serve(bus: &Bus, tasks: &Spawner, membership: &Arc<Membership>, canary: Canary) {
    let coordinator = Arc::new(Coordinator { bus: bus.clone(), membership: membership.clone(), canary });
    bus.serve(tasks, &coordinator, Coordinator::roll_out);
    bus.serve(tasks, &coordinator, async |coordinator, AbandonRollout| {
        coordinator.end_trials().await;
        Ok(())
    });
}

impl Coordinator {
    async fn roll_out(self: Arc<Self>, RollOut { revision }: RollOut) -> Result<TrialOutcome, CallError> {
        // A node that has only just joined must not be left out.
        self.membership.catch_up().await?;
        let mut rollout = Rollout::new(self.bus.node_name(), &self.bus.roster().members(), self.canary);
        let next = self.as_next(&revision).await?;
        let mut action = rollout.start();
        loop {
            let event = match action {
                Action::Compile { nodes } => self.compile(&nodes, &revision, next.as_ref()).await,
                Action::ReadHealth { canary, delay } => {
                    tokio::time::sleep(delay).await;
                    let ask = GetOwnStatus { whole: true, services: services_at_risk(next.as_ref()) };
                    let status = self.bus.call_at(&canary, ask).await;
                    Event::HealthRead(status.map(|status| CanaryHealth::of(&status)))
                }
                Action::BeginTrials { nodes } => {
                    let coordinator = self.bus.node_name().to_owned();
                    let brief = next.clone().map(|next| BeginNextTrial { coordinator: coordinator.clone(), next });
                    let whole = BeginTrial { coordinator, revision: revision.clone() };
                    Event::TrialsBegun(self.call_with_differences(&nodes, brief, whole).await)
                }
                Action::Finish(outcome) => return Ok(outcome),
                Action::Refuse(Failure::OnlyNode(error)) => return Err(error),
                Action::Refuse(failure) => return Err(Refusal::new(RefusalKind::Conflict, failure).into()),
                Action::TakeBack(failure) => {
                    let number = revision.number;
                    tracing::warn!("revision {number} is taken back: {}", input::printable(&failure.to_string()));
                    self.end_trials().await;
                    let why = format!("revision {number} is taken back, since {failure}");
                    return Err(Refusal::new(RefusalKind::Conflict, why).into());
                }
            };
            action = rollout.advance(event);
        }
    }

    /// Gives nothing if the revision is better sent whole, or goes to no other node.
    async fn as_next(&self, revision: &Revision) -> Result<Option<NextRevision>, CallError> {
        if !self.bus.can_have_peers() {
            return Ok(None);
        }
        let committed = &self.bus.call(GetOutline).await?.revision;
        let relative = RelativeRevision::of(revision, &committed.entries);
        Ok(relative.map(|revision| NextRevision { base: committed.digest_of_entries().0, revision }))
    }

    /// Makes the `brief` call of each node, and the `whole` one of those that are behind or of an older release.
    async fn call_with_differences<B, W>(
        &self,
        nodes: &[String],
        brief: Option<B>,
        whole: W,
    ) -> Vec<NodeReply<W::Reply>>
    where
        B: Call<Reply = Option<W::Reply>>,
        W: Call,
    {
        let Some(brief) = brief else { return self.bus.call_each(nodes, whole).await };
        let mut replies = Vec::new();
        let mut in_need = Vec::new();
        for NodeReply { node, result } in self.bus.call_each(nodes, brief).await {
            match result.transpose() {
                None | Some(Err(CallError::OtherRelease(_))) => in_need.push(node),
                Some(result) => replies.push(NodeReply { node, result }),
            }
        }
        replies.extend(self.bus.call_each(&in_need, whole).await);
        replies.sort_by_cached_key(|reply| nodes.iter().position(|node| *node == reply.node));
        replies
    }

    async fn compile(&self, nodes: &[String], revision: &Arc<Revision>, next: Option<&NextRevision>) -> Event {
        let whole = CheckRevision { revision: revision.clone(), queries: Vec::new() };
        let replies = self.call_with_differences(nodes, next.cloned().map(CheckNextRevision), whole).await;
        let faults_of = |reply: NodeReply<protocol::node::Checked>| NodeReply {
            node: reply.node,
            result: reply.result.map(|checked| checked.faults),
        };
        Event::Compiled(replies.into_iter().map(faults_of).collect())
    }

    /// A node that does not hear this ends its trial by itself, a little later.
    async fn end_trials(&self) {
        let replies = self.bus.broadcast(EndTrial { coordinator: self.bus.node_name().into() }).await;
        for reply in replies {
            if let Err(error @ CallError::Failed(_)) = reply.result {
                tracing::warn!("at node {}, {}", input::printable(&reply.node), input::printable(&error.to_string()));
            }
        }
    }
}

/// The services by whose health the canary is judged. In a large plan, a change of services alone is judged by those.
fn services_at_risk(next: Option<&NextRevision>) -> Selection {
    match next.and_then(|next| next.revision.differences.only_services()) {
        Some(services) => Selection::Named { services, targets: Default::default(), pools: Default::default() },
        None => Selection::All,
    }
}
