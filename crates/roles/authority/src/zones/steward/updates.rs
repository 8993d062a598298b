//! Taking a dynamic update: tried, then made durable, then served.

use std::sync::Arc;

use transfer::{Changes, Refusal, Target};
use wire::message::Message;
use wire::{Name, Rcode};

use super::{MAX_WAITING, Part, Steward, Update};
use crate::zones::blocking;
use crate::zones::ledger::Updates;
use crate::zones::press::Job;

/// Each is lost only to another node's update, which did go through.
const MAX_TRIES: usize = 16;

fn failed(why: impl Into<String>) -> Refusal {
    Refusal(Rcode::ServFail, why.into())
}

impl Steward {
    pub(super) async fn take_update(&mut self, update: Update) {
        match &mut self.held {
            Some(held) if held.len() < MAX_WAITING => held.push(update),
            Some(_) => {}
            None => drop(update.2.send(self.update(&update.0, &update.1).await)),
        }
    }

    async fn update(&mut self, message: &Arc<Message>, key: &Name) -> Result<(), Refusal> {
        for _ in 0..MAX_TRIES {
            if self.try_update(message, key).await? {
                return Ok(());
            }
        }
        Err(failed("other nodes keep updating the zone first"))
    }

    async fn try_update(&mut self, message: &Arc<Message>, key: &Name) -> Result<bool, Refusal> {
        let household = self.household.clone();
        let not_served = || failed("the zone is not being served");
        let ledger = &mut self.stored.as_mut().ok_or_else(not_served)?.updates;
        if household.bus.is_clustered() {
            // Its prerequisites are about the zone as the cluster has it.
            let before = ledger.number();
            ledger.reconcile(&household).await.map_err(failed)?;
            self.is_stale |= ledger.number() != before;
        }
        let job = self.base.clone().and_then(|base| self.job(base)).ok_or_else(not_served)?;
        let old = job.changes.clone().unwrap_or_default();
        let own = job.clone();
        let message = message.clone();
        let key = key.clone();
        let changes: Arc<Changes> =
            blocking(move || Ok(changes_after(&own, &message, &key))).await.map_err(failed)??.into();
        if changes == old {
            return Ok(true);
        }
        let printed = self.print(Job { changes: Some(changes.clone()), ..job }).await;
        let impression = printed.map_err(|why| Refusal(Rcode::Refused, why))?;
        if impression.printed.left_out.iter().any(|record| old.added.binary_search(record).is_err()) {
            return Err(Refusal(Rcode::Refused, "a service or a DNAME is in the way of what it adds".into()));
        }
        // Its serial must be as durable as it is.
        self.remember(|state| state.mark = impression.mark).await;
        self.faults.get(&Part::Disk).map_or(Ok(()), |why| Err(failed(why)))?;
        let was_stale = std::mem::replace(&mut self.is_stale, true);
        let ledger = &mut self.stored.as_mut().ok_or_else(not_served)?.updates;
        if !ledger.commit(Updates(changes), &household).await.map_err(failed)? {
            return Ok(false);
        }
        self.is_stale = was_stale;
        self.note(Part::Edition, impression.printed.fault());
        self.publish(impression).await;
        Ok(true)
    }
}

fn changes_after(
    Job { kept, base, changes, mark, .. }: &Job,
    message: &Message,
    key: &Name,
) -> Result<Changes, Refusal> {
    let grants: Vec<_> = kept.upkeep.grants.iter().filter(|grant| grant.key == *key).collect();
    let changes = &changes.clone().unwrap_or_default();
    let made_at = &|name: &Name| kept.made_at(name);
    transfer::update(
        message,
        &Target {
            zone: kept.zone.origin(),
            file: base,
            serial: mark.serial.unwrap_or(0) as u32,
            changes,
            grants: &grants,
            made_at,
        },
    )
}
