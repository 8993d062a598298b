//! Dynamic updates (RFC 2136). Each is tried, then made durable, and only then served.

use std::sync::Arc;

use transfer::{Changes, Refusal, Target};
use wire::message::Message;
use wire::{Name, Rcode};

use super::build::{BuildInput, BuiltZone};
use super::context::{Resources, ZoneContext};
use super::events::Event;
use super::faults::FaultKind;
use super::handle::{Completion, ZoneHandle};
use super::jobs::try_blocking;
use super::shared::Document;
use super::stored_updates::Updates;
use super::update_merging;
use super::versioned::{Commit, VersionedDocument};

/// How many updates may wait for one zone.
pub const MAX_WAITING: usize = 256;

#[derive(Clone)]
pub struct Update {
    pub message: Arc<Message>,
    /// The TSIG key that the message was signed with.
    pub key: Name,
}

/// An update whose sender is waiting for the outcome.
pub struct PendingUpdate {
    pub update: Update,
    pub done: Completion<Result<(), Refusal>>,
}

/// How one try at an update has ended, if it was not refused.
pub enum Attempt {
    ChangesNothing,
    /// The update is durable, and this edition with it is yet to be published.
    Committed(Box<BuiltZone>),
    /// Another node changed the zone first, so the update must be tried again.
    Overtaken,
}

/// Queues an update for its zone's maintainer, or refuses at once if too many are waiting. The returned future counts
/// and logs the outcome, naming `sender`, and waits for the other authorities to serve the update.
pub fn submit(
    update: Update,
    sender: String,
    handle: &ZoneHandle,
    resources: &Arc<Resources>,
) -> Result<impl Future<Output = Result<(), Refusal>> + Send + use<>, Refusal> {
    let busy = || server_failure("too many updates are waiting, or the node is stopping");
    let slot = resources.update_slots.clone().try_acquire_owned().map_err(|_| busy())?;
    let (done, outcome) = Completion::channel();
    if !handle.try_queue_update(PendingUpdate { update, done }) {
        return Err(busy());
    }

    let resources = resources.clone();
    let zone = handle.name.clone();
    Ok(async move {
        let _slot = slot;
        if let Err(Refusal { rcode, why }) = outcome.await.unwrap_or_else(|_| Err(busy())) {
            resources.events.count(Event::UpdateRefused);
            tracing::warn!("zone `{zone}`: refused an update from {sender}: {}", input::printable(&why));
            return Err(Refusal { rcode, why });
        }
        resources.events.count(Event::UpdateApplied);
        tracing::info!("zone `{zone}`: updated by {sender}");
        for lagging in resources.shared.lagging_authorities().await {
            let node = input::printable(&lagging.to_string());
            tracing::warn!("zone `{zone}`: node {node} takes the update when it is back");
        }
        Ok(())
    })
}

/// Keeps what dynamic updates have changed in one zone.
#[derive(Default)]
pub struct UpdateHandler {
    /// Absent until the data folder has been read.
    document: Option<VersionedDocument<Updates>>,
    /// The updates that wait for the zone's plan to go live.
    held: Vec<PendingUpdate>,
}

impl UpdateHandler {
    pub fn set_document(&mut self, document: VersionedDocument<Updates>) {
        self.document = Some(document);
    }

    pub fn document(&mut self) -> Option<&mut VersionedDocument<Updates>> {
        self.document.as_mut()
    }

    /// How the zone differs from its file. A zone that no longer takes updates is served without the earlier ones.
    pub fn changes_to_serve(&self, zone: &ZoneContext) -> Option<Arc<Changes>> {
        let changes = &self.document.as_ref()?.content()?.changes;
        if zone.planned.maintenance.grants.is_empty() || **changes == Changes::default() {
            return None;
        }
        Some(changes.clone())
    }

    /// An update for which there is no room is dropped, which tells its sender that too many are waiting.
    pub fn hold(&mut self, pending: PendingUpdate) {
        if self.held.len() < MAX_WAITING {
            self.held.push(pending);
        }
    }

    pub fn release_held(&mut self) -> Vec<PendingUpdate> {
        std::mem::take(&mut self.held)
    }

    /// Takes the cluster's latest changes, since an update's prerequisites are about the zone as the cluster has it.
    pub async fn catch_up(&mut self, zone: &mut ZoneContext) -> Result<(), Refusal> {
        let document = self.document.as_mut().ok_or_else(not_served)?;
        let before = document.number();
        document.reconcile(&zone.resources.shared).await.map_err(server_failure)?;
        zone.needs_build |= document.number() != before;
        Ok(())
    }

    /// Builds the zone of `input` with the update, and makes the update durable if that edition can be served.
    pub async fn try_commit(
        &mut self,
        update: &Update,
        input: BuildInput,
        zone: &mut ZoneContext,
    ) -> Result<Attempt, Refusal> {
        let old_changes = input.changes.clone().unwrap_or_default();
        let evaluate = {
            let input = input.clone();
            let update = update.clone();
            move || Ok(changes_after(&update, &input))
        };
        let evaluated = try_blocking(evaluate).await.map_err(server_failure)?;
        let changes = Arc::new(evaluated?);
        if changes == old_changes {
            return Ok(Attempt::ChangesNothing);
        }

        let built = zone.resources.build(BuildInput { changes: Some(changes.clone()), ..input }).await;
        let built = built.map_err(|why| Refusal::new(Rcode::Refused, why))?;
        if built.artifacts.left_out.iter().any(|record| old_changes.added.binary_search(record).is_err()) {
            return Err(Refusal::new(Rcode::Refused, "a service or a DNAME is in the way of what it adds"));
        }

        // The update's serial must be as durable as the update is.
        zone.store(|state| state.version = built.version).await;
        if let Some(why) = zone.faults.get(FaultKind::Disk) {
            return Err(server_failure(why));
        }
        // Unless the commit succeeds, the stored serial stands for an edition that is never served.
        let needed_build = std::mem::replace(&mut zone.needs_build, true);
        let document = self.document.as_mut().ok_or_else(not_served)?;
        let shared = &zone.resources.shared;
        let edit = shared.new_edit().await.map_err(|why| server_failure(why.to_string()))?;
        let add_history = |document: &mut Document| {
            let previous = shared.table().get(&document.key);
            let value = update_merging::with_history(&document.value, previous.as_ref(), &update.message, edit);
            document.value = value.map_err(|why| format!("the cluster's updates cannot be read: {why}"))?;
            Ok(())
        };
        match document.commit_with(Updates { changes }, shared, add_history).await.map_err(server_failure)? {
            Commit::Overtaken => Ok(Attempt::Overtaken),
            Commit::Durable => {
                zone.needs_build = needed_build;
                Ok(Attempt::Committed(Box::new(built)))
            }
        }
    }
}

/// How the zone would differ from its file after the update.
fn changes_after(update: &Update, input: &BuildInput) -> Result<Changes, Refusal> {
    let planned = &input.planned;
    let grants: Vec<_> = planned.maintenance.grants.iter().filter(|grant| grant.key == update.key).collect();
    let changes = input.changes.clone().unwrap_or_default();
    let target = Target {
        zone: planned.zone.origin(),
        file: &input.base,
        serial: input.version.serial.unwrap_or(0) as u32,
        changes: &changes,
        grants: &grants,
        made_at: &|name: &Name| planned.made_at(name),
    };
    transfer::update(&update.message, &target)
}

pub fn server_failure(why: impl Into<String>) -> Refusal {
    Refusal::new(Rcode::ServFail, why)
}

pub fn not_served() -> Refusal {
    server_failure("the zone is not being served")
}
