//! A call on its way to other nodes: encoding it as each can read it, and noticing which nodes are silent.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use protocol::envelope::{self, Request, Response};
use protocol::node::Ping;
use protocol::version_1::{self, Channel, Exchange};
use protocol::{BRIEF, Call, CallError, Unreached};
use serde_json::Value;
use tokio::sync::oneshot;
use tokio::time::timeout;

use crate::transport::subject;
use crate::{Bus, BusError, frame};

/// How long a brief call waits for a node that did not reply the last time.
const WAIT_FOR_SILENT_NODE: Duration = Duration::from_millis(300);

/// One call, which is encoded at most once for each version of the protocol however many nodes it goes to.
pub struct Outbound<'a, C> {
    bus: &'a Bus,
    call: &'a C,
    current: OnceLock<Result<Encoded, CallError>>,
    version_1: OnceLock<Result<Encoded, CallError>>,
}

#[derive(Clone)]
struct Encoded {
    message: Arc<Vec<u8>>,
    /// Present if the message is of version 1.
    translation: Option<Exchange>,
}

impl<'a, C: Call> Outbound<'a, C> {
    pub fn new(bus: &'a Bus, call: &'a C) -> Self {
        Self { bus, call, current: OnceLock::new(), version_1: OnceLock::new() }
    }

    /// During a long call the node is pinged too, so that one which is gone does not hold the caller up.
    pub async fn exchange(&self, node: &str, max_wait: Duration) -> Result<C::Reply, CallError> {
        let ping = async || Outbound::new(self.bus, &Ping).watched_exchange(node, BRIEF).await;
        if let Err(error) = self.encoded_for(node) {
            // A node that is away is no obstacle, whatever its release.
            return ping().await.and(Err(error));
        }
        tokio::select! {
            biased;
            reply = self.watched_exchange(node, max_wait) => reply,
            Err(error @ CallError::Unreachable(_)) = ping(), if max_wait > BRIEF => Err(error),
        }
    }

    /// One request and its reply, without any effect on the roster.
    pub async fn exchange_once(&self, node: &str, max_wait: Duration) -> Result<C::Reply, CallError> {
        let encoded = self.encoded_for(node)?;
        let subject = subject(C::ACCESS.subject_word(), node);
        let response = self.bus.transport().request(&subject, &encoded.message, max_wait).await;
        decode::<C>(node, response, &encoded)
    }

    /// The exchange runs its course even if nobody waits for it any more, since a late reply shows that the node is back.
    async fn watched_exchange(&self, node: &str, max_wait: Duration) -> Result<C::Reply, CallError> {
        let encoded = self.encoded_for(node)?;
        let (done, response) = oneshot::channel();
        let exchange = {
            let bus = self.bus.clone();
            let node = node.to_owned();
            let message = encoded.message.clone();
            async move {
                let subject = subject(C::ACCESS.subject_word(), &node);
                let response = bus.transport().request(&subject, &message, max_wait).await;
                match &response {
                    Ok(_) => bus.roster().note_reply(&node),
                    Err(BusError::NotPermitted(_)) => {}
                    Err(_) => bus.roster().note_silence(&node),
                }
                let _ = done.send(response);
            }
        };
        let is_doubtful = max_wait <= BRIEF && self.bus.roster().failed_to_reply(node);
        self.bus.0.spawner.spawn_brief("calls to other nodes", exchange);
        match timeout(if is_doubtful { WAIT_FOR_SILENT_NODE } else { max_wait + BRIEF }, response).await {
            Ok(Ok(response)) => decode::<C>(node, response, &encoded),
            Ok(Err(_task_dropped)) => Err(CallError::Stopping),
            Err(_late) => Err(unreachable(node, &BusError::TimedOut)),
        }
    }

    fn encoded_for(&self, node: &str) -> Result<Encoded, CallError> {
        // Every release answers a ping of version 1, so it also reaches a node whose release is not known.
        let encoded = if C::NAME == Ping::NAME || self.bus.roster().speaks_version_1(node) {
            self.version_1.get_or_init(|| encode_as_version_1(self.call))
        } else {
            self.current.get_or_init(|| {
                Ok(Encoded { message: Arc::new(frame::encode(&Request::of(self.call)?)), translation: None })
            })
        };
        encoded.clone()
    }
}

fn encode_as_version_1<C: Call>(call: &C) -> Result<Encoded, CallError> {
    let old = version_1::write_request(&Request::of(call)?, Channel::BetweenNodes);
    let old = old.ok_or_else(|| CallError::OtherRelease("it runs an older release; upgrade it first".into()))?;
    Ok(Encoded { message: Arc::new(frame::encode(&old.message)), translation: Some(old.exchange) })
}

fn decode<C: Call>(node: &str, response: Result<Vec<u8>, BusError>, request: &Encoded) -> Result<C::Reply, CallError> {
    let bytes = response.map_err(|error| match error {
        BusError::NotPermitted(_) => error.into(),
        _ => unreachable(node, &error),
    })?;
    let message: Value = frame::decode(&bytes).map_err(BusError::from)?;
    let reply = match request.translation {
        Some(exchange) => exchange.read_reply(&message),
        None if version_1::is_reply(&message) => {
            Err(CallError::OtherRelease("it has gone back to an older release; try again in a moment".into()))
        }
        None => envelope::from_json::<Response>(message)?.into(),
    };
    envelope::from_json(reply?)
}

fn unreachable(node: &str, error: &BusError) -> CallError {
    CallError::Unreachable(vec![Unreached { node: node.into(), reason: error.to_string() }])
}
