//! `[zone."NAME"]`, with the services that lie in each.

use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use input::{Files, MemoryFiles, Place, Problems, Table, did_you_mean};
use wire::{Name, name};
use zone::{Gives, Overlay, Source, Zone};

use crate::names;
use crate::services::Read;

const MAX_ZONES: usize = 1_000_000;
const MAX_BEHIND: usize = 8;
const KEYS: [&str; 4] = ["file", "forward", "sign", "transfer_to"];
/// Stands for the file of a zone that forwards. Its SOA goes only with a service's empty answers.
const FORWARDED_ZONE: &str = "@ 300 SOA @ . 0 3600 600 86400 300\n";

/// A zone whose other names are answered by the servers behind.
#[derive(Clone)]
pub struct Forward {
    pub zone: Name,
    pub servers: Vec<SocketAddr>,
    pub place: Place,
    pub has_services: bool,
}

/// Also puts each service that has `via` in its two places, as far as this plan has their zones.
pub fn read(
    root: &mut Table,
    services: &mut Vec<Read>,
    files: &dyn Files,
    problems: &mut Problems,
) -> (Vec<Zone>, Vec<Forward>) {
    let errors = problems.errors();
    let tables = names::domain_tables(root, "zone", &KEYS, MAX_ZONES, problems);
    let all_known = problems.errors() == errors;
    let origins: Vec<&Name> = tables.iter().map(|(origin, _)| origin).collect();
    let positions: HashMap<&[u8], usize> = origins.iter().map(|origin| origin.wire()).zip(0..).collect();
    split(services, &positions, problems);
    let (overlays, mut forwards) = (overlays(&origins, &positions, services, all_known, problems), Vec::new());
    let zones = tables
        .into_iter()
        .zip(overlays)
        .filter_map(|((origin, table), services)| zone(&origin, table, &services, &mut forwards, files, problems));
    (zones.collect(), forwards)
}

fn split(services: &mut Vec<Read>, zones: &HashMap<&[u8], usize>, problems: &mut Problems) {
    let twofold: Vec<Read> = services.extract_if(.., |service| service.via.is_some()).collect();
    let mut taken: HashSet<Name> =
        services.iter().filter(|_| !twofold.is_empty()).map(|service| service.steering.name.clone()).collect();
    for (subzone, service) in twofold.into_iter().filter_map(|service| Some((service.via.clone()?, service))) {
        let Some([alias, moved]) = service.split(&subzone, problems) else { continue };
        if !taken.insert(moved.steering.name.clone()) {
            problems.error(
                &moved.place,
                format!("`via` puts this service at `{}`, where another is; rename one", moved.steering.name),
            );
        }
        let has_subzone = zones.contains_key(subzone.wire());
        if !has_subzone && !taken.contains(&subzone) {
            let way = format!("add [zone.\"{subzone}\"], or a service of that name with `ns` servers");
            problems.warn(
                &alias.place,
                format!("`via` names `{subzone}`, which this plan neither serves nor steers; {way}"),
            );
        }
        let has_parent = name::suffixes(alias.steering.name.wire()).any(|above| zones.contains_key(above));
        services.extend((has_parent || !has_subzone).then_some(alias).into_iter().chain(has_subzone.then_some(moved)));
    }
}

/// Gives each service to the closest zone above it. `all_known` is false if some zone's name could not be read.
fn overlays(
    origins: &[&Name],
    positions: &HashMap<&[u8], usize>,
    services: &[Read],
    all_known: bool,
    problems: &mut Problems,
) -> Vec<Vec<Overlay>> {
    let mut overlays: Vec<Vec<Overlay>> = origins.iter().map(|_| Vec::new()).collect();
    for (id, service) in (0..).zip(services) {
        let (name, place, gives) = (&service.steering.name, &service.place, service.gives());
        let mut zones = name::suffixes(name.wire()).filter_map(|ending| positions.get(ending).copied());
        let overlay = || Overlay { name: name.clone(), id, gives, place: place.clone() };
        match zones.next() {
            Some(at) if gives == Gives::Alias && origins[at] == name => {
                problems.error(
                    place,
                    format!("service `{name}` gives CNAMEs, which cannot stand at a zone's apex; use addresses"),
                );
            }
            Some(_) if gives == Gives::NameServers && name.wire().starts_with(b"\x01*") => {
                problems.error(
                    place,
                    format!(
                        "service `{name}` gives name servers, and a wildcard cannot be delegated; name the subzone"
                    ),
                );
            }
            Some(at) => {
                overlays[at].push(overlay());
                // An NS set stands on both sides of the cut.
                zones
                    .next()
                    .filter(|_| gives == Gives::NameServers && origins[at] == name)
                    .inspect(|parent| overlays[*parent].push(overlay()));
            }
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
    forwards: &mut Vec<Forward>,
    files: &dyn Files,
    problems: &mut Problems,
) -> Option<Zone> {
    let (file, behind, place) = (table.take("file"), table.list("forward"), table.place.clone());
    match (&file, behind.first()) {
        (None, None) => {
            problems.error(&place, format!("zone `{origin}` has no file; add file = \"{origin}.zone\", or `forward`"))
        }
        (Some(_), Some(first)) => {
            problems.error(&first.place, format!("zone `{origin}` has both `file` and `forward`; keep one of the two"))
        }
        _ if behind.len() > MAX_BEHIND => {
            problems.error(&place, format!("`forward` may list {MAX_BEHIND} servers; remove some"))
        }
        _ => {}
    }
    let sign = table.take("sign").filter(|value| value.flag(problems) == Some(true));
    for value in sign.iter().chain(table.list("transfer_to").first()) {
        value.refuse(problems);
    }
    table.finish(&format!("zone `{origin}`"), problems);
    if let Some(file) = file {
        return zone::load(
            &Source { origin, path: &file.path(problems)?, named_at: &file.place, services, forward: None },
            files,
            problems,
        );
    }
    let server =
        |text: &str| text.parse().or_else(|_| text.parse::<IpAddr>().map(|address| SocketAddr::new(address, 53))).ok();
    let servers = behind
        .iter()
        .filter_map(|value| value.parsed("an IP address, perhaps with a port", problems, server))
        .collect();
    forwards.push(Forward {
        zone: origin.clone(),
        servers,
        place: behind.first()?.place.clone(),
        has_services: !services.is_empty(),
    });
    let source = Source {
        origin,
        path: Path::new("forward"),
        named_at: &place,
        services,
        forward: Some(forwards.len() as u32 - 1),
    };
    zone::load(&source, &MemoryFiles::default().with("forward", FORWARDED_ZONE), problems)
}
