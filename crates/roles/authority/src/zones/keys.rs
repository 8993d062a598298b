//! A signed zone's keys: making them, rolling them, and renewing their signatures.

use std::sync::Arc;

use dnssec::{Key, Keyring, Parent, Policy, Role, Signer, Ttls};
use edition::Edition;
use tokio::task::JoinSet;
use wire::{Name, Rtype};

use super::clock::Reading;
use super::cluster_sync::ClusterSync;
use super::context::ZoneContext;
use super::faults::FaultKind;
use super::jobs::{catch_panic, next_finished};
use super::key_document::KeyDocument;
use super::key_stages::{self, StageTimer};
use super::resolvers::DsRecords;
use super::schedule::{NextLookup, RETRY_SECONDS};
use super::shared::Commit;
use super::status::{self, KeyStatus};

/// Signatures are made anew this many times within their validity.
const RENEWALS_PER_VALIDITY: u32 = 4;
/// How often the parent is asked for the DS record, unless the policy's `propagation` is less.
const ASK_PARENT_EVERY_SECONDS: u32 = 3600;
/// How often a roll that is held up is tried again, unless the policy's `propagation` is less.
const RETRY_ROLL_EVERY_SECONDS: u32 = 60;
const WRONG_CLOCK: &str = "the clock has jumped, or is behind the times of its keys, so caches may hold signatures that do not \
    validate; check the time. Its key rolls go on by the time that truly passes";

/// The answer to a question on which a key roll depends.
pub enum KeyAnswer {
    ParentDs(Result<DsRecords, String>),
    LaggingAuthorities(Result<Vec<String>, String>),
}

/// What a signer was made from. When this changes, a new signer is needed.
#[derive(Clone, Copy, Default, PartialEq)]
struct SignerBasis {
    ring_number: Option<u64>,
    validity: u32,
}

#[derive(Default)]
pub struct KeyManager {
    /// Absent while the zone is not signed, or its key file cannot be read.
    document: Option<KeyDocument>,
    signer: Option<Arc<Signer>>,
    signer_basis: SignerBasis,
    stage_timer: StageTimer,
    /// The ring by which steps are taken: the document's, as the stage timer last corrected it.
    timed_ring: Option<Keyring>,
    /// The parent's DS records, as last seen.
    parent_ds: Option<DsRecords>,
    next_parent_lookup: NextLookup,
    /// When to ask whether every authority of the cluster has the keys as they are.
    next_authorities_check: NextLookup,
    /// The last such check found that they have. It allows one step at most.
    are_authorities_ready: bool,
    questions: JoinSet<KeyAnswer>,
}

impl KeyManager {
    pub fn document(&mut self) -> Option<&mut KeyDocument> {
        self.document.as_mut()
    }

    pub fn signer(&self) -> Option<Arc<Signer>> {
        self.signer.clone()
    }

    pub fn statuses(&self, zone: &ZoneContext) -> Vec<KeyStatus> {
        let Some(ring) = &self.timed_ring else { return Vec::new() };
        let Some(signer) = &self.signer else { return Vec::new() };
        let Some(policy) = &zone.planned.maintenance.signing else { return Vec::new() };
        status::of_keys(ring, signer, policy)
    }

    pub fn follow_clock_jump(&mut self, seconds: i64, now: Reading) {
        self.stage_timer.note_jump(seconds, now);
        self.next_parent_lookup.hasten();
        self.next_authorities_check.hasten();
    }

    /// Reads the key file of a zone that is to be signed, or forgets all about the keys of one that is not.
    pub async fn load(&mut self, zone: &mut ZoneContext) {
        if zone.planned.maintenance.signing.is_none() {
            *self = Self::default();
            for kind in [FaultKind::Keys, FaultKind::Clock, FaultKind::Roll, FaultKind::Parent] {
                zone.faults.forget(kind);
            }
        } else if self.signer.is_none() {
            // The file is read again until there are keys, so that putting it back is enough.
            let path = zone.folder.keys.clone();
            let name = zone.name().clone();
            let epoch = zone.epoch;
            match zone.resources.workers.run(move || KeyDocument::open(&path, &name, epoch)).await {
                Ok(document) => self.document = Some(document),
                Err(why) => {
                    self.document = None;
                    zone.faults.raise(FaultKind::Keys, why);
                }
            }
        }
    }

    /// Does whatever is due. `edition` is the one that was last published, or before that the one that was stored.
    pub async fn maintain(&mut self, edition: Option<&Edition>, cluster: &mut ClusterSync, zone: &mut ZoneContext) {
        let Some(policy) = zone.planned.maintenance.signing else { return };
        if self.document.is_none() {
            return zone.wake_in(RETRY_SECONDS);
        }
        let mut outcome = self.make_keys_if_none(&policy, cluster, zone).await;
        if outcome.is_ok() {
            zone.stored.note_having_keys().await;
            self.time_stages(&policy, zone);
            self.roll(&policy, edition.map(Edition::ttls).unwrap_or_default(), cluster, zone).await;
            // A step may have changed the ring.
            self.time_stages(&policy, zone);
            outcome = self.renew_signer(&policy, edition, zone);
        }
        if zone.faults.record(FaultKind::Keys, outcome).is_none() {
            zone.wake_in(RETRY_SECONDS);
        }
    }

    pub async fn next_answer(&mut self) -> KeyAnswer {
        next_finished(&mut self.questions).await
    }

    pub fn take_answer(&mut self, answer: KeyAnswer, zone: &mut ZoneContext) {
        let Some(policy) = zone.planned.maintenance.signing else { return };
        match answer {
            KeyAnswer::ParentDs(result) => self.take_parent_ds(result, &policy, zone),
            KeyAnswer::LaggingAuthorities(result) => self.take_lagging_authorities(result, &policy, zone),
        }
    }

    fn ring(&self) -> Option<&Keyring> {
        self.document.as_ref()?.ring()
    }

    fn ring_number(&self) -> Option<u64> {
        self.document.as_ref()?.number()
    }

    /// New keys are made only if neither this node nor the cluster has ever had any, since the parent may name those.
    async fn make_keys_if_none(
        &mut self,
        policy: &Policy,
        cluster: &mut ClusterSync,
        zone: &ZoneContext,
    ) -> Result<(), String> {
        let Some(document) = &mut self.document else { return Ok(()) };
        if document.ring().is_some() {
            return Ok(());
        }
        if !cluster.is_in_step() {
            return Err("it has no keys until the cluster can be asked for them".into());
        }
        if zone.stored.has_had_keys() {
            cluster.compare_again();
            return Err(zone.folder.missing_keys());
        }
        match document.commit(Keyring::new(policy.algorithm, zone.now())?, &zone.resources).await? {
            Commit::Durable => {
                let name = zone.name();
                tracing::info!("zone `{name}` has new keys; `waypost ds {name}` prints the record for its parent");
            }
            Commit::Overtaken => {
                document.reconcile(&zone.resources).await?;
                if document.ring().is_none() {
                    return Err("another node is making its keys".into());
                }
            }
        }
        Ok(())
    }

    /// Makes a new signer, and so new signatures, if the last is too old or is for other keys.
    fn renew_signer(
        &mut self,
        policy: &Policy,
        edition: Option<&Edition>,
        zone: &mut ZoneContext,
    ) -> Result<(), String> {
        let basis = SignerBasis { ring_number: self.ring_number(), validity: policy.validity };
        let now = zone.now();
        let fresh_for = policy.validity / RENEWALS_PER_VALIDITY;
        if let Some(signer) = &self.signer {
            // A clock that is set back makes the age huge.
            let age = (now as u32).wrapping_sub(signer.made);
            if age < fresh_for && self.signer_basis == basis {
                zone.wake.no_later_than(now + u64::from(fresh_for - age));
                return Ok(());
            }
        }
        if let Some(ring) = self.ring().cloned() {
            // Each sight of the parent makes one step at most, or two nodes whose caches differ would step to and fro.
            if self.signer_basis.ring_number != basis.ring_number {
                self.parent_ds = None;
            }
            let stored = edition.filter(|edition| self.signer.is_none() && edition.is_signed_here);
            let signer = match stored.and_then(|stored| signer_of(stored, &ring, policy, now as u32)) {
                Some(signer) => signer,
                None => Signer::new(fastrand::u64(..), zone.name(), &ring, now as u32, policy.validity)?,
            };
            self.signer = Some(Arc::new(signer));
            self.signer_basis = basis;
            zone.needs_build = true;
        }
        zone.wake.no_later_than(now + u64::from(fresh_for));
        Ok(())
    }

    /// After the clock has been wrong, the zone has a fault for as long as caches may hold what was signed then.
    fn time_stages(&mut self, policy: &Policy, zone: &mut ZoneContext) {
        let now = zone.resources.clock.read();
        let Some(ring) = self.ring().cloned() else { return };
        self.timed_ring = Some(self.stage_timer.corrected(&ring, now));
        let cached_for = u64::from(zone.stored.state().caching.longest(now.wall)) + u64::from(policy.propagation);
        match self.stage_timer.unsettled_for(cached_for, now) {
            Some(seconds) => {
                zone.wake.no_later_than(now.wall + seconds);
                zone.faults.raise(FaultKind::Clock, WRONG_CLOCK.into());
            }
            None => zone.faults.resolve(FaultKind::Clock),
        }
    }

    /// Takes the next step of a key roll if it is due, but only once the step before is being served.
    async fn roll(&mut self, policy: &Policy, served_ttls: Ttls, cluster: &mut ClusterSync, zone: &mut ZoneContext) {
        let is_served_signed = zone.planned.zone.with_latest(|served| served.signed_span().is_some()) == Some(true);
        let is_signer_current = self.signer_basis.ring_number == self.ring_number();
        if zone.needs_build || !is_served_signed || !is_signer_current {
            return;
        }
        let Some(ring) = self.timed_ring.clone() else { return };
        self.watch_parent(&ring, zone);
        let now = zone.now();
        for due in ring.keys.iter().filter_map(|key| ring.due(key, policy)).filter(|due| *due > now) {
            zone.wake.no_later_than(due);
        }

        let are_all_ready = std::mem::take(&mut self.are_authorities_ready);
        let ttls = Ttls { longest: zone.stored.state().caching.longest(now), ..served_ttls };
        let next_ring = match ring.step(policy, ttls, self.parent_state(zone.name()), now) {
            Ok(None) if self.needs_times_corrected(zone) => Ok(Some(ring.clone())),
            step => step,
        };
        let outcome = match next_ring {
            Ok(Some(_)) if !are_all_ready => return self.check_authorities(zone),
            Ok(Some(next_ring)) => self.commit_step(next_ring, cluster, zone).await,
            Ok(None) if ring.algorithm != policy.algorithm => {
                Err("its keys keep their algorithm, which cannot be changed while it is signed; set `algorithm` back"
                    .into())
            }
            Ok(None) => Ok(()),
            Err(why) => Err(why),
        };
        if zone.faults.record(FaultKind::Roll, outcome).is_none() {
            zone.wake_in(roll_retry_seconds(policy));
        }
    }

    /// Whether the stored ring has times in the future that should be put right. That waits until the clock has
    /// settled, since it may be this node's that is wrong. A step stores the corrected times anyway.
    fn needs_times_corrected(&self, zone: &ZoneContext) -> bool {
        let now = zone.resources.clock.read();
        !zone.faults.has(FaultKind::Clock) && self.ring().is_some_and(|ring| key_stages::is_ahead_of_clock(ring, now))
    }

    async fn commit_step(
        &mut self,
        next_ring: Keyring,
        cluster: &mut ClusterSync,
        zone: &mut ZoneContext,
    ) -> Result<(), String> {
        let Some(document) = &mut self.document else { return Ok(()) };
        let stages: Vec<_> =
            next_ring.open()?.iter().map(|key| format!("{:?} {} {:?}", key.role, key.tag, key.stage)).collect();
        let commit = document.commit(next_ring, &zone.resources).await;
        match commit.map_err(|why| format!("its keys cannot roll: {why}"))? {
            Commit::Durable => {
                tracing::info!("zone `{}`: its keys are now {}", zone.name(), stages.join(", ").to_lowercase());
            }
            Commit::Overtaken => cluster.compare_again(),
        }
        zone.wake_in(1);
        Ok(())
    }

    /// Asks whether every authority serves the present keys. One that missed a step would give answers that caches
    /// cannot validate after the next.
    fn check_authorities(&mut self, zone: &mut ZoneContext) {
        if self.next_authorities_check.is_due(zone.now()) {
            self.next_authorities_check = NextLookup::UnderWay;
            let resources = zone.resources.clone();
            self.questions.spawn(async move {
                let lagging = async {
                    Ok(resources.shared.lagging_authorities().await.iter().map(ToString::to_string).collect())
                };
                KeyAnswer::LaggingAuthorities(catch_panic(lagging).await)
            });
        }
        zone.wake.in_time_for(self.next_authorities_check);
    }

    fn take_lagging_authorities(
        &mut self,
        result: Result<Vec<String>, String>,
        policy: &Policy,
        zone: &mut ZoneContext,
    ) {
        let readiness = match result {
            Ok(nodes) if nodes.is_empty() => Ok(()),
            Ok(nodes) => Err(format!("{}; bring each back, or `forget` it", nodes.join(", "))),
            Err(why) => Err(why),
        };
        self.are_authorities_ready = readiness.is_ok();
        let wait = if self.are_authorities_ready { 1 } else { roll_retry_seconds(policy) };
        self.next_authorities_check = NextLookup::At(zone.now() + wait);
        let readiness = readiness.map_err(|why| format!("its key roll waits for every authority: {why}"));
        zone.faults.record(FaultKind::Roll, readiness);
    }

    /// Looks up the zone's DS records from time to time, for as long as the roll depends on them.
    fn watch_parent(&mut self, ring: &Keyring, zone: &mut ZoneContext) {
        if !ring.awaits_parent() {
            self.parent_ds = None;
            zone.faults.forget(FaultKind::Parent);
            return;
        }
        if self.next_parent_lookup.is_due(zone.now()) {
            self.next_parent_lookup = NextLookup::UnderWay;
            let resources = zone.resources.clone();
            let name = zone.name().clone();
            self.questions
                .spawn(async move { KeyAnswer::ParentDs(catch_panic(resources.resolvers.ds_of(&name)).await) });
        }
        zone.wake.in_time_for(self.next_parent_lookup);
    }

    fn take_parent_ds(&mut self, result: Result<DsRecords, String>, policy: &Policy, zone: &mut ZoneContext) {
        let wait = ASK_PARENT_EVERY_SECONDS.min(policy.propagation);
        self.next_parent_lookup = NextLookup::At(zone.now() + u64::from(wait));
        let result = result.map_err(|why| format!("cannot ask for its DS record: {why}"));
        self.parent_ds = zone.faults.record(FaultKind::Parent, result);
    }

    /// Whether the parent's DS records name the newest key-signing key.
    fn parent_state(&self, zone: &Name) -> Parent {
        let Some(ds) = &self.parent_ds else { return Parent::Unknown };
        let Some(signer) = &self.signer else { return Parent::Unknown };
        let newest = signer.keys.iter().rfind(|key| key.role == Role::Ksk);
        let Some(key) = newest.and_then(|key| Key::parse(&key.public)) else { return Parent::Unknown };
        let digests = dnssec::usable_digests(ds.records.iter().map(Vec::as_slice));
        if key.is_named_by(zone.wire(), &digests) { Parent::Has(ds.ttl) } else { Parent::Lacks }
    }
}

/// The signer that made a stored edition's newest signatures, if it has the ring's keys and is not yet due to be replaced.
fn signer_of(stored: &Edition, ring: &Keyring, policy: &Policy, now: u32) -> Option<Signer> {
    let origin = stored.zone.origin();
    let newest = stored.zone.tally().spans().next_back()?;
    let made = newest.end.wrapping_sub(policy.validity);
    let signer = Signer::new(fastrand::u64(..), origin, ring, made, policy.validity).ok()?;
    let at_apex = stored.zone.records_at(origin.wire());
    let stored_keys = at_apex.iter().filter(|record| record.rtype == Rtype::DNSKEY).map(|record| &*record.data);
    let is_fresh = now.wrapping_sub(made) < policy.validity / RENEWALS_PER_VALIDITY;
    (is_fresh && zone::signing::span_of(&signer) == newest && stored_keys.eq(signer.public_keys())).then_some(signer)
}

fn roll_retry_seconds(policy: &Policy) -> u64 {
    RETRY_ROLL_EVERY_SECONDS.min(policy.propagation).into()
}
