//! Every address's class and location, in one table.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::LazyLock;

use ipnet::IpNet;

use crate::map::Numbering;
use crate::{AddressMap, Code, Coordinates, Geography};

/// Space that many networks use at once, so that an address in it says nothing of where a client is (RFC 6890).
const PRIVATE: [&str; 10] = [
    "0.0.0.0/8",
    "10.0.0.0/8",
    "100.64.0.0/10",
    "127.0.0.0/8",
    "169.254.0.0/16",
    "172.16.0.0/12",
    "192.168.0.0/16",
    "::/127",
    "fc00::/7",
    "fe80::/10",
];

static IS_PRIVATE: LazyLock<AddressMap> =
    LazyLock::new(|| AddressMap::from_prefixes(PRIVATE.iter().filter_map(|text| Some((text.parse().ok()?, 1)))));

#[inline]
pub fn is_private(address: IpAddr) -> bool {
    IS_PRIVATE.get(address) == 1
}

/// Whether it can only be a host on the Internet. An IPv6 address that leads to an IPv4 one goes by that.
pub fn is_public(address: IpAddr) -> bool {
    let inner = |bits: u128| is_public(std::net::Ipv4Addr::from_bits(bits as u32).into());
    match address.to_canonical() {
        IpAddr::V4(v4) => {
            !is_private(v4.into()) && !matches!(v4.octets(), [224..=255, ..] | [198, 18 | 19, ..] | [192, 0, 0, _])
        }
        IpAddr::V6(v6) => match v6.segments() {
            [0x64, 0xff9b, 0, 0, 0, 0, ..] => inner(v6.to_bits()),
            [0x2002, ..] => inner(v6.to_bits() >> 80),
            [0x2001, 0, ..] => false,
            [first, ..] => first >> 13 == 1,
        },
    }
}

/// The most of an address that a client subnet tells (RFC 7871, section 11.1).
#[inline]
pub fn subnet_bits(address: IpAddr) -> u8 {
    if address.is_ipv4() { 24 } else { 56 }
}

pub type ClassId = u32;

/// One way for a client to belong to a class. A longer network beats a shorter one, and each kind beats those below it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Matcher {
    Network(IpNet),
    Asn(u32),
    Country(Code),
    Continent(Code),
}

/// All that steering knows of a client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Profile {
    pub class: Option<ClassId>,
    /// How it came to its class, unless by a network.
    pub matched: Option<Matcher>,
    pub location: Option<Coordinates>,
    private: bool,
}

pub struct Clients {
    /// Holds positions in `profiles`.
    pub map: AddressMap,
    pub profiles: Vec<Profile>,
}

impl Clients {
    /// The profile of an address of which nothing is known.
    pub const UNKNOWN: u32 = 0;
    /// The profile of a private address that no class names.
    pub const PRIVATE: u32 = 1;

    pub fn new(classes: &HashMap<Matcher, ClassId>, geography: &Geography) -> Self {
        let networks = AddressMap::from_prefixes(classes.iter().filter_map(|(matcher, class)| match matcher {
            Matcher::Network(network) => Some((*network, class + 1)),
            _ => None,
        }));
        let mut profiles =
            Numbering::starting_with(&[Profile::default(), Profile { private: true, ..Profile::default() }]);
        let named = networks.zip(&IS_PRIVATE, |class, private| class << 1 | private);
        let map = named.zip(&geography.map, |named, facts| {
            let facts = geography.facts[facts as usize];
            let (class, matched) = match (named >> 1).checked_sub(1) {
                Some(class) => (Some(class), None),
                None => [
                    facts.asn.map(Matcher::Asn),
                    facts.country.map(Matcher::Country),
                    facts.continent.map(Matcher::Continent),
                ]
                .into_iter()
                .flatten()
                .find_map(|matcher| Some((*classes.get(&matcher)?, matcher)))
                .unzip(),
            };
            if named & 1 == 1 && class.is_none() {
                return Self::PRIVATE;
            }
            profiles.number(Profile { class, matched, location: facts.location, private: false })
        });
        Self { map, profiles: profiles.items }
    }
}
