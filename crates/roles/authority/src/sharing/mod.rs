//! What authorities keep alike, each through a log, a table or calls of its own. A lone node runs the same code.

pub mod commands;
mod drains;
pub mod pins;
pub mod registrations;
pub mod shards;
mod shifts;
pub mod zones;
