//! One module for each command.

pub mod cache;
pub mod census;
pub mod check;
pub mod classes;
pub mod demo;
pub mod drain;
pub mod dump;
pub mod edge;
pub mod explain;
pub mod init;
pub mod rank;
pub mod replay;
pub mod report;
pub mod serve;
pub mod status;
pub mod top;

/// For a reply of another kind than the request calls for.
const ODD_REPLY: &str = "the node gave an unexpected reply; is it another version?";
