//! `[zone."NAME"]`, with the services that lie in each.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use input::{Diagnosis, Files, Hint, Place, ProblemKind, Problems, Severity, Table, Value};
use steer::Lane;
use wire::{Name, name};
use zone::records::is_later;
use zone::{Catalog, Gives, Holding, Overlay, Source, Zone};

use crate::services::{ServiceDraft, ViaParts};
use crate::zone_files::{self, Text};
use crate::{MaintainedZone, Maintenance, ServedSerial, names};

const MAX_ZONES: usize = 1_000_000;
const MAX_FORWARDERS: usize = 8;
const KEYS: [&str; 11] = [
    "file",
    "forward",
    "sign",
    "primary",
    "primary_key",
    "max_size",
    "transfer_to",
    "transfer_key",
    "notify",
    "update",
    "alias",
];
/// Stands in for the file of a zone that forwards. Its SOA goes only with a service's empty answers.
const FORWARDING_STAND_IN: &str = "@ 300 SOA @ . 0 3600 600 86400 300";
/// Stands in for the file of a secondary zone. It is never served.
const SECONDARY_STAND_IN: &str = "@ 300 SOA @ . 0 3600 600 86400 300\n@ NS invalid.";

#[derive(Default)]
pub struct Zones {
    pub all: Vec<Arc<Zone>>,
    pub forwards: Vec<Forward>,
    pub maintained: HashMap<Name, Arc<MaintainedZone>>,
}

/// A zone whose other names are answered by the servers behind.
#[derive(Clone)]
pub struct Forward {
    pub zone: Name,
    pub servers: Vec<SocketAddr>,
    pub place: Place,
    pub has_services: bool,
}

/// Reads the zones, each with the services that lie in it. A service that has `via` is first split in two.
pub fn read(
    root: &mut Table,
    services: &mut Vec<ServiceDraft>,
    files: &dyn Files,
    served_serial: ServedSerial<'_>,
    problems: &mut Problems,
) -> Zones {
    let errors = problems.errors();
    let mut tables = names::domain_tables(root, "zone", &KEYS, MAX_ZONES, problems);
    let all_known = problems.errors() == errors;
    let aliases = take_aliases(&mut tables, services, problems);
    let origins: Vec<&Name> = tables.iter().map(|(origin, _)| origin).collect();
    let positions: HashMap<&[u8], usize> = origins.iter().map(|origin| origin.wire()).zip(0..).collect();
    split_by_via(services, &positions, problems);
    let overlays = overlays(&origins, &positions, services, all_known, problems);
    let mut zones = Zones::default();
    for (((origin, table), services), alias) in tables.into_iter().zip(overlays).zip(aliases) {
        zones.add(ZoneDraft { origin, table, services, alias }, served_serial, files, problems);
    }
    zones
}

/// A zone's table, with what has been taken from it and from the services.
struct ZoneDraft {
    origin: Name,
    table: Table,
    services: Vec<Overlay>,
    /// An `alias` that the authority is to look up.
    alias: Option<Value>,
}

/// Takes each zone's `alias`. One that names a service of this plan becomes a service at the apex, which nests that one
/// and so keeps its steering. The others are returned, in the order of the zones.
fn take_aliases(
    tables: &mut [(Name, Table)],
    services: &mut Vec<ServiceDraft>,
    problems: &mut Problems,
) -> Vec<Option<Value>> {
    let mut aliases: Vec<Option<Value>> = tables.iter_mut().map(|(_, table)| table.take("alias")).collect();
    if aliases.iter().all(Option::is_none) {
        return aliases;
    }
    let by_name: HashMap<&Name, &ServiceDraft> =
        services.iter().map(|service| (&service.steering.name, service)).collect();
    let mut at_apexes = Vec::new();
    for ((origin, table), alias) in tables.iter().zip(&mut aliases) {
        let Some(value) = alias else { continue };
        let target = value.as_text().and_then(|text| names::domain(text.trim()).ok());
        let Some(service) = target.and_then(|target| by_name.get(&target)) else { continue };
        let is_apex_taken = by_name.get(origin).is_some_and(|service| service.gives != Gives::NameServers);
        if is_apex_taken || table.has("forward") {
            // Both are errors, which are reported with the zone's other keys.
            continue;
        } else if service.gives == Gives::Addresses && service.via.is_none() && !by_name.contains_key(origin) {
            at_apexes.push(service.nested_at_apex(origin.clone(), value.place.clone()));
            *alias = None;
        } else if service.gives != Gives::NameServers {
            let (cause, advice) = match service.gives {
                Gives::Alias => ("gives CNAMEs", "; give its servers `host` in place of `cname`"),
                _ if service.via.is_some() => ("has `via`", ""),
                _ => ("cannot stand at an apex whose name servers are steered", ""),
            };
            let effect = "so the alias is looked up, and all clients get the addresses for this node's resolver";
            problems.warn(&value.place, format!("service `{}` {cause}, {effect}{advice}", service.steering.name));
        }
    }
    services.append(&mut at_apexes);
    aliases
}

/// Warns of an alias that names nothing in one of the plan's own zones, since the apex would lose its addresses. A name that
/// dynamic updates may add is let pass.
pub fn warn_of_dead_aliases(
    maintained: &HashMap<Name, Arc<MaintainedZone>>,
    catalog: &Catalog,
    problems: &mut Problems,
) {
    for zone in maintained.values() {
        let Some(target) = &zone.maintenance.alias else { continue };
        let holder = catalog.closest(target.wire()).and_then(|holder| maintained.get(holder.origin()));
        let takes_updates = holder.is_some_and(|holder| !holder.maintenance.grants.is_empty());
        if catalog.holding(target.wire()) == Holding::Absent && !takes_updates {
            problems.warn(
                &zone.place,
                format!("`alias` is `{target}`, which is not in its zone; add it, or correct the name"),
            );
        }
    }
}

/// Replaces each service that has `via` with its two parts, as far as this plan has their zones.
fn split_by_via(services: &mut Vec<ServiceDraft>, zones: &HashMap<&[u8], usize>, problems: &mut Problems) {
    let with_via: Vec<ServiceDraft> = services.extract_if(.., |service| service.via.is_some()).collect();
    if with_via.is_empty() {
        return;
    }
    let mut taken: HashSet<Name> = services.iter().map(|service| service.steering.name.clone()).collect();
    for (subzone, service) in with_via.into_iter().filter_map(|service| Some((service.via.clone()?, service))) {
        let Some(ViaParts { alias, moved }) = service.split(&subzone, problems) else { continue };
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
        // If the plan has neither zone, the alias stays, and is reported as lying in no zone.
        if has_parent || !has_subzone {
            services.push(alias);
        }
        if has_subzone {
            services.push(moved);
        }
    }
}

/// Gives each service to the closest zone above it. `all_known` is false if some zone's name could not be read.
fn overlays(
    origins: &[&Name],
    positions: &HashMap<&[u8], usize>,
    services: &[ServiceDraft],
    all_known: bool,
    problems: &mut Problems,
) -> Vec<Vec<Overlay>> {
    let mut overlays: Vec<Vec<Overlay>> = origins.iter().map(|_| Vec::new()).collect();
    for (id, service) in (0..).zip(services) {
        let name = &service.steering.name;
        let place = &service.place;
        let gives = service.gives;
        let mut zones = name::suffixes(name.wire()).filter_map(|ending| positions.get(ending).copied());
        let has = |lane: &Lane| service.lanes[*lane as usize];
        let types: Vec<_> = Lane::ALL.into_iter().filter(has).map(Lane::rtype).collect();
        let ttl = service.steering.ttl;
        let overlay = || Overlay { name: name.clone(), id, gives, types: types.clone(), ttl, place: place.clone() };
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
                if gives == Gives::NameServers
                    && origins[at] == name
                    && let Some(parent) = zones.next()
                {
                    overlays[parent].push(overlay());
                }
            }
            // The error will only be counted, so the search for a hint is spared.
            None if all_known && !problems.has_room() => problems.error(place, ""),
            None if all_known => {
                let diagnosis = Diagnosis {
                    kind: ProblemKind::ServiceOutsideZones,
                    cause: format!("service `{name}` lies in no zone"),
                    hint: Some(zone_hint(name, origins)),
                };
                problems.diagnose(place, Severity::Error, diagnosis);
            }
            None => {}
        }
    }
    overlays
}

fn zone_hint(service: &Name, origins: &[&Name]) -> Hint {
    let service = service.to_string();
    let first_label = service.split('.').next().unwrap_or_default();
    let candidates: Vec<String> =
        origins.iter().take(1000).flat_map(|origin| [origin.to_string(), format!("{first_label}.{origin}")]).collect();
    Hint::nearest(&service, candidates.iter().map(String::as_str))
        .unwrap_or_else(|| Hint::Advice("give its whole name, and add a [zone.\"NAME\"] table for its zone".into()))
}

impl Zones {
    fn add(
        &mut self,
        ZoneDraft { origin, mut table, services, alias }: ZoneDraft,
        served_serial: ServedSerial<'_>,
        files: &dyn Files,
        problems: &mut Problems,
    ) -> Option<()> {
        let origin = &origin;
        let file = table.take("file");
        let forwarders = table.list("forward");
        let place = table.place.clone();
        let errors = problems.errors();
        let maintenance = Maintenance::read(&mut table, alias, origin, &services, problems);
        let sources =
            [("file", file.is_some()), ("forward", !forwarders.is_empty()), ("primary", maintenance.is_secondary())];
        let fault = match sources.iter().filter(|(_, is_set)| *is_set).collect::<Vec<_>>()[..] {
            [] if problems.errors() > errors => None,
            [] => Some(format!("has no file; add file = \"{origin}.zone\", or `primary` or `forward`")),
            [(one, _), (other, _), ..] => Some(format!("has both `{one}` and `{other}`; keep one of the two")),
            _ if forwarders.len() > MAX_FORWARDERS => {
                Some(format!("may have {MAX_FORWARDERS} servers in `forward`; remove some"))
            }
            _ if !forwarders.is_empty() && maintenance.is_needed() => Some(
                "forwards, so it has no records to sign, transfer or change; use `primary` in place of `forward`"
                    .into(),
            ),
            _ => None,
        };
        if let Some(fault) = fault {
            problems.error(&place, format!("zone `{origin}` {fault}"));
        }
        table.finish(&format!("zone `{origin}`"), problems);

        if let Some(first) = forwarders.first() {
            let servers = forwarders.iter().filter_map(|value| crate::server(value, problems)).collect();
            let zone = origin.clone();
            let has_services = !services.is_empty();
            self.forwards.push(Forward { zone, servers, place: first.place.clone(), has_services });
        }
        let forward = forwarders.first().map(|_| self.forwards.len() as u32 - 1);
        let path = Path::new("stand-in");
        let is_signed_here = maintenance.signing.is_some();
        let source = Source { origin, path, named_at: &place, services: &services, forward, is_signed_here };
        let zone = match &file {
            Some(file) => {
                let source = Source { path: &file.path(problems)?, named_at: &file.place, ..source };
                zone_files::load(&source, Text::InFile, files, problems)
            }
            None => {
                let stand_in = if forward.is_some() { FORWARDING_STAND_IN } else { SECONDARY_STAND_IN };
                zone_files::load(&source, Text::StandIn(stand_in), files, problems)
            }
        }?;
        if zone.signed_span().is_some()
            && !is_signed_here
            && (maintenance.alias.is_some() || !maintenance.grants.is_empty())
        {
            let why = "is signed elsewhere, so what `alias` or `update` adds would not validate; set `sign = true`";
            problems.error(&place, format!("zone `{origin}` {why}"));
        }
        let may_be_behind_served = || served_serial(origin).is_some_and(|served| !is_later(zone.serial(), served));
        if !(maintenance.is_needed() || file.is_some() && may_be_behind_served()) {
            self.all.push(Arc::new(zone));
            return Some(());
        }
        let zone = Arc::new(zone.changing(maintenance.is_secondary()));
        self.all.push(zone.clone());
        let planned = MaintainedZone { zone, services, maintenance, place };
        if planned.adds_records() && !is_signed_here && planned.zone.has_digest() {
            let why =
                "would be untrue beside what its services, `alias` or `update` add, so it is not served; remove it";
            problems.warn(&planned.place, format!("the ZONEMD record of zone `{origin}` {why}"));
        }
        self.maintained.insert(origin.clone(), Arc::new(planned));
        Some(())
    }
}
