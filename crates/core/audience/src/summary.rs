//! Logs to audiences in one call, as the console shows them.

use std::collections::HashMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::log::Log;
use crate::results::{ClientRate, Results, Settings};
use crate::{Figures, RankBy, TableText, ranking};

const USUAL_PRECISION: f64 = 0.2;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Census {
    /// Each name at all resolvers, in the order of the ranking.
    pub names: Vec<Audience>,
    /// Each name at each resolver.
    pub pairs: Vec<Audience>,
    pub notes: Vec<String>,
}

/// A name's audience at one resolver, or at all. A figure that is not known is null.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Audience {
    pub name: String,
    pub resolver: Option<String>,
    pub refills: u64,
    pub rate_per_hour: Option<f64>,
    pub rate_low: Option<f64>,
    pub rate_high: Option<f64>,
    pub clients: Option<f64>,
    /// Where the rate has only a bound, so have the clients.
    #[serde(default)]
    pub clients_low: Option<f64>,
    #[serde(default)]
    pub clients_high: Option<f64>,
}

/// Estimates the audiences in these logs. `client_rate` is one client's queries a second.
///
/// A log that cannot be read becomes a note.
pub fn census(logs: impl IntoIterator<Item = TableText>, client_rate: Option<f64>) -> Census {
    let mut log = Log::default();
    let mut notes = Vec::new();
    for text in logs {
        if let Err(error) = log.read(text, &mut notes) {
            notes.push(error.to_string());
        }
    }
    let settings = Settings {
        client_rates: Vec::from_iter(client_rate.map(|per_second| ClientRate { name: None, per_second })),
        precision: USUAL_PRECISION,
        rank_by: RankBy::Wait,
    };
    let results = Results::of(&log, &settings, None);
    notes.extend(ranking::explanations(&results.names));

    let mut refills_by_name = HashMap::<&str, u64>::new();
    let mut pairs = Vec::new();
    for pair in &results.estimates {
        *refills_by_name.entry(&pair.name).or_default() += pair.refills;
        pairs.push(audience(&pair.name, Some(&pair.resolver), pair.refills, pair.figures));
    }
    let names = results.names.iter().map(|name| audience(&name.name, None, refills_by_name[&*name.name], name.figures));
    Census { names: names.collect(), pairs, notes }
}

fn audience(name: &str, resolver: Option<&str>, refills: u64, figures: Figures) -> Audience {
    let Figures { rate_per_hour, rate_low, rate_high, clients, clients_low, clients_high, .. } = figures;
    Audience {
        name: name.into(),
        resolver: resolver.map(String::from),
        refills,
        rate_per_hour,
        rate_low,
        rate_high,
        clients,
        clients_low,
        clients_high,
    }
}
