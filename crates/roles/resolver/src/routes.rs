//! Where each name is asked, and from which anchor it is validated: `forward`, `root_hints`, `trust_anchor` and
//! `[resolver.zone.NAME]`.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use dnssec::{Anchor, Key};
use input::{Files, MemoryFiles, Place, Problems, Table, Value, quote_path};
use plan::Tls;
use wire::{Name, Rtype, name};

use crate::network::{Server, address_in};

const MAX_ZONES: usize = 10_000;
const MAX_SERVERS: usize = 64;
/// As IANA publishes them: the root servers from A to M, and the keys of 2017 and 2024.
const ROOT_SERVERS: &str = "198.41.0.4 2001:503:ba3e::2:30 170.247.170.2 2801:1b8:10::b 192.33.4.12 2001:500:2::c \
    199.7.91.13 2001:500:2d::d 192.203.230.10 2001:500:a8::e 192.5.5.241 2001:500:2f::f 192.112.36.4 2001:500:12::d0d \
    198.97.190.53 2001:500:1::53 192.36.148.17 2001:7fe::53 192.58.128.30 2001:503:c27::2:30 193.0.14.129 2001:7fd::1 \
    199.7.83.42 2001:500:9f::42 202.12.27.33 2001:dc3::35";
const ROOT_KEYS: &str = ". DS 20326 8 2 E06D44B80B8F1D39A95C0B0D7C65D08458E880409BBC683457104237C7F8EC8D
. DS 38696 8 2 683D2D0ACB8C9B712A1948B27F741219298D0A450D612C483AF444A4C0FB2B16";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RouteKind {
    /// The servers say who the root's servers are now (RFC 8109).
    Hints,
    /// The servers have the zone, and their referrals are followed.
    Stub,
    Forward,
}

#[derive(PartialEq)]
pub struct Route {
    pub zone: Name,
    pub kind: RouteKind,
    pub servers: Vec<Server>,
}

/// Where names are asked, and how they are validated. A reload that changes this empties the cache.
#[derive(PartialEq)]
pub struct Routes {
    root: Route,
    zones: BTreeMap<Name, Route>,
    /// Absent where nothing is validated from there down (RFC 7646).
    anchors: BTreeMap<Name, Option<Anchor>>,
    tls: Tls,
}

impl Routes {
    /// `listening` are the addresses on which the resolver listens.
    pub fn read(table: &mut Table, listening: &[SocketAddr], files: &dyn Files, problems: &mut Problems) -> Self {
        let tls =
            table.take("ca").and_then(|value| plan::authorities(&value, files, problems)).unwrap_or(Tls::SystemRoots);
        let reader = Reader { tls: &tls, listening };
        let zone = Name::from_wire(name::ROOT);
        let hints = table.take("root_hints");
        let root = match (table.take("forward"), hints) {
            (Some(forward), hints) => {
                if let Some(hints) = hints {
                    problems.error(&hints.place, "`root_hints` is not used with `forward`; remove one");
                }
                reader.route(zone, RouteKind::Forward, forward, problems)
            }
            (None, Some(hints))
                if hints.as_text().is_none_or(|text| input::parse_server(text.trim(), 53).is_some()) =>
            {
                reader.route(zone, RouteKind::Stub, hints, problems)
            }
            (None, hints) => {
                let built_in = || ROOT_SERVERS.split(' ').filter_map(|text| text.parse().ok()).collect();
                let addresses: Vec<IpAddr> = hints.map_or_else(built_in, |hints| read_hints(&hints, files, problems));
                Route { zone, kind: RouteKind::Hints, servers: addresses.into_iter().map(Server::at).collect() }
            }
        };
        let validates = table.take("validate").and_then(|value| value.flag(problems)).unwrap_or(true);
        let configured = read_anchors(table, files, problems);
        let mut anchors = BTreeMap::new();
        if validates {
            anchors.extend(configured.into_iter().map(|(zone, anchor)| (zone, Some(anchor))));
        }
        let mut zones = BTreeMap::new();
        let keys = ["stub", "forward", "validate"];
        for (zone, mut table) in plan::names::domain_tables(table, "resolver.zone", &keys, MAX_ZONES, problems) {
            let place = table.place.clone();
            let subject = format!("the resolver's zone `{zone}`");
            let is_unchecked = table.take("validate").and_then(|value| value.flag(problems)) == Some(false);
            if is_unchecked {
                anchors.insert(zone.clone(), None);
            }
            match (table.take("stub"), table.take("forward")) {
                _ if zone.wire() == name::ROOT => problems
                    .error(&place, "for the root, set `forward`, `root_hints` or `validate` in [resolver] itself"),
                (Some(_), Some(_)) => problems.error(&place, format!("{subject} has `stub` and `forward`; keep one")),
                (Some(stub), _) => _ = zones.insert(zone.clone(), reader.route(zone, RouteKind::Stub, stub, problems)),
                (_, Some(to)) => _ = zones.insert(zone.clone(), reader.route(zone, RouteKind::Forward, to, problems)),
                _ if is_unchecked => {}
                _ => problems
                    .warn(&place, format!("{subject} changes nothing; add `stub`, `forward` or `validate = false`")),
            }
            table.finish(&subject, problems);
        }
        Self { root, zones, anchors, tls }
    }

    pub fn route(&self, name: &[u8], rtype: Rtype) -> &Route {
        name::suffixes(holder(name, rtype)).find_map(|zone| self.zones.get(zone)).unwrap_or(&self.root)
    }

    /// Whether any zone has servers of its own.
    pub fn has_several(&self) -> bool {
        !self.zones.is_empty()
    }

    /// The closest trust anchor. `None` for a name that is not validated.
    pub fn anchor(&self, name: &[u8]) -> Option<&Anchor> {
        name::suffixes(name).find_map(|zone| self.anchors.get(zone))?.as_ref()
    }

    pub fn anchors(&self) -> impl Iterator<Item = &Anchor> {
        self.anchors.values().flatten()
    }
}

/// A name that is in the zone which holds these records. A DS is its parent's.
pub fn holder(name: &[u8], rtype: Rtype) -> &[u8] {
    if rtype == Rtype::DS { name::parent(name).unwrap_or(name) } else { name }
}

struct Reader<'a> {
    tls: &'a Tls,
    listening: &'a [SocketAddr],
}

impl Reader<'_> {
    fn route(&self, zone: Name, kind: RouteKind, list: Value, problems: &mut Problems) -> Route {
        let place = list.place.clone();
        let key = list.key.clone();
        let values = list.into_list();
        if !(1..=MAX_SERVERS).contains(&values.len()) {
            problems.error(&place, format!("`{key}` must have 1 to {MAX_SERVERS} servers"));
        }
        Route {
            zone,
            kind,
            servers: values.iter().take(MAX_SERVERS).filter_map(|value| self.server(value, problems)).collect(),
        }
    }

    fn server(&self, value: &Value, problems: &mut Problems) -> Option<Server> {
        let wanted = "an IP address, perhaps with a port; or for TLS, one such as \"tls://192.0.2.53#dns.example.net\"";
        let (address, name) =
            value.parsed(wanted, problems, |text| match text.to_lowercase().strip_prefix("tls://") {
                None => Some((input::parse_server(text, 53)?, None)),
                Some(rest) => {
                    let (host, name) = rest.split_once('#').map_or((rest, None), |(host, name)| (host, Some(name)));
                    let address = input::parse_server(host, 853)?;
                    let name = name.map(plan::names::domain).transpose().ok()?;
                    Some((address, Some(name.map_or(address.ip().to_string(), |name| name.to_string()))))
                }
            })?;
        if self.listening.iter().any(|listening| listen::reaches(address, *listening)) {
            return value.wrong("another server than this resolver itself", problems);
        }
        let Some(name) = name else { return Some(Server { address, tls: None }) };
        let connector = net::tls::Connector::new(self.tls, b"dot")
            .inspect_err(|why| problems.error(&value.place, why.to_string()))
            .ok()?;
        Some(Server { address, tls: Some(ask::TlsClient::new(address, name, connector).into()) })
    }
}

fn read_hints(value: &Value, files: &dyn Files, problems: &mut Problems) -> Vec<IpAddr> {
    let mut addresses = Vec::new();
    let errors = problems.errors();
    let Some(path) = value.path(problems) else { return addresses };
    zone::read_loose(&path, &value.place, files, problems, |record, _| {
        addresses.extend(address_in(record.rtype, record.data))
    });
    if !(1..=MAX_SERVERS).contains(&addresses.len()) && problems.errors() == errors {
        problems.error(&value.place, format!("{} must have 1 to {MAX_SERVERS} A or AAAA records", quote_path(&path)));
    }
    addresses
}

/// A file's keys for the root take the place of those that are built in.
fn read_anchors(table: &mut Table, files: &dyn Files, problems: &mut Problems) -> BTreeMap<Name, Anchor> {
    let mut anchors = BTreeMap::new();
    for value in table.list("trust_anchor") {
        let Some(path) = value.path(problems) else { continue };
        let errors = problems.errors();
        if add_anchors(&path, &value.place, files, &mut anchors, problems) == 0 && problems.errors() == errors {
            let why = "has no DS or DNSKEY record of an algorithm that can be validated";
            problems.error(&value.place, format!("{} {why}", quote_path(&path)));
        }
    }
    if !anchors.contains_key(name::ROOT) {
        let path = Path::new("keys");
        let files = MemoryFiles::default().with("keys", ROOT_KEYS);
        add_anchors(path, &table.place, &files, &mut anchors, problems);
    }
    anchors
}

/// Returns how many keys it found.
fn add_anchors(
    path: &Path,
    named_at: &Place,
    files: &dyn Files,
    anchors: &mut BTreeMap<Name, Anchor>,
    problems: &mut Problems,
) -> usize {
    let mut found = 0;
    zone::read_loose(path, named_at, files, problems, |record, _| {
        let digest = match record.rtype {
            Rtype::DS => Some(record.data.to_vec()),
            Rtype::DNSKEY => Key::parse(record.data)
                .filter(|key| !key.is_revoked())
                .and_then(|key| dnssec::digest_of(record.owner, key, 2)),
            _ => None,
        };
        if let Some(digest) = digest.filter(|digest| !dnssec::usable_digests([&digest[..]].into_iter()).is_empty()) {
            let zone = Name::from_wire(record.owner);
            anchors.entry(zone.clone()).or_insert(Anchor { zone, digests: Vec::new() }).digests.push(digest);
            found += 1;
        }
    });
    found
}
