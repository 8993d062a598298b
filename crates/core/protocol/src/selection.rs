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
    /// The services that have been asked for since the caller last looked. The map has the query count that the caller
    /// last saw of each service, by [`Selection::key`]. A service is listed if its count differs from that, and one
    /// that is not in the map counts as 0. In the network's status, a service that only other authorities than the
    /// nearest have counted is listed without its servers.
    CountedSince(Arc<HashMap<u64, u64>>),
    /// The services in which some server does not count as up, or a spare tier answers. So that the caller can tell
    /// whether a whole site is down, each site that has a server up is also shown by one service with such a server.
    InTrouble {
        /// The names of services to list even if they are well.
        also: BTreeSet<String>,
        /// If this is set, up to [`Selection::SERVICES_PER_ROUND`] further services are listed. A caller that counts
        /// it up from call to call sees every service in turn.
        round: Option<u64>,
    },
    /// Those of these names, and for each of the targets one that has a server with it. Only this and `All`
    /// list the results of their checks, in `signals`.
    Named {
        services: BTreeSet<String>,
        targets: BTreeSet<String>,
        /// The pools whose members are listed. Every selection has each pool, but only this and `All` have any members.
        #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
        pools: BTreeSet<String>,
    },
}

impl Selection {
    pub const SERVICES_PER_ROUND: usize = 1000;

    pub fn none() -> Self {
        Self::Named { services: BTreeSet::new(), targets: BTreeSet::new(), pools: BTreeSet::new() }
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
