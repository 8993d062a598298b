//! What a source lists.

use std::net::{IpAddr, Ipv6Addr};

use input::quote;
use plan::{MAX_TIER, MAX_WEIGHT};
use serde::{Deserialize, Serialize};
use wire::Name;

use crate::SourceError;

const MAX_SERVERS: usize = 20_000;
/// A source with `public_only` is usually a customer's, and each server that it lists is checked or looked up.
const MAX_PUBLIC_SERVERS: usize = 250;

/// One server, as its source describes it. Nodes store this and send it to each other, so fields are only ever added.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Found {
    /// It stays the same for as long as the server is listed, whatever else changes. Drains and pins go by it.
    pub name: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tier: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub weight: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub site: Option<String>,
    pub target: FoundTarget,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum FoundTarget {
    Addresses(Vec<IpAddr>),
    Host(String),
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Listing {
    pub servers: Vec<Found>,
    /// The source has said that its servers are out of service, as Kubernetes does of endpoints that are not ready. An
    /// empty list is then no sign that the source is broken.
    pub has_withdrawn: bool,
    /// The first thing that was passed over, and why.
    pub warning: Option<String>,
}

/// A `weight` or `tier` that is not a number in its range.
#[derive(Debug, thiserror::Error)]
#[error("its `{label}` is {}; it must be a whole number from 0 to {most}", quote(.value))]
pub struct BadLabel {
    label: &'static str,
    value: String,
    most: u32,
}

impl Found {
    pub fn new(name: String, target: FoundTarget) -> Self {
        Self { name, target, site: None, weight: None, tier: None }
    }

    /// A server that is named by its address.
    pub fn at(address: IpAddr) -> Self {
        Self::new(address.to_string(), FoundTarget::Addresses(vec![address]))
    }

    /// A server that is named by its host.
    pub fn of_host(host: &Name) -> Self {
        Self::new(host.to_string(), FoundTarget::Host(host.to_string()))
    }

    /// Reads an address or a host name, with a port or without. An answer in DNS has no port, so the port is dropped.
    pub(crate) fn parse(target: &str) -> Option<Self> {
        let target = target.trim();
        let host = match target.rsplit_once(':') {
            _ if target.parse::<Ipv6Addr>().is_ok() || target.ends_with(']') => target,
            Some((host, port)) => port.parse::<u16>().ok().map(|_| host)?,
            None => target,
        };
        if let Some(bracketed) = host.strip_prefix('[') {
            return Some(Self::at(bracketed.strip_suffix(']')?.parse::<Ipv6Addr>().ok()?.to_canonical()));
        }
        if let Ok(address) = host.parse::<IpAddr>() {
            return Some(Self::at(address.to_canonical()));
        }
        let ascii = wire::name::to_ascii(host).ok()?;
        let is_plain = ascii.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte));
        // A last label without a letter is that of a mistyped address.
        let last_label = ascii.trim_end_matches('.').rsplit('.').next()?;
        let is_name = is_plain && last_label.bytes().any(|byte| byte.is_ascii_alphabetic());
        Name::parse(&ascii).ok().filter(|_| is_name).map(|name| Self::of_host(&name))
    }
}

/// The labels that set a server's keys, as text. An empty label counts as absent, as it does in Prometheus.
#[derive(Default)]
pub(crate) struct Labels {
    site: Option<String>,
    weight: Option<u32>,
    tier: Option<u32>,
}

impl Labels {
    pub fn read(value_of: impl Fn(&str) -> Option<String>) -> Result<Self, BadLabel> {
        let text = |label| Some(value_of(label)?.trim().to_owned()).filter(|text| !text.is_empty());
        let number = |label, most| {
            let Some(value) = text(label) else { return Ok(None) };
            value.parse().ok().filter(|number| *number <= most).map(Some).ok_or(BadLabel { label, value, most })
        };
        // No site has a longer name, and each server of a group gets a copy of the label.
        let site = text("site").map(|site| site.chars().take(256).collect());
        Ok(Self { site, weight: number("weight", MAX_WEIGHT)?, tier: number("tier", MAX_TIER)? })
    }

    pub fn put_on(&self, server: Found) -> Found {
        Found { site: self.site.clone(), weight: self.weight, tier: self.tier, ..server }
    }
}

impl Listing {
    /// A reader stops at this many entries. It is above the limit of servers, since entries may be of the same server.
    pub(crate) const MAX_ENTRIES: usize = 5 * MAX_SERVERS;

    pub fn of(servers: Vec<Found>) -> Self {
        Self { servers, ..Self::default() }
    }

    pub(crate) fn warn(&mut self, warning: impl FnOnce() -> String) {
        self.warning.get_or_insert_with(warning);
    }

    /// The servers that may be given out, in the order of their names, so that the order in the source means nothing.
    /// Entries of one name become one server, which has all their addresses, and the keys of the one in the best tier.
    pub(crate) fn admitted(mut self, public_only: bool) -> Result<Self, SourceError> {
        let mut entries = std::mem::take(&mut self.servers);
        entries.sort();
        for mut entry in entries {
            if let FoundTarget::Addresses(addresses) = &mut entry.target {
                addresses.retain(|address| {
                    let Some(fault) = fault_of(*address, public_only) else { return true };
                    self.warn(|| fault);
                    false
                });
                if addresses.is_empty() {
                    continue;
                }
            }
            let Some(namesake) = self.servers.last_mut().filter(|last| last.name == entry.name) else {
                self.servers.push(entry);
                continue;
            };
            if let (FoundTarget::Addresses(all), FoundTarget::Addresses(more)) = (&mut namesake.target, entry.target) {
                all.extend(more);
            }
        }
        for server in &mut self.servers {
            if let FoundTarget::Addresses(addresses) = &mut server.target {
                addresses.sort();
                addresses.dedup();
            }
        }
        let limit = if public_only { MAX_PUBLIC_SERVERS } else { MAX_SERVERS };
        if self.servers.len() > limit { Err(SourceError::TooLarge { limit, unit: "servers" }) } else { Ok(self) }
    }
}

/// A private address is not named, since that could tell a customer what the node's resolvers know of the operator's network.
fn fault_of(address: IpAddr, public_only: bool) -> Option<String> {
    if address.is_unspecified() || address.is_multicast() {
        Some(format!("`{address}` is left out, since it is not the address of one host"))
    } else {
        (public_only && !netmap::is_public(address)).then(|| "addresses that are not public are left out".into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_target_is_named_without_its_port() {
        for (target, name) in [
            ("192.0.2.1:9100", "192.0.2.1"),
            (" 192.0.2.1 ", "192.0.2.1"),
            ("[2001:DB8::1]:80", "2001:db8::1"),
            ("[2001:db8::1]", "2001:db8::1"),
            ("2001:db8::1:80", "2001:db8::1:80"),
            ("[::ffff:192.0.2.1]:80", "192.0.2.1"),
            ("Web.Example.test.:80", "web.example.test"),
            ("web", "web"),
        ] {
            assert_eq!(Found::parse(target).unwrap().name, name);
        }
        for target in ["", ".", ":80", "a:b", "a:65536", "192.0.2.300", "192.0.2:80", "http://a/", "a b", "[a]:80"] {
            assert_eq!(Found::parse(target), None, "{target}");
        }
    }

    #[test]
    fn entries_of_one_name_are_one_server_and_private_addresses_can_be_left_out() {
        let entry =
            |name: &str, address: &str| Found::new(name.into(), FoundTarget::Addresses(vec![address.parse().unwrap()]));
        let listing = Listing::of(vec![
            entry("b", "2600::1"),
            entry("a", "10.0.0.1"),
            entry("b", "9.9.9.9"),
            entry("b", "9.9.9.9"),
        ]);
        assert_eq!(listing.clone().admitted(false).unwrap().servers.len(), 2);
        let public = listing.admitted(true).unwrap();
        let both = FoundTarget::Addresses(vec!["9.9.9.9".parse().unwrap(), "2600::1".parse().unwrap()]);
        assert_eq!(public.servers, [Found::new("b".into(), both)]);
        assert_eq!(public.warning.unwrap(), "addresses that are not public are left out");
    }
}
