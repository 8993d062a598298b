//! One way to name clients.

use std::fmt;

use ipnet::IpNet;

use crate::{ClassId, Code, Facts};

/// Names some clients. The kinds are in order from the narrowest, and a longer network is narrower than a shorter one.
/// A plan as written names a class by its name, and the tables name it by its ID.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Rule<Class = ClassId> {
    Network(IpNet),
    Class(Class),
    Asn(u32),
    Region(Region),
    Country(Code),
    Continent(Code),
    Anyone,
}

/// One of the largest subdivisions of a country, by ISO 3166-2.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Region {
    pub country: Code,
    /// Padded with zeros.
    pub subdivision: [u8; 3],
}

/// The rules that a place fits, the narrowest first.
pub(super) type PlaceRules = [Option<Rule>; 4];

impl Rule {
    #[inline]
    pub(super) fn of_place(facts: &Facts) -> PlaceRules {
        let region = facts.country.zip(facts.region).map(|(country, subdivision)| Region { country, subdivision });
        [
            facts.asn.map(Self::Asn),
            region.map(Self::Region),
            facts.country.map(Self::Country),
            facts.continent.map(Self::Continent),
        ]
    }
}

impl<Class> Rule<Class> {
    /// Whether the rule goes by what a `geo` database says.
    pub fn is_of_a_place(&self) -> bool {
        matches!(self, Self::Asn(_) | Self::Region(_) | Self::Country(_) | Self::Continent(_))
    }

    /// The same rule with its class named in another way, unless `rename` does not know the class.
    pub fn with_class<Other>(&self, rename: impl FnOnce(&Class) -> Option<Other>) -> Option<Rule<Other>> {
        Some(match self {
            Self::Network(network) => Rule::Network(*network),
            Self::Class(class) => Rule::Class(rename(class)?),
            Self::Asn(number) => Rule::Asn(*number),
            Self::Region(region) => Rule::Region(*region),
            Self::Country(code) => Rule::Country(*code),
            Self::Continent(code) => Rule::Continent(*code),
            Self::Anyone => Rule::Anyone,
        })
    }
}

impl fmt::Display for Rule<String> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Network(network) => write!(f, "network {network}"),
            Self::Class(class) => write!(f, "class {class}"),
            Self::Asn(number) => write!(f, "asn {number}"),
            Self::Region(Region { country, subdivision }) => {
                let length = subdivision.iter().take_while(|byte| **byte != 0).count();
                write!(f, "region {}-{}", country.escape_ascii(), subdivision[..length].escape_ascii())
            }
            Self::Country(code) => write!(f, "country {}", code.escape_ascii()),
            Self::Continent(code) => write!(f, "continent {}", code.escape_ascii()),
            Self::Anyone => f.write_str("anyone"),
        }
    }
}
