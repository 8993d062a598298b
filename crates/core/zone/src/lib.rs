//! Zone files to immutable answer tables.
//!
//! `text` reads a file into a `Draft`, `build` checks it and packs it into a [`Zone`], and `answer` searches that.
//! A zone that changes while it is served gets each next edition from [`edit`], which shares all the rest with the last.

mod answer;
mod build;
mod catalog;
mod chain;
mod change;
pub mod compare;
mod descent;
mod draft;
mod edit;
pub mod image;
mod node;
mod nodes;
mod packed;
mod rdata;
pub mod records;
mod reuse;
mod rules;
pub mod signing;
mod sort_key;
mod store;
mod table;
mod tally;
mod text;
mod variants;

use std::path::Path;

pub use answer::{MAX_NAME_SERVERS, Services};
pub use catalog::{Catalog, Holding};
pub use change::{Change, NameChange};
pub use descent::Descent;
pub use edit::{Content, edit};
use input::{Files, Place, Problems};
pub use node::RecordSet;
pub use records::Record;
pub use reuse::Loaded;
pub use sort_key::SortKey;
pub use store::Extent;
pub use table::{Published, Zone};
pub use tally::{Span, Tally};
pub use variants::Variants;
use wire::{Name, Rtype};

/// An ordered map that is cheap to clone. A change to a clone copies one path through the tree, and one small chunk.
pub type PersistentMap<K, V> = immutable_chunkmap::map::Map<K, V, 16>;

/// What to do about a service in a zone that is signed elsewhere.
pub const SIGNED_WAY_OUT: &str = "take it unsigned and set `sign = true`, or delegate a subzone for services";

/// What a zone is made from.
pub struct Source<'a> {
    pub origin: &'a Name,
    pub path: &'a Path,
    /// Where the configuration names the file.
    pub named_at: &'a Place,
    pub services: &'a [Overlay],
    /// If other servers answer what the services do not: the number by which the plan knows them.
    pub forward: Option<u32>,
    /// This node signs the zone, so any signatures in it are our own, or are to be replaced by them.
    pub is_signed_here: bool,
}

/// A name whose addresses, CNAME or name servers come from [`Services`] and not from the file.
#[derive(Clone)]
pub struct Overlay {
    pub name: Name,
    pub id: u32,
    pub gives: Gives,
    /// The record types that the service has servers for.
    pub types: Vec<Rtype>,
    pub ttl: u32,
    pub place: Place,
}

impl Overlay {
    /// Whether the zone's own records of this type, at the service's name, give way to the service.
    pub fn hides(&self, rtype: Rtype) -> bool {
        match self.gives {
            Gives::NameServers => matches!(rtype, Rtype::NS | Rtype::CNAME),
            _ => matches!(rtype, Rtype::A | Rtype::AAAA | Rtype::CNAME),
        }
    }
}

/// What a service answers with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Gives {
    Addresses,
    Alias,
    /// A delegation; or at the apex, the zone's own NS set.
    NameServers,
}

/// Reads and checks a zone. It is returned only if it has no error.
pub fn load(source: &Source<'_>, files: &dyn Files, problems: &mut Problems) -> Option<Loaded> {
    let errors = problems.errors();
    let draft = text::read(source, files, problems)?;
    let loaded = build::build(draft, source, problems.errors() == errors, problems)?;
    (problems.errors() == errors).then_some(loaded)
}

/// Makes a zone without services of records that come from no file, in any order.
pub struct Assembler {
    origin: Name,
    draft: draft::Draft,
}

impl Assembler {
    pub fn new(origin: &Name) -> Self {
        let mut draft = draft::Draft::new(origin);
        draft.files.push(Place::whole(Path::new("")));
        Self { origin: origin.clone(), draft }
    }

    /// The record must lie within the zone.
    pub fn add(&mut self, record: &Record) -> Result<(), String> {
        let node = self.draft.node(&record.owner);
        self.draft.add(node, record.rtype, record.ttl, &record.data, draft::Position::default());
        if self.draft.is_full() {
            return Err(format!("it is past the limit of {} records or 2 GiB", draft::MAX_RECORDS));
        }
        Ok(())
    }

    /// Gives the zone, or its first error.
    pub fn finish(self) -> Result<Zone, String> {
        let path = Path::new("");
        let place = Place::whole(path);
        let source = Source {
            origin: &self.origin,
            path,
            named_at: &place,
            services: &[],
            forward: None,
            is_signed_here: false,
        };
        let mut problems = Problems::default();
        match build::build(self.draft, &source, true, &mut problems) {
            Some(loaded) if problems.errors() == 0 => Ok(loaded.zone),
            _ => {
                let is_error = |problem: &&input::Problem| problem.severity == input::Severity::Error;
                Err(problems
                    .sorted()
                    .into_iter()
                    .find(is_error)
                    .map_or("it is invalid".into(), |error| error.message.clone()))
            }
        }
    }
}

/// As an [`Assembler`] does, for records that are at hand.
pub fn assemble(origin: &Name, records: impl IntoIterator<Item = Record>) -> Result<Zone, String> {
    let mut assembler = Assembler::new(origin);
    records.into_iter().try_for_each(|record| assembler.add(&record))?;
    assembler.finish()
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
    path: &Path,
    named_at: &Place,
    files: &dyn Files,
    problems: &mut Problems,
    mut take: impl FnMut(Loose<'_>, &mut Problems),
) {
    let source = Source {
        origin: &Name::from_wire(wire::name::ROOT),
        path,
        named_at,
        services: &[],
        forward: None,
        is_signed_here: false,
    };
    let Some(draft) = text::read(&source, files, problems) else { return };
    for record in &draft.records {
        let owner = draft.name(record.node);
        let data = draft.data(record);
        let place = draft.place(record);
        take(Loose { owner, rtype: record.rtype, ttl: record.ttl, data, place }, problems);
    }
}
