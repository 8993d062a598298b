//! What `census` prints as JSON. Fields are only ever added.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use audience::{Clock, Estimate, Population, Rate};
use serde::Serialize;
use wire::Name;

use super::lasting;
use super::log::Log;
use super::ranking::{self, Decider, Weighted};
use crate::cli::census::{RankBy, Wanted};
use crate::output::count;

const HOUR: f64 = 3600.0;

#[derive(Default, Serialize)]
pub struct Results {
    pub estimates: Vec<Pair>,
    /// In the order of the ranking.
    pub names: Vec<Audience>,
    pub ranked_by: RankBy,
    /// Spearman's, with the other ranking, over the names that are in both.
    pub rank_correlation: Option<f64>,
    pub notes: Vec<String>,
    /// From `census probe` only.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub resolvers: Vec<Qualified>,
}

#[derive(Serialize)]
pub struct Pair {
    pub resolver: String,
    pub name: String,
    pub refills: u64,
    #[serde(flatten)]
    pub figures: Figures,
    pub ttl: u32,
    pub probes: usize,
    pub hits: usize,
    pub evictions: usize,
    /// What was allowed for: `by_hour`, `prefetch`, `evictions`, `exact_clock` or `served_at_zero`.
    pub corrections: Vec<&'static str>,
    /// Until the wanted precision. The time is absent where it cannot be told.
    pub more_refills: u64,
    pub more_seconds: Option<u64>,
    /// From `census passive` only.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lookups: Option<u64>,
}

#[derive(Serialize)]
pub struct Audience {
    pub name: String,
    /// One of the next two.
    pub rank: Option<usize>,
    pub rank_by_wait: Option<usize>,
    pub rank_by_population: Option<usize>,
    /// The weighted mean of 1/rate.
    pub mean_wait_seconds: Option<f64>,
    pub wait_decided_by: Option<Decider>,
    /// Of the population: the sum over resolvers.
    #[serde(flatten)]
    pub figures: Figures,
    pub footprint: usize,
    pub resolvers: usize,
    pub more_seconds: Option<u64>,
    /// Its rank in the other list; and among the names in both, how many places higher it stands here.
    pub outside_rank: Option<u64>,
    pub places_higher: Option<i64>,
}

#[derive(Clone, Copy, Serialize)]
pub struct Figures {
    pub rate_per_hour: Option<f64>,
    pub rate_low: Option<f64>,
    pub rate_high: Option<f64>,
    pub clients: Option<f64>,
    pub bound: Option<&'static str>,
    pub clients_low: Option<f64>,
    pub clients_high: Option<f64>,
}

#[derive(Serialize)]
pub struct Qualified {
    pub resolver: String,
    pub usable: bool,
    /// What was found; or why it is unusable, and what would mend that.
    pub reason: String,
    pub lost_probes: u64,
}

impl Figures {
    pub fn of(rate: Rate, client_rate: Option<f64>) -> Self {
        let (rates, bound) = match rate {
            Rate::Known { rate, low, high } => ([rate, low, high].map(Some), None),
            Rate::AtLeast(low) => ([None, Some(low), None], Some("lower")),
            Rate::AtMost(high) => ([None, None, Some(high)], Some("upper")),
            Rate::Unknown => ([None; 3], None),
        };
        let [rate_per_hour, rate_low, rate_high] = rates.map(|rate| Some(rounded(rate? * HOUR)));
        let [clients, clients_low, clients_high] = rates.map(|rate| Some(rounded(rate? / client_rate?)));
        Self { rate_per_hour, rate_low, rate_high, clients, bound, clients_low, clients_high }
    }

    /// Whether there is an estimate, or at least a bound.
    pub fn is_known(&self) -> bool {
        self.rate_low.or(self.rate_high).is_some()
    }

    /// For sorting: the queries an hour that can be vouched for. What is not known at all is the least.
    pub fn size(&self) -> f64 {
        self.rate_per_hour.or(self.rate_low).unwrap_or(if self.is_known() { 0.0 } else { -1.0 })
    }
}

impl Wanted {
    /// The name's own, or else the one for all.
    pub fn client_rate(&self, name: &str) -> Option<f64> {
        let own = self.client_rates.iter().rfind(|(own, _)| own.as_ref().is_some_and(|own| own.to_string() == name));
        own.or(self.client_rates.iter().rfind(|(own, _)| own.is_none())).map(|(_, rate)| *rate)
    }
}

/// Each resolver's estimates, with their names.
pub fn estimates(log: &Log) -> impl Iterator<Item = (&str, &str, Estimate)> {
    log.series.iter().flat_map(|(resolver, all)| {
        let estimates = audience::estimate_all(&all.values().collect::<Vec<_>>());
        all.keys().zip(estimates).map(|(name, estimate)| (&**resolver, &**name, estimate))
    })
}

/// Seconds, for a name's estimates at all its resolvers. Nothing if that cannot be told yet.
pub fn time_left<'a>(estimates: impl Iterator<Item = &'a Estimate> + Clone, refills: f64) -> Option<u64> {
    let watched = estimates.clone().map(|estimate| estimate.seconds).fold(0.0, f64::max);
    Population::of(estimates).time_until(refills, watched).map(|seconds| seconds.ceil() as u64)
}

impl Results {
    pub fn of(log: &Log, wanted: &Wanted, weights: Option<&HashMap<String, f64>>) -> Self {
        let needed = audience::refills_for(wanted.precision);
        let mut results = Self::default();
        let mut by_name = BTreeMap::<_, Vec<Weighted>>::new();
        let mut unlisted = BTreeSet::new();
        for (resolver, name, estimate) in estimates(log) {
            let weight = weights.map_or(Some(1.0), |weights| weights.get(resolver).copied());
            unlisted.extend(weight.is_none().then_some(resolver));
            let lookups =
                log.recording.and_then(|span| audience::passive::lookups(&log.series[resolver][name], &estimate, span));
            let own = pair((resolver, name), &estimate, wanted.client_rate(name), needed);
            results.estimates.push(Pair { lookups: lookups.map(|lookups| lookups.round() as u64), ..own });
            by_name.entry(name).or_default().push(Weighted { resolver, estimate, weight: weight.unwrap_or(0.0) });
        }
        for (name, all) in by_name {
            let estimates = all.iter().map(|one| &one.estimate);
            let wait = audience::mean_wait(all.iter().map(|one| (one.estimate.rate, one.weight)));
            let Population { rate, footprint, .. } = Population::of(estimates.clone());
            results.names.push(Audience {
                name: name.into(),
                rank: None,
                rank_by_wait: None,
                rank_by_population: None,
                wait_decided_by: ranking::decider(&all),
                mean_wait_seconds: wait.map(rounded),
                figures: Figures::of(rate, wanted.client_rate(name)),
                footprint,
                resolvers: all.len(),
                more_seconds: time_left(estimates, needed),
                outside_rank: None,
                places_higher: None,
            });
        }
        results.ranked_by = wanted.rank_by;
        ranking::rank(&mut results.names, wanted.rank_by);
        if let Some(first) = unlisted.first().filter(|_| wanted.rank_by == RankBy::Wait) {
            results.notes.push(format!(
                "The ranking leaves out {} that the list does not have, such as {first}.",
                count(unlisted.len(), "resolver")
            ));
        }
        let unused = wanted
            .client_rates
            .iter()
            .filter_map(|(name, _)| name.as_ref())
            .filter(|name| results.names.iter().all(|own| own.name != name.to_string()));
        let unused: Vec<String> =
            unused.map(|name| format!("--client-rate is given for {name}, which is not among the names.")).collect();
        results.notes.extend(unused);
        results.note_shortcomings(wanted, needed);
        let explanations = ranking::explanations(&results.names);
        if !explanations.is_empty() {
            results.notes.extend(explanations);
            results.notes.push("`--rank-by population` ranks by the sum over resolvers instead.".into());
        }
        results
    }

    /// A name stands for the nearest domain at or above it that the other list has.
    pub fn compare(&mut self, outside: &HashMap<Name, u64>) {
        for own in self.names.iter_mut().filter(|own| own.rank.is_some()) {
            own.outside_rank = Name::parse(&own.name)
                .ok()
                .and_then(|name| wire::name::suffixes(name.wire()).find_map(|above| outside.get(above).copied()));
        }
        let mut shared: Vec<(&mut Audience, usize)> =
            self.names.iter_mut().filter(|own| own.outside_rank.is_some()).zip(1..).collect();
        shared.sort_by_key(|(own, _)| own.outside_rank);
        shared.iter_mut().zip(1..).for_each(|((own, here), there)| own.places_higher = Some(there - *here as i64));
        self.rank_correlation =
            audience::rank_correlation(&shared.iter().map(|(_, here)| *here).collect::<Vec<_>>()).map(rounded);
        if shared.is_empty() {
            self.notes.push("None of these names is in the other ranking.".into());
        }
    }

    fn note_shortcomings(&mut self, wanted: &Wanted, needed: f64) {
        let short: Vec<&Audience> = self
            .names
            .iter()
            .filter(|name| name.more_seconds != Some(0) && name.figures.bound != Some("upper"))
            .collect();
        if let Some(worst) = short.iter().max_by_key(|name| name.more_seconds) {
            let least = || {
                self.estimates
                    .iter()
                    .filter(|pair| pair.name == worst.name)
                    .map(|pair| f64::from(pair.ttl) * needed)
                    .fold(0.0, f64::max)
            };
            let time = worst.more_seconds.map_or_else(
                || format!("at least {}", lasting(least())),
                |seconds| format!("about {}", lasting(seconds as f64)),
            );
            let which = if short.len() == 1 {
                worst.name.clone()
            } else {
                format!("{}. The slowest, {},", count(short.len(), "name"), worst.name)
            };
            let joint = if short.len() == 1 { ", which" } else { "" };
            let percent = 100.0 * wanted.precision;
            self.notes.push(format!("To be within {percent:.0}% takes {needed} refills. There are too few for {which}{joint} needs {time} more."));
        }
        let mut note = |test: fn(&Pair) -> bool, text: &str| {
            let pairs: Vec<&Pair> = self.estimates.iter().filter(|pair| test(pair)).collect();
            let others = if pairs.len() > 1 { format!(" and {} more", pairs.len() - 1) } else { String::new() };
            self.notes
                .extend(pairs.first().map(|first| format!("{} at {}{others}: {text}.", first.name, first.resolver)));
        };
        note(
            |pair| pair.figures.bound == Some("lower"),
            "nearly every entry was refilled within a second, so there is only a lower bound",
        );
        note(|pair| pair.figures.bound == Some("upper"), "no entry was refilled, so there is only an upper bound");
        note(
            |pair| pair.evictions >= 3 && pair.evictions as u64 > pair.refills / 3,
            "many entries end early, so any estimate is doubtful; there may be several caches behind the address, or a cap on the TTL",
        );
        note(
            |pair| {
                pair.probes > 2
                    && pair.evictions == 0
                    && pair.figures.rate_low.or(pair.figures.rate_high).is_none()
                    && pair.hits > 1
                    && pair.refills == 0
                    && pair.more_seconds.is_none()
            },
            "no refill can be timed; probes must be about one TTL apart, for several TTLs",
        );
    }
}

fn pair((resolver, name): (&str, &str), estimate: &Estimate, client_rate: Option<f64>, needed: f64) -> Pair {
    let Estimate { refills, probes, hits, evictions, habits, ttl, .. } = *estimate;
    let corrections = [
        (estimate.is_by_hour, "by_hour"),
        (habits.lead > 0, "prefetch"),
        (evictions > 0, "evictions"),
        (habits.clock == Clock::Exact, "exact_clock"),
        (habits.lead < 0, "served_at_zero"),
    ];
    let more = (needed - refills.round()).max(0.0);
    Pair {
        resolver: resolver.into(),
        name: name.into(),
        refills: refills.round() as u64,
        figures: Figures::of(estimate.rate, client_rate),
        ttl,
        probes,
        hits,
        evictions,
        corrections: corrections.into_iter().filter_map(|(applies, word)| applies.then_some(word)).collect(),
        more_refills: more as u64,
        more_seconds: time_left([estimate].into_iter(), needed),
        lookups: None,
    }
}

/// To five significant digits.
pub fn rounded(number: f64) -> f64 {
    format!("{number:.4e}").parse().unwrap_or(number)
}
