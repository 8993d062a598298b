//! Tests of servers: one test of one server, and the schedule on which all are repeated.

mod attempt;
mod dns;
pub mod fuzzing;
mod greeting;
mod grpc;
mod hls;
mod http;
pub mod icmp;
mod lookup;
mod monitor;
pub mod page;
mod ping;
mod pool;
mod prometheus;
mod response_history;
pub mod route;
mod schedule;
mod snmp;

pub use attempt::UNREADABLE_LOAD;
pub use monitor::{Assignment, Monitor, SiteMonitor};
pub use ping::reserve_sockets as reserve_ping_sockets;
