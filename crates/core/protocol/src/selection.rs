//! Which services a status lists. To list all of a large plan takes a tenth of a second and tens of megabytes, which is
//! too much for those who ask every second, or at every push.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

/// Each service that is selected is listed with all its servers. An older node lists every service whatever it is
/// asked, so a caller must do no worse with more than it has selected.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Selection {
    #[default]
    All,
    /// Those whose count of queries is another than this has for them, or is above 0 if this has none. The keys are
    /// from [`Selection::key`].
    CountedSince(Arc<HashMap<u64, u64>>),
    /// Those in trouble: some server does not count as up, or a spare tier answers. For each site, one that has a
    /// server up there is listed too, if any has.
    InTrouble {
        also: BTreeSet<String>,
        /// With this, a share of [`Selection::SERVICES_PER_ROUND`] is listed too. Successive rounds go through all.
        round: Option<u64>,
    },
    /// Those of these names, and for each of the targets one that has a server with it. Only this and `All`
    /// list the results of their checks, in `signals`.
    Named { services: BTreeSet<String>, targets: BTreeSet<String> },
}

impl Selection {
    pub const SERVICES_PER_ROUND: usize = 1000;

    pub fn none() -> Self {
        Self::Named { services: BTreeSet::new(), targets: BTreeSet::new() }
    }

    pub fn is_all(&self) -> bool {
        matches!(self, Self::All)
    }

    pub fn key(service: &wire::Name) -> u64 {
        wire::digest(0, service.wire())
    }

    /// As [`Self::key`], for a name as a status has it.
    pub fn key_of_text(service: &str) -> Option<u64> {
        wire::Name::parse(service).ok().map(|name| Self::key(&name))
    }
}
