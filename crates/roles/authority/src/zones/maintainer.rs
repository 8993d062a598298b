//! The task that looks after one zone. After each event it has each of its parts do whatever is due, and then builds
//! and publishes a new edition if anything has changed.

use std::sync::Arc;

use plan::MaintainedZone;
use plan::tenure::Epoch;
use transfer::{Refusal, tsig};
use zone::Record;

use super::alias::{self, AliasAnswer, AliasFollower};
use super::build::{BuildInput, BuiltZone};
use super::clock::JumpDetector;
use super::cluster_sync::{ClusterSync, LocalDocuments};
use super::context::{Resources, ZoneContext};
use super::faults::FaultKind;
use super::handle::{Command, Mailbox, ZoneHandle};
use super::jobs::try_blocking;
use super::keys::{KeyAnswer, KeyManager};
use super::publisher::{self, Publisher};
use super::schedule::{RETRY_SECONDS, WakeTime};
use super::secondary::{self, RefreshResult, Refresher};
use super::status::ZoneStatus;
use super::stored_state::StoredState;
use super::tenure;
use super::transfer_client::Fetched;
use super::updates::{self, Attempt, PendingUpdate, Update, UpdateHandler};
use super::versioned::VersionedDocument;

/// How often an update is tried. Each try is lost only to another node's update, which did go through.
const MAX_UPDATE_TRIES: usize = 16;

/// Why the maintainer has woken.
enum Event {
    Command(Command),
    Refreshed(RefreshResult),
    AliasResolved(AliasAnswer),
    KeyQuestionAnswered(KeyAnswer),
    NotifiedByPrimary,
    OfferChanged,
    /// The wake time has come, or the wall clock has jumped.
    Time,
}

pub struct ZoneMaintainer {
    zone: ZoneContext,
    handle: Arc<ZoneHandle>,
    keys: KeyManager,
    refresher: Refresher,
    alias: AliasFollower,
    updates: UpdateHandler,
    cluster: ClusterSync,
    publisher: Publisher,
    jump_detector: JumpDetector,
    /// How many of the node's clock jumps the maintainer has looked into.
    jumps_seen: u64,
}

impl ZoneMaintainer {
    pub fn start(
        planned: Arc<MaintainedZone>,
        epoch: Epoch,
        tsig_keys: Arc<tsig::Keys>,
        resources: &Arc<Resources>,
    ) -> Arc<ZoneHandle> {
        let (handle, mailbox) = ZoneHandle::new(planned.zone.origin().clone(), epoch);
        let maintainer = Self {
            zone: ZoneContext::new(planned, epoch, tsig_keys, resources.clone()),
            handle: handle.clone(),
            keys: KeyManager::default(),
            refresher: Refresher::default(),
            alias: AliasFollower::default(),
            updates: UpdateHandler::default(),
            cluster: ClusterSync::default(),
            publisher: Publisher::new(handle.clone()),
            jump_detector: JumpDetector::new(resources.clock.read()),
            jumps_seen: resources.clock_jumps.count(),
        };
        resources.spawner.spawn("maintaining a zone", maintainer.run(mailbox));
        handle
    }

    async fn run(mut self, mut mailbox: Mailbox) {
        loop {
            let event = self.next_event(&mut mailbox).await;
            // A steady stream of commands must not hide a new offer.
            self.zone.needs_build |= mailbox.offers.take_change();
            match event {
                Event::Command(Command::Stop { done }) => return done.send(()),
                // These two commands are done only once their effect is served.
                Event::Command(Command::Follow { planned, tsig_keys, done }) => {
                    self.follow(planned, tsig_keys).await;
                    self.do_what_is_due().await;
                    done.send(());
                    continue;
                }
                Event::Command(Command::TakeDocuments { documents, done }) => {
                    let local = LocalDocuments { updates: self.updates.document(), keys: self.keys.document() };
                    let rejected = self.cluster.take(documents, local, &mut self.zone).await;
                    self.do_what_is_due().await;
                    done.send(rejected);
                    continue;
                }
                Event::Command(Command::GoLive { done }) => {
                    done.send(());
                    self.go_live().await;
                }
                Event::Command(Command::Update(pending)) => self.take_update(pending).await,
                Event::Refreshed(result) => self.take_refresh(result).await,
                Event::AliasResolved(answer) => self.alias.take_answer(answer, &mut self.zone).await,
                Event::KeyQuestionAnswered(answer) => self.keys.take_answer(answer, &mut self.zone),
                Event::NotifiedByPrimary => self.refresher.hasten(),
                Event::OfferChanged => self.zone.needs_build = true,
                Event::Time => {}
            }
            self.do_what_is_due().await;
        }
    }

    /// The zone's own lookups come first, since they are few. Notifications, which anyone can forge, come after
    /// commands. The timers lose nothing by coming last, because whatever is due is done after every event.
    async fn next_event(&mut self, mailbox: &mut Mailbox) -> Event {
        let resources = &self.zone.resources;
        let sleep = self.zone.wake.sleep_from(resources.clock.unix_time());
        tokio::select! {
            biased;
            result = self.refresher.next_result() => Event::Refreshed(result),
            answer = self.alias.next_answer() => Event::AliasResolved(answer),
            answer = self.keys.next_answer() => Event::KeyQuestionAnswered(answer),
            // The channel never closes, since the maintainer holds the handle.
            Some(command) = mailbox.commands.recv() => Event::Command(command),
            () = self.handle.notified.notified() => Event::NotifiedByPrimary,
            () = mailbox.offers.changed() => Event::OfferChanged,
            () = resources.clock_jumps.more_than(self.jumps_seen) => Event::Time,
            () = tokio::time::sleep(sleep) => Event::Time,
        }
    }

    async fn follow(&mut self, planned: Arc<MaintainedZone>, tsig_keys: Arc<tsig::Keys>) {
        let was_secondary = self.zone.planned.maintenance.is_secondary();
        self.zone.planned = planned.clone();
        self.zone.tsig_keys = tsig_keys;
        self.zone.needs_build = true;
        self.zone.is_live = false;
        if !planned.maintenance.is_secondary() {
            // Only a panic makes this fail, and that reports itself. The zone is then withheld.
            self.zone.base = try_blocking(move || Ok(planned.zone.to_records().into())).await.ok();
        } else if !was_secondary {
            self.zone.base = None;
            self.refresher.read_copy_again();
        }
        self.refresher.hasten();
        self.cluster.compare_again();
    }

    async fn go_live(&mut self) {
        self.zone.is_live = true;
        for pending in self.updates.release_held() {
            self.take_update(pending).await;
        }
        self.publisher.notify_secondaries(&self.zone);
    }

    async fn do_what_is_due(&mut self) {
        self.zone.wake = WakeTime::default();
        self.jumps_seen = self.zone.resources.clock_jumps.count();
        if let Some(seconds) = self.jump_detector.jump(self.zone.resources.clock.read()) {
            self.follow_clock_jump(seconds).await;
        }
        let loaded = self.load_files().await;
        if self.zone.faults.record(FaultKind::Files, loaded).is_some() {
            self.keys.load(&mut self.zone).await;
            let local = LocalDocuments { updates: self.updates.document(), keys: self.keys.document() };
            self.cluster.compare_if_due(local, &mut self.zone).await;
            self.keys.maintain(self.publisher.last_build().ttls, &mut self.cluster, &mut self.zone).await;
            self.refresher.maintain(&mut self.zone);
            self.alias.maintain(&mut self.zone).await;
        } else {
            self.zone.wake_in(RETRY_SECONDS);
        }
        if std::mem::take(&mut self.zone.needs_build) {
            self.rebuild().await;
            // A key roll may be waiting for this edition, or for the TTLs that the first one tells.
            self.zone.wake.at_once();
        }
        *self.handle.status.lock() = ZoneStatus {
            copy_expires: secondary::copy_expires_at(&self.zone).map(input::time_text),
            keys: self.keys.statuses(&self.zone),
            fault: self.zone.faults.summary(),
            ..ZoneStatus::default()
        };
    }

    /// All that was planned by the wall clock is done now, or a jump back would put it off by as much.
    async fn follow_clock_jump(&mut self, seconds: i64) {
        self.keys.follow_clock_jump(seconds, self.zone.resources.clock.read());
        self.refresher.hasten();
        self.alias.hasten();
        self.cluster.hasten();
        // A refresh may have been recorded after the jump already, and shifting that would misplace it.
        let confirmed_at = self.refresher.confirmed_at(self.zone.now());
        self.zone
            .store(|state| {
                state.shift(seconds);
                state.refreshed = confirmed_at.unwrap_or(state.refreshed);
            })
            .await;
    }

    /// Reads what the data folder has of the zone, apart from its keys, unless that has been done.
    async fn load_files(&mut self) -> Result<(), String> {
        if !self.zone.stored.is_loaded() {
            let folder = self.zone.folder.clone();
            let name = self.zone.name().clone();
            let epoch = self.zone.epoch;
            let is_from_revision = self.zone.planned.place.file.starts_with(input::CLOSED_ROOT);
            let read = move || {
                if is_from_revision {
                    tenure::erase_earlier(&folder, epoch)?;
                } else {
                    tenure::keep_earlier(&folder, epoch)?;
                }
                let stored = StoredState::load(folder.clone())?;
                let updates = VersionedDocument::open(&folder.updates, &name, epoch)?;
                Ok((stored, updates))
            };
            let (stored, updates) = try_blocking(read).await?;
            self.zone.stored = stored;
            self.updates.set_document(updates);
            self.zone.needs_build = true;
        }
        self.refresher.load_copy(&mut self.zone).await
    }

    /// Gathers all that an edition is made of, with `base` as the zone's own records. It returns nothing while the zone
    /// cannot be served for a reason other than its records.
    fn build_input(&self, base: Arc<[Record]>) -> Option<BuildInput> {
        let zone = &self.zone;
        if !zone.stored.is_loaded() || zone.faults.has(FaultKind::Files) {
            return None;
        }
        let signer = if zone.planned.maintenance.signing.is_some() { Some(self.keys.signer()?) } else { None };
        Some(BuildInput {
            planned: zone.planned.clone(),
            base,
            changes: self.updates.changes_to_serve(zone),
            alias_addresses: alias::served_addresses(zone),
            signer,
            includes_services: true,
            offered: self.handle.offered_for(&zone.planned),
            version: zone.stored.state().version,
            cluster_serial: self.cluster.highest_serial(),
            previous: self.publisher.last_build().clone(),
        })
    }

    fn current_build_input(&self) -> Option<BuildInput> {
        self.build_input(self.zone.base.clone()?)
    }

    async fn rebuild(&mut self) {
        let input = if secondary::has_expired(&self.zone) { None } else { self.current_build_input() };
        let Some(input) = input else { return self.publisher.withhold(&self.zone) };
        match publisher::build_what_fits(input, &mut self.zone).await {
            Some(built) => self.publish(built).await,
            None => self.publisher.withhold(&self.zone),
        }
    }

    async fn publish(&mut self, built: BuiltZone) {
        let serial = built.version.serial;
        self.publisher.publish(built, &mut self.zone).await;
        self.cluster.share_serial(serial, &self.zone);
    }

    async fn take_update(&mut self, pending: PendingUpdate) {
        if self.zone.is_live {
            let outcome = self.apply_update(&pending.update).await;
            pending.done.send(outcome);
        } else {
            self.updates.hold(pending);
        }
    }

    async fn apply_update(&mut self, update: &Update) -> Result<(), Refusal> {
        for _ in 0..MAX_UPDATE_TRIES {
            self.updates.catch_up(&mut self.zone).await?;
            let input = self.current_build_input().ok_or_else(updates::not_served)?;
            match self.updates.try_commit(update, input, &mut self.zone).await? {
                Attempt::ChangesNothing => return Ok(()),
                Attempt::Committed(built) => {
                    self.zone.faults.record(FaultKind::Build, built.artifacts.check_nothing_left_out());
                    self.publish(*built).await;
                    return Ok(());
                }
                Attempt::Overtaken => {}
            }
        }
        Err(updates::server_failure("other nodes keep updating the zone first"))
    }

    async fn take_refresh(&mut self, result: RefreshResult) {
        if !self.zone.planned.maintenance.is_secondary() {
            return;
        }
        let outcome = match result {
            Ok(Some(fetched)) => {
                let taken = self.take_transfer(fetched).await;
                if taken.is_err() {
                    self.refresher.pass_over_primary();
                }
                taken
            }
            Ok(None) => Ok(()),
            Err(why) => Err(why),
        };
        self.refresher.plan_next(outcome, &mut self.zone).await;
    }

    async fn take_transfer(&mut self, fetched: Fetched) -> Result<(), String> {
        let input = self.build_input(fetched.records.clone());
        let input = input.ok_or("it cannot be taken until its other faults are mended")?;
        let built = secondary::replace_copy(&fetched, input, &mut self.zone).await?;
        self.zone.faults.resolve(FaultKind::Build);
        self.publish(built).await;
        secondary::report_transfer(&fetched, &self.zone);
        Ok(())
    }
}
