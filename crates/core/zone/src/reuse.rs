//! Giving a zone that is already loaded the services of another plan, without reading its file again.

use std::collections::{HashMap, HashSet};

use wire::{Name, Rtype};

use crate::edit::{Content, edit};
use crate::node::{ALIAS, SERVICE};
use crate::table::Found;
use crate::{Gives, Overlay, Zone};

/// Editing one name takes about as long as reading this many lines.
const LINES_PER_EDITED_NAME: usize = 4;
/// So few names are always edited.
const FEW_NAMES: usize = 64;

/// A zone as its file gave it, with what is needed to tell whether other services would have changed its warnings.
pub struct Loaded {
    pub zone: Zone,
    pub(crate) services: Vec<Overlay>,
    /// The names of the services that hide records of the file.
    pub(crate) hiding_services: HashSet<Name>,
    /// The name servers and mail hosts within the zone to which the file gives no address.
    pub(crate) hosts_without_address: Vec<Name>,
}

impl Loaded {
    /// Whether it was loaded with these very services, as far as the zone and its warnings can tell.
    pub fn is_for(&self, services: &[Overlay]) -> bool {
        let is_unchanged = |(old, new): (&Overlay, &Overlay)| {
            old.name == new.name && has_same_node(old, new) && self.is_placed_alike(old, new)
        };
        self.services.len() == services.len() && self.services.iter().zip(services).all(is_unchanged)
    }

    /// The zone for a plan, which knows any servers behind it by the number `forward`.
    pub fn zone_for_plan(&self, forward: Option<u32>) -> Zone {
        Zone { forward, ..self.zone.share() }
    }

    /// What loading the file with these services would give, with no other warnings than it had. It gives nothing if reading
    /// the file is quicker, or if only the file can tell, since an error or a warning has to name its lines.
    pub fn with_services(&self, services: &[Overlay]) -> Option<Self> {
        let by_name: HashMap<&Name, &Overlay> = services.iter().map(|service| (&service.name, service)).collect();
        let mut arriving = by_name.clone();
        let mut touched = Vec::new();
        for old in &self.services {
            match arriving.get(&old.name).filter(|new| new.gives == old.gives) {
                Some(new) if !self.is_placed_alike(old, new) => return None,
                Some(new) => {
                    touched.extend((!has_same_node(old, new)).then(|| old.name.clone()));
                    arriving.remove(&old.name);
                }
                None if old.gives == Gives::NameServers || self.hides_records(old) => return None,
                None => touched.push(old.name.clone()),
            }
        }
        for new in arriving.into_values() {
            let would_hide = self.zone.records_at(new.name.wire()).iter().any(|record| new.hides(record.rtype));
            if would_hide || new.gives == Gives::NameServers || self.zone.signed_span.is_some() {
                return None;
            }
            touched.push(new.name.clone());
        }

        let lines_to_read = self.zone.records() + services.len();
        if touched.len() > FEW_NAMES.max(lines_to_read / LINES_PER_EDITED_NAME) {
            return None;
        }
        let content_at = |name: &Name| Content {
            records: self.zone.records_at(name.wire()),
            service: by_name.get(name).copied(),
            offered: None,
        };
        let zone = edit(&self.zone, touched, content_at, None).ok()?;
        if self.hosts_without_address.iter().any(|host| standing(&self.zone, host) != standing(&zone, host)) {
            return None;
        }
        Some(Self {
            zone: if zone.is_due_for_packing() { zone.packed() } else { zone },
            services: services.into(),
            hiding_services: self.hiding_services.clone(),
            hosts_without_address: self.hosts_without_address.clone(),
        })
    }

    /// A warning that a service hides a record says where the service is.
    fn is_placed_alike(&self, old: &Overlay, new: &Overlay) -> bool {
        old.place == new.place || !self.hides_records(old)
    }

    fn hides_records(&self, service: &Overlay) -> bool {
        self.hiding_services.contains(&service.name)
    }
}

fn has_same_node(old: &Overlay, new: &Overlay) -> bool {
    old.id == new.id && old.gives == new.gives
}

/// What the warnings about a host depend on.
#[derive(PartialEq)]
enum Standing<'a> {
    Found { at: &'a [u8], flags: u8 },
    Elsewhere,
    Absent,
}

fn standing<'a>(zone: &'a Zone, host: &Name) -> Standing<'a> {
    match zone.find(host.wire(), Rtype::A) {
        Found::Data(node) => Standing::Found { at: node.name, flags: node.flags & (ALIAS | SERVICE) },
        Found::Cut(_) | Found::Dname(_) => Standing::Elsewhere,
        Found::Nothing => Standing::Absent,
    }
}
