//! Zone files to immutable answer tables.
//!
//! `text` reads a file into a `Draft`, `build` checks it and packs it into a [`Zone`], and `answer` searches that.
//! A zone that changes while it is served is taken apart into [`records`], and each [`Edition`] is packed anew.

mod answer;
mod build;
mod catalog;
mod chain;
mod draft;
mod rdata;
pub mod records;
pub mod signing;
mod store;
mod table;
mod text;
mod variants;

use std::path::Path;
use std::sync::Arc;

pub use answer::{MAX_NAME_SERVERS, Services};
pub use catalog::{Catalog, Holding};
use input::{Files, Place, Problems};
pub use records::Record;
pub use table::{Edition, RecordSet, Zone};
pub use variants::Variants;
use wire::{Name, Rtype};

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
            Gives::NameServers => rtype == Rtype::NS,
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
pub fn load(source: &Source<'_>, files: &dyn Files, problems: &mut Problems) -> Option<Zone> {
    let errors = problems.errors();
    let draft = text::read(source, files, problems)?;
    let zone = build::build(draft, source, problems.errors() == errors, problems)?;
    (problems.errors() == errors).then_some(zone)
}

/// Packs records that lie within the zone, or gives the first error.
pub fn assemble(
    origin: &Name,
    records: &[Record],
    services: &[Overlay],
    signer: Option<Arc<dnssec::Signer>>,
) -> Result<Zone, String> {
    let place = Place::whole(Path::new(""));
    let mut draft = draft::Draft::new(origin);
    let mut problems = Problems::default();
    draft.files.push(place.clone());
    draft.reserve(records.len());
    for record in records {
        let node = draft.node(&record.owner);
        draft.add(node, record.rtype, record.ttl, &record.data, draft::Position::default());
        if draft.is_full() {
            return Err(format!("it is past the limit of {} records or 2 GiB", draft::MAX_RECORDS));
        }
    }
    let source = Source {
        origin,
        path: Path::new(""),
        named_at: &place,
        services,
        forward: None,
        is_signed_here: signer.is_some(),
    };
    match build::build(draft, &source, true, &mut problems) {
        Some(zone) if problems.errors() == 0 => Ok(Zone { signer, ..zone }),
        _ => {
            let first_error = problems.sorted().into_iter().find(|problem| problem.severity == input::Severity::Error);
            Err(first_error.map_or("it is invalid".into(), |error| error.message.clone()))
        }
    }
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
