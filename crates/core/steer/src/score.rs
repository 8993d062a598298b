//! What a site costs a client, in milliseconds.

use netmap::Profile;
use serde::{Deserialize, Serialize};

use crate::{Factors, SiteId, Terrain};

/// Light in fibre needs 0.01 ms for a kilometre and back; routes are taken to be half as long again as the great circle.
const MS_PER_KM: f64 = 0.015;
/// For the access network, which even a neighbour has to cross.
const BASE_MS: f64 = 5.0;
/// A site of unknown latency ranks this far behind the worst known one: it loses to them, but can still win on cost.
pub const UNKNOWN_PENALTY_MS: f64 = 100.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LatencySource {
    Stated,
    Estimated,
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Score {
    /// The round trip, before the service's factor.
    pub round_trip_ms: f64,
    pub latency_source: LatencySource,
    pub latency: f64,
    pub cost: f64,
    pub total: f64,
}

impl Terrain {
    #[inline]
    pub(crate) fn round_trip(&self, client: &Profile, site: Option<SiteId>) -> Option<(f64, LatencySource)> {
        let site = site?;
        if let Some(stated) = client.class.and_then(|class| self.classes[class as usize].latency_to(site)) {
            return Some((stated, LatencySource::Stated));
        }
        let distance = client.location?.kilometres_to(self.sites[site as usize].location?);
        Some((BASE_MS + MS_PER_KM * distance, LatencySource::Estimated))
    }

    #[inline]
    pub(crate) fn score(&self, factors: Factors, site: Option<SiteId>, round_trip: (f64, LatencySource)) -> Score {
        let (round_trip_ms, latency_source) = round_trip;
        let latency = factors.latency * round_trip_ms;
        let cost = factors.cost * site.map_or(0.0, |site| self.sites[site as usize].cost);
        Score { round_trip_ms, latency_source, latency, cost, total: latency + cost }
    }
}
