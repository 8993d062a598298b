//! Records that wait on disk, in order, until something else has taken them. A record survives a power cut once it has
//! been added. There are two layouts, and both are stored formats:
//!
//! | Type | On disk | Space is freed |
//! |---|---|---|
//! | [`Spool`] | a folder, with a file of any bytes for each record | record by record, in any order |
//! | [`LineSpool`] | one file, with a line of JSON for each record | only when all records have been taken |

mod file_per_record;
mod lines_in_one_file;

use std::path::Path;

pub use file_per_record::Spool;
pub use lines_in_one_file::{LineSpool, Numbered, Portion};

fn cannot_use(path: &Path) -> String {
    format!("cannot use {}", path.display())
}

fn full(path: &Path) -> String {
    format!("{} is full", path.display())
}
