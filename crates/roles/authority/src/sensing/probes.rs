//! Which sites have a probe that is alive.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bus::{ProbeReport, ProbeState, REPORT_EVERY};

use super::age;

/// Three reports, and the longest that a batch may wait.
const SILENT_AFTER: Duration = REPORT_EVERY.saturating_mul(4);

#[derive(Default)]
pub struct Probes(BTreeMap<Arc<str>, Probe>);

struct Probe {
    report: ProbeReport,
    heard: SystemTime,
    is_silent: bool,
}

impl Probes {
    /// Says whether it was not live before.
    pub fn hear(&mut self, report: ProbeReport, now: SystemTime) -> bool {
        let site = report.site.clone();
        let before = self.0.insert(site.clone(), Probe { report, heard: now, is_silent: false });
        if before.as_ref().is_some_and(|probe| probe.is_silent) {
            tracing::info!("the probe at site {site} is back");
        }
        before.is_none_or(|probe| probe.is_silent)
    }

    /// Says whether any has fallen silent.
    pub fn advance(&mut self, now: SystemTime) -> bool {
        let mut any = false;
        for (site, probe) in
            self.0.iter_mut().filter(|(_, probe)| !probe.is_silent && age(probe.heard, now) > SILENT_AFTER)
        {
            tracing::warn!("the probe at site {site} is silent, so this node checks that site itself");
            probe.is_silent = true;
            any = true;
        }
        any
    }

    pub fn state(&self, site: &str) -> ProbeState {
        self.0
            .get(site)
            .map_or(ProbeState::None, |probe| if probe.is_silent { ProbeState::Silent } else { ProbeState::Live })
    }

    pub fn live(&self, site: &str) -> Option<&ProbeReport> {
        self.0.get(site).filter(|probe| !probe.is_silent).map(|probe| &probe.report)
    }

    pub fn all_live(&self) -> impl Iterator<Item = &ProbeReport> {
        self.0.values().filter(|probe| !probe.is_silent).map(|probe| &probe.report)
    }
}
