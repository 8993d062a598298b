//! Keeping a zone's edition across restarts, and with it the signatures, the history and the serial.
//!
//! A serial must never stand for two editions, so it is durable before it is served. Three things see to that:
//!
//! - The stored edition has its serial.
//! - A batch of updates is durable by itself, and raises the serial by one. So its edition is not waited for, and a start
//!   counts the batches that the stored edition lacks.
//! - `state.json` has a ceiling that no serial has passed, for when the stored edition is lost.

use std::sync::Arc;

use edition::{Built, Edition, Serial, SerialStart};
use stored::Durability;

use super::context::ZoneContext;
use super::faults::FaultKind;
use super::folder::{Folder, SerialMark, State};
use super::jobs::Workers;
use super::schedule::RETRY_SECONDS;
use super::zone_file::{self, EditionHeader, Found, StoredZone};
use super::zone_store::{Compaction, ZoneStore};

/// The ceiling is set this far above the serial, so that it has to be written only once in so many changes.
const SERIALS_RESERVED: u64 = 1000;
/// A zone that could not be saved is written whole when it is tried again. So it waits a second more for each so many bytes.
const BYTES_PER_SECOND_OF_WAIT: usize = 1 << 20;

pub struct EditionStore {
    store: ZoneStore,
    /// The header of what the file has.
    saved: Option<EditionHeader>,
    /// While the file is behind: the Unix time at which it is to be written again.
    retry_at: Option<u64>,
}

/// What the data folder has of a zone's earlier editions.
pub struct Past {
    pub edition: Option<Edition>,
    /// If a crash has taken later editions: the first serial that none of them can have had.
    pub lowest_serial: Option<u64>,
}

/// Reads the stored edition, unless the state says that it does not count. This blocks.
pub fn read(folder: &Folder, state: &State, origin: &wire::Name) -> Result<Found, String> {
    let found = zone_file::read(&folder.edition, zone_file::EDITION, origin)?;
    if state.mark.is_ceiling() || matches!(found, Found::Absent) {
        return Ok(found);
    }
    // The state has been removed, to start the serial again. Or else release 0.1.0 has served the zone since.
    super::folder::remove(&folder.edition)?;
    Ok(Found::Absent)
}

/// Where the serial goes on from if there is no edition.
pub fn start_of(state: &State) -> SerialStart {
    let SerialMark { serial, is_ahead, content_digest, .. } = state.mark;
    let serial = serial.map(|count| Serial { count, is_ahead });
    SerialStart { serial, content_digest: Some(content_digest).filter(|_| !state.mark.is_ceiling()) }
}

impl EditionStore {
    pub fn new(folder: &Folder, workers: Arc<Workers>) -> Self {
        Self { store: ZoneStore::new(folder.edition.clone(), zone_file::EDITION, workers), saved: None, retry_at: None }
    }

    /// Goes on from what [`read`] has found. `updates_number` is that of the stored updates.
    pub fn resume(&mut self, found: Found, updates_number: u64, zone: &ZoneContext) -> Past {
        let (StoredZone { zone: records, history, header }, file) = match found {
            Found::Intact { stored, file } => (stored, file),
            Found::Absent => return Past { edition: None, lowest_serial: None },
            Found::Damaged => {
                let path = zone.folder.edition.display();
                tracing::warn!(
                    "zone `{}`: {path} is damaged, so the zone is built anew, without its history",
                    zone.name()
                );
                return Past { edition: None, lowest_serial: None };
            }
        };
        // An edition is written only once its updates are on the disk, so no crash leaves it ahead of them.
        if header.updates_number > updates_number {
            let folder = &zone.folder;
            tracing::error!(
                "zone `{}`: updates that were acknowledged are missing from {} and {}; unless you have removed them, or a \
                 cluster has them, put back a backup",
                zone.name(),
                folder.updates.display(),
                folder.updates_journal.display()
            );
        }
        self.store.set_file(file);
        self.saved = Some(header);
        // An edition is left unsynced only if it adds one batch and one serial. So none that was lost had a serial above the
        // stored one plus the batches that it lacks. That serial is passed over even if the batches have cancelled each other,
        // since it stood for other signatures.
        let lost_batches = updates_number.saturating_sub(header.updates_number);
        let ceiling = zone.stored.state().mark.serial.unwrap_or(0);
        let highest_lost = ceiling.min(header.serial.count.saturating_add(lost_batches));
        Past {
            edition: Some(Edition::restored(records, header.serial, history, header.is_signed_here)),
            lowest_serial: (lost_batches > 0).then(|| highest_lost.saturating_add(1)),
        }
    }

    /// Raises the ceiling if a serial is past it. A failure becomes a fault of the zone.
    pub async fn reserve(serial: Serial, zone: &mut ZoneContext) {
        let mark = zone.stored.state().mark;
        let ceiling = mark.serial.filter(|ceiling| mark.is_ceiling() && *ceiling >= serial.count);
        let ceiling = ceiling.unwrap_or(serial.count.saturating_add(SERIALS_RESERVED));
        zone.store(|state| state.mark = SerialMark::ceiling(ceiling, serial.is_ahead)).await;
    }

    /// A full disk must not stop signing or failovers. So a failure only becomes a fault of the zone.
    pub async fn save(&mut self, built: Built, updates_number: u64, zone: &mut ZoneContext) {
        let Built { edition, amendment } = built;
        Self::reserve(edition.serial, zone).await;
        let stored = to_stored(&edition, updates_number);
        let header = stored.header;
        let is_unchanged =
            amendment.as_ref().is_some_and(|amendment| amendment.names.is_empty()) && self.saved == Some(header);
        if is_unchanged || self.retry_at.is_some_and(|time| zone.now() < time) {
            return;
        }
        // The batch is on the disk already, and `resume` can tell from that which serial its edition had.
        let is_of_one_batch = self.saved.is_some_and(|saved| {
            header.updates_number == saved.updates_number + 1 && header.serial.count == saved.serial.count + 1
        });
        let durability = if is_of_one_batch { Durability::Eventually } else { Durability::Now };
        let outcome = self.store.save(stored, amendment, durability).await;
        if zone.faults.record(FaultKind::Journal, outcome).is_some() {
            self.saved = Some(header);
            self.retry_at = None;
        } else {
            let wait = RETRY_SECONDS + (edition.zone.tally().extent.bytes / BYTES_PER_SECOND_OF_WAIT) as u64;
            self.store.set_file(None);
            // A start must go by the ceiling, and not by an edition that has been overtaken.
            let path = zone.folder.edition.clone();
            if let Err(why) = zone.resources.workers.run(move || super::folder::remove(&path)).await {
                tracing::warn!("zone `{}`: a restart would take its serial back: {why}", zone.name());
            }
            self.saved = None;
            self.retry_at = Some(zone.now() + wait);
        }
    }

    /// Starts a compaction, or asks for another try at saving, if that is due. `current` was last given to [`Self::save`].
    pub fn maintain(&mut self, current: &Edition, zone: &mut ZoneContext) {
        match self.retry_at {
            Some(time) if time <= zone.now() => {
                self.retry_at = None;
                zone.needs_build = true;
            }
            Some(time) => zone.wake.no_later_than(time),
            None => {}
        }
        self.store.compact_if_due(&to_stored(current, self.saved.map_or(0, |saved| saved.updates_number)));
    }

    pub async fn next_compaction(&mut self) -> Compaction {
        self.store.next_compaction().await
    }

    /// Says whether `current` now has another zone, with the same records.
    pub async fn finish(&mut self, compaction: Compaction, current: &mut Edition, zone: &mut ZoneContext) -> bool {
        let finished = self.store.finish(compaction, current.zone.clone()).await;
        let Some(Some(packed)) = zone.faults.record(FaultKind::Compaction, finished) else { return false };
        current.zone = packed;
        true
    }

    pub async fn stop(&mut self) {
        self.store.abandon_rewrite().await;
    }
}

fn to_stored(edition: &Edition, updates_number: u64) -> StoredZone {
    let header = EditionHeader { serial: edition.serial, updates_number, is_signed_here: edition.is_signed_here };
    StoredZone { zone: edition.zone.clone(), history: edition.history.clone(), header }
}
