//! Every address's class and location.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::{Arc, LazyLock, Mutex, PoisonError, Weak};

use ipnet::IpNet;

use crate::map::Numbering;
use crate::{AddressMap, ClientView, Code, Coordinates, Facts, Geography, Treatment};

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
}

/// A class, and the way in which a client has come to it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct ClassMatch {
    pub class: Option<ClassId>,
    /// Absent for a network.
    matched: Option<Matcher>,
    /// This only keeps [`Clients::PRIVATE`] apart from [`Clients::UNKNOWN`].
    is_private: bool,
}

/// The classes are a table of their own, apart from the geography's locations. So a change to a class rebuilds only
/// the small table, and the large one is in memory once.
pub struct Clients {
    /// Holds positions in `matches`.
    pub map: Arc<AddressMap>,
    pub matches: Vec<ClassMatch>,
    geography: Arc<Geography>,
    /// The views that some plan still has. The next plan finds those that it needs here.
    views: Mutex<foldhash::HashMap<Vec<Treatment>, Weak<ClientView>>>,
}

impl Clients {
    /// The match of an address that is in no class.
    pub const UNKNOWN: u32 = 0;
    /// The match of a private address that no class names.
    pub const PRIVATE: u32 = 1;

    pub fn new(classes: &HashMap<Matcher, ClassId>, geography: Arc<Geography>) -> Self {
        let unknown = ClassMatch::default();
        let mut matches = Numbering::starting_with(&[unknown, ClassMatch { is_private: true, ..unknown }]);
        let by_network = AddressMap::from_prefixes(classes.iter().filter_map(|(matcher, class)| match matcher {
            Matcher::Network(network) => Some((*network, class + 1)),
            _ => None,
        }));
        let mut map = by_network.zip(&IS_PRIVATE, |class, private| match class.checked_sub(1) {
            Some(class) => matches.number(ClassMatch { class: Some(class), ..unknown }),
            None if private == 1 => Self::PRIVATE,
            None => Self::UNKNOWN,
        });
        if classes.keys().any(|matcher| !matches!(matcher, Matcher::Network(_))) {
            let by_facts = geography.map_without_locations(|facts| matches.number(match_facts(facts, classes)));
            map = map.zip(&by_facts, |by_network, by_facts| {
                let has_network = by_network > Self::PRIVATE;
                if has_network || by_facts == Self::UNKNOWN { by_network } else { by_facts }
            });
        }
        Self { map: Arc::new(map), matches: matches.into_items(), geography, views: Mutex::default() }
    }

    /// A private address that no class names has an empty profile.
    #[inline]
    pub fn profile_of(&self, address: IpAddr) -> Profile {
        match self.map.get(address) {
            Self::PRIVATE => Profile::default(),
            id => self.profile(id, self.locations().get(address)),
        }
    }

    /// The profile at `address`, unless that is private and no class names it; and the length of the widest prefix
    /// around it in which all have the same.
    #[inline]
    pub fn extent(&self, address: IpAddr) -> (Option<Profile>, u8) {
        let (id, class_extent) = self.map.extent(address, |id| id);
        if id == Self::PRIVATE {
            return (None, class_extent);
        }
        let (location, location_extent) = self.locations().extent(address, |id| id);
        (Some(self.profile(id, location)), class_extent.max(location_extent))
    }

    /// The clients as a service sees them that treats each of `matches` as told.
    pub fn view(&self, treatments: Vec<Treatment>) -> Arc<ClientView> {
        let mut views = self.views.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(view) = views.get(&treatments).and_then(Weak::upgrade) {
            return view;
        }
        let view = Arc::new(ClientView::new(self, &treatments));
        // The views that have been dropped are forgotten whenever the table would otherwise grow.
        if views.len() == views.capacity() {
            views.retain(|_, view| view.strong_count() > 0);
        }
        views.insert(treatments, Arc::downgrade(&view));
        view
    }

    #[inline]
    pub fn geography(&self) -> &Geography {
        &self.geography
    }

    pub fn has_locations(&self) -> bool {
        self.geography.knows(|facts| facts.location.is_some())
    }

    #[inline]
    pub(crate) fn locations(&self) -> &AddressMap {
        &self.geography.locations
    }

    #[inline]
    pub(crate) fn profile(&self, id: u32, location: u32) -> Profile {
        let ClassMatch { class, matched, .. } = self.matches[id as usize];
        Profile { class, matched, location: self.geography.coordinates[location as usize] }
    }
}

fn match_facts(facts: &Facts, classes: &HashMap<Matcher, ClassId>) -> ClassMatch {
    let narrowest_first =
        [facts.asn.map(Matcher::Asn), facts.country.map(Matcher::Country), facts.continent.map(Matcher::Continent)];
    let found = narrowest_first.into_iter().flatten().find_map(|matcher| Some((*classes.get(&matcher)?, matcher)));
    let (class, matched) = found.unzip();
    ClassMatch { class, matched, is_private: false }
}
