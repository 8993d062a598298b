//! The choices that shape a day's counters. Only days that agree in them can be merged.

use std::fmt;

use serde::{Deserialize, Serialize};

/// How many counters there can be.
pub const COUNTERS: usize = 12;

/// A position among the counters. Those that the user adds follow the four that are built in.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Counter(pub u8);

impl Counter {
    pub const WWW: Self = Self(0);
    pub const EXACT: Self = Self(1);
    pub const OTHER: Self = Self(2);
    /// Lookups that were told that the domain does not exist. It is no part of a score.
    pub const DENIED: Self = Self(3);
    /// In a summarised day: the domain's sets over all counters.
    pub const WHOLE: Self = Self(COUNTERS as u8);

    const BUILT_IN: [&str; 4] = ["www", "exact", "other", "nxdomain"];

    pub fn extra(position: usize) -> Self {
        Self((Self::BUILT_IN.len() + position) as u8)
    }

    #[inline]
    pub fn at(self) -> usize {
        self.0.into()
    }
}

/// How lookups are aggregated into cells. Each saved day stores this as its `recipe`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Recipe {
    pub level: Level,
    pub by: Grouping,
    pub counters: Vec<Extra>,
    /// The fingerprint of the key with which sets are hashed.
    pub key: Option<String>,
}

impl Recipe {
    const MAX_EXTRAS: usize = COUNTERS - Counter::BUILT_IN.len();

    /// The counters' names, by position.
    pub fn counter_names(&self) -> Vec<String> {
        Counter::BUILT_IN.map(String::from).into_iter().chain(self.counters.iter().map(Extra::to_string)).collect()
    }

    /// What is wrong with the added counters, if anything is.
    pub fn fault(&self) -> Option<String> {
        if self.counters.len() > Self::MAX_EXTRAS {
            return Some(format!("there may be {} added counters at most", Self::MAX_EXTRAS));
        }
        let twice = self.counters.iter().enumerate().find(|(at, extra)| self.counters[..*at].contains(extra));
        twice.map(|(_, extra)| format!("the counter `{extra}` is given twice"))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Level {
    #[default]
    Domain,
    Tld,
}

impl Level {
    pub const NAMES: [(&str, Self); 2] = [("domain", Self::Domain), ("tld", Self::Tld)];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }
}

/// What makes resolvers one set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Grouping {
    Ip,
    #[default]
    Subnet,
    Asn,
    Country,
}

impl Grouping {
    pub const NAMES: [(&str, Self); 4] =
        [("ip", Self::Ip), ("subnet", Self::Subnet), ("asn", Self::Asn), ("country", Self::Country)];

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }

    /// Whether `geography` has what is needed to form such sets.
    pub fn is_served_by(self, geography: &netmap::Geography) -> bool {
        match self {
            Self::Ip | Self::Subnet => true,
            Self::Asn => geography.knows(|facts| facts.asn.is_some()),
            Self::Country => geography.knows(|facts| facts.country.is_some()),
        }
    }
}

/// A counter that the user adds.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub enum Extra {
    /// Names with so many labels in all.
    Labels(u8),
    /// Names whose first label contains this.
    First(String),
}

impl Extra {
    pub const FORM: &str = "text in the first label, such as `mail`, or a number of labels, such as `labels:4`";

    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim().to_ascii_lowercase();
        if let Some(count) = text.strip_prefix("labels:") {
            return count.parse().ok().filter(|count| (1..=127).contains(count)).map(Self::Labels);
        }
        let part = text.strip_prefix("first:").unwrap_or(&text);
        let plain = part.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        // A bare `other` is far likelier a try at setting that counter's weight.
        let fits = plain && (1..=63).contains(&part.len()) && !Counter::BUILT_IN.contains(&text.as_str());
        fits.then(|| Self::First(part.into()))
    }
}

impl fmt::Display for Extra {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Labels(count) => write!(f, "labels:{count}"),
            Self::First(part) => write!(f, "first:{part}"),
        }
    }
}

impl From<Extra> for String {
    fn from(extra: Extra) -> Self {
        extra.to_string()
    }
}

impl TryFrom<String> for Extra {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        Self::parse(&text).ok_or("unknown kind of counter")
    }
}
