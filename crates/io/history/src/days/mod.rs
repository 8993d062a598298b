//! A ranking's days as Parquet files. A file is never changed: more traffic makes another, and any number are merged
//! when they are read.

mod choose;
mod folder;
mod format;
mod read;
mod seal;
mod write;

pub use choose::merge_into;
pub use folder::{DayFolder, Listing};
pub use format::{Header, Kind};
pub use read::SavedDay;

/// A node's own, within its data folder.
pub const FOLDER: &str = "days";
