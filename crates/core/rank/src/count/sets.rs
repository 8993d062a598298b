//! Resolver sets: which one an address belongs to, and how one is written.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use analysis::{Addr, Lookup};
use ipnet::IpNet;
use netmap::Geography;

use crate::{Grouping, Recipe};

/// These marks lie above the bits of a subnet, to tell the families apart and keep clear of [`SetId::UNKNOWN`].
const V4: u128 = 1 << 24;
const V6: u128 = 1 << 48;

/// A set of resolvers: an address, a subnet, an AS number, a country or a hash of one, as the recipe says. The number
/// is kept small, because it is stored by its significant bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SetId(pub u128);

impl SetId {
    /// All sources without an address, or without the network or country that is asked for.
    pub const UNKNOWN: Self = Self(0);

    #[inline]
    pub(super) fn of(lookup: &Lookup<'_>, by: Grouping, geography: &Geography) -> Self {
        let client = lookup.client;
        match by {
            _ if client == Addr::UNKNOWN => Self::UNKNOWN,
            Grouping::Ip => Self(client.bits()),
            // Nothing can reply to such a source, and it lies in ::/48 like any other IPv6 address that starts so.
            Grouping::Subnet if client.is_mapped_beside(lookup.server) => Self(V6),
            Grouping::Subnet => Self::subnet(client.ip()),
            Grouping::Asn => geography.facts_of(client.ip()).asn.map_or(Self::UNKNOWN, |asn| Self(asn.into())),
            Grouping::Country => geography.facts_of(client.ip()).country.map_or(Self::UNKNOWN, Self::country),
        }
    }

    #[inline]
    fn subnet(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(address) => Self(V4 | u128::from(address.to_bits() >> 8)),
            IpAddr::V6(address) => Self(V6 | address.to_bits() >> 80),
        }
    }

    fn country(code: [u8; 2]) -> Self {
        Self(u16::from_be_bytes(code).into())
    }

    pub fn text(self, recipe: &Recipe) -> String {
        match recipe.by {
            _ if self == Self::UNKNOWN => "unknown".into(),
            _ if recipe.key.is_some() => format!("{:020x}", self.0),
            Grouping::Ip => Addr::from_bits(self.0).ip().to_string(),
            Grouping::Subnet if self.0 >= V6 => format!("{}/48", Ipv6Addr::from_bits(self.0 << 80)),
            Grouping::Subnet => format!("{}/24", Ipv4Addr::from_bits((self.0 << 8) as u32)),
            Grouping::Asn => format!("AS{}", self.0),
            Grouping::Country => String::from_utf8_lossy(&(self.0 as u16).to_be_bytes()).into(),
        }
    }

    pub fn parse(text: &str, recipe: &Recipe) -> Option<Self> {
        Some(match recipe.by {
            _ if text == "unknown" => Self::UNKNOWN,
            _ if recipe.key.is_some() => Self(u128::from_str_radix(text, 16).ok()?),
            Grouping::Ip => Self(Addr::from(text.parse::<IpAddr>().ok()?).bits()),
            Grouping::Subnet => Self::subnet(text.parse::<IpNet>().ok()?.addr()),
            Grouping::Asn => Self(text.strip_prefix("AS")?.parse::<u32>().ok()?.into()),
            Grouping::Country => Self::country(text.as_bytes().try_into().ok()?),
        })
    }
}

/// The secret with which sets are disguised.
#[derive(Clone, PartialEq, Eq)]
pub struct HashKey([u8; 32]);

impl HashKey {
    pub const MAX_BYTES: u64 = 1 << 20;
    const LEAST_BYTES: usize = 16;

    /// A key that is text is the same key however an editor saves it.
    pub fn new(file: Vec<u8>) -> Result<Self, String> {
        let text = input::text::normalise(file.clone()).ok().filter(|text| text.is_ascii());
        let secret = text.as_ref().map_or(&file[..], |text| text.trim_ascii());
        if secret.len() < Self::LEAST_BYTES {
            let way = "make one with `head -c 32 /dev/urandom | base64`";
            return Err(format!("a key needs {} bytes or more; {way}", Self::LEAST_BYTES));
        }
        Ok(Self(blake3::derive_key("waypost rank resolver sets, version 1", secret)))
    }

    pub fn fingerprint(&self) -> String {
        self.hash(b"fingerprint").to_hex()[..16].into()
    }

    /// Hashes a set to 80 bits. Among a hundred million sets, two are then the same once in 200 million keys.
    #[inline]
    pub(super) fn disguise(&self, set: SetId) -> SetId {
        if set == SetId::UNKNOWN {
            return set;
        }
        let hash = self.hash(&set.0.to_be_bytes());
        SetId(hash.as_bytes()[..10].iter().fold(0, |id, byte| id << 8 | u128::from(*byte)))
    }

    pub(super) fn hash(&self, bytes: &[u8]) -> blake3::Hash {
        blake3::keyed_hash(&self.0, bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_of_set_is_read_back_as_it_was_written() {
        let texts =
            ["192.0.2.1", "2001:db8::1", "0.0.0.0/24", "192.0.2.0/24", "::/48", "2001:db8:7::/48", "AS64500", "DE"];
        let kinds = [
            Grouping::Ip,
            Grouping::Ip,
            Grouping::Subnet,
            Grouping::Subnet,
            Grouping::Subnet,
            Grouping::Subnet,
            Grouping::Asn,
            Grouping::Country,
        ];
        for (text, by) in texts.into_iter().zip(kinds).chain([("unknown", Grouping::Asn)]) {
            let recipe = Recipe { by, ..Recipe::default() };
            assert_eq!(SetId::parse(text, &recipe).unwrap().text(&recipe), text);
        }
    }

    /// Saved days depend on both.
    #[test]
    fn a_key_gives_the_same_fingerprint_and_sets_in_every_release() {
        let key = HashKey::new("\u{feff}correct horse battery\r\n".into()).unwrap();
        assert!(key == HashKey::new("correct horse battery".into()).unwrap());
        let set = key.disguise(SetId::subnet([192, 0, 2, 1].into()));
        assert_eq!(
            (key.fingerprint(), format!("{:x}", set.0)),
            ("673187d28d12040f".into(), "ffc5aa3f648004c44eb4".into())
        );
    }
}
