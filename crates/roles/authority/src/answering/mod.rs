//! What the workers' answer path is made of, beside the [`Responder`](crate::Responder) that runs it.

pub mod answer_builder;
pub mod answer_counts;
pub mod counters;
mod exchange;
pub mod forward;
pub mod guard;
pub mod observations;
pub mod responder;
pub mod shards;
pub mod signing_behind;
pub mod snapshot;
