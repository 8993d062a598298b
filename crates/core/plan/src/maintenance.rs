//! The keys of `[zone."NAME"]` that make it change while it is served: signing, transfers, updates and an alias.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::time::Duration;

use dnssec::{Algorithm, Policy};
use input::{Place, Problems, Table, Value};
use ipnet::IpNet;
use transfer::Grant;
use wire::{Name, Rtype, name};
use zone::{Gives, Overlay, Zone};

use crate::names;

const MAX_LISTED: usize = 1000;
const DEFAULT_MAX_SIZE: u64 = 1 << 30;
const DAY: u32 = 86_400;
const YEAR: u32 = 365 * DAY;

/// A zone that changes while it is served, or that is transferred to others.
pub struct MaintainedZone {
    /// The zone as the plan has it. Its later editions are published through this.
    pub zone: Arc<Zone>,
    pub services: Vec<Overlay>,
    pub maintenance: Maintenance,
    pub place: Place,
}

/// A zone's settings for signing, transfers, updates and its alias.
pub struct Maintenance {
    pub signing: Option<Policy>,
    pub primaries: Vec<SocketAddr>,
    pub primary_key: Option<Name>,
    pub max_size: u64,
    pub transfer_to: Vec<IpNet>,
    pub transfer_key: Option<Name>,
    pub notify: Vec<SocketAddr>,
    pub grants: Vec<Grant>,
    pub alias: Option<Name>,
}

impl MaintainedZone {
    /// Whether it has anything beside the records of its file or its primary.
    pub fn adds_records(&self) -> bool {
        let Maintenance { signing, grants, alias, .. } = &self.maintenance;
        signing.is_some() || !grants.is_empty() || alias.is_some() || !self.services.is_empty()
    }
}

impl Maintenance {
    /// The `alias` key has been taken from the table already.
    pub(crate) fn read(
        table: &mut Table,
        alias: Option<Value>,
        origin: &Name,
        services: &[Overlay],
        problems: &mut Problems,
    ) -> Self {
        let transfer_to: Vec<IpNet> = listed(table, "transfer_to", problems, crate::network);
        // Without `notify`, the single hosts in `transfer_to` are notified.
        let hosts = transfer_to
            .iter()
            .filter(|network| network.prefix_len() == network.max_prefix_len())
            .map(|host| (host.addr(), 53).into());
        let notify = match table.take("notify") {
            Some(value) => {
                value.into_list().iter().take(MAX_LISTED).filter_map(|value| server(value, problems)).collect()
            }
            None => hosts.collect(),
        };
        let maintenance = Self {
            signing: table.take("sign").and_then(|value| policy(value, problems)),
            primaries: listed(table, "primary", problems, server),
            primary_key: table.take("primary_key").and_then(|value| domain(&value, problems)),
            max_size: table
                .take("max_size")
                .and_then(|value| value.size(1 << 20, problems))
                .unwrap_or(DEFAULT_MAX_SIZE),
            transfer_to,
            transfer_key: table.take("transfer_key").and_then(|value| domain(&value, problems)),
            notify,
            grants: table.list("update").into_iter().filter_map(|value| grant(value, origin, problems)).collect(),
            alias: alias.and_then(|value| alias_target(&value, origin, services, problems)),
        };
        if maintenance.is_secondary() && !maintenance.grants.is_empty() {
            problems.error(
                &table.place,
                format!("zone `{origin}` has a `primary`, so send its updates there; remove `update`"),
            );
        } else if maintenance.primary_key.is_some() && !maintenance.is_secondary() {
            problems
                .warn(&table.place, "`primary_key` does nothing without `primary`; for secondaries use `transfer_key`");
        } else if !maintenance.notify.is_empty() && !maintenance.has_secondaries() {
            problems
                .error(&table.place, "those in `notify` could not fetch the zone; add `transfer_to` or `transfer_key`");
        }
        maintenance
    }

    pub fn is_secondary(&self) -> bool {
        !self.primaries.is_empty()
    }

    pub fn has_secondaries(&self) -> bool {
        !self.transfer_to.is_empty() || self.transfer_key.is_some()
    }

    pub(crate) fn is_needed(&self) -> bool {
        self.signing.is_some()
            || self.is_secondary()
            || self.has_secondaries()
            || !self.grants.is_empty()
            || self.alias.is_some()
    }

    /// A secondary must meet each of `transfer_to` and `transfer_key` that is set.
    pub fn lets_transfer(&self, source: IpAddr, key: Option<&Name>) -> bool {
        self.has_secondaries()
            && (self.transfer_to.is_empty() || self.transfer_to.iter().any(|network| network.contains(&source)))
            && (self.transfer_key.is_none() || self.transfer_key.as_ref() == key)
    }

    /// Whether a NOTIFY from this source is acted on. One only has the primaries asked sooner, so their address or
    /// their key is enough.
    pub fn heeds(&self, source: IpAddr, key: Option<&Name>) -> bool {
        self.primaries.iter().any(|primary| primary.ip() == source)
            || self.is_secondary() && key.is_some() && self.primary_key.as_ref() == key
    }

    /// The TSIG keys that it names.
    pub fn keys(&self) -> impl Iterator<Item = &Name> {
        self.primary_key.iter().chain(&self.transfer_key).chain(self.grants.iter().map(|grant| &grant.key))
    }
}

fn listed<T>(
    table: &mut Table,
    key: &'static str,
    problems: &mut Problems,
    read: fn(&Value, &mut Problems) -> Option<T>,
) -> Vec<T> {
    let values = table.list(key);
    if let Some(extra) = values.get(MAX_LISTED) {
        problems.error(&extra.place, format!("`{key}` may list {MAX_LISTED}; remove some"));
    }
    values.iter().take(MAX_LISTED).filter_map(|value| read(value, problems)).collect()
}

/// A name server's address, with port 53 unless it has another.
pub fn server(value: &Value, problems: &mut Problems) -> Option<SocketAddr> {
    value.parsed("a host's IP address, perhaps with a port", problems, |text| input::parse_server(text, 53))
}

fn domain(value: &Value, problems: &mut Problems) -> Option<Name> {
    match names::domain(value.text(problems)?.trim()) {
        Ok(name) => Some(name),
        Err(why) => value.wrong(&format!("a name, but {why}"), problems),
    }
}

fn alias_target(value: &Value, origin: &Name, services: &[Overlay], problems: &mut Problems) -> Option<Name> {
    let target = domain(value, problems)?;
    if target == *origin || value.as_text().is_some_and(|text| text.trim().parse::<IpAddr>().is_ok()) {
        return value.wrong("the name of another host", problems);
    } else if services.iter().any(|service| service.name == *origin && service.gives != Gives::NameServers) {
        problems
            .error(&value.place, format!("a service gives the addresses of `{origin}` already; keep one of the two"));
    }
    Some(target)
}

fn policy(value: Value, problems: &mut Problems) -> Option<Policy> {
    const DEFAULT: Policy = Policy {
        algorithm: Algorithm::P256,
        validity: 14 * DAY,
        zsk_lifetime: 90 * DAY,
        ksk_lifetime: YEAR,
        propagation: DAY,
    };
    if let Some(flag) = value.as_flag() {
        return flag.then_some(DEFAULT);
    }
    if value.as_text().is_some() {
        return value.wrong("true, false, or a table such as { algorithm = \"ed25519\" }", problems);
    }
    let mut table = value.into_table(problems)?;
    let algorithm = table.take("algorithm").and_then(|value| value.choice(&Algorithm::NAMED, problems));
    let mut seconds = |key, range: RangeInclusive<u32>, default: u32| {
        let range = Duration::from_secs(u64::from(*range.start()))..=Duration::from_secs(u64::from(*range.end()));
        table.take(key).and_then(|value| value.duration(range, problems)).map_or(default, |time| time.as_secs() as u32)
    };
    let policy = Policy {
        algorithm: algorithm.unwrap_or(DEFAULT.algorithm),
        validity: seconds("validity", 8..=YEAR, DEFAULT.validity),
        zsk_lifetime: seconds("zsk_lifetime", 1..=100 * YEAR, DEFAULT.zsk_lifetime),
        ksk_lifetime: seconds("ksk_lifetime", 1..=100 * YEAR, DEFAULT.ksk_lifetime),
        propagation: seconds("propagation", 1..=YEAR, DEFAULT.propagation),
    };
    table.finish("`sign`", problems);
    Some(policy)
}

fn grant(value: Value, origin: &Name, problems: &mut Problems) -> Option<Grant> {
    if value.as_text().is_some() {
        return Some(Grant { key: domain(&value, problems)?, names: Vec::new(), types: Vec::new() });
    } else if value.as_flag().is_some() {
        return value.wrong("the name of a [tsig.NAME] key, or a list of them", problems);
    }
    let mut table = value.into_table(problems)?;
    let key = table.take("key");
    let names = table.take("names").map(Value::into_list);
    let types = table.take("types").map(Value::into_list);
    // An empty list would allow everything, which is not what it looks like.
    if key.is_none() || [&names, &types].into_iter().flatten().any(Vec::is_empty) {
        problems.error(
            &table.place,
            "each table in `update` needs a `key`, and may have `names` and `types` that are not empty",
        );
    }
    table.finish("`update`", problems);
    let within = |value: &Value| match domain(value, problems)? {
        name if name::is_within(name.wire(), origin.wire()) => Some(name),
        _ => value.wrong(&format!("a whole name within `{origin}`"), problems),
    };
    let names = names.iter().flatten().filter_map(within).collect();
    let rtype = |value: &Value| {
        value.parsed("a record type, such as \"TXT\"", problems, |text| {
            Rtype::parse(text.as_bytes()).filter(|rtype| rtype.is_data())
        })
    };
    let types = types.iter().flatten().filter_map(rtype).collect();
    Some(Grant { key: domain(&key?, problems)?, names, types })
}
