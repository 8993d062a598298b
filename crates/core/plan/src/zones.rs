//! `[zone."NAME"]`, with the services that lie in each.

use std::collections::HashMap;

use input::{Files, Problems, Table, did_you_mean};
use wire::{Name, name};
use zone::{Overlay, Source, Zone};

use crate::{names, services};

const MAX_ZONES: usize = 1_000_000;
const KEYS: [&str; 3] = ["file", "sign", "transfer_to"];

pub fn read(root: &mut Table, services: &[services::Read], files: &dyn Files, problems: &mut Problems) -> Vec<Zone> {
    let errors = problems.errors();
    let tables = names::domain_tables(root, "zone", &KEYS, MAX_ZONES, problems);
    let origins: Vec<&Name> = tables.iter().map(|(origin, _)| origin).collect();
    let overlays = overlays(&origins, services, problems.errors() == errors, problems);
    tables
        .into_iter()
        .zip(overlays)
        .filter_map(|((origin, table), services)| zone(&origin, table, &services, files, problems))
        .collect()
}

/// Gives each service to the closest zone above it. `all_known` is false if some zone's name could not be read.
fn overlays(
    origins: &[&Name],
    services: &[services::Read],
    all_known: bool,
    problems: &mut Problems,
) -> Vec<Vec<Overlay>> {
    let positions: HashMap<&[u8], usize> = origins.iter().map(|origin| origin.wire()).zip(0..).collect();
    let mut overlays: Vec<Vec<Overlay>> = origins.iter().map(|_| Vec::new()).collect();
    for (id, service) in (0..).zip(services) {
        let (name, place) = (&service.steering.name, &service.place);
        match name::suffixes(name.wire()).find_map(|ending| positions.get(ending)) {
            Some(&at) if service.is_alias() && origins[at] == name => {
                problems.error(
                    place,
                    format!("service `{name}` gives CNAMEs, which cannot stand at a zone's apex; use addresses"),
                );
            }
            Some(&at) => overlays[at].push(Overlay {
                name: name.clone(),
                id,
                is_alias: service.is_alias(),
                place: place.clone(),
            }),
            None if all_known && !problems.has_room() => problems.error(place, ""),
            None if all_known => {
                problems.error(place, format!("service `{name}` lies in no zone; {}", zone_hint(name, origins)))
            }
            None => {}
        }
    }
    overlays
}

fn zone_hint(service: &Name, origins: &[&Name]) -> String {
    let service = service.to_string();
    let first_label = service.split('.').next().unwrap_or_default();
    let candidates: Vec<String> =
        origins.iter().take(1000).flat_map(|origin| [origin.to_string(), format!("{first_label}.{origin}")]).collect();
    did_you_mean(&service, candidates.iter().map(String::as_str))
        .unwrap_or_else(|| "give its whole name, and add a [zone.\"NAME\"] table for its zone".into())
}

fn zone(
    origin: &Name,
    mut table: Table,
    services: &[Overlay],
    files: &dyn Files,
    problems: &mut Problems,
) -> Option<Zone> {
    let file = table.take("file");
    if file.is_none() {
        problems.error(&table.place, format!("zone `{origin}` has no file; add file = \"{origin}.zone\""));
    }
    let sign = table.take("sign").filter(|value| value.flag(problems) == Some(true));
    for value in sign.iter().chain(table.list("transfer_to").first()) {
        value.refuse(problems);
    }
    table.finish(&format!("zone `{origin}`"), problems);
    let file = file?;
    zone::load(&Source { origin, path: &file.path(problems)?, named_at: &file.place, services }, files, problems)
}
