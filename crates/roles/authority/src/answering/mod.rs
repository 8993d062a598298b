//! What the workers' answer path is made of, beside the [`Responder`](crate::Responder) that runs it.

pub mod counters;
pub mod forward;
pub mod guard;
pub mod observations;
pub mod shards;
pub mod snapshot;
