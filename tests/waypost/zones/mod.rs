//! Zones that are signed, transferred, updated or aliased.

mod alias;
mod exports;
mod permissions;
mod secondaries;
mod servers;
mod signing;
mod updates;
mod validators;
pub mod world;
