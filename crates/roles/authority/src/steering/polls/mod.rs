//! Health from many sites: the checks that have `from`.
//!
//! Each site damps its own results by `rise` and `fall` (`observer.rs`), and the sites then vote (`poll.rs`), except
//! those that see nearly everything fail (`trust.rs`). Every authority hears every site and counts for itself.

mod observer;
mod poll;
mod trust;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use plan::{Check, Plan, Vantage};
use poll::VotingContext;
pub use poll::{Poll, Verdict};
use protocol::CheckResult;
use steer::{Health, SiteView};
pub use trust::CheckOwner;
use trust::{OwnedPoll, SiteTrust};

use super::health::CheckId;
use super::probes::Probes;
use super::time::age;

/// A review looks at every poll, since a site's vote depends on all else that it sees. So there is one only this
/// often, even while votes are changing.
const MIN_REVIEW_GAP: Duration = Duration::from_millis(100);
/// While no vote changes, reviews only find the results that have gone stale.
const CALM_REVIEW_GAP: Duration = Duration::from_secs(1);
/// With tens of thousands of views both gaps grow, so that reviews leave steering most of its time.
const REVIEW_GAP_PER_VIEW: Duration = Duration::from_micros(4);

#[derive(Default)]
pub struct Polls {
    polls: BTreeMap<CheckId, Poll>,
    /// The polls whose sites have yet to be chosen.
    unassigned: BTreeSet<CheckId>,
    /// The sites of the probes of all the cluster's members, even of those that are away.
    members_sites: BTreeSet<Arc<str>>,
    /// The plan's sites that have a probe, as of the last review.
    with_probe: BTreeSet<Arc<str>>,
    trust: SiteTrust,
    last_review: Option<SystemTime>,
    /// How many views the last review looked at.
    view_count: u32,
    has_changed_votes: bool,
}

#[derive(Clone, Copy)]
pub struct ReviewInputs<'a> {
    pub plan: &'a Plan,
    pub probes: &'a Probes,
    pub owner_of: &'a dyn Fn(CheckId) -> CheckOwner<'a>,
    pub now: SystemTime,
}

/// What a review has found.
#[derive(Default)]
pub struct Review {
    pub verdicts: Vec<(CheckId, Verdict)>,
    /// The checks that other sites are to make, or that the authority is to start or stop making.
    pub reassigned: Vec<Arc<Check>>,
}

impl Polls {
    /// Opens a poll, if the check has `from`.
    pub fn add(&mut self, id: CheckId, check: &Arc<Check>) {
        if let Some(voting) = &check.voting {
            self.polls.insert(id, Poll::new(check.clone(), voting.clone()));
            self.unassigned.insert(id);
        }
    }

    pub fn remove(&mut self, id: CheckId) {
        self.polls.remove(&id);
        self.unassigned.remove(&id);
    }

    pub fn get(&self, id: CheckId) -> Option<&Poll> {
        self.polls.get(&id)
    }

    pub fn set_members_sites(&mut self, sites: BTreeSet<Arc<str>>) {
        self.members_sites = sites;
        self.last_review = None;
    }

    /// Takes the result of a site, or else of the authority. Returns the result that now stands for the check.
    ///
    /// A site counts even if this node did not choose it, since the two may know of different probes for a moment. But
    /// it must be one that could be chosen, which also bounds the number of views.
    pub fn observe(&mut self, id: CheckId, site: Option<&Arc<str>>, result: CheckResult) -> Option<CheckResult> {
        let poll = self.polls.get_mut(&id)?;
        let is_eligible = |site: &Arc<str>| match poll.check().voting.as_ref().map(|voting| &voting.from) {
            Some(Vantage::Listed(listed)) => listed.contains(site),
            _ => self.with_probe.contains(site),
        };
        if !site.is_none_or(is_eligible) {
            return None;
        }
        self.has_changed_votes |= poll.observe(site, result);
        poll.typical_result(&self.trust).cloned()
    }

    /// Does what is due. `health` gives the state that a check has so far.
    pub fn review(&mut self, inputs: ReviewInputs<'_>, health: impl Fn(CheckId) -> Health) -> Review {
        let ReviewInputs { probes, owner_of, now, .. } = inputs;
        let mut review = Review::default();
        let gap = if self.has_changed_votes { MIN_REVIEW_GAP } else { CALM_REVIEW_GAP };
        let gap = gap.max(REVIEW_GAP_PER_VIEW * self.view_count);
        let is_due = self.last_review.is_none_or(|last| age(last, now) >= gap);
        if !is_due && self.unassigned.is_empty() {
            return review;
        }
        self.assign_sites(inputs, &mut review);
        if !is_due {
            return review;
        }
        self.last_review = Some(now);
        self.view_count = self.polls.values().map(|poll| poll.assigned().len() as u32).sum();
        self.has_changed_votes = false;

        self.polls.values_mut().for_each(|poll| poll.expire(probes, now));
        let owned = self.polls.iter().map(|(id, poll)| OwnedPoll { poll, owner: owner_of(*id) });
        let restored_sites = self.trust.review(owned);
        let context = VotingContext { trust: &self.trust, probes, now };
        for (&id, poll) in &mut self.polls {
            // What a site found while it was cut off must not count once it is trusted again.
            restored_sites.iter().for_each(|site| poll.discount_history_of(site));
            if poll.review_authority(context) {
                review.reassigned.push(poll.check().clone());
            }
            match poll.decide(health(id), context) {
                Verdict::NotYet => {}
                verdict => review.verdicts.push((id, verdict)),
            }
        }
        review
    }

    /// Chooses the sites of each new poll, and of all of them if a probe has come or gone.
    fn assign_sites(&mut self, ReviewInputs { plan, probes, now, .. }: ReviewInputs<'_>, review: &mut Review) {
        let planned = plan.topology.sites.iter().map(|site| site.name.as_str());
        let has_probe = |site: &&str| self.members_sites.contains(*site) || probes.live(site).is_some();
        let with_probe: Vec<&str> = planned.filter(has_probe).collect();
        if with_probe.len() != self.with_probe.len() || !with_probe.iter().all(|site| self.with_probe.contains(*site)) {
            self.with_probe = with_probe.into_iter().map(Arc::from).collect();
            self.unassigned.extend(self.polls.keys());
        }
        let context = VotingContext { trust: &self.trust, probes, now };
        for id in std::mem::take(&mut self.unassigned) {
            let Some(poll) = self.polls.get_mut(&id) else { continue };
            let has_other_sites = poll.assign(&self.with_probe, now);
            if poll.review_authority(context) || has_other_sites {
                review.reassigned.push(poll.check().clone());
            }
        }
    }

    /// Each site's view of a check. There is none for a check without `from`.
    pub fn views(&self, id: CheckId) -> Vec<SiteView> {
        self.get(id).map(|poll| poll.views(&self.trust)).unwrap_or_default()
    }

    /// Why a site is set aside, if it is.
    pub fn set_aside(&self, site: &str) -> Option<String> {
        self.trust.set_aside(site)
    }
}
