//! What a saved day holds: its columns, and the header in its metadata.

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use rank::{Counter, Day, DayFacts, Figures, Recipe};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub const VERSION: u32 = 1;
pub const HEADER_KEY: &str = "waypost.day";
/// The counter of a summarised day's rows that are over all counters.
pub const ANY: &str = "any";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Detailed,
    Summary,
}

impl Kind {
    pub fn name(self) -> &'static str {
        ["detailed", "summary"][self as usize]
    }

    pub(super) fn schema(self) -> String {
        let [sets, last] = match self {
            Self::Detailed => ["binary resolver_set (STRING)", "boolean proven"],
            Self::Summary => ["int64 sets", "int64 all_sets"],
        };
        let columns = [
            "int32 day (DATE)",
            "binary domain (STRING)",
            "binary counter (STRING)",
            sets,
            "int64 hits",
            "int64 ttl_seconds",
            last,
        ];
        format!("message day {{ {} }}", columns.map(|column| format!("required {column};")).concat())
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Header {
    pub kind: Kind,
    #[serde(serialize_with = "write_day", deserialize_with = "read_day")]
    pub day: Day,
    #[serde(flatten)]
    pub recipe: Recipe,
    #[serde(flatten)]
    pub facts: DayFacts,
    /// By counter, over all domains.
    totals: BTreeMap<String, Total>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Total {
    sets: u64,
    hits: u64,
    ttl_seconds: u64,
}

impl Header {
    pub(super) fn new(kind: Kind, recipe: &Recipe, facts: &DayFacts, totals: &Figures) -> Self {
        let names = counter_names(recipe);
        let total = |(counter, [sets, hits, ttl_seconds]): (Counter, [u64; 3])| {
            (names[counter.at()].clone(), Total { sets, hits, ttl_seconds })
        };
        Self {
            kind,
            day: totals.day,
            recipe: recipe.clone(),
            facts: facts.clone(),
            totals: summary_rows(totals).map(total).collect(),
        }
    }

    pub(super) fn totals(&self) -> Figures {
        let mut figures =
            Figures { day: self.day, whole: self.totals.get(ANY).map_or(0, |total| total.sets), ..Figures::default() };
        for (at, name) in self.recipe.counter_names().iter().enumerate() {
            if let Some(total) = self.totals.get(name) {
                figures.sets[at] = total.sets;
                figures.hits[at] = total.hits;
                figures.ttl[at] = total.ttl_seconds;
            }
        }
        figures
    }

    /// The same traffic, counted in the same way, always gets the same name.
    pub(super) fn file_name(&self) -> String {
        let identity = serde_json::to_vec(&(&self.recipe, &self.facts.parts)).unwrap_or_default();
        format!("{}.{}.{}.parquet", self.day, &blake3::hash(&identity).to_hex()[..12], self.kind.name())
    }
}

/// By position, up to [`Counter::WHOLE`].
pub(super) fn counter_names(recipe: &Recipe) -> Vec<String> {
    let mut names = recipe.counter_names();
    names.resize(Counter::WHOLE.at(), String::new());
    names.push(ANY.into());
    names
}

/// The sets, hits and TTLs of each counter that has any.
pub(super) fn summary_rows(figures: &Figures) -> impl Iterator<Item = (Counter, [u64; 3])> {
    let each = (0..Counter::WHOLE.0)
        .map(Counter)
        .map(|counter| (counter, [&figures.sets, &figures.hits, &figures.ttl].map(|sums| sums[counter.at()])));
    let scored = each.clone().filter(|(counter, _)| *counter != Counter::DENIED);
    let ttl = scored.fold(0, |sum: u64, (_, [.., ttl])| sum.saturating_add(ttl));
    each.chain([(Counter::WHOLE, [figures.whole, figures.scored_hits(), ttl])]).filter(|(_, [sets, ..])| *sets > 0)
}

fn write_day<S: Serializer>(day: &Day, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(day)
}

fn read_day<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Day, D::Error> {
    parse_day(&String::deserialize(deserializer)?).ok_or(serde::de::Error::custom("the day is no date"))
}

pub(super) fn parse_day(date: &str) -> Option<Day> {
    let time = humantime::parse_rfc3339(&format!("{date}T00:00:00Z")).ok()?;
    Some(Day::of(time.duration_since(UNIX_EPOCH).ok()?.as_micros() as u64))
}
