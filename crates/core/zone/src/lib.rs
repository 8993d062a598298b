//! Zone files to immutable answer tables.
//!
//! `text` reads a file into a `Draft`, `build` checks it and packs it into a [`Zone`], and `answer` searches that.

mod answer;
mod build;
mod catalog;
mod draft;
mod rdata;
mod store;
mod table;
mod text;

use std::path::Path;

pub use answer::Services;
pub use catalog::{Catalog, Holding};
use input::{Files, Place, Problems};
pub use table::{RecordSet, Zone};
use wire::Name;

/// What a zone is made from.
pub struct Source<'a> {
    pub origin: &'a Name,
    pub path: &'a Path,
    /// Where the configuration names the file.
    pub named_at: &'a Place,
    pub services: &'a [Overlay],
}

/// A name whose addresses or CNAME come from [`Services`] and not from the file.
pub struct Overlay {
    pub name: Name,
    pub id: u32,
    pub is_alias: bool,
    pub place: Place,
}

/// Reads and checks a zone. It is returned only if it has no error.
pub fn load(source: &Source<'_>, files: &dyn Files, problems: &mut Problems) -> Option<Zone> {
    let errors = problems.errors();
    let draft = text::read(source, files, problems)?;
    let zone = build::build(draft, source, problems.errors() == errors, problems)?;
    (problems.errors() == errors).then_some(zone)
}
