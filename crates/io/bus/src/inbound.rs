//! Calls from other nodes.

use futures_util::StreamExt;
use protocol::envelope::{self, Request, Response};
use protocol::version_1::{self, Channel, Exchange, TranslatedRequest};
use protocol::{Access, CallError};
use serde_json::Value;
use shares::{Party, Pool};

use crate::topics::subscription_ended;
use crate::transport::{Delivery, subject};
use crate::{Bus, BusError, frame};

/// How many calls may be under way for each of the two subjects. Past its share of these, a node or a type of
/// call is refused. So queries that one shard passes on cannot keep out the pings by which others know that this node lives.
const MAX_UNDER_WAY: usize = 4096;

pub fn start(bus: &Bus) {
    for (task, access) in [("questions from other nodes", Access::Ask), ("commands from other nodes", Access::Command)]
    {
        let listener = bus.clone();
        bus.0.spawner.keep_running(task, move || listen(listener.clone(), access));
    }
}

async fn listen(bus: Bus, access: Access) -> Result<(), BusError> {
    let subject = subject(access.subject_word(), bus.node_name());
    let mut deliveries = bus.transport().subscribe(&subject, None).await?;
    let under_way = Pool::default();
    while let Some(Delivery { message, reply_to }) = deliveries.next().await {
        let Incoming { request, translation } = match Incoming::read(&message, bus.node_name()) {
            Ok(incoming) => incoming,
            Err(refusal) => {
                send_reply(&bus, reply_to, &refusal).await;
                continue;
            }
        };
        let parties = [Party::new("caller", reply_to.as_deref().map(inbox_of)), Party::new("call", &request.call)];
        let Some(place) = under_way.take(MAX_UNDER_WAY, parties) else {
            send_reply(&bus, reply_to, &encode_reply(Err(CallError::Busy), translation)).await;
            continue;
        };
        let answerer = bus.clone();
        bus.0.spawner.spawn_brief("calls from other nodes", async move {
            let result = answerer.0.handlers.call_from_peer(request, access).await;
            send_reply(&answerer, reply_to, &encode_reply(result, translation)).await;
            drop(place);
        });
    }
    Err(subscription_ended())
}

struct Incoming {
    request: Request,
    /// Present if the message was of version 1, in which the reply must then be too.
    translation: Option<Exchange>,
}

impl Incoming {
    /// The error is the reply to a message that cannot be read.
    fn read(message: &[u8], node: &str) -> Result<Self, Vec<u8>> {
        let in_version_1 = |error: CallError| frame::encode(&version_1::write_error(&error));
        let message: Value = frame::decode(message)
            .map_err(|why| in_version_1(CallError::OtherRelease(format!("at node {node}, {why}"))))?;
        if Request::is_envelope(&message) {
            let request = envelope::from_json(message).map_err(|error| encode_reply(Err(error), None))?;
            return Ok(Self { request, translation: None });
        }
        let TranslatedRequest { request, exchange } =
            version_1::read_request(&message, Channel::BetweenNodes).map_err(in_version_1)?;
        Ok(Self { request, translation: Some(exchange) })
    }
}

/// All of a node's subjects for replies differ only in their last word.
fn inbox_of(reply_to: &str) -> &str {
    reply_to.rsplit_once('.').map_or(reply_to, |(inbox, _)| inbox)
}

fn encode_reply(result: Result<Value, CallError>, translation: Option<Exchange>) -> Vec<u8> {
    match translation {
        Some(exchange) => frame::encode(&exchange.write_reply(result)),
        None => frame::encode(&Response::from(result)),
    }
}

async fn send_reply(bus: &Bus, reply_to: Option<String>, reply: &[u8]) {
    if let Some(caller) = reply_to
        && let Err(error) = bus.transport().send(&caller, reply).await
    {
        // The caller will time out and say so, and a lost connection is logged where it is noticed.
        tracing::debug!("a reply to another node was not sent: {error}");
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::{Duration, SystemTime};

    use futures_util::future::join_all;
    use net::{Clock, Supervisor, TaskGroup};
    use protocol::NodeStatus;
    use protocol::node::Ping;

    use super::*;
    use crate::{Settings, memory};

    fn node(network: &memory::Network, name: &str) -> (Bus, TaskGroup) {
        Bus::start(Settings {
            identity: NodeStatus { name: name.into(), ..NodeStatus::default() },
            transport: network.connect(name),
            folder: None,
            clock: Clock::simulated(SystemTime::UNIX_EPOCH),
            supervisor: Supervisor::default(),
            runtime: tokio::runtime::Handle::current(),
        })
    }

    #[tokio::test(start_paused = true)]
    async fn a_node_that_floods_another_with_calls_leaves_room_for_a_third() {
        const WAIT: Duration = Duration::from_secs(3600);
        let network = memory::Network::simulated(Clock::simulated(SystemTime::UNIX_EPOCH), Duration::ZERO, 1);
        let [(target, tasks), (flooder, _flooders_tasks), (third, _thirds_tasks)] =
            ["target", "flooder", "third"].map(|name| node(&network, name));
        target.serve(&tasks, &Arc::new(()), async |_, Ping| {
            tokio::time::sleep(Duration::from_secs(60)).await;
            Ok(())
        });
        target.accept_calls_from_peers();
        let ping_at = async |caller: &Bus, milliseconds: usize| {
            tokio::time::sleep(Duration::from_millis(milliseconds as u64)).await;
            caller.call_within("target", Ping, WAIT).await
        };
        let flood = join_all((0..MAX_UNDER_WAY + 100).map(|number| ping_at(&flooder, 1 + number / 100)));
        let (flood, other) = tokio::join!(flood, ping_at(&third, 10_000));
        assert!(flood.iter().any(|reply| matches!(reply, Err(CallError::Busy))));
        assert!(other.is_ok());
    }
}
