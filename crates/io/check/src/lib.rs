//! Tests of servers: one test of one server, and the schedule on which all are repeated.

mod attempt;
mod http;
mod monitor;
mod tls;

pub use monitor::Monitor;
