//! What authorities keep alike, each through a log, a table or calls of its own. A lone node runs the same code.

pub mod drains;
pub mod pins;
pub mod registrations;
pub mod shards;
pub mod zones;
