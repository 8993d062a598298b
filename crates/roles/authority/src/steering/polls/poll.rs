//! The vote on one check.

use std::cmp::Ordering;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use plan::{Check, Voting};
use protocol::CheckResult;
use steer::{Health, SiteView, State};

use super::observer::{Findings, Observer};
use super::trust::SiteTrust;
use crate::steering::probes::Probes;
use crate::steering::time::age;

/// How many of the sites that see a server down give their cause.
const MAX_CAUSES_NAMED: usize = 3;
/// How much longer than the check's timeout a verdict waits for the authority's second opinion.
const SECOND_OPINION_MARGIN: Duration = Duration::from_secs(1);

pub struct Poll {
    check: Arc<Check>,
    voting: Arc<Voting>,
    /// The sites that are to make the check, as far as this node knows.
    assigned: BTreeSet<Arc<str>>,
    /// Those sites, and any other that reports.
    sites: BTreeMap<Arc<str>, Observer>,
    /// This is present while the authority makes the check itself.
    authority: Option<Observer>,
    /// A result has come since the last verdict. Without one there is no new verdict, or when all sites fell silent
    /// within a second or two, the last of them would decide alone.
    has_news: bool,
    /// The state is a guess from the first few results, made while other sites were awaited.
    is_provisional: bool,
    /// When an observer last had a vote.
    last_vote_at: Option<SystemTime>,
}

/// What a poll makes of its check.
pub enum Verdict {
    /// A result that is due at once may decide, so a new server is still awaited.
    NotYet,
    /// The votes are in and leave the state as it is. A new server is awaited no longer.
    Unchanged,
    Up,
    Down {
        failure: String,
    },
    Unknown,
}

/// What a vote depends on, beside the check's own results.
#[derive(Clone, Copy)]
pub struct VotingContext<'a> {
    pub trust: &'a SiteTrust,
    pub probes: &'a Probes,
    pub now: SystemTime,
}

/// Which way the votes go.
#[derive(Clone, Copy)]
enum Leaning {
    Up,
    Down,
    Tie,
    NoVotes,
}

/// The votes of the sites that are trusted.
#[derive(Default)]
struct Tally {
    up: usize,
    down: usize,
    awaited: usize,
    /// One of those that are awaited is of this node's own probe, whose first result is due at once.
    awaits_own_probe: bool,
}

impl Poll {
    pub fn new(check: Arc<Check>, voting: Arc<Voting>) -> Self {
        Self {
            check,
            voting,
            assigned: BTreeSet::new(),
            sites: BTreeMap::new(),
            authority: None,
            has_news: false,
            is_provisional: false,
            last_vote_at: None,
        }
    }

    pub fn check(&self) -> &Arc<Check> {
        &self.check
    }

    pub fn assigned(&self) -> &BTreeSet<Arc<str>> {
        &self.assigned
    }

    pub fn is_made_by_authority(&self) -> bool {
        self.authority.is_some()
    }

    /// Chooses the sites, from those that have a probe. Says whether they have changed.
    pub fn assign(&mut self, with_probe: &BTreeSet<Arc<str>>, now: SystemTime) -> bool {
        let assigned = self.voting.from.sites(&self.check.target, with_probe);
        for site in assigned.difference(&self.assigned) {
            let observer = if with_probe.contains(site) { Observer::Awaited { since: now } } else { Observer::Silent };
            self.sites.entry(site.clone()).or_insert(observer);
        }
        self.sites.retain(|site, _| assigned.contains(site) || !self.assigned.contains(site));
        let has_changed = assigned != self.assigned;
        self.assigned = assigned;
        has_changed
    }

    /// Takes the result of a site, or else of the authority. Says whether a vote may have changed.
    pub fn observe(&mut self, site: Option<&Arc<str>>, result: CheckResult) -> bool {
        let observer = match (site, &mut self.authority) {
            (Some(site), _) => self.sites.entry(site.clone()).or_insert(Observer::Silent),
            (None, Some(authority)) => authority,
            (None, None) => return false,
        };
        self.has_news = true;
        observer.observe(result, &self.voting)
    }

    pub fn expire(&mut self, probes: &Probes, now: SystemTime) {
        self.sites.retain(|site, observer| {
            observer.expire(&self.check, probes.state(site), now);
            self.assigned.contains(site) || observer.findings().is_some()
        });
    }

    /// See [`Observer::discount_history`].
    pub fn discount_history_of(&mut self, site: &str) {
        if let Some(observer) = self.sites.get_mut(site) {
            observer.discount_history();
        }
    }

    pub fn site_findings(&self) -> impl Iterator<Item = (&Arc<str>, &Findings)> + Clone {
        self.sites.iter().filter_map(|(site, observer)| Some((site, observer.findings()?)))
    }

    /// The sites' findings, and the authority's.
    pub fn all_findings(&self) -> impl Iterator<Item = &Findings> {
        self.sites.values().chain(&self.authority).filter_map(Observer::findings)
    }

    /// The one result that stands for the check, and gives its load: a failure if most have just failed, or else the
    /// fastest pass. That comes from the nearest site, so it says the most of the server and the least of the way there.
    pub fn typical_result(&self, trust: &SiteTrust) -> Option<&CheckResult> {
        let of_sites = self.site_findings().filter(|(site, _)| trust.is_trusted(site));
        let mut results: Vec<&CheckResult> = of_sites.map(|(_, findings)| &findings.latest).collect();
        if results.iter().all(|result| result.outcome.passed().is_none()) {
            results.extend(self.authority_findings().map(|findings| &findings.latest));
        }
        let with_outcome = |passed| results.iter().copied().filter(move |result| result.outcome.passed() == passed);
        if with_outcome(Some(false)).count() > with_outcome(Some(true)).count() {
            return with_outcome(Some(false)).max_by_key(|result| result.at);
        }
        let fastest_pass = with_outcome(Some(true)).min_by_key(|result| result.took);
        fastest_pass.or_else(|| with_outcome(None).max_by_key(|result| result.at))
    }

    /// Starts or stops the authority's own check as the sites' reports require, and says whether it has done either.
    pub fn review_authority(&mut self, context: VotingContext<'_>) -> bool {
        let tally = self.tally(None, context);
        let has_no_report = tally.up + tally.down == 0 && !tally.awaits_own_probe;
        let is_needed = has_no_report || self.needs_second_opinion(context.trust);
        if is_needed == self.authority.is_some() {
            return false;
        }
        self.authority = is_needed.then_some(Observer::Awaited { since: context.now });
        true
    }

    /// Whether the only word on the server is from sites that see nearly everything fail. Either all those servers
    /// are dead or the fault is the sites' own, and only another observer can tell which.
    fn needs_second_opinion(&self, trust: &SiteTrust) -> bool {
        let mut voters = self.site_findings().filter(|(_, findings)| findings.vote(None) != State::Unknown).peekable();
        voters.peek().is_some() && voters.all(|(site, findings)| findings.is_failing() && trust.reaches_little(site))
    }

    /// `current` is the check's state so far.
    pub fn decide(&mut self, current: Health, context: VotingContext<'_>) -> Verdict {
        let is_established = current.state() != State::Unknown && !current.is_recalled() && !self.is_provisional;
        let established = is_established.then_some(current.state());
        let tally = self.tally(established, context);
        let own_vote = self.authority_findings().map_or(State::Unknown, |findings| findings.vote(established));
        let has_votes = tally.up + tally.down > 0;
        if has_votes || own_vote != State::Unknown || self.last_vote_at.is_none() {
            self.last_vote_at = Some(context.now);
        }
        let is_stale = self.last_vote_at.is_some_and(|at| age(at, context.now) > self.check.lifetime());
        if !self.has_news {
            return if is_stale && is_established { Verdict::Unknown } else { Verdict::NotYet };
        }

        let leaning = match (tally.up.cmp(&tally.down), own_vote) {
            (Ordering::Greater, _) => Leaning::Up,
            (Ordering::Less, _) => Leaning::Down,
            (Ordering::Equal, _) if has_votes => Leaning::Tie,
            (Ordering::Equal, State::Up) => Leaning::Up,
            (Ordering::Equal, State::Down) => Leaning::Down,
            (Ordering::Equal, State::Unknown) => Leaning::NoVotes,
        };
        // The sites that are awaited could not overturn the result, or even make it a tie.
        let is_final = tally.awaited == 0 || tally.up.abs_diff(tally.down) > tally.awaited;
        let awaits_authority = match self.authority {
            Some(Observer::Awaited { .. }) if !has_votes => true,
            Some(Observer::Awaited { since }) => age(since, context.now) < self.check.timeout + SECOND_OPINION_MARGIN,
            _ => false,
        };
        if awaits_authority || (!is_final && tally.awaits_own_probe) {
            return if is_stale && is_established { Verdict::Unknown } else { Verdict::NotYet };
        }

        self.has_news = false;
        let has_no_state = self.is_provisional || current.state() == State::Unknown;
        let is_unchanged = match leaning {
            _ if has_no_state => false,
            _ if !is_final => true,
            Leaning::Tie => true,
            // Nobody can make the check. A state outlasts a short fault of the checkers, as that of any check does.
            Leaning::NoVotes => is_established && !is_stale,
            Leaning::Up | Leaning::Down => false,
        };
        if is_unchanged {
            return Verdict::Unchanged;
        }
        self.is_provisional = !is_final;
        match leaning {
            Leaning::Up => Verdict::Up,
            Leaning::Down => Verdict::Down { failure: self.describe_failure(&tally, context.trust) },
            Leaning::Tie | Leaning::NoVotes => Verdict::Unknown,
        }
    }

    fn tally(&self, established: Option<State>, VotingContext { trust, probes, .. }: VotingContext<'_>) -> Tally {
        let mut tally = Tally::default();
        for (site, observer) in self.sites.iter().filter(|(site, _)| trust.is_trusted(site)) {
            match observer.findings().map(|findings| findings.vote(established)) {
                Some(State::Up) => tally.up += 1,
                Some(State::Down) => tally.down += 1,
                None if observer.is_awaited() => {
                    tally.awaited += 1;
                    tally.awaits_own_probe |= probes.live(site).is_some_and(|probe| !probe.is_remote);
                }
                Some(State::Unknown) | None => {}
            }
        }
        tally
    }

    fn describe_failure(&self, tally: &Tally, trust: &SiteTrust) -> String {
        if let Some(own) = self.authority_findings().filter(|_| tally.down == 0) {
            return format!("{} (seen by the authority, since no site's report counts)", own.failure);
        }
        let failing = self.site_findings().filter(|(site, findings)| trust.is_trusted(site) && findings.is_failing());
        let causes: Vec<String> =
            failing.take(MAX_CAUSES_NAMED).map(|(site, findings)| format!("{site}: {}", findings.failure)).collect();
        format!("down at {} of {} ({})", tally.down, tally.up + tally.down, causes.join("; "))
    }

    fn authority_findings(&self) -> Option<&Findings> {
        self.authority.as_ref()?.findings()
    }

    pub fn views(&self, trust: &SiteTrust) -> Vec<SiteView> {
        let check = self.check.to_string();
        let of_sites = self
            .sites
            .iter()
            .map(|(site, observer)| observer.view(&check, Some(site), trust.set_aside(site).is_some()));
        of_sites.chain(self.authority.iter().map(|authority| authority.view(&check, None, false))).collect()
    }
}
