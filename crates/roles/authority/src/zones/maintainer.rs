//! The task that looks after one zone. After each event it has each of its parts do whatever is due, and then builds
//! and publishes a new edition if anything has changed.

use std::sync::Arc;

use edition::{Built, Circumstances, ServiceIndex, Sources};
use plan::MaintainedZone;
use plan::tenure::Epoch;
use transfer::{Refusal, tsig};
use zone::{Published, Zone};

use super::alias::{self, AliasAnswer, AliasFollower};
use super::builder::{self, BuildInput};
use super::clock::JumpDetector;
use super::cluster_sync::{ClusterSync, LocalDocuments};
use super::context::{Resources, ZoneContext};
use super::copy::{CopyKeeper, NewCopy};
use super::faults::FaultKind;
use super::handle::{Command, Mailbox, ZoneHandle};
use super::keys::{KeyAnswer, KeyManager};
use super::publisher::Publisher;
use super::schedule::{RETRY_SECONDS, WakeTime};
use super::secondary::{self, RefreshResult, Refresher};
use super::status::ZoneStatus;
use super::transfer_client::Fetched;
use super::updates::queue::{self, MAX_WAITING, PendingUpdate};
use super::updates::{self, Attempt, UpdateHandler};
use super::zone_store::Compaction;
use super::{edition_store, events, tenure};

/// How often a batch of updates is tried. A try is lost to another node's batch, which did go through.
const MAX_UPDATE_TRIES: usize = 32;

/// Why the maintainer has woken.
enum Event {
    Command(Command),
    Updates(Vec<PendingUpdate>),
    Refreshed(RefreshResult),
    AliasResolved(AliasAnswer),
    KeyQuestionAnswered(KeyAnswer),
    EditionCompacted(Compaction),
    CopyCompacted(Compaction),
    UpdatesCompacted(updates::store::WrittenDocument),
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
    copy: CopyKeeper,
    alias: AliasFollower,
    updates: UpdateHandler,
    cluster: ClusterSync,
    publisher: Publisher,
    jump_detector: JumpDetector,
    /// How many of the node's clock jumps the maintainer has looked into.
    jumps_seen: u64,
}

impl ZoneMaintainer {
    /// The maintainer does nothing until it is told to follow a plan. Till then the zone is withheld.
    pub fn start(
        planned: Arc<MaintainedZone>,
        epoch: Epoch,
        tsig_keys: Arc<tsig::Keys>,
        resources: &Arc<Resources>,
    ) -> Arc<ZoneHandle> {
        let (handle, mailbox) = ZoneHandle::new(planned.zone.origin().clone(), epoch);
        planned.zone.publish(Published::Withheld);
        handle.status.lock().fault = Some("it is still being loaded or signed".into());
        let zone = ZoneContext::new(planned, epoch, tsig_keys, resources.clone());
        let maintainer = Self {
            handle: handle.clone(),
            keys: KeyManager::default(),
            refresher: Refresher::default(),
            copy: CopyKeeper::new(&zone),
            alias: AliasFollower::default(),
            updates: UpdateHandler::new(&zone),
            cluster: ClusterSync::default(),
            publisher: Publisher::new(handle.clone(), &zone),
            jump_detector: JumpDetector::new(resources.clock.read()),
            jumps_seen: resources.clock_jumps.count(),
            zone,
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
                Event::Command(Command::Stop { done }) => {
                    self.stop().await;
                    return done.send(());
                }
                // These two commands are done only once their effect is served.
                Event::Command(Command::Follow { planned, tsig_keys, done }) => {
                    self.follow(planned, tsig_keys);
                    self.do_what_is_due().await;
                    done.send(());
                    continue;
                }
                Event::Command(Command::TakeDocuments { documents, done }) => {
                    let local = LocalDocuments { updates: &mut self.updates, keys: self.keys.document() };
                    let rejected = self.cluster.take(documents, local, &mut self.zone).await;
                    self.do_what_is_due().await;
                    done.send(rejected);
                    continue;
                }
                Event::Command(Command::GoLive { done }) => {
                    done.send(());
                    self.zone.is_live = true;
                    self.publisher.notify_secondaries(&self.zone);
                }
                Event::Updates(waiting) => self.take_updates(waiting).await,
                Event::EditionCompacted(compaction) => {
                    self.publisher.finish_compaction(compaction, &mut self.zone).await
                }
                Event::CopyCompacted(compaction) => self.copy.finish_compaction(compaction, &mut self.zone).await,
                Event::UpdatesCompacted(compaction) => self.updates.finish_compaction(compaction, &mut self.zone).await,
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

    /// The zone's own lookups and compactions come first, since they are few. Notifications, which anyone can forge, come
    /// after commands. The timers lose nothing by coming last, because whatever is due is done after every event.
    async fn next_event(&mut self, mailbox: &mut Mailbox) -> Event {
        let resources = &self.zone.resources;
        let sleep = self.zone.wake.sleep_from(resources.clock.unix_time());
        let mut waiting = Vec::new();
        tokio::select! {
            biased;
            result = self.refresher.next_result() => Event::Refreshed(result),
            answer = self.alias.next_answer() => Event::AliasResolved(answer),
            answer = self.keys.next_answer() => Event::KeyQuestionAnswered(answer),
            compaction = self.publisher.next_compaction() => Event::EditionCompacted(compaction),
            compaction = self.copy.next_compaction() => Event::CopyCompacted(compaction),
            compaction = self.updates.next_compaction() => Event::UpdatesCompacted(compaction),
            // These channels never close, since the maintainer holds the handle.
            Some(command) = mailbox.commands.recv() => Event::Command(command),
            // Updates wait until the plan is live, since they would not be served before.
            _ = mailbox.updates.recv_many(&mut waiting, MAX_WAITING), if self.zone.is_live => Event::Updates(waiting),
            () = self.handle.notified.notified() => Event::NotifiedByPrimary,
            () = mailbox.offers.changed() => Event::OfferChanged,
            () = resources.clock_jumps.more_than(self.jumps_seen) => Event::Time,
            () = tokio::time::sleep(sleep) => Event::Time,
        }
    }

    fn follow(&mut self, planned: Arc<MaintainedZone>, tsig_keys: Arc<tsig::Keys>) {
        let before = &self.zone.planned.maintenance;
        if planned.maintenance.signing.is_some() != before.signing.is_some() {
            self.cluster.compare_again();
        }
        if !planned.maintenance.is_secondary() {
            self.zone.base = Some(planned.zone.share().into());
        } else if !before.is_secondary() {
            self.zone.base = None;
            self.copy.read_again();
        }
        if !self.zone.services.is_of(&planned.services) {
            self.zone.services = ServiceIndex::new(&planned.services).into();
        }
        self.zone.planned = planned;
        self.zone.tsig_keys = tsig_keys;
        self.zone.needs_build = true;
        self.zone.is_live = false;
        self.refresher.hasten();
    }

    /// Returns once nothing more will be written.
    async fn stop(&mut self) {
        self.handle.sent_serials.save(&self.zone).await;
        self.publisher.stop().await;
        self.copy.stop().await;
        self.updates.stop().await;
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
            let local = LocalDocuments { updates: &mut self.updates, keys: self.keys.document() };
            self.cluster.compare_if_due(local, &mut self.zone).await;
            self.keys.maintain(self.publisher.edition(), &mut self.cluster, &mut self.zone).await;
            self.refresher.maintain(&mut self.zone);
            self.alias.maintain(&mut self.zone).await;
            self.publisher.maintain(&mut self.zone);
            self.copy.compact_if_due(&self.zone);
            self.updates.compact_if_due();
            self.handle.sent_serials.save_if_due(&self.zone).await;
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
            let handle = self.handle.clone();
            let read = move || {
                if is_from_revision {
                    tenure::erase_earlier(&folder, epoch)?;
                } else {
                    tenure::keep_earlier(&folder, epoch)?;
                }
                let state = folder.read_state()?;
                handle.sent_serials.load(&folder)?;
                let updates = updates::store::read(&folder, &name)?;
                let edition = edition_store::read(&folder, &state, &name)?;
                Ok(Files { state, has_had_keys: folder.has_had_keys(), updates, edition })
            };
            let files = self.zone.read_files(read).await?;
            self.zone.stored.resume(files.state, files.has_had_keys);
            self.updates.resume(files.updates);
            self.publisher.resume(files.edition, self.updates.number(), &self.zone);
            self.zone.needs_build = true;
        }
        self.copy.load(&mut self.zone).await
    }

    /// Gathers all that an edition is made of, with `base` as the zone's own records. It returns nothing while the zone
    /// cannot be served for a reason other than its records.
    fn build_input(&self, base: Arc<Zone>) -> Option<BuildInput> {
        let zone = &self.zone;
        if !zone.stored.is_loaded() || zone.faults.has(FaultKind::Files) {
            return None;
        }
        let maintenance = &zone.planned.maintenance;
        let signer = if maintenance.signing.is_some() { Some(self.keys.signer()?) } else { None };
        let last = self.publisher.edition().cloned();
        let start = edition_store::start_of(zone.stored.state());
        let is_ahead = last.as_ref().map(|last| last.serial).or(start.serial).is_some_and(|serial| serial.is_ahead);
        let offer = self.handle.last_offer();
        let sources = Sources {
            base,
            differences: self.updates.differences_to_serve(zone),
            services: zone.services.clone(),
            is_offer_current: offer.as_ref().is_some_and(|offer| offer.is_for(&zone.planned)),
            offered: offer.map(|offer| offer.records),
            alias_addresses: alias::served_addresses(zone),
            signer,
            adds_records: zone.planned.adds_records(),
            follows_primary: maintenance.is_secondary() && !is_ahead,
            has_secondaries: maintenance.has_secondaries(),
        };
        let serial_in_use = self.cluster.highest_serial().max(self.publisher.lowest_serial());
        Some(BuildInput {
            sources,
            last,
            start,
            circumstances: Circumstances { serial_in_use, renews_signatures: false },
        })
    }

    fn current_build_input(&self) -> Option<BuildInput> {
        self.build_input(self.zone.base.clone()?)
    }

    async fn rebuild(&mut self) {
        let input = if secondary::has_expired(&self.zone) { None } else { self.current_build_input() };
        let Some(mut input) = input else { return self.publisher.withhold(&self.zone) };
        input.circumstances.renews_signatures = true;
        match builder::build_what_fits(input, &mut self.zone).await {
            Some(built) => self.publish(built).await,
            None => self.publisher.withhold(&self.zone),
        }
    }

    async fn publish(&mut self, built: Built) {
        let serial = built.edition.serial.count;
        self.publisher.publish(built, self.updates.number(), &mut self.zone).await;
        self.cluster.share_serial(serial, &self.zone);
    }

    async fn take_updates(&mut self, mut waiting: Vec<PendingUpdate>) {
        while !waiting.is_empty() {
            let outcomes = match self.apply_batch(&waiting).await {
                Ok(outcomes) => outcomes,
                Err(refusal) => vec![Err(refusal); waiting.len()],
            };
            let settled = waiting.drain(..outcomes.len()).zip(outcomes).collect();
            queue::acknowledge(settled, self.zone.name(), &self.zone.resources);
        }
    }

    /// Gives the outcomes of as many of the first updates as make one batch, or what has failed them all.
    async fn apply_batch(&mut self, mut waiting: &[PendingUpdate]) -> Result<Vec<Result<(), Refusal>>, Refusal> {
        for _ in 0..MAX_UPDATE_TRIES {
            let input =
                self.current_build_input().ok_or_else(|| updates::server_failure("the zone is not being served"))?;
            let updates = waiting.iter().map(|pending| pending.update.clone()).collect();
            match self.updates.try_commit(updates, input, &mut self.zone).await? {
                Attempt::Settled { outcomes, built } => {
                    if let Some(built) = built {
                        self.zone.faults.record(FaultKind::Build, built.edition.check_nothing_left_out());
                        self.publish(*built).await;
                    }
                    return Ok(outcomes);
                }
                Attempt::TooLarge { updates } => waiting = &waiting[..updates / 2],
                Attempt::Overtaken => {
                    if std::mem::take(&mut self.zone.needs_build) {
                        self.rebuild().await;
                    }
                }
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

    /// Makes what was fetched the copy, but only if the zone can be served with it.
    async fn take_transfer(&mut self, Fetched { news, from }: Fetched) -> Result<(), String> {
        let serial = news.serial();
        let refused = |why: String| format!("serial {serial} from {from} is refused: {why}");
        let copy = NewCopy::of(news, &self.zone).await.map_err(refused)?;
        let input =
            self.build_input(copy.zone.clone()).ok_or("it cannot be taken until its other faults are mended")?;
        let built = input.build_on(&self.zone.resources.workers).await.map_err(refused)?;
        let extent = if copy.is_whole() { "all of" } else { "the changes to" };
        self.copy.take(copy, &mut self.zone).await?;
        self.zone.faults.resolve(FaultKind::Build);
        self.publish(built).await;
        self.zone.resources.events.count(events::Event::TransferReceived);
        tracing::info!("zone `{}`: received {extent} serial {serial} from {from}", self.zone.name());
        Ok(())
    }
}

/// What the data folder has of a zone, apart from its keys and its copy.
struct Files {
    state: super::folder::State,
    has_had_keys: bool,
    updates: updates::store::Stored,
    edition: super::zone_file::Found,
}
