//! How a zone's records move between servers: AXFR and IXFR in both directions, dynamic updates, and the TSIG that
//! vouches for them.

mod history;
mod incoming;
mod outgoing;
pub mod tsig;
mod update;

pub use history::History;
pub use incoming::{Incoming, Received};
pub use outgoing::Outgoing;
pub use update::{Changes, Grant, Refusal, Target, update};
