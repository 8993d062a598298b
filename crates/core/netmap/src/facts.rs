//! What a geo database can know of an address.

use std::hash::{Hash, Hasher};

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

impl Facts {
    /// These facts, and those of `other` where these have a gap.
    pub fn or(self, other: Self) -> Self {
        Self {
            continent: self.continent.or(other.continent),
            country: self.country.or(other.country),
            region: self.region.or(other.region),
            asn: self.asn.or(other.asn),
            location: self.location.or(other.location),
        }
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
}
