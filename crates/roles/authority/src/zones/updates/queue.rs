//! How an update reaches its zone's maintainer, and how its sender hears the outcome.

use std::sync::Arc;

use tokio::sync::OwnedSemaphorePermit;
use transfer::Refusal;

use super::{Update, server_failure};
use crate::zones::context::Resources;
use crate::zones::events::Event;
use crate::zones::handle::{Completion, ZoneHandle};

/// How many updates may wait for one zone.
pub const MAX_WAITING: usize = 1024;
/// So many may wait for a zone whatever others do.
pub const MAX_WAITING_IN_OWN_ROOM: usize = 8;
/// How many more may wait, over all zones.
pub const MAX_WAITING_IN_COMMON: usize = 2048;

/// An update whose sender is waiting for the outcome.
pub struct PendingUpdate {
    pub update: Update,
    pub done: Completion<Result<(), Refusal>>,
    _room: OwnedSemaphorePermit,
}

/// Queues an update for its zone's maintainer, or refuses at once if too many are waiting. The returned future counts
/// and logs the outcome, naming `sender`.
pub fn submit(
    update: Update,
    sender: String,
    handle: &ZoneHandle,
    resources: &Arc<Resources>,
) -> Result<impl Future<Output = Result<(), Refusal>> + Send + use<>, Refusal> {
    let busy = || server_failure("too many updates are waiting, or the node is stopping");
    let own_room = handle.room_for_updates.clone().try_acquire_owned();
    let room = own_room.or_else(|_| resources.room_for_updates.clone().try_acquire_owned()).map_err(|_| busy())?;
    let (done, outcome) = Completion::channel();
    if !handle.try_queue_update(PendingUpdate { update, done, _room: room }) {
        return Err(busy());
    }

    let events = resources.events.clone();
    let zone = handle.name.clone();
    Ok(async move {
        if let Err(Refusal { rcode, why }) = outcome.await.unwrap_or_else(|_| Err(busy())) {
            events.count(Event::UpdateRefused);
            tracing::warn!("zone `{zone}`: refused an update from {sender}: {}", input::printable(&why));
            return Err(Refusal { rcode, why });
        }
        events.count(Event::UpdateApplied);
        tracing::info!("zone `{zone}`: updated by {sender}");
        Ok(())
    })
}

/// Tells each sender its outcome, in a cluster once the other authorities serve what has been committed.
pub fn acknowledge(outcomes: Vec<(PendingUpdate, Result<(), Refusal>)>, zone: &wire::Name, resources: &Arc<Resources>) {
    let must_wait = resources.has_peers && outcomes.iter().any(|(_, outcome)| outcome.is_ok());
    let send = move || outcomes.into_iter().for_each(|(pending, outcome)| pending.done.send(outcome));
    if !must_wait {
        return send();
    }
    let zone = zone.clone();
    let shared = resources.clone();
    // The maintainer must not wait for this itself, since its own node is among those that are asked.
    resources.spawner.spawn("acknowledging updates", async move {
        for lagging in shared.shared.lagging_authorities().await {
            let node = input::printable(&lagging.to_string());
            tracing::warn!("zone `{zone}`: node {node} takes the update when it is back");
        }
        send();
    });
}
