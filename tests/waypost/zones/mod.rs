//! Zones that are signed, transferred, updated or aliased.

mod alias;
mod clock;
mod exports;
mod journals;
mod left_out;
mod permissions;
mod policies;
mod secondaries;
mod serials;
mod servers;
mod signing;
mod updates;
mod validators;
pub mod world;
