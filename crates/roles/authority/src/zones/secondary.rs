//! Keeping a copy of a primary's zone, by the timers of its SOA record (RFC 1034, section 4.3.5).

use std::time::Duration;

use tokio::task::JoinSet;
use tokio::time::Instant;
use zone::records::Timers;

use super::context::ZoneContext;
use super::events::Event;
use super::faults::FaultKind;
use super::jobs::{catch_panic, next_finished};
use super::transfer_client::{Fetched, TransferClient};

/// The SOA record's refresh and retry timers are taken to lie within these bounds.
const SHORTEST_TIMER_SECONDS: u32 = 1;
const LONGEST_TIMER_SECONDS: u32 = 28 * 86_400;
/// Without a copy there are no timers, and the wait after each failure doubles up to this.
const LONGEST_FIRST_RETRY_SECONDS: u64 = 300;
/// Refreshes begin at least this far apart however often notifications come, since those are easy to forge.
const LEAST_GAP: Duration = Duration::from_millis(250);

/// A newer zone, or nothing if a primary has confirmed that the copy is current.
pub type RefreshResult = Result<Option<Fetched>, String>;

/// Decides when a secondary zone is fetched again, and runs the fetch.
#[derive(Default)]
pub struct Refresher {
    /// The Unix time of the next refresh.
    due: u64,
    /// Something, such as a notification, has called for a refresh since the last one began.
    is_wanted: bool,
    /// The refresh that is under way. There is never more than one.
    running: JoinSet<RefreshResult>,
    last_began: Option<Instant>,
    failures_in_a_row: u32,
    /// How many fetched zones could not be taken. Each moves the next refresh on to another primary.
    refused_zones: usize,
    was_expired: bool,
    /// When a primary last confirmed the copy to this process.
    confirmed: Option<Instant>,
}

impl Refresher {
    pub fn hasten(&mut self) {
        self.is_wanted = true;
    }

    pub fn pass_over_primary(&mut self) {
        self.refused_zones += 1;
    }

    /// When a primary last confirmed the copy to this process, by a wall clock that shows `now`.
    pub fn confirmed_at(&self, now: u64) -> Option<u64> {
        self.confirmed.map(|confirmed| now.saturating_sub(confirmed.elapsed().as_secs()))
    }

    /// Notices that the copy has expired, and starts a refresh if one is due.
    pub fn maintain(&mut self, zone: &mut ZoneContext) {
        if !zone.planned.maintenance.is_secondary() {
            return zone.faults.forget(FaultKind::Primary);
        }
        self.watch_expiry(zone);
        if !self.running.is_empty() {
            return;
        }
        if std::mem::take(&mut self.is_wanted) || self.due <= zone.now() {
            self.start_refresh(zone);
        } else {
            zone.wake.no_later_than(self.due);
        }
    }

    fn watch_expiry(&mut self, zone: &mut ZoneContext) {
        let is_expired = has_expired(zone);
        if is_expired != self.was_expired {
            self.was_expired = is_expired;
            zone.needs_build = true;
            if is_expired {
                tracing::error!("zone `{}`: its copy has expired, so it is not served", zone.name());
            }
        }
        if !is_expired && let Some(expiry) = copy_expires_at(zone) {
            zone.wake.no_later_than(expiry.saturating_add(1));
        }
    }

    fn start_refresh(&mut self, zone: &ZoneContext) {
        let pause = self.last_began.map_or(Duration::ZERO, |began| LEAST_GAP.saturating_sub(began.elapsed()));
        self.last_began = Some(Instant::now() + pause);
        let client = TransferClient {
            planned: zone.planned.clone(),
            key: zone.tsig_key(zone.planned.maintenance.primary_key.as_ref()),
            // An expired copy is no reason to refuse a primary whose serial has gone back.
            copy: if self.was_expired { None } else { zone.base.clone() },
            passed_over: self.refused_zones,
            resources: zone.resources.clone(),
        };
        self.running.spawn(catch_panic(async move {
            tokio::time::sleep(pause).await;
            client.fetch().await
        }));
    }

    pub async fn next_result(&mut self) -> RefreshResult {
        next_finished(&mut self.running).await
    }

    /// Records how a refresh has ended, and sets the time of the next.
    pub async fn plan_next(&mut self, outcome: Result<(), String>, zone: &mut ZoneContext) {
        let timer = if outcome.is_ok() {
            let now = zone.now();
            zone.store(|state| state.refreshed = now).await;
            self.confirmed = Some(Instant::now());
            self.failures_in_a_row = 0;
            copy_timers(zone).map(|timers| timers.refresh)
        } else {
            zone.resources.events.count(Event::RefreshFailed);
            self.failures_in_a_row = self.failures_in_a_row.saturating_add(1);
            copy_timers(zone).map(|timers| timers.retry)
        };
        let backoff = LONGEST_FIRST_RETRY_SECONDS.min(1 << self.failures_in_a_row.min(16));
        self.due = zone.now() + timer.map_or(backoff, u64::from);
        let outcome = outcome.map_err(|why| match copy_expires_at(zone) {
            Some(expiry) => format!("{why}; its copy is good until {}", input::time_text(expiry)),
            None => why,
        });
        zone.faults.record(FaultKind::Primary, outcome);
    }
}

/// The timers of a secondary zone's copy, brought within bounds.
fn copy_timers(zone: &ZoneContext) -> Option<Timers> {
    if !zone.planned.maintenance.is_secondary() {
        return None;
    }
    let timers = Timers::of(&zone.base.as_ref()?.soa().data);
    let refresh = timers.refresh.clamp(SHORTEST_TIMER_SECONDS, LONGEST_TIMER_SECONDS);
    let retry = timers.retry.clamp(SHORTEST_TIMER_SECONDS, LONGEST_TIMER_SECONDS);
    Some(Timers { refresh, retry, expire: timers.expire.max(refresh + retry), ..timers })
}

/// The Unix time until which a secondary zone's copy may be served.
pub fn copy_expires_at(zone: &ZoneContext) -> Option<u64> {
    copy_timers(zone).map(|timers| zone.stored.state().refreshed.saturating_add(timers.expire.into()))
}

pub fn has_expired(zone: &ZoneContext) -> bool {
    copy_expires_at(zone).is_some_and(|expiry| expiry < zone.now())
}
