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

pub use answer::{MAX_NAME_SERVERS, Services};
pub use catalog::{Catalog, Holding};
use input::{Files, Place, Problems};
pub use table::{RecordSet, Zone};
use wire::{Name, Rtype};

/// What to do about a service in a zone that is signed elsewhere.
pub const SIGNED_WAY_OUT: &str = "delegate an unsigned subzone for services, and point a CNAME at it";

/// What a zone is made from.
pub struct Source<'a> {
    pub origin: &'a Name,
    pub path: &'a Path,
    /// Where the configuration names the file.
    pub named_at: &'a Place,
    pub services: &'a [Overlay],
    /// If other servers answer what the services do not: the number by which the plan knows them.
    pub forward: Option<u32>,
}

/// A name whose addresses, CNAME or name servers come from [`Services`] and not from the file.
pub struct Overlay {
    pub name: Name,
    pub id: u32,
    pub gives: Gives,
    pub place: Place,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gives {
    Addresses,
    Alias,
    /// A delegation; or at the apex, the zone's own NS set.
    NameServers,
}

/// Reads and checks a zone. It is returned only if it has no error.
pub fn load(source: &Source<'_>, files: &dyn Files, problems: &mut Problems) -> Option<Zone> {
    let errors = problems.errors();
    let draft = text::read(source, files, problems)?;
    let zone = build::build(draft, source, problems.errors() == errors, problems)?;
    (problems.errors() == errors).then_some(zone)
}

/// One record of a file that is not served as a zone.
pub struct Loose<'a> {
    pub owner: &'a [u8],
    pub rtype: Rtype,
    pub ttl: u32,
    pub data: &'a [u8],
    pub place: Place,
}

/// Gives `take` each record of a file in zone format, in order, with the root as its origin.
pub fn read_loose(
    (path, named_at): (&Path, &Place),
    files: &dyn Files,
    problems: &mut Problems,
    mut take: impl FnMut(Loose<'_>, &mut Problems),
) {
    let source = Source { origin: &Name::from_wire(wire::name::ROOT), path, named_at, services: &[], forward: None };
    let Some(draft) = text::read(&source, files, problems) else { return };
    for record in &draft.records {
        let (owner, data, place) = (draft.name(record.node), draft.data(record), draft.place(record));
        take(Loose { owner, rtype: record.rtype, ttl: record.ttl, data, place }, problems);
    }
}
