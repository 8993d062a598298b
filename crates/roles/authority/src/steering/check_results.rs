//! Takes the results of checks into the table of health, and marks the services on which they bear.

use std::time::{Duration, SystemTime};

use protocol::{CheckName, CheckResult, Outcome, SiteResult};

use super::health::{CheckId, HealthTable};
use super::lineups::Lineups;
use super::probes::Probes;
use super::service_index::{Feature, ServiceIndex};

/// The parts of steering that a result changes.
pub struct CheckResults<'a> {
    pub health: &'a mut HealthTable,
    pub lineups: &'a mut Lineups,
    pub probes: &'a mut Probes,
    pub index: &'a ServiceIndex,
    pub now: SystemTime,
}

/// The result of a check without `from` that another node has made. Nodes name a check by its key.
pub struct RemoteResult {
    pub key: u64,
    pub took: Duration,
    pub outcome: Outcome,
    pub figure: Option<f64>,
}

impl CheckResults<'_> {
    /// Takes the result of a check that this node has made.
    pub fn take_own(&mut self, result: CheckResult) {
        if let Some(id) = self.health.find(&result.check) {
            self.take(id, result);
        }
    }

    pub fn take_remote(&mut self, RemoteResult { key, took, outcome, figure }: RemoteResult) {
        for id in self.health.checks_with_key(key) {
            let check = self.health.check(id).clone();
            if check.voting.is_some() {
                // Another authority lacks the sites' reports. Its own view is of use only to itself.
                continue;
            }
            self.probes.note_remote_result(&check, self.now);
            self.take(id, CheckResult { check, at: self.now, took, outcome: outcome.clone(), figure });
        }
    }

    /// Takes one site's result of a check with `from`. It changes a state only at the next review of the polls.
    pub fn take_from_site(&mut self, SiteResult { site, check, took, outcome, figure }: SiteResult) {
        let ids = match check {
            CheckName::Own(check) => Vec::from_iter(self.health.find(&check)),
            CheckName::Key(key) => self.health.checks_with_key(key),
        };
        for id in ids {
            let check = self.health.check(id).clone();
            let result = CheckResult { check, at: self.now, took, outcome: outcome.clone(), figure };
            self.health.count(&outcome);
            self.health.observe_view(id, Some(&site), result);
        }
    }

    /// Marks the services of a check whose state has changed.
    pub fn note_changed(&mut self, id: CheckId) {
        self.lineups.mark_stale_by(self.health.check(id), self.index.with(Feature::Check(id)));
    }

    fn take(&mut self, id: CheckId, result: CheckResult) {
        self.health.count(&result.outcome);
        if result.check.voting.is_some() {
            self.health.observe_view(id, None, result);
        } else if self.health.observe(id, result) {
            self.note_changed(id);
        }
    }
}
