//! Putting a built zone in place, for queries and for secondaries.

use std::sync::Arc;

use tokio::task::JoinSet;
use zone::Edition;

use super::build::{BuildArtifacts, BuildInput, BuiltZone};
use super::context::ZoneContext;
use super::faults::FaultKind;
use super::handle::ZoneHandle;

pub struct Publisher {
    handle: Arc<ZoneHandle>,
    last_build: BuildArtifacts,
    /// The serial of which the secondaries were last notified.
    notified_serial: Option<u32>,
    /// Nothing waits for these tasks: each counts and logs its own outcome.
    notifications: JoinSet<()>,
}

impl Publisher {
    pub fn new(handle: Arc<ZoneHandle>) -> Self {
        Self { handle, last_build: BuildArtifacts::default(), notified_serial: None, notifications: JoinSet::new() }
    }

    /// What is kept of the edition that was last published.
    pub fn last_build(&self) -> &BuildArtifacts {
        &self.last_build
    }

    /// The serial is on disk before it is served, so that no crash takes it back.
    pub async fn publish(&mut self, built: BuiltZone, zone: &mut ZoneContext) {
        let now = zone.now();
        zone.store(|state| {
            state.version = built.version;
            state.caching = state.caching.after(built.artifacts.ttls.longest, now);
        })
        .await;
        zone.planned.zone.publish(Edition::Served(built.zone.into()));
        let old_history = self.handle.history.swap(built.artifacts.history.clone());
        let old_build = std::mem::replace(&mut self.last_build, built.artifacts);
        // Freeing a large zone takes long enough to delay the node's other work.
        net::in_background(move || {
            drop(old_build);
            drop(old_history);
        });
        self.notify_secondaries(zone);
    }

    /// Stops both answers and transfers.
    pub fn withhold(&self, zone: &ZoneContext) {
        zone.planned.zone.publish(Edition::Withheld);
        self.handle.history.store(None);
    }

    /// Notifies each secondary, if the zone is live and has a serial that they have not been told of.
    pub fn notify_secondaries(&mut self, zone: &ZoneContext) {
        let Some(history) = self.handle.history.load_full() else { return };
        if !zone.is_live || self.notified_serial == Some(history.serial()) {
            return;
        }
        self.notified_serial = Some(history.serial());
        // This ends the notifications of the last serial that are still being repeated.
        self.notifications = JoinSet::new();
        let key = zone.tsig_key(zone.planned.maintenance.transfer_key.as_ref());
        for &secondary in &zone.planned.maintenance.notify {
            let resources = zone.resources.clone();
            let soa = history.soa.clone();
            let key = key.clone();
            self.notifications.spawn(async move { resources.notify_sender.notify(secondary, &soa, key).await });
        }
    }
}

/// A plan can be sound by itself, and not go with a zone's copy or its updates. Then the zone is built without what
/// does not fit, and has a fault that says so. Nothing is returned if it cannot be built even then.
pub async fn build_what_fits(input: BuildInput, zone: &mut ZoneContext) -> Option<BuiltZone> {
    let why = match zone.resources.build(input.clone()).await {
        Ok(built) => {
            zone.faults.record(FaultKind::Build, built.artifacts.check_nothing_left_out());
            return Some(built);
        }
        Err(why) => why,
    };
    let mut reduced = input;
    let left_out = if zone.planned.maintenance.is_secondary() {
        reduced.includes_services = false;
        reduced.alias_addresses.clear();
        "services and alias"
    } else {
        reduced.changes = None;
        "dynamic updates"
    };
    // The first error is the one to report, since it is about the zone as it should be.
    let built = zone.resources.build(reduced).await.ok();
    let fault = match built {
        Some(_) => format!("it is served without its {left_out}: {why}"),
        None => format!("it cannot be served: {why}"),
    };
    zone.faults.raise(FaultKind::Build, fault);
    built
}
