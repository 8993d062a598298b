//! Runs a push across the network: it does each action that the [`Rollout`] asks for, and reports what came of it.

use std::sync::Arc;

use ::plan::revision::Revision;
use bus::{Bus, SharedState};
use net::Spawner;
use protocol::node::{AbandonRollout, BeginTrial, CheckRevision, EndTrial, GetOwnStatus, RollOut, TrialOutcome};
use protocol::{CallError, NodeReply, Refusal, RefusalKind};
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
        let mut action = rollout.start();
        loop {
            let event = match action {
                Action::Compile { nodes } => self.compile(&nodes, &revision).await,
                Action::ReadHealth { canary, delay } => {
                    tokio::time::sleep(delay).await;
                    let status = self.bus.call_at(&canary, GetOwnStatus::WHOLE).await;
                    Event::HealthRead(status.map(|status| CanaryHealth::of(&status)))
                }
                Action::BeginTrials { nodes } => {
                    let call = BeginTrial { coordinator: self.bus.node_name().into(), revision: revision.clone() };
                    Event::TrialsBegun(self.bus.call_each(&nodes, call).await)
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

    async fn compile(&self, nodes: &[String], revision: &Arc<Revision>) -> Event {
        let replies =
            self.bus.call_each(nodes, CheckRevision { revision: revision.clone(), queries: Vec::new() }).await;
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
