//! Where the publishers of databases put each fact. The file format is MaxMind's, but the fields are each publisher's own.
//!
//! MaxMind, DB-IP and IP2Location nest their fields. IPinfo, IPLocate and ip-location-db have flat ones, some of which
//! hold numbers as text. One name can mean different things: `country` is a map, a code or a name. So each fact has a
//! list of places, and the first that holds a value of the right shape counts.

use std::sync::LazyLock;

use crate::{Code, Coordinates, Facts};

/// The keys that lead to a value. A list on the way stands for its first item.
type Path = &'static [&'static str];

const CONTINENT: &[Path] = &[&["continent", "code"], &["continent_code"], &["continent"]];
const COUNTRY: &[Path] =
    &[&["country", "iso_code"], &["country_code"], &["country"], &["registered_country", "iso_code"]];
const REGION: &[Path] = &[&["subdivisions", "iso_code"], &["region_code"]];
const ASN: &[Path] = &[&["autonomous_system_number"], &["traits", "autonomous_system_number"], &["asn"]];
const LATITUDE: &[Path] = &[&["location", "latitude"], &["latitude"], &["lat"]];
const LONGITUDE: &[Path] = &[&["location", "longitude"], &["longitude"], &["lng"], &["lon"]];

/// Whether some path has this key. The rest of a record, which is mostly names in many languages, is skipped unread.
pub fn is_wanted(key: &[u8]) -> bool {
    static KEYS: LazyLock<foldhash::HashSet<&[u8]>> = LazyLock::new(|| {
        let paths = [CONTINENT, COUNTRY, REGION, ASN, LATITUDE, LONGITUDE].into_iter().flatten();
        paths.flat_map(|path| path.iter().map(|key| key.as_bytes())).collect()
    });
    KEYS.contains(key)
}

/// A record, or a part of one.
pub enum Value<'a> {
    Text(&'a str),
    Number(f64),
    Map(Vec<(&'a [u8], Self)>),
    Other,
}

impl Value<'_> {
    pub fn facts(&self) -> Facts {
        let position = self.first(LATITUDE, Value::number).zip(self.first(LONGITUDE, Value::number));
        Facts {
            continent: self.first(CONTINENT, Value::code),
            country: self.first(COUNTRY, Value::code),
            region: self.first(REGION, Value::region),
            asn: self.first(ASN, Value::asn),
            location: position
                .filter(|(latitude, longitude)| latitude.abs() <= 90.0 && longitude.abs() <= 180.0)
                // Some publishers write zeros for a place that they do not know. The point itself is at sea.
                .filter(|position| *position != (0.0, 0.0))
                .map(|(latitude, longitude)| Coordinates::new(latitude, longitude)),
        }
    }

    fn first<T>(&self, paths: &[Path], read: fn(&Self) -> Option<T>) -> Option<T> {
        paths.iter().find_map(|path| read(path.iter().try_fold(self, |value, key| value.get(key))?))
    }

    pub fn get(&self, key: &str) -> Option<&Self> {
        let Self::Map(fields) = self else { return None };
        fields.iter().find(|(name, _)| *name == key.as_bytes()).map(|(_, value)| value)
    }

    pub fn number(&self) -> Option<f64> {
        match self {
            Self::Number(number) => Some(*number),
            Self::Text(text) => text.parse().ok(),
            _ => None,
        }
    }

    fn code(&self) -> Option<Code> {
        let Self::Text(text) = self else { return None };
        let code = Code::try_from(text.as_bytes()).ok().filter(|code| code.iter().all(u8::is_ascii_alphabetic))?;
        Some(code.map(|letter| letter.to_ascii_uppercase()))
    }

    /// `CA`, alone or as in `US-CA`.
    fn region(&self) -> Option<[u8; 3]> {
        let Self::Text(text) = self else { return None };
        let code = text.rsplit('-').next().filter(|code| !code.is_empty())?;
        Some(std::array::from_fn(|at| code.as_bytes().get(at).copied().unwrap_or(0)))
    }

    /// `64500`, as a number or as text, or `AS64500`. Zero stands for none (RFC 7607).
    fn asn(&self) -> Option<u32> {
        let number = match self {
            Self::Text(text) => text.strip_prefix("AS").unwrap_or(text).parse().ok()?,
            _ => u32::try_from(self.number()? as i64).ok()?,
        };
        (number != 0).then_some(number)
    }
}
