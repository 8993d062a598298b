//! Which sites' votes count. A site that sees nearly everything fail has most likely lost its own connection.
//!
//! A site is judged only by the checks that somebody passes. Servers that are really dead are therefore held against
//! no site, however many they are. Nor can one customer, by keeping a site from its own servers, take that site's vote
//! from everybody else. And when most sites cannot reach the servers of one site, but miss no others, that is an outage
//! of that one site, however many of the servers it has.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use steer::{State, Target};

use super::poll::Poll;

/// A site is set aside when this many percent of those checks fail there.
const SET_ASIDE_PERCENT: usize = 80;
/// It counts again when fewer than this many percent do.
const RESTORE_PERCENT: usize = 50;
/// The failures must be of this many servers. One or two that a site cannot reach may well be the ones at fault.
const MIN_TARGETS: usize = 3;

#[derive(Default)]
pub struct SiteTrust(BTreeMap<Arc<str>, SiteRating>);

struct SiteRating {
    trust: Trust,
    /// Nearly all of the site's checks fail, whether or not anybody passes them.
    reaches_little: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Trust {
    Trusted,
    /// The site's latest results would set it aside, so it has no vote. That is not yet shown or alerted, because the
    /// first site to notice a wide outage looks the same until the others have noticed it too.
    Doubted,
    SetAside {
        failing: usize,
        of: usize,
    },
}

/// A poll, and whose check it is about.
pub struct OwnedPoll<'a> {
    pub poll: &'a Poll,
    pub owner: CheckOwner<'a>,
}

/// The customer and the server that a check is for.
#[derive(Clone, Copy)]
pub struct CheckOwner<'a> {
    /// As in [`check::Assignment`].
    pub customer: Option<u64>,
    /// The server's first address, if it has several. The failures of them all count as those of one server.
    pub first_address: Option<&'a Target>,
    /// The site that the server is at.
    pub site: Option<&'a str>,
}

/// What one site's findings add up to.
#[derive(Default)]
struct Record<'a> {
    checks: usize,
    failing: Failures<'a>,
    /// How many of the site's checks somebody has just passed, be it the site itself.
    passed_by_anyone: usize,
    /// Those of them that fail at the site.
    missed: Failures<'a>,
    /// The sites of those checks' servers. `None` stands for the servers that are at no site.
    missed_sites: BTreeSet<Option<&'a str>>,
    /// Those that it has gone on failing while another observer passed them.
    contradicted: Failures<'a>,
    /// `passed_by_anyone` and `missed` for each customer, and for the operator.
    by_customer: BTreeMap<Option<u64>, CustomerRecord>,
}

#[derive(Default)]
struct CustomerRecord {
    passed_by_anyone: usize,
    missed: usize,
}

impl<'a> Record<'a> {
    /// The one site whose servers this site cannot reach, if it reaches all the others that anybody does.
    fn only_site_missed(&self) -> Option<&'a str> {
        self.missed_sites.first().copied().flatten().filter(|_| self.missed_sites.len() == 1)
    }

    /// Whether the site fails at least half of the checks that somebody passes, and that for most customers. While nobody
    /// passes any, there is no evidence that the site is sound, so this is true and a site that is set aside stays so.
    fn is_poor(&self) -> bool {
        let is_poor = |missed: usize, passed_by_anyone: usize| 100 * missed >= RESTORE_PERCENT * passed_by_anyone;
        let affected =
            self.by_customer.values().filter(|record| is_poor(record.missed, record.passed_by_anyone)).count();
        let spares_half_the_customers = self.passed_by_anyone > 0 && 2 * affected <= self.by_customer.len();
        is_poor(self.missed.checks, self.passed_by_anyone) && !spares_half_the_customers
    }
}

#[derive(Default)]
struct Failures<'a> {
    checks: usize,
    /// The first [`MIN_TARGETS`] distinct ones.
    targets: Vec<&'a Target>,
}

impl<'a> Failures<'a> {
    fn add(&mut self, target: &'a Target) {
        self.checks += 1;
        if self.targets.len() < MIN_TARGETS && !self.targets.contains(&target) {
            self.targets.push(target);
        }
    }

    fn are_nearly_all_of(&self, checks: usize) -> bool {
        self.targets.len() >= MIN_TARGETS && 100 * self.checks >= SET_ASIDE_PERCENT * checks
    }
}

impl SiteTrust {
    /// Judges every site anew. Returns those that were set aside, and are so no longer.
    pub fn review<'a>(&mut self, polls: impl Iterator<Item = OwnedPoll<'a>>) -> Vec<Arc<str>> {
        let earlier = std::mem::take(self);
        let records = records(polls);
        let cut_off_site = cut_off_site(&records);
        for (site, record) in records {
            let was_set_aside = earlier.set_aside(site).is_some();
            let sees_an_outage = cut_off_site.is_some() && record.only_site_missed() == cut_off_site;
            let trust = if sees_an_outage || !record.is_poor() {
                Trust::Trusted
            } else if was_set_aside || record.contradicted.are_nearly_all_of(record.passed_by_anyone) {
                Trust::SetAside { failing: record.failing.checks, of: record.checks }
            } else if record.missed.are_nearly_all_of(record.passed_by_anyone) {
                Trust::Doubted
            } else {
                Trust::Trusted
            };
            let reaches_little = record.failing.are_nearly_all_of(record.checks);
            self.0.insert(site.clone(), SiteRating { trust, reaches_little });
            if !was_set_aside && let Some(why) = self.set_aside(site) {
                tracing::warn!("site {site} is set aside, and has no vote: {why}");
            }
        }
        let is_restored = |site: &&Arc<str>| earlier.set_aside(site).is_some() && self.set_aside(site).is_none();
        let restored: Vec<Arc<str>> = earlier.0.keys().filter(is_restored).cloned().collect();
        for site in &restored {
            tracing::info!("site {site} is no longer set aside");
        }
        restored
    }

    pub fn is_trusted(&self, site: &str) -> bool {
        self.0.get(site).is_none_or(|rating| rating.trust == Trust::Trusted)
    }

    pub fn reaches_little(&self, site: &str) -> bool {
        self.0.get(site).is_some_and(|rating| rating.reaches_little)
    }

    /// Why the site is set aside, if it is.
    pub fn set_aside(&self, site: &str) -> Option<String> {
        let Trust::SetAside { failing, of } = self.0.get(site)?.trust else { return None };
        Some(format!("{failing} of its {of} checks fail, which is not so elsewhere"))
    }
}

/// The site whose servers are the only ones that most of the checking sites cannot reach.
fn cut_off_site<'a>(records: &BTreeMap<&Arc<str>, Record<'a>>) -> Option<&'a str> {
    let mut witnesses = BTreeMap::<&str, usize>::new();
    for missed in records.values().filter_map(Record::only_site_missed) {
        *witnesses.entry(missed).or_default() += 1;
    }
    witnesses.into_iter().find(|(_, count)| *count > 1 && 2 * count > records.len()).map(|(site, _)| site)
}

fn records<'a>(polls: impl Iterator<Item = OwnedPoll<'a>>) -> BTreeMap<&'a Arc<str>, Record<'a>> {
    let mut records = BTreeMap::<&Arc<str>, Record<'_>>::new();
    for OwnedPoll { poll, owner: CheckOwner { customer, first_address, site: servers_site } } in polls {
        let target = first_address.unwrap_or(&poll.check().target);
        let is_passed_by_anyone = poll.all_findings().any(|findings| findings.has_just_passed());
        for (site, findings) in poll.site_findings().filter(|(_, findings)| findings.vote(None) != State::Unknown) {
            let record = records.entry(site).or_default();
            record.checks += 1;
            if is_passed_by_anyone {
                record.passed_by_anyone += 1;
                let of_customer = record.by_customer.entry(customer).or_default();
                of_customer.passed_by_anyone += 1;
                of_customer.missed += usize::from(findings.is_failing());
            }
            if !findings.is_failing() {
                continue;
            }
            record.failing.add(target);
            if is_passed_by_anyone {
                record.missed.add(target);
                record.missed_sites.insert(servers_site);
                if poll.all_findings().any(|other| findings.is_contradicted_by(other)) {
                    record.contradicted.add(target);
                }
            }
        }
    }
    records
}
