//! Keeping a copy of a primary's zone, by the timers of its SOA record (RFC 1034, section 4.3.5).

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use wire::Rtype;
use zone::records::{self, Timers};
use zone::{Record, signing};

use super::{News, Part, Steward};
use crate::zones::primaries::{Fetched, Order};
use crate::zones::report::Event;
use crate::zones::{blocking, now};

/// In seconds. A timer is taken to lie within these.
const TIMER_RANGE: [u32; 2] = [1, 28 * 86_400];
/// Without a copy there are no timers, and the wait doubles up to this.
const LONGEST_FIRST_RETRY: u64 = 300;
/// However often notifications come. They are easy to forge.
const LEAST_GAP: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Refreshing {
    pub has_read_copy: bool,
    due: u64,
    is_under_way: bool,
    /// A notification has come since the last refresh began.
    is_wanted: bool,
    last_began: Option<Instant>,
    failures: u32,
    refusals: usize,
    was_expired: bool,
    /// When a primary last confirmed the copy to this process.
    confirmed: Option<Instant>,
}

impl Refreshing {
    pub fn hasten(&mut self) {
        self.is_wanted = true;
    }

    /// That moment in Unix time, by the wall clock as it is now.
    pub fn confirmed_at(&self) -> Option<u64> {
        self.confirmed.map(|confirmed| now().saturating_sub(confirmed.elapsed().as_secs()))
    }
}

impl Steward {
    pub(super) async fn read_copy(&mut self) -> Result<(), String> {
        if self.kept.upkeep.is_secondary() && !self.refreshing.has_read_copy {
            let folder = self.folder.clone();
            let zone = self.zone().clone();
            let copy = blocking(move || folder.read_copy(&zone)).await?;
            self.base = self.note(Part::Primary, copy).flatten().map(Into::into);
            self.refreshing.has_read_copy = true;
            self.is_stale = true;
            // A copy that was confirmed while the clock was ahead would otherwise outlast its expiry by as much.
            self.remember(|state| state.refreshed = state.refreshed.min(now())).await;
        }
        Ok(())
    }

    fn timers(&self) -> Option<Timers> {
        let timers = Timers::of(&records::soa(self.base.as_ref().filter(|_| self.kept.upkeep.is_secondary())?)?.data);
        let [refresh, retry] = [timers.refresh, timers.retry].map(|timer| timer.clamp(TIMER_RANGE[0], TIMER_RANGE[1]));
        Some(Timers { refresh, retry, expire: timers.expire.max(refresh + retry), ..timers })
    }

    pub(super) fn copy_expires(&self) -> Option<u64> {
        self.timers().map(|timers| self.state().refreshed.saturating_add(timers.expire.into()))
    }

    pub(super) fn has_expired(&self) -> bool {
        self.copy_expires().is_some_and(|time| time < now())
    }

    pub(super) fn tend_copy(&mut self) {
        if !self.kept.upkeep.is_secondary() {
            return drop(self.faults.remove(&Part::Primary));
        }
        let has_expired = self.has_expired();
        if std::mem::replace(&mut self.refreshing.was_expired, has_expired) != has_expired {
            self.is_stale = true;
            if has_expired {
                tracing::error!("zone `{}`: its copy has expired, so it is not served", self.zone());
            }
        }
        self.wake_by(self.copy_expires().filter(|_| !has_expired).map_or(u64::MAX, |time| time.saturating_add(1)));
        let refreshing = &mut self.refreshing;
        if refreshing.is_under_way {
            return;
        } else if !std::mem::take(&mut refreshing.is_wanted) && refreshing.due > now() {
            return self.wake_by(self.refreshing.due);
        }
        let pause = refreshing.last_began.map_or(Duration::ZERO, |began| LEAST_GAP.saturating_sub(began.elapsed()));
        refreshing.is_under_way = true;
        refreshing.last_began = Some(Instant::now() + pause);
        let key = self.kept.upkeep.primary_key.as_ref().and_then(|name| self.tsig.get(name)).cloned();
        // An expired copy is no reason to refuse a primary whose serial has gone back.
        let order = Order {
            kept: self.kept.clone(),
            key,
            copy: self.base.clone().filter(|_| !has_expired),
            passed_over: self.refreshing.refusals,
        };
        let household = self.household.clone();
        self.errands.spawn(async move {
            tokio::time::sleep(pause).await;
            let _turn = household.transfers.acquire().await;
            News::Refreshed(order.fetch().await)
        });
    }

    pub(super) async fn take_refresh(&mut self, result: Result<Option<Fetched>, String>) {
        self.refreshing.is_under_way = false;
        let result = match result {
            _ if !self.kept.upkeep.is_secondary() => return,
            Ok(Some(fetched)) => self.take_zone(fetched).await.inspect_err(|_| self.refreshing.refusals += 1),
            other => other.map(drop),
        };
        let wait = if result.is_ok() {
            self.remember(|state| state.refreshed = now()).await;
            self.refreshing.confirmed = Some(Instant::now());
            self.refreshing.failures = 0;
            self.timers().map(|timers| timers.refresh.into())
        } else {
            self.household.events.count(Event::RefreshFailed);
            self.refreshing.failures = self.refreshing.failures.saturating_add(1);
            self.timers().map(|timers| timers.retry.into())
        };
        self.refreshing.due = now() + wait.unwrap_or((1 << self.refreshing.failures.min(16)).min(LONGEST_FIRST_RETRY));
        let end = self.copy_expires().map(|time| format!("; its copy is good until {}", input::time_text(time)));
        self.note(Part::Primary, result.map_err(|why| why + &end.unwrap_or_default()));
    }

    /// Only of the types that the last copy lacked, since a primary may send a new one every few seconds.
    fn warn_of_what_signing_drops(&self, records: &[Record]) {
        let dropped = |records: &[Record]| -> BTreeSet<Rtype> {
            records.iter().map(|record| record.rtype).filter(|rtype| signing::is_made_by_signing(*rtype)).collect()
        };
        if self.kept.upkeep.signing.is_some() {
            for &rtype in dropped(records).difference(&dropped(self.base.as_deref().unwrap_or_default())) {
                let why = signing::why_left_out(rtype);
                tracing::warn!(
                    "zone `{}` has `sign`, so its primary's {rtype} records are not served: {why}",
                    self.zone()
                );
            }
        }
    }

    /// It is taken only if it can be served, and is on disk before it is.
    async fn take_zone(&mut self, Fetched { records, from, is_whole }: Fetched) -> Result<(), String> {
        let serial = records::soa(&records).map_or(0, |soa| Timers::of(&soa.data).serial);
        let job = self.job(records.clone()).ok_or("it cannot be taken until its other faults are mended")?;
        let impression =
            self.print(job).await.map_err(|why| format!("serial {serial} from {from} is refused: {why}"))?;
        let folder = self.folder.clone();
        let copy = records.clone();
        blocking(move || folder.write_copy(&copy)).await?;
        self.warn_of_what_signing_drops(&records);
        self.base = Some(records);
        self.note(Part::Edition, Ok(()));
        self.publish(impression).await;
        self.household.events.count(Event::TransferReceived);
        let extent = if is_whole { "all of" } else { "the changes to" };
        tracing::info!("zone `{}`: received {extent} serial {serial} from {from}", self.zone());
        Ok(())
    }
}
