//! Multicast DNS and DNS-SD: which services are looked for and offered.

use std::collections::{BTreeMap, BTreeSet};

use wire::name;

use crate::Addr;
use crate::shape::top_level;

const MAX_SERVICES: usize = 1000;
/// The bounds for each service.
const MAX_INSTANCES: usize = 20;
const MAX_HOSTS: usize = 100;

#[derive(Default)]
pub struct Service {
    pub questions: u64,
    pub announcements: u64,
    pub hosts: BTreeSet<Addr>,
    pub instances: BTreeSet<Box<[u8]>>,
}

/// By the service's type, such as `_ipp._tcp.local`. Host names on multicast DNS are all under their top-level domain.
#[derive(Default)]
pub struct Services {
    pub by_type: BTreeMap<Box<[u8]>, Service>,
    pub overflowed: bool,
}

impl Services {
    pub fn add(&mut self, name: &[u8], host: Addr, announced: bool) {
        let Some(key) = service_type(name).or_else(|| top_level(name)) else {
            return;
        };
        if !self.by_type.contains_key(key) && self.by_type.len() < MAX_SERVICES {
            self.by_type.insert(key.into(), Service::default());
        }
        let Some(service) = self.by_type.get_mut(key) else {
            self.overflowed = true;
            return;
        };
        if announced {
            service.announcements += 1;
        } else {
            service.questions += 1;
        }
        if service.hosts.len() < MAX_HOSTS {
            service.hosts.insert(host);
        } else {
            self.overflowed |= !service.hosts.contains(&host);
        }
        if announced && name != key && service.instances.len() < MAX_INSTANCES {
            service.instances.insert(name.into());
        }
    }
}

/// The ending of a name that is `_service._tcp` or `_service._udp` and a domain (RFC 6763, section 7).
pub fn service_type(name: &[u8]) -> Option<&[u8]> {
    let is_protocol = |rest: &[u8]| rest.starts_with(b"\x04_tcp") || rest.starts_with(b"\x04_udp");
    name::suffixes(name).find(|suffix| suffix.get(1) == Some(&b'_') && name::parent(suffix).is_some_and(is_protocol))
}
