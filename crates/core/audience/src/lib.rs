//! From what caches show to how often a name is asked for, and by how many.
//!
//! An entry that has expired is filled again by the next query, so the time until then is a wait for one arrival. The
//! modules go in this order: `steps` compares each probe with the last, `habits` finds how a cache keeps time, `estimate`
//! gives one name's rate at one resolver, and `population` adds those up.
//!
//! Around that are the ways in and out. [`log`] reads what probes saw, [`passive`] makes the same of an authority's
//! traffic, and [`results`] ranks the names and notes what is doubtful. [`census`] does all of that in one call.
//! [`Arrivals`] finds one client's rate, by which a rate becomes a number of clients.

mod arrivals;
pub mod cells;
mod estimate;
mod eviction;
mod figures;
pub mod fit;
mod habits;
mod hours;
pub mod lists;
pub mod log;
pub mod passive;
mod population;
mod ranking;
pub mod results;
mod selection;
mod statistics;
mod steps;
mod summary;
mod table;

use std::collections::BTreeMap;

pub use arrivals::{Arrivals, is_table_of_starts};
pub use estimate::{Estimate, Rate};
pub use figures::{Bound, Figures, duration_text, number_text};
pub use habits::{Clock, Habits};
pub use population::{Population, mean_wait, rank_correlation, refills_for, seconds_left};
pub use ranking::{Decider, RankBy};
pub use selection::{MAX_EVENTS, Selection};
pub use summary::{Audience, Census, census};
pub use table::{MAX_TABLE_BYTES, ReadError, TableText};

/// Microseconds since 1970.
pub type Micros = u64;
pub const SECOND: Micros = 1_000_000;

/// What one probe saw.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Observation {
    pub time: Micros,
    /// An entry's whole life at that resolver, in seconds.
    pub ttl: u32,
    /// Absent for a miss.
    pub remaining: Option<u32>,
}

/// One name's observations at one resolver.
#[derive(Clone, Default)]
pub struct Series {
    pub observations: Vec<Observation>,
    /// Every fill is among them, as at an authority.
    pub is_complete: bool,
}

impl Series {
    /// Puts them in order of time, each once.
    pub fn tidy(&mut self) {
        self.observations.sort_unstable();
        self.observations.dedup();
    }
}

/// The estimate for each of one resolver's tidy series. Those with the same TTL show its habits together.
pub fn estimate_all(all: &[&Series]) -> Vec<Estimate> {
    let ttl = |series: &Series| series.observations.last().map(|last| last.ttl);
    let mut alike = BTreeMap::<_, Vec<&Series>>::new();
    for series in all {
        alike.entry(ttl(series)).or_default().push(series);
    }
    let habits: BTreeMap<_, _> = alike.into_iter().map(|(ttl, alike)| (ttl, Habits::of(&alike))).collect();
    all.iter().map(|series| Estimate::of(series, habits[&ttl(series)])).collect()
}
