//! How a zone's records move between servers: AXFR and IXFR in both directions, dynamic updates, and the TSIG that
//! vouches for them.

mod differences;
mod history;
mod incoming;
mod outgoing;
pub mod tsig;
mod update;

pub use differences::{Differences, NameDifferences, NewDifferences};
pub use history::{History, Step, Transferable};
pub use incoming::{Incoming, Received};
pub use outgoing::Outgoing;
pub use update::{Grant, Refusal, Target, update};
