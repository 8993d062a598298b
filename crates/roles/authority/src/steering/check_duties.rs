//! Who is to make each check: the probes of some sites, the authority itself, or both.

use std::sync::Arc;

use plan::Check;

use super::health::{CheckId, HealthTable};
use super::probes::Probes;
use super::wanted_checks::WantedChecks;

/// Who is to make a check.
pub struct CheckDuty {
    pub check: Arc<Check>,
    /// The sites whose probes are to make it. There are none for a check that is not wanted any more.
    pub sites: Vec<Arc<str>>,
    /// Some server of the check is at no site, or at one whose probe does not make it. The authority then does.
    /// For a check with `from`, it does so while no site's report counts, and to give a second opinion.
    pub is_uncovered: bool,
    /// As in [`check::Assignment`].
    pub customer: Option<u64>,
}

/// The parts of steering from which duties follow.
#[derive(Clone, Copy)]
pub struct CheckDuties<'a> {
    pub health: &'a HealthTable,
    pub wanted: &'a WantedChecks,
    pub probes: &'a Probes,
}

impl<'a> CheckDuties<'a> {
    /// The checks that the authority is to make itself.
    pub fn uncovered(self) -> impl Iterator<Item = &'a Arc<Check>> {
        self.health.checks().filter(move |(id, _)| self.is_uncovered(*id)).map(|(_, check)| check)
    }

    pub fn of(self, check: &Arc<Check>) -> CheckDuty {
        let Some(id) = self.health.find(check) else {
            return CheckDuty { check: check.clone(), sites: Vec::new(), is_uncovered: false, customer: None };
        };
        CheckDuty {
            check: self.health.check(id).clone(),
            sites: match self.health.polls.get(id) {
                Some(poll) => poll.assigned().iter().cloned().collect(),
                None => self.wanted.sites(id).flatten().cloned().collect(),
            },
            is_uncovered: self.is_uncovered(id),
            customer: self.wanted.customer(id),
        }
    }

    fn is_uncovered(self, id: CheckId) -> bool {
        if let Some(poll) = self.health.polls.get(id) {
            return poll.is_made_by_authority();
        }
        let check = self.health.check(id);
        self.wanted.sites(id).any(|site| site.is_none_or(|site| !self.probes.covers(site, check)))
    }
}
