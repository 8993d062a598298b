//! What happened, kept on disk.

pub mod days;
mod scratch;

pub use scratch::scratch_in;
