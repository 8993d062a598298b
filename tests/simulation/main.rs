//! A cluster on the in-memory bus and a paused clock. The nodes run the real roles, without sockets.
//!
//! `scenarios` has one story for each rule, and `mixture` draws its stories from a seed.

mod cluster;
mod discovery;
mod mixture;
mod node;
mod registrations;
mod scenarios;
