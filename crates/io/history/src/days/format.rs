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
        let (sets, last) = match self {
            Self::Detailed => ("binary resolver_set (STRING)", "boolean proven"),
            Self::Summary => ("int64 sets", "int64 all_sets"),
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
    /// The sums over all domains, by the counter's name.
    totals: BTreeMap<String, Total>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Total {
    pub sets: u64,
    pub hits: u64,
    pub ttl_seconds: u64,
}

impl Header {
    pub(super) fn new(kind: Kind, recipe: &Recipe, facts: &DayFacts, totals: &Figures) -> Self {
        let names = counter_names(recipe);
        Self {
            kind,
            day: totals.day,
            recipe: recipe.clone(),
            facts: facts.clone(),
            totals: summary_rows(totals).map(|(counter, total)| (names[counter.at()].clone(), total)).collect(),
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

/// The counters' names by position, up to [`Counter::WHOLE`].
pub(super) fn counter_names(recipe: &Recipe) -> Vec<String> {
    let mut names = recipe.counter_names();
    names.resize(Counter::WHOLE.at(), String::new());
    names.push(ANY.into());
    names
}

/// The sums of each counter that has any sets, and last those over all counters that are scored.
pub(super) fn summary_rows(figures: &Figures) -> impl Iterator<Item = (Counter, Total)> {
    let by_counter = (0..Counter::WHOLE.0).map(Counter).map(|counter| {
        let at = counter.at();
        (counter, Total { sets: figures.sets[at], hits: figures.hits[at], ttl_seconds: figures.ttl[at] })
    });
    let scored = by_counter.clone().filter(|(counter, _)| *counter != Counter::DENIED);
    let ttl_seconds = scored.fold(0, |sum: u64, (_, total)| sum.saturating_add(total.ttl_seconds));
    let whole = Total { sets: figures.whole, hits: figures.scored_hits(), ttl_seconds };
    by_counter.chain([(Counter::WHOLE, whole)]).filter(|(_, total)| total.sets > 0)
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
