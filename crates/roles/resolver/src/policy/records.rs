//! Local records: those of `records`, and those that a response policy zone gives in place of the real ones.

use std::collections::BTreeMap;
use std::path::Path;

use input::{MemoryFiles, Place, Problems, Value};
use wire::{Name, Rtype};
use zone::Loose;

use super::layer::Layer;
use super::{List, Rule, data, negative};
use crate::link::{ExtendedError, Says};

struct RecordSet {
    /// The least of the records' TTLs.
    ttl: u32,
    data: Vec<Vec<u8>>,
}

#[derive(Default)]
pub struct Gathered(BTreeMap<Name, BTreeMap<Rtype, RecordSet>>);

impl Gathered {
    pub fn add(&mut self, owner: &[u8], record: &Loose<'_>, place: &Place, problems: &mut Problems) {
        let sets = self.0.entry(Name::from_wire(owner)).or_default();
        let set = sets.entry(record.rtype).or_insert(RecordSet { ttl: record.ttl, data: Vec::new() });
        set.ttl = set.ttl.min(record.ttl);
        if !set.data.iter().any(|known| known == record.data) {
            set.data.push(record.data.to_vec());
        }
        if sets.get(&Rtype::CNAME).is_some_and(|aliases| aliases.data.len() > 1 || sets.len() > 1) {
            problems.error(
                place,
                format!("`{}` has a CNAME beside other records; keep one of them", Name::from_wire(owner)),
            );
        }
    }

    pub fn put_in(self, layer: &mut Layer, note: Option<&ExtendedError>) {
        let empty = negative(Says::NoData, None, note);
        for (owner, sets) in self.0 {
            let links = sets.iter().map(|(rtype, set)| data(*rtype, set.ttl, set.data.iter().map(Vec::as_slice), note));
            layer.add(owner.wire(), Rule::Answer { links: links.collect(), otherwise: empty.clone() }.into());
        }
    }
}

/// Reads `records`. Gives no list if there are none.
pub fn read(values: &[Value], problems: &mut Problems) -> Option<List> {
    let source = format!("`records` at {}", values.first()?.place);
    let mut gathered = Gathered::default();
    for value in values {
        let Some(text) = value.text(problems) else { continue };
        let files = MemoryFiles::default().with("record", text.lines().map(str::trim).collect::<Vec<_>>().join("\n"));
        let mut in_record = Problems::default();
        zone::read_loose(Path::new("record"), &value.place, &files, &mut in_record, |record, _| {
            gathered.add(record.owner, &record, &value.place, problems)
        });
        // The problems are reported at the place of the value, and not at that of the made-up file.
        for problem in in_record.sorted().iter() {
            match problem.severity {
                input::Severity::Error => problems.error(&value.place, &problem.message),
                input::Severity::Warning => problems.warn(&value.place, &problem.message),
            }
        }
    }
    let mut layer = Layer::default();
    gathered.put_in(&mut layer, None);
    Some(List::of(source, layer))
}
