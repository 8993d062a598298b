//! What happened, kept on disk.

mod database;
pub mod days;
pub mod records;
mod scratch;

pub use database::Database;
pub use scratch::scratch_in;
