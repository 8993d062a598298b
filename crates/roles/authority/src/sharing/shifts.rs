//! Shifts, in a row for each server. Every node computes the share from that row, so none has to drive the others.
//!
//! A shift that ends by itself gets a second row, which names it by its ID. The node that sees the failure thus cannot
//! overwrite a newer shift that it has not heard of, and no late copy of the command can undo the ending.

use std::time::Duration;

use bus::{Bus, Table, Write};
use protocol::gradual::{CancelShift, ShiftReport, StartShift};
use protocol::node::GetOutline;
use protocol::{CallError, DrainRule, Refusal, RefusalKind};
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::time::timeout;
use wire::Name;

use super::drains::FROM_BEFORE_JOINING;
use crate::control::{Control, ControlHandle};
use crate::reports;
use crate::steering::shifts::{Certainty, Ending, HeldShift, Reach, ServedServer, Shift, ShiftError, served_named};
use crate::storage::shifts::ShiftStore;

/// How often a node with a suspended shift looks whether that is to end.
const SUSPENSION_POLL: Duration = Duration::from_millis(50);

pub struct ShiftSharing {
    bus: Bus,
    control: ControlHandle,
    shifts: Table<Shift>,
    endings: Table<EndingRow>,
    store: ShiftStore,
    /// Held through each change, so that the file, the table and steering change in one order.
    in_force: Mutex<InForce>,
    /// The last revision that the node is known to have had as the committed one.
    committed_revision: Mutex<u64>,
}

struct InForce {
    /// What the file has.
    stored: Vec<HeldShift>,
    /// The table's count of changes when steering last got its rows.
    table_changes: Option<u64>,
}

#[derive(Serialize, Deserialize)]
struct EndingRow {
    shift: u32,
    ending: Ending,
}

fn key(service: &str, server: &str) -> String {
    serde_json::json!([service, server]).to_string()
}

fn key_of(shift: &Shift) -> String {
    key(&shift.service, &shift.server)
}

impl ShiftSharing {
    pub fn new(
        table: &Table<DrainRule>,
        bus: &Bus,
        control: &ControlHandle,
        store: ShiftStore,
        stored: Vec<HeldShift>,
        first_revision: u64,
    ) -> Self {
        let shifts = table.section("shift ");
        for held in &stored {
            shifts.offer(&key_of(&held.shift), FROM_BEFORE_JOINING, Some(&held.shift));
        }
        let in_force = Mutex::new(InForce { stored, table_changes: None });
        Self {
            bus: bus.clone(),
            control: control.clone(),
            shifts,
            endings: table.section("shift-end "),
            store,
            in_force,
            committed_revision: first_revision.into(),
        }
    }

    /// Returns when steering has changed a shift by itself, which the next catching up then stores and shares.
    /// Meanwhile it has steering end the suspended shifts whose time has come.
    pub async fn wait_for_own_change(&self) -> Result<(), CallError> {
        loop {
            let has_suspended = |control: &mut Control| control.steering().view().facts.shifts.has_suspended();
            if !self.control.run(has_suspended).await? {
                self.control.shift_changed().await;
                break;
            }
            self.end_superseded().await?;
            if timeout(SUSPENSION_POLL, self.control.shift_changed()).await.is_ok() {
                break;
            }
        }
        self.in_force.lock().await.table_changes = None;
        Ok(())
    }

    async fn end_superseded(&self) -> Result<(), CallError> {
        let served_revision = self.control.run(|control| control.steering().plan().revision).await?;
        let mut committed_revision = self.committed_revision.lock().await;
        if served_revision != *committed_revision {
            *committed_revision = self.bus.call(GetOutline).await?.revision.number;
        }
        let connection = self.bus.connection();
        let connected = if connection.is_connected { connection.calm_for } else { Duration::ZERO };
        let reach = if self.bus.can_have_peers() { Reach::Connected(connected) } else { Reach::Alone };
        let certainty = Certainty { committed_revision: *committed_revision, reach };
        self.control.run(move |control| control.steering().end_superseded_shifts(certainty)).await
    }

    pub async fn start(&self, command: StartShift) -> Result<ShiftReport, CallError> {
        let mut in_force = self.in_force.lock().await;
        self.apply_table(&mut in_force).await?;
        let shift = self.control.run(move |control| Shift::of(&command, control.steering().view())).await??;
        let key = key_of(&shift);
        let mut shifts = self.shifts_in_table();
        shifts.retain(|held| key_of(&held.shift) != key);
        shifts.push(HeldShift::new(shift.clone(), None));
        self.put_in_force(&mut in_force, shifts).await?;
        self.shifts.set_one(&key, &shift);
        tracing::info!("began {}", shift.describe());
        let report = move |control: &mut Control| {
            reports::shift_report(control.steering().view(), &shift.service, Some(&shift.server))
        };
        self.control.run(report).await
    }

    pub async fn cancel(&self, CancelShift { service, server }: CancelShift) -> Result<ShiftReport, CallError> {
        let service = Name::parse(&service).map_or(service, |name| name.to_string());
        let mut in_force = self.in_force.lock().await;
        self.apply_table(&mut in_force).await?;
        let is_named = |held: &HeldShift| {
            held.shift.service == service && server.as_ref().is_none_or(|it| *it == held.shift.server)
        };
        let (cancelled, kept): (Vec<_>, Vec<_>) = self.shifts_in_table().into_iter().partition(is_named);
        if cancelled.is_empty() {
            self.refuse_unknown(service.clone(), server.clone()).await?;
        }
        self.put_in_force(&mut in_force, kept).await?;

        // A named server's row is removed even if it has no shift here, since another node may have begun one unseen.
        let keys: Vec<String> = match &server {
            Some(server) => vec![key(&service, server)],
            None => cancelled.iter().map(|held| key_of(&held.shift)).collect(),
        };
        self.shifts.set(keys.into_iter().map(|key| Write { key, value: None }).collect(), 0);
        cancelled.iter().for_each(|held| tracing::info!("cancelled {}", held.shift.describe()));

        let mut report =
            self.control.run(move |control| reports::shift_report(control.steering().view(), &service, None)).await?;
        report.cancelled = cancelled.into_iter().map(|held| held.shift.server).collect();
        if report.cancelled.is_empty() {
            report.warnings.push("there was no such shift, so nothing has changed".into());
        }
        Ok(report)
    }

    pub async fn catch_up(&self) -> Result<(), CallError> {
        self.apply_table(&mut *self.in_force.lock().await).await
    }

    async fn refuse_unknown(&self, service: String, server: Option<String>) -> Result<(), CallError> {
        let check = move |control: &mut Control| match &server {
            Some(server) => ServedServer::named(&service, server, control.steering().view()).map(drop),
            None => served_named(&service, control.steering().view()).map(drop),
        };
        Ok(self.control.run(check).await??)
    }

    /// Gives the table the endings that it lacks, and puts in force what it says, if that has changed.
    async fn apply_table(&self, in_force: &mut InForce) -> Result<(), CallError> {
        for held in self.control.run(|control| control.steering().ended_shifts()).await? {
            self.offer_ending(held);
        }
        let table_changes = Some(self.shifts.changes());
        if in_force.table_changes != table_changes {
            self.put_in_force(in_force, self.shifts_in_table()).await?;
            in_force.table_changes = table_changes;
        }
        Ok(())
    }

    fn offer_ending(&self, HeldShift { shift, ending, .. }: HeldShift) {
        let key = key_of(&shift);
        let is_current = self.shifts.get(&key).is_some_and(|current| current.id == shift.id);
        if let Some(ending) = ending.filter(|_| is_current && self.ending_in_table(&shift).is_none()) {
            let stamp = self.endings.stamp(&key).map_or(0, |stamp| stamp.saturating_add(1)).max(shift.start);
            self.endings.offer(&key, stamp, Some(&EndingRow { shift: shift.id, ending }));
        }
    }

    fn ending_in_table(&self, shift: &Shift) -> Option<Ending> {
        self.endings.get(&key_of(shift)).filter(|row| row.shift == shift.id).map(|row| row.ending)
    }

    fn shifts_in_table(&self) -> Vec<HeldShift> {
        let now = self.bus.clock().unix_millis();
        let with_ending = |shift: Shift| {
            let ending = self.ending_in_table(&shift);
            HeldShift::new(shift, ending)
        };
        let all = self.shifts.rows().into_iter().filter_map(|row| row.value).map(with_ending);
        all.filter(|held| !held.ending.as_ref().is_some_and(|ending| ending.is_forgotten(now))).collect()
    }

    /// A change is on disk before it is in force.
    async fn put_in_force(&self, in_force: &mut InForce, shifts: Vec<HeldShift>) -> Result<(), CallError> {
        let shifts = self.control.run(move |control| control.steering().shifts_after(shifts)).await?;
        if shifts != in_force.stored {
            let store = self.store.clone();
            let to_save = shifts.clone();
            let saved = net::blocking(move || store.save(to_save)).await;
            saved.map_err(|why| CallError::Failed(format!("{why}; nothing was changed")))?;
            in_force.stored = shifts.clone();
        }
        self.control.run(move |control| control.steering().replace_shifts(shifts)).await
    }
}

impl From<ShiftError> for CallError {
    fn from(error: ShiftError) -> Self {
        let message = error.to_string();
        let suggestion = match error {
            ShiftError::UnknownService { did_you_mean, .. } | ShiftError::UnknownServer { did_you_mean, .. } => {
                did_you_mean.or_else(|| Some("`waypost status` lists them".into()))
            }
            _ => None,
        };
        Refusal { kind: RefusalKind::Invalid, message, suggestion }.into()
    }
}
