//! Judging a revision by the health of the canary's servers.

use std::collections::BTreeSet;

use protocol::{ServerStatus, Status};
use steer::State;

/// What a rollout needs to know of the canary's status.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CanaryHealth {
    /// The services with a server that is up and has passed its latest checks.
    pub well: BTreeSet<String>,
    /// The services without such a server.
    pub failing: BTreeSet<String>,
    /// Some check has yet to give its first result.
    pub awaits_results: bool,
}

impl CanaryHealth {
    pub fn of(status: &Status) -> Self {
        let with_result: BTreeSet<&String> = status.signals.iter().map(|signal| &signal.check).collect();
        let failed = status.signals.iter().filter(|signal| signal.result == "failed");
        let failed: BTreeSet<&String> = failed.map(|signal| &signal.check).collect();
        // An edited check keeps the state of the old one, so the state alone would not show for some time that it fails.
        let is_up = |server: &ServerStatus| {
            server.health != State::Down && !server.checks.iter().any(|check| failed.contains(check))
        };

        let mut health = Self::default();
        for servers in status.servers.chunk_by(|one, other| one.service == other.service) {
            let services = if servers.iter().any(is_up) { &mut health.well } else { &mut health.failing };
            services.insert(servers[0].service.clone());
        }
        let mut checks = status.servers.iter().flat_map(|server| &server.checks);
        health.awaits_results = checks.any(|check| !with_result.contains(check));
        health
    }

    /// A service that was well `before`, and is failing now.
    pub fn lost_since(&self, before: &Self) -> Option<&String> {
        self.failing.iter().find(|service| before.well.contains(*service))
    }
}
