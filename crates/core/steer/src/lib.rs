//! Which server, and why.
//!
//! A service's servers are divided into [`Cohorts`] by the clients that they are for. The steps that do not depend on the
//! client (Eligible, Tier) make a [`Lineup`] for each cohort whenever health or a signal changes. For each query,
//! [`ServiceLineup::question`] takes the Match step, and [`Chooser::choose`] the rest (Pin, Shed, Prefer, Score, Draw).
//! Answers, [`explain`] and replays all call those two.

mod choose;
mod cohorts;
mod comparison;
mod condition;
mod draw;
mod explain;
mod explanation;
mod health;
mod latency;
mod lineup;
mod measured;
mod model;
mod score;
mod server;
mod service_lineup;
mod shed;
mod site_view;
mod smooth;
mod spread;
mod view;

pub use choose::{Chance, Choice, Chooser, Question};
pub use cohorts::{CohortMaker, Cohorts};
pub use comparison::{Comparison, ServerShare, Sides, Tally};
pub use condition::{Condition, Standing};
pub use explain::{Case, ExplainedChoice, explain};
pub use explanation::{Explanation, Step, StepName, Verdict};
pub use health::{Health, State};
pub use latency::LatencySource;
pub use lineup::Lineup;
pub use measured::{Figure, Latencies, Measured, Network, PinRecord, Pins, Record, RoundTrip, Seconds, SiteFigures};
pub use model::{AllDown, Class, Factors, Limit, Measuring, Probing, Service, Site, SiteId, Sticky, Topology};
pub use score::Score;
pub use server::{Backing, ByLane, HostState, Lane, Server, ServerId, Target, Targets};
pub use service_lineup::{Request, ServiceLineup};
pub use shed::{Reading, Shedder};
pub use site_view::{SiteView, ViewState};
pub use smooth::{Band, Smoothed};
pub use spread::{Destination, Part, Spread};
pub use view::{Client, View};

/// The most addresses in one answer.
pub const MAX_ANSWERS: usize = 64;
/// The most addresses of one server. Each has a bit in its [`Condition`].
pub const MAX_ADDRESSES: usize = 64;
pub const MAX_SITES: usize = 4096;
/// The most servers in one service, with those that are discovered or registered.
pub const MAX_SERVERS: usize = 20_000;
