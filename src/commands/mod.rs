//! One module for each command.

pub mod access;
pub mod backup;
pub mod cache;
pub mod census;
pub mod check;
pub mod classes;
pub mod cluster;
pub mod demo;
pub mod drain;
pub mod ds;
pub mod dump;
pub mod edge;
pub mod explain;
pub mod init;
pub mod manuals;
mod pools;
pub mod push;
pub mod rank;
pub mod replay;
pub mod report;
pub mod serve;
mod site_views;
mod sources;
pub mod status;
pub mod top;
