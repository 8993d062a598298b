//! Local records: those of `records`, and those that a response policy zone gives in place of the real ones.

use std::collections::BTreeMap;
use std::path::Path;

use input::{MemoryFiles, Place, Problems, Value};
use wire::{Name, Rtype};
use zone::Loose;

use super::layer::Layer;
use super::{List, Rule, data, negative};
use crate::link::{Note, Says};

/// The least TTL, and each record's data.
type Records = (u32, Vec<Vec<u8>>);

#[derive(Default)]
pub struct Gathered(BTreeMap<Name, BTreeMap<Rtype, Records>>);

impl Gathered {
    pub fn add(&mut self, owner: &[u8], record: &Loose<'_>, place: &Place, problems: &mut Problems) {
        let sets = self.0.entry(Name::from_wire(owner)).or_default();
        let (ttl, data) = sets.entry(record.rtype).or_insert((record.ttl, Vec::new()));
        *ttl = record.ttl.min(*ttl);
        data.extend((!data.iter().any(|known| known == record.data)).then(|| record.data.to_vec()));
        if sets.get(&Rtype::CNAME).is_some_and(|(_, data)| data.len() > 1 || sets.len() > 1) {
            problems.error(
                place,
                format!("`{}` has a CNAME beside other records; keep one of them", Name::from_wire(owner)),
            );
        }
    }

    pub fn put_in(self, layer: &mut Layer, note: Option<&Note>) {
        let empty = negative(Says::NoData, None, note);
        for (owner, sets) in self.0 {
            let links = sets.iter().map(|(rtype, (ttl, all))| data(*rtype, *ttl, all.iter().map(Vec::as_slice), note));
            layer.add(owner.wire(), Rule::Answer(links.collect(), empty.clone()).into());
        }
    }
}

/// Nothing if there are none.
pub fn read(values: &[Value], problems: &mut Problems) -> Option<List> {
    let source = format!("`records` at {}", values.first()?.place);
    let mut gathered = Gathered::default();
    for value in values {
        let Some(text) = value.text(problems) else { continue };
        let files = MemoryFiles::default().with("record", text.lines().map(str::trim).collect::<Vec<_>>().join("\n"));
        let mut own = Problems::default();
        zone::read_loose((Path::new("record"), &value.place), &files, &mut own, |record, _| {
            gathered.add(record.owner, &record, &value.place, problems)
        });
        own.sorted().iter().for_each(|problem| match problem.severity {
            input::Severity::Error => problems.error(&value.place, &problem.message),
            input::Severity::Warning => problems.warn(&value.place, &problem.message),
        });
    }
    let mut layer = Layer::default();
    gathered.put_in(&mut layer, None);
    Some(List::of(source, layer))
}
