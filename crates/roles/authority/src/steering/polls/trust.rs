//! Which sites' votes count. A site that sees nearly everything fail has most likely lost its own connection.
//!
//! A site is judged only by the checks that somebody passes. Servers that are really dead are therefore held against
//! no site, however many they are. Nor can one customer, by keeping a site from its own servers, take that site's vote
//! from everybody else.

use std::collections::BTreeMap;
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
pub struct SiteTrust(BTreeMap<Arc<str>, Judgement>);

struct Judgement {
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
}

/// What one site's findings add up to.
#[derive(Default)]
struct Record<'a> {
    checks: usize,
    failing: Failures<'a>,
    /// How many of the site's checks somebody has just passed, be it the site itself.
    passable: usize,
    /// Those of them that fail at the site.
    missed: Failures<'a>,
    /// Those that it has gone on failing while another observer passed them.
    contradicted: Failures<'a>,
    /// `passable` and `missed` for each customer, and for the operator.
    by_customer: BTreeMap<Option<u64>, CustomerRecord>,
}

#[derive(Default)]
struct CustomerRecord {
    passable: usize,
    missed: usize,
}

impl Record<'_> {
    /// Whether most of what can be passed fails at the site, and that for most customers. It is so if nothing can be.
    fn is_poor(&self) -> bool {
        let is_poor = |missed: usize, passable: usize| 100 * missed >= RESTORE_PERCENT * passable;
        let affected = self.by_customer.values().filter(|record| is_poor(record.missed, record.passable)).count();
        let spares_half_the_customers = self.passable > 0 && 2 * affected <= self.by_customer.len();
        is_poor(self.missed.checks, self.passable) && !spares_half_the_customers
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
        for (site, record) in records(polls) {
            let was_set_aside = earlier.set_aside(site).is_some();
            let trust = if !record.is_poor() {
                Trust::Trusted
            } else if was_set_aside || record.contradicted.are_nearly_all_of(record.passable) {
                Trust::SetAside { failing: record.failing.checks, of: record.checks }
            } else if record.missed.are_nearly_all_of(record.passable) {
                Trust::Doubted
            } else {
                Trust::Trusted
            };
            let reaches_little = record.failing.are_nearly_all_of(record.checks);
            self.0.insert(site.clone(), Judgement { trust, reaches_little });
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
        self.0.get(site).is_none_or(|judgement| judgement.trust == Trust::Trusted)
    }

    pub fn reaches_little(&self, site: &str) -> bool {
        self.0.get(site).is_some_and(|judgement| judgement.reaches_little)
    }

    /// Why the site is set aside, if it is.
    pub fn set_aside(&self, site: &str) -> Option<String> {
        let Trust::SetAside { failing, of } = self.0.get(site)?.trust else { return None };
        Some(format!("{failing} of its {of} checks fail, which is not so elsewhere"))
    }
}

fn records<'a>(polls: impl Iterator<Item = OwnedPoll<'a>>) -> BTreeMap<&'a Arc<str>, Record<'a>> {
    let mut records = BTreeMap::<&Arc<str>, Record<'_>>::new();
    for OwnedPoll { poll, owner: CheckOwner { customer, first_address } } in polls {
        let target = first_address.unwrap_or(&poll.check().target);
        let is_passable = poll.all_findings().any(|findings| findings.has_just_passed());
        for (site, findings) in poll.site_findings().filter(|(_, findings)| findings.vote(None) != State::Unknown) {
            let record = records.entry(site).or_default();
            record.checks += 1;
            if is_passable {
                record.passable += 1;
                let of_customer = record.by_customer.entry(customer).or_default();
                of_customer.passable += 1;
                of_customer.missed += usize::from(findings.is_failing());
            }
            if !findings.is_failing() {
                continue;
            }
            record.failing.add(target);
            if is_passable {
                record.missed.add(target);
                if poll.all_findings().any(|other| findings.is_contradicted_by(other)) {
                    record.contradicted.add(target);
                }
            }
        }
    }
    records
}
