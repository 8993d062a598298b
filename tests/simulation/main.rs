//! A cluster on the in-memory bus and a paused clock. The nodes run the real roles, without sockets.
//!
//! `scenarios` has one story for each rule, `gradual` has those of timed drains and shifts, and `mixture` draws its
//! stories from a seed.

mod cluster;
mod discovery;
mod gradual;
mod mixture;
mod node;
mod registrations;
mod scenarios;
