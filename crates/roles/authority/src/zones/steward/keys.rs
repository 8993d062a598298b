//! Having keys, rolling them, and renewing signatures.

use std::sync::Arc;

use bus::KeyStatus;
use dnssec::{Key, Keyring, Parent, Policy, Role, Signer, Ttls};

use super::{News, Part, RETRY, Steward};
use crate::zones::clock::Reading;
use crate::zones::ledger::Ledger;
use crate::zones::stage_timer::{self, StageTimer};
use crate::zones::{blocking, now, report};

/// Signatures are made anew after this part of their life.
const RENEW_AFTER: u32 = 4;
/// In seconds, or `propagation` if that is less: how often the parent is asked, and a held roll is tried again.
const ASK_EVERY: u32 = 3600;
const HELD_EVERY: u32 = 60;
const WRONG_CLOCK: &str = "the clock has jumped, or is behind the times of its keys, so caches may hold signatures that do not \
    validate; check the time. Its key rolls go on by the time that truly passes";

#[derive(Default)]
pub struct Signing {
    pub ledger: Option<Ledger<Keyring>>,
    pub signer: Option<Arc<Signer>>,
    /// The ledger's number and the validity, as of the signer.
    basis: (Option<u64>, u32),
    /// Its DS records and their TTL, as last seen.
    parent: Option<(Vec<Vec<u8>>, u32)>,
    ask_parent_at: u64,
    /// In a cluster: when to ask whether every authority has the keys as they are, and whether they just had.
    ask_others_at: u64,
    are_all_ready: bool,
    timer: StageTimer,
    /// The ring by which steps are taken: the ledger's, as the timer last corrected it.
    timed_ring: Option<Keyring>,
}

impl Signing {
    pub fn follow_clock_jump(&mut self, seconds: i64) {
        self.timer.note_jump(seconds, Reading::now());
        // The greatest time marks a question that is under way.
        for time in [&mut self.ask_parent_at, &mut self.ask_others_at].into_iter().filter(|time| **time < u64::MAX) {
            *time = 0;
        }
    }
}

impl Steward {
    pub(super) async fn open_keys(&mut self) {
        if self.kept.upkeep.signing.is_none() {
            self.signing = Signing::default();
            [Part::Keys, Part::Clock, Part::Roll, Part::Parent].iter().for_each(|part| drop(self.faults.remove(part)));
        } else if self.signing.signer.is_none() {
            // Read again until it is there, so that putting the file back is enough.
            let path = self.folder.keys.clone();
            let zone = self.zone().clone();
            let epoch = self.handle.epoch;
            match blocking(move || Ledger::open(&path, &zone, epoch)).await {
                Ok(ledger) => self.signing.ledger = Some(ledger),
                Err(why) => (self.signing.ledger, _) = (None, self.note::<()>(Part::Keys, Err(why))),
            }
        }
    }

    pub(super) async fn tend_keys(&mut self) {
        let Some(policy) = self.kept.upkeep.signing else { return };
        if self.signing.ledger.is_none() {
            return self.wake_by(now() + RETRY);
        }
        let mut had = self.have_keys(&policy).await;
        if had.is_ok() {
            self.note_having_keys().await;
            self.time_stages(&policy);
            self.roll(&policy).await;
            // A step may have changed the ring.
            self.time_stages(&policy);
            had = self.renew(&policy);
        }
        if self.note(Part::Keys, had).is_none() {
            self.wake_by(now() + RETRY);
        }
    }

    async fn have_keys(&mut self, policy: &Policy) -> Result<(), String> {
        let had_keys = self.stored.as_ref().is_some_and(|stored| stored.has_had_keys);
        let household = self.household.clone();
        let Some(ledger) = self.signing.ledger.as_mut().filter(|ledger| ledger.entry.is_none()) else { return Ok(()) };
        if household.bus.is_clustered() && !self.sharing.is_done {
            self.sharing.start_again();
            return Err("it has no keys until the cluster can be asked for them".into());
        } else if had_keys {
            self.sharing.start_again();
            return Err(self.folder.missing_keys());
        } else if ledger.commit(Keyring::new(policy.algorithm, now())?, &household).await? {
            let zone = self.zone();
            tracing::info!("zone `{zone}` has new keys; `waypost ds {zone}` prints the record for its parent");
            return Ok(());
        }
        ledger.reconcile(&household).await?;
        ledger.entry.as_ref().map(drop).ok_or("another node is making its keys".into())
    }

    async fn note_having_keys(&mut self) {
        if let Some(stored) = self.stored.as_mut().filter(|stored| !stored.has_had_keys) {
            let folder = self.folder.clone();
            stored.has_had_keys = blocking(move || folder.note_having_keys()).await.is_ok();
        }
    }

    fn ring(&self) -> Option<&Keyring> {
        self.signing.ledger.as_ref()?.content()
    }

    fn renew(&mut self, policy: &Policy) -> Result<(), String> {
        let basis = (self.signing.ledger.as_ref().and_then(Ledger::number), policy.validity);
        let now = now();
        let fresh_for = policy.validity / RENEW_AFTER;
        // A clock that is set back makes the age huge.
        let age = self.signing.signer.as_ref().map(|signer| (now as u32).wrapping_sub(signer.made));
        let age = age.filter(|age| *age < fresh_for && self.signing.basis == basis);
        if let (None, Some(ring)) = (age, self.ring().cloned()) {
            // Each sight of the parent makes one step at most, or two nodes whose caches differ would step to and fro.
            self.signing.parent.take_if(|_| self.signing.basis.0 != basis.0);
            let signer = Signer::new(fastrand::u64(..), self.zone(), &ring, now as u32, policy.validity)?;
            (self.signing.signer, self.signing.basis, self.is_stale) = (Some(signer.into()), basis, true);
        }
        self.wake_by(now + u64::from(fresh_for - age.unwrap_or(0)));
        Ok(())
    }

    /// After the clock has been wrong, the zone has a fault for as long as caches may hold what was signed then.
    fn time_stages(&mut self, policy: &Policy) {
        let now = Reading::now();
        let Some(ring) = self.ring().cloned() else { return };
        self.signing.timed_ring = Some(self.signing.timer.corrected(&ring, now));
        let period = u64::from(self.state().caching.longest(now.wall)) + u64::from(policy.propagation);
        let left = self.signing.timer.unsettled_for(period, now);
        self.wake_by(left.map_or(u64::MAX, |left| now.wall + left));
        self.note(Part::Clock, left.map_or(Ok(()), |_| Err(WRONG_CLOCK.into())));
    }

    /// One step at a time, and each only once the one before is being served.
    async fn roll(&mut self, policy: &Policy) {
        let is_served = !self.is_stale && self.kept.zone.with_latest(|zone| zone.signed_span().is_some()) == Some(true);
        let is_current = self.signing.basis.0 == self.signing.ledger.as_ref().and_then(Ledger::number);
        let Some(ring) = self.signing.timed_ring.clone().filter(|_| is_served && is_current) else { return };
        self.watch_parent(&ring);
        let later = ring.keys.iter().filter_map(|key| ring.due(key, policy)).filter(|due| *due > now());
        self.wake_by(later.min().unwrap_or(u64::MAX));
        let are_all_ready = std::mem::take(&mut self.signing.are_all_ready) || !self.household.bus.is_clustered();
        let ttls = Ttls { longest: self.state().caching.longest(now()), ..self.printed.ttls };
        // A correction alone waits until the clock has settled, since it may be this node's that is wrong. A step stores
        // the corrected times anyway.
        let is_settled = !self.faults.contains_key(&Part::Clock);
        let needs_correcting =
            is_settled && self.ring().is_some_and(|it| stage_timer::is_ahead_of_clock(it, Reading::now()));
        let step = ring.step(policy, ttls, self.parent(), now());
        let result = match step.map(|next| next.or_else(|| needs_correcting.then(|| ring.clone()))) {
            Ok(Some(_)) if !are_all_ready => return self.ask_others(),
            Ok(Some(next)) => self.take_step(next).await,
            Ok(None) if ring.algorithm != policy.algorithm => {
                Err("its keys keep their algorithm, which cannot be changed while it is signed; set `algorithm` back"
                    .into())
            }
            other => other.map(drop),
        };
        if self.note(Part::Roll, result).is_none() {
            self.wake_by(now() + u64::from(HELD_EVERY.min(policy.propagation)));
        }
    }

    async fn take_step(&mut self, next: Keyring) -> Result<(), String> {
        let Some(ledger) = &mut self.signing.ledger else { return Ok(()) };
        let stages: Vec<_> =
            next.open()?.iter().map(|key| format!("{:?} {} {:?}", key.role, key.tag, key.stage)).collect();
        match ledger.commit(next, &self.household).await.map_err(|why| format!("its keys cannot roll: {why}"))? {
            true => tracing::info!("zone `{}`: its keys are now {}", self.zone(), stages.join(", ").to_lowercase()),
            false => self.sharing.start_again(),
        }
        self.wake_by(now() + 1);
        Ok(())
    }

    /// An authority that missed a step would give answers that caches cannot validate after the next.
    fn ask_others(&mut self) {
        if self.signing.ask_others_at <= now() {
            let household = self.household.clone();
            self.signing.ask_others_at = u64::MAX;
            self.errands.spawn(async move { News::Lagging(household.lagging_authorities().await) });
        }
        self.wake_by(self.signing.ask_others_at);
    }

    pub(super) fn take_lagging(&mut self, result: Result<Vec<String>, String>) {
        let Some(policy) = self.kept.upkeep.signing else { return };
        let result = result.and_then(|nodes| match nodes.is_empty() {
            true => Ok(()),
            false => Err(format!("{}; bring each back, or `forget` it", nodes.join(", "))),
        });
        self.signing.are_all_ready = result.is_ok();
        self.signing.ask_others_at = now() + if result.is_ok() { 1 } else { HELD_EVERY.min(policy.propagation).into() };
        self.note(Part::Roll, result.map_err(|why| format!("its key roll waits for every authority: {why}")));
    }

    fn watch_parent(&mut self, ring: &Keyring) {
        if !ring.awaits_parent() {
            self.signing.parent = None;
            return drop(self.faults.remove(&Part::Parent));
        } else if self.signing.ask_parent_at <= now() {
            let household = self.household.clone();
            let zone = self.zone().clone();
            self.signing.ask_parent_at = u64::MAX;
            self.errands.spawn(async move { News::Parent(household.ds_of(&zone).await) });
        }
        self.wake_by(self.signing.ask_parent_at);
    }

    pub(super) fn take_parent(&mut self, result: Result<(Vec<Vec<u8>>, u32), String>) {
        let Some(policy) = self.kept.upkeep.signing else { return };
        self.signing.ask_parent_at = now() + u64::from(ASK_EVERY.min(policy.propagation));
        self.signing.parent =
            self.note(Part::Parent, result.map_err(|why| format!("cannot ask for its DS record: {why}")));
    }

    fn parent(&self) -> Parent {
        let newest =
            self.signing.signer.as_ref().and_then(|signer| signer.keys.iter().rfind(|key| key.role == Role::Ksk));
        let Some(((records, ttl), key)) =
            self.signing.parent.as_ref().zip(newest.and_then(|key| Key::parse(&key.public)))
        else {
            return Parent::Unknown;
        };
        let digests = dnssec::usable_digests(records.iter().map(Vec::as_slice));
        if key.is_named_by(self.zone().wire(), &digests) { Parent::Has(*ttl) } else { Parent::Lacks }
    }

    pub(super) fn key_statuses(&self) -> Vec<KeyStatus> {
        let all = self.signing.timed_ring.as_ref().zip(self.signing.signer.as_ref()).zip(self.kept.upkeep.signing);
        all.map(|((ring, signer), policy)| report::keys(ring, signer, &policy)).unwrap_or_default()
    }
}
