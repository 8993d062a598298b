//! Calls from other nodes.

use std::sync::Arc;

use futures_util::StreamExt;
use protocol::envelope::{self, Request, Response};
use protocol::version_1::{self, Channel, TranslatedRequest};
use protocol::{Access, CallError};
use serde_json::Value;
use tokio::sync::Semaphore;

use crate::topics::subscription_ended;
use crate::transport::{Delivery, subject};
use crate::{Bus, BusError, frame};

/// How many calls may be under way for each of the two subjects. Past this, the next are refused.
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
    let permits = Arc::new(Semaphore::new(MAX_UNDER_WAY));
    while let Some(delivery) = deliveries.next().await {
        match permits.clone().try_acquire_owned() {
            Ok(permit) => {
                let answerer = bus.clone();
                bus.0.spawner.spawn_brief("calls from other nodes", async move {
                    reply_to(&answerer, delivery, Ok(access)).await;
                    drop(permit);
                });
            }
            Err(_) => reply_to(&bus, delivery, Err(CallError::Busy)).await,
        }
    }
    Err(subscription_ended())
}

/// `admission` is the access that the call came by, or why it is not taken. The reply is in the request's own version.
async fn reply_to(bus: &Bus, delivery: Delivery, admission: Result<Access, CallError>) {
    let answer = async |request: Request| bus.0.handlers.call_from_peer(request, admission.clone()?).await;
    let reply = match frame::decode::<Value>(&delivery.message) {
        Ok(message) if Request::is_envelope(&message) => {
            let result = async { answer(envelope::from_json(message)?).await }.await;
            frame::encode(&Response::from(result))
        }
        Ok(message) => frame::encode(&match version_1::read_request(&message, Channel::BetweenNodes) {
            Ok(TranslatedRequest { request, exchange }) => exchange.write_reply(answer(request).await),
            Err(error) => version_1::write_error(&error),
        }),
        Err(why) => {
            let error = CallError::OtherRelease(format!("at node {}, {why}", bus.node_name()));
            frame::encode(&version_1::write_error(&error))
        }
    };
    if let Some(caller) = delivery.reply_to
        && let Err(error) = bus.transport().send(&caller, &reply).await
    {
        // The caller will time out and say so, and a lost connection is logged where it is noticed.
        tracing::debug!("a reply to another node was not sent: {error}");
    }
}
