//! A secondary zone's copy of its primary's records, in memory and on the disk.

use std::collections::BTreeSet;
use std::sync::Arc;

use edition::Amendment;
use stored::Durability;
use wire::Rtype;
use zone::{Zone, compare, signing};

use super::context::ZoneContext;
use super::faults::FaultKind;
use super::transfer_client::News;
use super::zone_file::{self, Found, StoredZone};
use super::zone_store::{Compaction, ZoneStore};

/// Keeps a secondary zone's `base`.
pub struct CopyKeeper {
    store: ZoneStore,
    has_read_file: bool,
    /// The types of which the log has said that signing leaves them out.
    warned_types: BTreeSet<Rtype>,
}

/// What a transfer would make the copy.
pub struct NewCopy {
    pub zone: Arc<Zone>,
    /// Absent if the primary sent the whole zone.
    amendment: Option<Amendment>,
    /// The types of the records that the transfer brought.
    types: BTreeSet<Rtype>,
}

impl NewCopy {
    /// The error says why the primary's records do not make a zone.
    pub async fn of(news: News, zone: &ZoneContext) -> Result<Self, String> {
        let workers = &zone.resources.workers;
        match news {
            News::Whole(zone) => {
                workers.run_over(zone.records(), move || Ok(Self { types: zone.types(), zone, amendment: None })).await
            }
            News::Changes { change, since, .. } => {
                let old =
                    zone.base.clone().filter(|old| old.serial() == since).ok_or("the changes do not fit our copy")?;
                let records = change.by_name.len();
                let apply = move || {
                    let new = change.applied_to(&old)?;
                    let types =
                        change.by_name.values().flat_map(|at_name| &at_name.added).map(|record| record.rtype).collect();
                    let amendment = Amendment { names: compare::changed_names(&old, &new), step: None };
                    Ok(Self { zone: new.into(), amendment: Some(amendment), types })
                };
                workers.run_over(records, apply).await
            }
        }
    }

    pub fn is_whole(&self) -> bool {
        self.amendment.is_none()
    }
}

impl CopyKeeper {
    pub fn new(zone: &ZoneContext) -> Self {
        let store = ZoneStore::new(zone.folder.copy.clone(), zone_file::COPY, zone.resources.workers.clone());
        Self { store, has_read_file: false, warned_types: BTreeSet::new() }
    }

    pub fn read_again(&mut self) {
        self.has_read_file = false;
    }

    /// Reads a secondary zone's copy from the data folder, unless that has been done.
    pub async fn load(&mut self, zone: &mut ZoneContext) -> Result<(), String> {
        if !zone.planned.maintenance.is_secondary() || self.has_read_file {
            return Ok(());
        }
        self.store.abandon_rewrite().await;
        let path = zone.folder.copy.clone();
        let name = zone.name().clone();
        let found = zone.read_files(move || zone_file::read(&path, zone_file::COPY, &name)).await?;
        self.store.set_file(None);
        let copy = match found {
            Found::Intact { stored, file } => {
                self.store.set_file(file);
                Ok(Some(stored.zone))
            }
            Found::Absent => Ok(None),
            Found::Damaged => Err(format!("{} is damaged", zone.folder.copy.display())),
        };
        zone.base = zone.faults.record(FaultKind::Primary, copy).flatten();
        self.has_read_file = true;
        zone.needs_build = true;
        // A copy that was confirmed while the clock was ahead would otherwise outlast its expiry by as much.
        let now = zone.now();
        zone.store(|state| state.refreshed = state.refreshed.min(now)).await;
        Ok(())
    }

    /// Makes a new copy the zone's base, once it is on the disk.
    pub async fn take(&mut self, new: NewCopy, zone: &mut ZoneContext) -> Result<(), String> {
        let saved = self.store.save(StoredZone::of_copy(new.zone.clone()), new.amendment, Durability::Now).await;
        // After a failure the next transfer writes the file anew, which also mends one that somebody has removed.
        saved.inspect_err(|_| self.store.set_file(None))?;
        zone.base = Some(new.zone);
        if zone.planned.maintenance.signing.is_some() {
            self.warn_of_what_signing_drops(new.types, zone);
        }
        Ok(())
    }

    /// Warns once of each type, since a primary may send changes every few seconds.
    fn warn_of_what_signing_drops(&mut self, types: BTreeSet<Rtype>, zone: &ZoneContext) {
        for rtype in types.into_iter().filter(|rtype| signing::is_made_by_signing(*rtype)) {
            if self.warned_types.insert(rtype) {
                let why = signing::why_left_out(rtype);
                tracing::warn!(
                    "zone `{}` has `sign`, so its primary's {rtype} records are not served: {why}",
                    zone.name()
                );
            }
        }
    }

    pub fn compact_if_due(&mut self, zone: &ZoneContext) {
        if let Some(copy) = current_copy(zone) {
            self.store.compact_if_due(&StoredZone::of_copy(copy));
        }
    }

    pub async fn next_compaction(&mut self) -> Compaction {
        self.store.next_compaction().await
    }

    pub async fn finish_compaction(&mut self, compaction: Compaction, zone: &mut ZoneContext) {
        let Some(copy) = current_copy(zone) else { return };
        let finished = self.store.finish(compaction, copy).await;
        if let Some(Some(packed)) = zone.faults.record(FaultKind::Compaction, finished) {
            zone.base = Some(packed);
            // The last edition holds on to the copy that it was made of.
            zone.needs_build = true;
        }
    }

    /// Returns once nothing more will be written.
    pub async fn stop(&mut self) {
        self.store.abandon_rewrite().await;
    }
}

fn current_copy(zone: &ZoneContext) -> Option<Arc<Zone>> {
    zone.base.clone().filter(|_| zone.planned.maintenance.is_secondary())
}
