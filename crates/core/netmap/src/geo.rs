//! Where addresses are, from databases in MaxMind's format.

use std::collections::HashMap;
use std::hash::{Hash, Hasher};
use std::net::IpAddr;

use ipnet::IpNet;
use maxminddb::{MaxMindDbError, Reader, WithinOptions};

use crate::AddressMap;
use crate::layouts::Value;
use crate::map::Numbering;

/// Several times what the largest commercial city databases hold. A damaged tree can describe far more.
const MAX_NETWORKS: usize = 100_000_000;
const EARTH_RADIUS_KM: f64 = 6371.0;

/// A country's or a continent's two capital letters.
pub type Code = [u8; 2];

/// A point on the earth, as a unit vector, so that a distance takes one inverse sine.
#[derive(Clone, Copy, Debug)]
pub struct Coordinates([f32; 3]);

impl Coordinates {
    pub fn new(latitude: f64, longitude: f64) -> Self {
        let (sin_lat, cos_lat) = latitude.to_radians().sin_cos();
        let (sin_lon, cos_lon) = longitude.to_radians().sin_cos();
        Self([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat].map(|part| part as f32))
    }

    /// Latitude and longitude, to a hundredth of a degree.
    pub fn degrees(self) -> [f64; 2] {
        let [x, y, z] = self.0.map(f64::from);
        [z.atan2(x.hypot(y)), y.atan2(x)].map(|angle| (angle.to_degrees() * 100.0).round() / 100.0)
    }

    /// The great-circle distance.
    #[inline]
    pub fn kilometres_to(self, other: Self) -> f64 {
        let chord = self.0.iter().zip(other.0).map(|(a, b)| (a - b) * (a - b)).sum::<f32>().sqrt();
        2.0 * EARTH_RADIUS_KM * f64::from((chord / 2.0).min(1.0).asin())
    }
}

impl PartialEq for Coordinates {
    fn eq(&self, other: &Self) -> bool {
        self.0.map(f32::to_bits) == other.0.map(f32::to_bits)
    }
}

impl Eq for Coordinates {}

impl Hash for Coordinates {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.map(f32::to_bits).hash(state);
    }
}

/// What the databases know of an address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Facts {
    pub continent: Option<Code>,
    pub country: Option<Code>,
    /// The largest subdivision of the country, by its ISO 3166-2 code, padded with zeros.
    pub region: Option<[u8; 3]>,
    pub asn: Option<u32>,
    pub location: Option<Coordinates>,
}

/// Whether a database that could be read had any of the [`Facts`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Facts,
    NoFacts,
}

/// Any number of databases as one table.
pub struct Geography {
    pub(crate) map: AddressMap,
    pub(crate) facts: Vec<Facts>,
}

impl Default for Geography {
    fn default() -> Self {
        Self { map: AddressMap::from_prefixes([]), facts: vec![Facts::default()] }
    }
}

impl Geography {
    /// The size of the largest database that is read.
    pub const MAX_BYTES: u64 = 4 << 30;

    /// Adds a database. Where two know the same thing of an address, the earlier one is believed.
    pub fn add(&mut self, database: &[u8]) -> Result<Contents, String> {
        let other = Self::read(database).map_err(|error| error.to_string())?;
        let mut facts = Numbering::starting_with(&[Facts::default()]);
        self.map = self.map.zip(&other.map, |ours, theirs| {
            let ours = self.facts[ours as usize];
            let theirs = other.facts[theirs as usize];
            facts.number(Facts {
                continent: ours.continent.or(theirs.continent),
                country: ours.country.or(theirs.country),
                region: ours.region.or(theirs.region),
                asn: ours.asn.or(theirs.asn),
                location: ours.location.or(theirs.location),
            })
        });
        self.facts = facts.items;
        Ok(if other.knows(|facts| *facts != Facts::default()) { Contents::Facts } else { Contents::NoFacts })
    }

    #[inline]
    pub fn facts_of(&self, address: IpAddr) -> Facts {
        self.facts[self.map.get(address) as usize]
    }

    /// A map made of `other`'s value and the facts, address by address.
    pub fn zip(&self, other: &AddressMap, mut f: impl FnMut(u32, &Facts) -> u32) -> AddressMap {
        other.zip(&self.map, |value, facts| f(value, &self.facts[facts as usize]))
    }

    /// Whether `test` holds for some address.
    pub fn knows(&self, test: impl Fn(&Facts) -> bool) -> bool {
        self.facts.iter().any(test)
    }

    fn read(database: &[u8]) -> Result<Self, MaxMindDbError> {
        let reader = Reader::from_source(database)?;
        let mut facts = Numbering::starting_with(&[Facts::default()]);
        // Networks share records, and decoding one is the slow part.
        let mut decoded: HashMap<usize, u32> = HashMap::new();
        let mut prefixes = Vec::new();
        for (count, found) in reader.networks(WithinOptions::default().include_networks_without_data())?.enumerate() {
            if count == MAX_NETWORKS {
                return Err(MaxMindDbError::invalid_database(format!("it has more than {MAX_NETWORKS} networks")));
            }
            let found = found?;
            let Some(offset) = found.offset() else { continue };
            let number = match decoded.get(&offset) {
                Some(number) => *number,
                None => {
                    let number =
                        facts.number(found.decode::<Value<'_>>()?.map(|record| record.facts()).unwrap_or_default());
                    decoded.insert(offset, number);
                    number
                }
            };
            let network = found.network()?;
            prefixes.extend(IpNet::new(network.network(), network.prefix()).ok().map(|prefix| (prefix, number)));
        }
        Ok(Self { map: AddressMap::from_prefixes(prefixes), facts: facts.items })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn distances_follow_the_great_circle() {
        let frankfurt = Coordinates::new(50.11, 8.68);
        let new_york = Coordinates::new(40.71, -74.01);
        assert!((frankfurt.kilometres_to(new_york) - 6203.0).abs() < 10.0);
        assert!(Coordinates::new(0.0, 179.9).kilometres_to(Coordinates::new(0.0, -179.9)) < 23.0);
        assert_eq!(new_york.degrees(), [40.71, -74.01]);
    }

    #[test]
    fn a_file_that_is_no_database_is_an_error() {
        assert!(Geography::default().add(b"network,country\n").is_err());
    }
}
