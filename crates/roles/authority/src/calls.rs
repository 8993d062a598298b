//! Answers the calls that read from steering. Those that change drains or zones are answered in `sharing`.

use std::sync::Arc;

use bus::Bus;
use net::Spawner;
use protocol::authority::{Explain, ExplainHere, GetSteeringStatus, Preview};
use protocol::{CallError, Forwarded, Refusal, RefusalKind, Role, Status};
use steer::{Explanation, Spread};
use wire::Rtype;

use crate::ExplainError;
use crate::control::{Control, ControlHandle};
use crate::sharing::shards::ShardRouter;

struct Calls {
    bus: Bus,
    control: ControlHandle,
    shards: Arc<ShardRouter>,
}

pub fn serve(bus: &Bus, tasks: &Spawner, control: &ControlHandle, shards: &Arc<ShardRouter>) {
    let calls = Arc::new(Calls { bus: bus.clone(), control: control.clone(), shards: shards.clone() });
    bus.serve(tasks, &calls, Calls::status);
    bus.serve(tasks, &calls, Calls::explain);
    bus.serve(tasks, &calls, Calls::explain_here);
    bus.serve(tasks, &calls, Calls::preview);
    bus.serve(tasks, &calls, Calls::answer);
}

impl Calls {
    async fn status(self: Arc<Self>, GetSteeringStatus(selection): GetSteeringStatus) -> Result<Status, CallError> {
        self.control.run(move |control| control.status(&selection)).await
    }

    /// Only the client's own shard has its pins and latencies, so a member of that is asked first.
    async fn explain(self: Arc<Self>, Explain(question): Explain) -> Result<Explanation, CallError> {
        let Some(mut nodes) = self.shards.members_for(question.client) else {
            return self.explain_here(ExplainHere(question)).await;
        };
        nodes.extend(self.bus.roster().with_role(Role::Authority));
        self.bus.call_first(&nodes, ExplainHere(question)).await
    }

    async fn explain_here(self: Arc<Self>, ExplainHere(question): ExplainHere) -> Result<Explanation, CallError> {
        let explain = move |control: &mut Control| {
            control.steering().explain(&question.name, question.client, question.resolver, Rtype(question.rtype))
        };
        Ok(self.control.run(explain).await?.map_err(refusal)?)
    }

    async fn preview(self: Arc<Self>, Preview(queries): Preview) -> Result<Vec<Option<Spread>>, CallError> {
        self.control.run(move |control| control.steering().preview(&queries)).await
    }

    async fn answer(self: Arc<Self>, query: Forwarded) -> Result<Vec<u8>, CallError> {
        let response = self.control.run(move |control| control.answer(&query)).await?;
        response.ok_or_else(|| CallError::refused("there is no answer to that"))
    }
}

fn refusal(error: ExplainError) -> Refusal {
    Refusal { kind: RefusalKind::Invalid, message: error.without_hint(), suggestion: error.did_you_mean }
}
