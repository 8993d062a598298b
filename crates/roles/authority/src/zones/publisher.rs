//! Putting an edition in place, for queries and for secondaries.

use std::sync::Arc;

use edition::{Built, Edition};
use tokio::task::JoinSet;
use transfer::Transferable;
use zone::Published;

use super::context::ZoneContext;
use super::edition_store::EditionStore;
use super::handle::ZoneHandle;
use super::zone_file::Found;
use super::zone_store::Compaction;

pub struct Publisher {
    handle: Arc<ZoneHandle>,
    /// The edition that was last published, or before that the one that was stored.
    edition: Option<Edition>,
    /// Whether queries are answered from that edition.
    is_serving: bool,
    /// If a crash has taken editions: the first serial that none of them can have had.
    lowest_serial: Option<u64>,
    store: EditionStore,
    /// The serial of which the secondaries were last notified.
    notified_serial: Option<u32>,
    /// Nothing waits for these tasks: each counts and logs its own outcome.
    notifications: JoinSet<()>,
}

impl Publisher {
    pub fn new(handle: Arc<ZoneHandle>, zone: &ZoneContext) -> Self {
        Self {
            handle,
            edition: None,
            is_serving: false,
            lowest_serial: None,
            store: EditionStore::new(&zone.folder, zone.resources.workers.clone()),
            notified_serial: None,
            notifications: JoinSet::new(),
        }
    }

    /// Takes what the data folder has as the last edition. `updates_number` is that of the stored updates.
    pub fn resume(&mut self, found: Found, updates_number: u64, zone: &ZoneContext) {
        let past = self.store.resume(found, updates_number, zone);
        self.edition = past.edition;
        self.lowest_serial = past.lowest_serial;
    }

    pub fn edition(&self) -> Option<&Edition> {
        self.edition.as_ref()
    }

    pub fn lowest_serial(&self) -> Option<u64> {
        self.lowest_serial
    }

    /// The edition is stored before it is served. It was made with the updates of `updates_number`.
    pub async fn publish(&mut self, built: Built, updates_number: u64, zone: &mut ZoneContext) {
        let edition = built.edition.clone();
        let now = zone.now();
        zone.store(|state| state.caching = state.caching.after(edition.ttls().longest, now)).await;
        self.store.save(built, updates_number, zone).await;
        // The next edition renews the next few signatures.
        zone.needs_build |= edition.has_stale_signatures();
        self.edition = Some(edition);
        self.serve(zone);
        self.notify_secondaries(zone);
    }

    fn serve(&mut self, zone: &ZoneContext) {
        let Some(edition) = &self.edition else { return };
        self.is_serving = true;
        zone.planned.zone.publish(Published::Served(edition.zone.clone()));
        // While it is not known what to offer for the services, secondaries go on getting the last edition that they could.
        if edition.is_transferable() {
            let transferable = Transferable { zone: edition.zone.clone(), history: edition.history.clone() };
            self.handle.transferable.store(Some(transferable.into()));
        } else if !zone.planned.maintenance.has_secondaries() {
            self.handle.transferable.store(None);
        }
    }

    /// Stops both answers and transfers.
    pub fn withhold(&mut self, zone: &ZoneContext) {
        self.is_serving = false;
        zone.planned.zone.publish(Published::Withheld);
        self.handle.transferable.store(None);
    }

    /// Starts whatever is due for the stored edition.
    pub fn maintain(&mut self, zone: &mut ZoneContext) {
        if let Some(edition) = &self.edition {
            self.store.maintain(edition, zone);
        }
    }

    pub async fn next_compaction(&mut self) -> Compaction {
        self.store.next_compaction().await
    }

    pub async fn finish_compaction(&mut self, compaction: Compaction, zone: &mut ZoneContext) {
        let Some(edition) = &mut self.edition else { return };
        if self.store.finish(compaction, edition, zone).await && self.is_serving {
            self.serve(zone);
        }
    }

    /// Returns once nothing more will be written.
    pub async fn stop(&mut self) {
        self.store.stop().await;
    }

    /// Notifies each secondary, if the zone is live and has a serial that they have not been told of.
    pub fn notify_secondaries(&mut self, zone: &ZoneContext) {
        let Some(transferable) = self.handle.transferable.load_full() else { return };
        let serial = transferable.zone.serial();
        if !zone.is_live || self.notified_serial == Some(serial) {
            return;
        }
        self.notified_serial = Some(serial);
        // This ends the notifications of the last serial that are still being repeated.
        self.notifications = JoinSet::new();
        let key = zone.tsig_key(zone.planned.maintenance.transfer_key.as_ref());
        for &secondary in &zone.planned.maintenance.notify {
            let resources = zone.resources.clone();
            let soa = transferable.zone.soa();
            let key = key.clone();
            self.notifications.spawn(async move { resources.notify_sender.notify(secondary, &soa, key).await });
        }
    }
}
