//! Which server, and why.
//!
//! The steps that do not depend on the client (Eligible, Tier) make a [`Lineup`] whenever health or a signal changes.
//! The rest (Pin, Shed, Prefer, Score, Draw) are [`Chooser::choose`], which answers, [`explain`] and replays all call.

mod choose;
mod comparison;
mod draw;
mod explain;
mod health;
mod latency;
mod lineup;
mod measured;
mod model;
mod score;
mod shed;
mod smooth;
mod spread;
mod view;

pub use choose::{Choice, Chooser, Question};
pub use comparison::{Comparison, ServerShare, Sides, Tally};
pub use explain::{Case, Explanation, Step, StepName, Verdict, explain};
pub use health::{Health, State};
pub use latency::LatencySource;
pub use lineup::{Condition, Lineup, Standing};
pub use measured::{Figure, Latencies, Measured, Network, PinRecord, Pins, Record, RoundTrip, Seconds, SiteFigures};
pub use model::{
    AllDown, Class, Factors, Lane, Limit, Measuring, Probing, Server, ServerId, Service, Site, SiteId, Sticky, Target,
    Topology,
};
pub use score::Score;
pub use shed::{Reading, Shedder};
pub use smooth::{Band, Smoothed};
pub use spread::{Destination, Part, Spread};
pub use view::{Client, View, Views};

/// The most addresses in one answer.
pub const MAX_ANSWERS: usize = 64;
pub const MAX_SITES: usize = 4096;
/// The most servers in one service.
pub const MAX_SERVERS: usize = 10_000;
