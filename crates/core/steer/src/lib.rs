//! Which server, and why.
//!
//! The steps that do not depend on the client (Eligible, Tier) make a [`Lineup`] whenever health changes. The rest
//! (Prefer, Score, Draw) are [`Chooser::choose`], which the answer path and [`explain`] both call.

mod choose;
mod explain;
mod health;
mod lineup;
mod model;
mod score;
mod view;

pub use choose::{Chooser, NoTrace, Trace};
pub use explain::{Case, Explanation, Step, StepName, Verdict, explain};
pub use health::{Health, State};
pub use lineup::{Lineup, Standing};
pub use model::{AllDown, Class, Factors, Lane, Server, Service, Site, SiteId, Target, Terrain};
pub use score::{LatencySource, Score};
pub use view::{Client, View, Views};

/// The most addresses in one answer.
pub const MAX_ANSWERS: usize = 64;
pub const MAX_SITES: usize = 4096;
