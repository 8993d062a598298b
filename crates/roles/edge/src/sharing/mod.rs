//! What edges keep alike, each through a log, a table or calls of its own. A lone edge runs the same code.

pub mod content;
pub mod dispatch;
mod folder_copying;
pub mod live;
pub mod purges;
