//! Which sites have a probe that is alive, and so which checks the authority need not make itself.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use plan::Check;
use protocol::{ProbeReport, ProbeState, REPORT_EVERY};

use super::time::age;

/// A probe is silent once it has missed three reports, and the longest that a batch may wait has passed too.
const SILENT_AFTER: Duration = REPORT_EVERY.saturating_mul(4);

#[derive(Default)]
pub struct Probes {
    by_site: BTreeMap<Arc<str>, Probe>,
    /// When a probe on another node last gave a result for each check.
    remote_results: HashMap<Arc<Check>, SystemTime>,
    /// The checks that have been added to `remote_results` since the last review.
    newly_remote: Vec<Arc<Check>>,
}

struct Probe {
    report: ProbeReport,
    heard: SystemTime,
    is_silent: bool,
}

impl Probes {
    /// Takes a probe's report, and says whether that probe is new or was silent.
    pub fn hear(&mut self, report: ProbeReport, now: SystemTime) -> bool {
        let site = report.site.clone();
        let before = self.by_site.insert(site.clone(), Probe { report, heard: now, is_silent: false });
        if before.as_ref().is_some_and(|probe| probe.is_silent) {
            tracing::info!("the probe at site {site} is back");
        }
        before.is_none_or(|probe| probe.is_silent)
    }

    /// Marks the probes that have fallen silent, and returns their sites.
    pub fn find_silent(&mut self, now: SystemTime) -> Vec<Arc<str>> {
        let mut found = Vec::new();
        for (site, probe) in &mut self.by_site {
            if !probe.is_silent && age(probe.heard, now) > SILENT_AFTER {
                tracing::warn!("the probe at site {site} is silent, so this node checks that site itself");
                probe.is_silent = true;
                found.push(site.clone());
            }
        }
        found
    }

    pub fn note_remote_result(&mut self, check: &Arc<Check>, now: SystemTime) {
        if self.remote_results.insert(check.clone(), now).is_none() {
            self.newly_remote.push(check.clone());
        }
    }

    /// Forgets the checks that other nodes have stopped making. Returns those, and the ones that they have begun to make
    /// since the last review.
    pub fn review_remote_results(&mut self, now: SystemTime) -> Vec<Arc<Check>> {
        let mut changed = std::mem::take(&mut self.newly_remote);
        let lapsed = self.remote_results.extract_if(|check, heard| age(*heard, now) > check.lifetime());
        changed.extend(lapsed.map(|(check, _)| check));
        changed
    }

    /// Whether the probe at `site` makes a check. One on another node may have another plan, so it covers only the
    /// checks for which it has lately given a result.
    pub fn covers(&self, site: &str, check: &Check) -> bool {
        self.live(site).is_some_and(|probe| !probe.is_remote || self.remote_results.contains_key(check))
    }

    pub fn state(&self, site: &str) -> ProbeState {
        match self.by_site.get(site) {
            None => ProbeState::None,
            Some(probe) if probe.is_silent => ProbeState::Silent,
            Some(_) => ProbeState::Live,
        }
    }

    pub fn live(&self, site: &str) -> Option<&ProbeReport> {
        self.by_site.get(site).filter(|probe| !probe.is_silent).map(|probe| &probe.report)
    }

    pub fn all_live(&self) -> impl Iterator<Item = &ProbeReport> {
        self.by_site.values().filter(|probe| !probe.is_silent).map(|probe| &probe.report)
    }

    /// Whether some live probe is allowed to send to client networks.
    pub fn can_measure_latency(&self) -> bool {
        self.all_live().any(|probe| !probe.networks.is_empty())
    }
}
