//! Making an edition, and putting it in place.

use std::sync::Arc;

use zone::{Edition, Record};

use super::{Part, Steward};
use crate::zones::press::{Impression, Job};
use crate::zones::{blocking, now};

impl Steward {
    /// Nothing while the zone cannot be served for a reason other than its records.
    pub(super) fn job(&self, base: Arc<[Record]>) -> Option<Job> {
        let stored = self.stored.as_ref().filter(|_| !self.faults.contains_key(&Part::Files))?;
        let offer = self.handle.offered.borrow().clone().filter(|(to, _)| to.as_ptr() == Arc::as_ptr(&self.kept));
        let changes = stored.updates.content().map(|updates| updates.0.clone());
        Some(Job {
            kept: self.kept.clone(),
            base,
            changes: changes.filter(|it| !self.kept.upkeep.grants.is_empty() && **it != Default::default()),
            alias: self.alias_addresses(),
            signer: if self.kept.upkeep.signing.is_some() { Some(self.signing.signer.clone()?) } else { None },
            has_services: true,
            offered: offer.map(|(_, records)| records),
            mark: stored.state.mark,
            floor: self.sharing.floor,
            last: self.printed.clone(),
        })
    }

    pub(super) async fn print(&self, job: Job) -> Result<Impression, String> {
        let _turn = self.household.presses.acquire().await;
        blocking(move || job.print()).await
    }

    /// A plan can be sound by itself, and not go with a zone's copy or its updates. Then the zone goes on without what
    /// does not fit, and says so.
    pub(super) async fn issue(&mut self) {
        let Some(job) = self.base.clone().filter(|_| !self.has_expired()).and_then(|base| self.job(base)) else {
            return self.withhold();
        };
        let (printed, fault) = match self.print(job.clone()).await {
            Ok(impression) => {
                let fault = impression.printed.fault();
                (Ok(impression), fault)
            }
            Err(why) => {
                let (left_out, lesser) = match self.kept.upkeep.is_secondary() {
                    true => ("services and alias", Job { has_services: false, alias: Vec::new(), ..job }),
                    false => ("dynamic updates", Job { changes: None, ..job }),
                };
                let printed = self.print(lesser).await;
                let effect = if printed.is_ok() {
                    format!("it is served without its {left_out}")
                } else {
                    "it cannot be served".into()
                };
                (printed, Err(format!("{effect}: {why}")))
            }
        };
        self.note(Part::Edition, fault);
        match printed {
            Ok(impression) => self.publish(impression).await,
            Err(_) => self.withhold(),
        }
    }

    fn withhold(&mut self) {
        self.kept.zone.publish(Edition::Withheld);
        self.handle.history.store(None);
    }

    /// The serial is on disk before it is served, so that no crash takes it back.
    pub(super) async fn publish(&mut self, Impression { zone, mark, printed }: Impression) {
        self.remember(|state| (state.mark, state.caching) = (mark, state.caching.after(printed.ttls.longest, now())))
            .await;
        self.kept.zone.publish(Edition::Served(zone.into()));
        let before = self.handle.history.swap(printed.history.clone());
        // Freeing a large zone takes long enough to delay the node's other work.
        let old = (std::mem::replace(&mut self.printed, printed), before);
        tokio::task::spawn_blocking(move || drop(old));
        self.announce();
        self.share_serial(mark.serial).await;
    }

    pub(super) fn announce(&mut self) {
        let Some(history) = self.handle.history.load_full().filter(|_| self.held.is_none()) else { return };
        if self.announced.replace(history.serial()) != Some(history.serial()) {
            self.notifications = Default::default();
            let key = self.kept.upkeep.transfer_key.as_ref().and_then(|name| self.tsig.get(name));
            for &secondary in &self.kept.upkeep.notify {
                let household = self.household.clone();
                let soa = history.soa.clone();
                let key = key.cloned();
                self.notifications.spawn(async move { household.notify(secondary, &soa, key).await });
            }
        }
    }
}
