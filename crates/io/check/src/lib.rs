//! Tests of servers: one test of one server, and the schedule on which all are repeated.

mod attempt;
mod dns;
pub mod fuzzing;
mod greeting;
mod hls;
mod http;
mod lookup;
mod monitor;
pub mod page;
mod pool;
mod prometheus;
mod response_history;
pub mod route;
mod schedule;
mod snmp;

pub use attempt::UNREADABLE_LOAD;
pub use monitor::{Assignment, Monitor, SiteMonitor};
