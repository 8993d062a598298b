//! What a server costs a client, in milliseconds.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::LatencySource;
use crate::latency::RoundTrip;

/// Each part is after the service's factor.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Score {
    /// The round trip as it is compared, before the factor.
    pub round_trip_ms: f64,
    pub latency_source: LatencySource,
    pub latency: f64,
    pub load: f64,
    pub loss: f64,
    pub link: f64,
    pub cost: f64,
    pub total: f64,
}

impl Score {
    /// Adds the one part that depends on the client.
    #[inline]
    pub(crate) fn with_latency(&self, round_trip: RoundTrip, factor: f64) -> Self {
        let RoundTrip { ms: round_trip_ms, source: latency_source } = round_trip;
        let latency = factor * round_trip_ms;
        Self { round_trip_ms, latency_source, latency, total: self.total + latency, ..*self }
    }
}
