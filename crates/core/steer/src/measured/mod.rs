//! What is learnt while the node runs, as those who answer read it.

mod latencies;
mod network;
mod pins;
mod rows;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

pub use latencies::{Figure, Figures, Latencies, RoundTrip};
pub use network::Network;
pub(crate) use pins::Pin;
pub use pins::{PinRecord, Pins};

/// Unix time.
pub type Seconds = u32;

/// One change to a table, as it is stored. It names nothing by position, so it outlives the plan.
pub type Record = [u64; 3];

/// A clone shares the tables, and sees what is added to them until they next grow.
#[derive(Clone, Default)]
pub struct Measured {
    pub latencies: Latencies,
    pub pins: Pins,
    /// Where to find the latencies of each site, indexed by [`crate::SiteId`].
    pub sites: Vec<SiteFigures>,
    /// The price of each limit, indexed by its ID. A network is shed if it loses fewer milliseconds than that by
    /// moving.
    pub prices: Arc<[f64]>,
    clock: Arc<AtomicU32>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct SiteFigures {
    /// The site's column in [`Latencies`], or that of the site that it borrows from.
    pub column: Option<usize>,
    /// The probe that should measure the site's latencies has fallen silent.
    pub silent: bool,
}

impl Measured {
    #[inline]
    pub fn now(&self) -> Seconds {
        self.clock.load(Relaxed)
    }

    pub fn set_now(&self, now: Seconds) {
        self.clock.store(now, Relaxed);
    }

    #[inline]
    pub(crate) fn price(&self, limit: crate::Limit) -> f64 {
        self.prices.get(limit.id as usize).copied().unwrap_or(0.0)
    }
}
