//! A revision's way to every node, as two state machines that are handed their events and the time.
//!
//! ```text
//! every node compiles it -> the canary serves it -> every node serves it -> it is committed
//!          |                        |                        |
//!       refused                 taken back               taken back
//! ```
//!
//! A [`Rollout`] decides each step for the node that coordinates a push. A [`Follower`] decides what each node serves
//! meanwhile. The `node` role carries out what both decide.

mod canary;
mod coordinator;
mod follower;

pub use canary::CanaryHealth;
pub use coordinator::{Action, Canary, Event, Failure, Rollout};
pub use follower::{Follower, OtherPushUnderWay};
