//! A log's estimates by pair and by name, with notes on their shortcomings.
//!
//! This is what `waypost census` prints as JSON, so fields are only ever added.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use input::count;
use serde::Serialize;
use wire::Name;

use crate::figures::{Bound, Figures, duration_text, rounded};
use crate::log::{Log, PairEstimate};
use crate::ranking::{self, Decider, RankBy, Weighted};
use crate::{Clock, Estimate, Population, mean_wait, passive, rank_correlation, refills_for, seconds_left};

/// What the user asks of the results.
#[derive(Clone)]
pub struct Settings {
    pub client_rates: Vec<ClientRate>,
    /// How near the truth an estimate should be 95 times in 100, as a fraction.
    pub precision: f64,
    pub rank_by: RankBy,
}

/// How often one client asks for a name.
#[derive(Clone)]
pub struct ClientRate {
    /// `None` stands for every name that has no rate of its own.
    pub name: Option<Name>,
    pub per_second: f64,
}

impl Settings {
    /// One client's queries a second for this name. Of several rates that apply alike, the last counts.
    pub fn client_rate(&self, name: &str) -> Option<f64> {
        let is_for_name = |rate: &&ClientRate| rate.name.as_ref().is_some_and(|named| named.to_string() == name);
        let for_name = self.client_rates.iter().rfind(is_for_name);
        let for_all = self.client_rates.iter().rfind(|rate| rate.name.is_none());
        for_name.or(for_all).map(|rate| rate.per_second)
    }
}

#[derive(Default, Serialize)]
pub struct Results {
    pub estimates: Vec<PairResult>,
    /// The names, in the order of the ranking.
    pub names: Vec<NameResult>,
    pub ranked_by: RankBy,
    /// Spearman's correlation with the other ranking, over the names that are in both.
    pub rank_correlation: Option<f64>,
    pub notes: Vec<String>,
    /// Only `census probe` fills this in.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub resolvers: Vec<Qualification>,
}

/// One name at one resolver.
#[derive(Serialize)]
pub struct PairResult {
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
    /// The refills that the wanted precision still takes.
    pub more_refills: u64,
    /// The time that those take, where it can be told.
    pub more_seconds: Option<u64>,
    /// The lookups of the resolver's clients. Only `census passive` estimates them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lookups: Option<u64>,
}

/// One name at all resolvers.
#[derive(Serialize)]
pub struct NameResult {
    pub name: String,
    /// Whichever of the next two ranks was asked for.
    pub rank: Option<usize>,
    pub rank_by_wait: Option<usize>,
    pub rank_by_population: Option<usize>,
    /// The weighted mean of 1/rate.
    pub mean_wait_seconds: Option<f64>,
    pub wait_decided_by: Option<Decider>,
    /// The population, which is the sum over resolvers.
    #[serde(flatten)]
    pub figures: Figures,
    /// How many resolvers had any hit.
    pub footprint: usize,
    pub resolvers: usize,
    pub more_seconds: Option<u64>,
    /// The name's rank in the other ranking.
    pub outside_rank: Option<u64>,
    /// Among the names that are in both rankings, how many places higher this one stands here.
    pub places_higher: Option<i64>,
}

/// Whether a resolver could be probed.
#[derive(Serialize)]
pub struct Qualification {
    pub resolver: String,
    pub usable: bool,
    /// What was found; or why the resolver is unusable, and what would mend that.
    pub reason: String,
    pub lost_probes: u64,
}

impl Results {
    /// With `weights`, which go by resolver, one that is not among them does not count in the mean wait.
    pub fn of(log: &Log, settings: &Settings, weights: Option<&HashMap<String, f64>>) -> Self {
        let needed_refills = refills_for(settings.precision);
        let mut results = Self { ranked_by: settings.rank_by, ..Self::default() };
        let mut by_name = BTreeMap::<_, Vec<Weighted>>::new();
        let mut unlisted = BTreeSet::new();
        for pair in log.estimates() {
            results.estimates.push(PairResult::of(&pair, log, settings.client_rate(pair.name), needed_refills));
            let PairEstimate { resolver, name, estimate } = pair;
            let weight = weights.map_or(Some(1.0), |weights| weights.get(resolver).copied());
            if weight.is_none() {
                unlisted.insert(resolver);
            }
            by_name.entry(name).or_default().push(Weighted { resolver, estimate, weight: weight.unwrap_or(0.0) });
        }
        for (name, at_resolvers) in by_name {
            results.names.push(NameResult::of(name, &at_resolvers, settings.client_rate(name), needed_refills));
        }
        ranking::rank(&mut results.names, settings.rank_by);

        if settings.rank_by == RankBy::Wait
            && let Some(first) = unlisted.first()
        {
            results.notes.push(format!(
                "The ranking leaves out {} that the list does not have, such as {first}.",
                count(unlisted.len(), "resolver")
            ));
        }
        results.note_unused_client_rates(settings);
        results.note_imprecise_names(settings.precision, needed_refills);
        results.note_doubtful_pairs();
        let explanations = ranking::explanations(&results.names);
        if !explanations.is_empty() {
            results.notes.extend(explanations);
            results.notes.push("`--rank-by population` ranks by the sum over resolvers instead.".into());
        }
        results
    }

    /// Sets the names beside another ranking. A name stands for the nearest domain at or above it that is in that one.
    pub fn compare(&mut self, outside: &HashMap<Name, u64>) {
        for result in self.names.iter_mut().filter(|result| result.rank.is_some()) {
            result.outside_rank = Name::parse(&result.name)
                .ok()
                .and_then(|name| wire::name::suffixes(name.wire()).find_map(|above| outside.get(above).copied()));
        }
        let mut shared: Vec<(&mut NameResult, usize)> =
            self.names.iter_mut().filter(|result| result.outside_rank.is_some()).zip(1..).collect();
        shared.sort_by_key(|(result, _)| result.outside_rank);
        let mut places_here = Vec::new();
        for ((result, place_here), place_there) in shared.into_iter().zip(1..) {
            result.places_higher = Some(place_there - place_here as i64);
            places_here.push(place_here);
        }
        self.rank_correlation = rank_correlation(&places_here).map(rounded);
        if places_here.is_empty() {
            self.notes.push("None of these names is in the other ranking.".into());
        }
    }

    fn note_unused_client_rates(&mut self, settings: &Settings) {
        for name in settings.client_rates.iter().filter_map(|rate| rate.name.as_ref()) {
            if self.names.iter().all(|result| result.name != name.to_string()) {
                self.notes.push(format!("--client-rate is given for {name}, which is not among the names."));
            }
        }
    }

    fn note_imprecise_names(&mut self, precision: f64, needed_refills: f64) {
        let is_imprecise =
            |name: &&NameResult| name.more_seconds != Some(0) && name.figures.bound != Some(Bound::Upper);
        let imprecise: Vec<&NameResult> = self.names.iter().filter(is_imprecise).collect();
        let Some(slowest) = imprecise.iter().max_by_key(|name| name.more_seconds) else { return };
        let time = match slowest.more_seconds {
            Some(seconds) => format!("about {}", duration_text(seconds as f64)),
            None => {
                // One TTL gives one refill at most.
                let pairs = self.estimates.iter().filter(|pair| pair.name == slowest.name);
                let least = pairs.map(|pair| f64::from(pair.ttl) * needed_refills).fold(0.0, f64::max);
                format!("at least {}", duration_text(least))
            }
        };
        let subject = if imprecise.len() == 1 {
            format!("{}, which", slowest.name)
        } else {
            format!("{}. The slowest, {},", count(imprecise.len(), "name"), slowest.name)
        };
        let percent = 100.0 * precision;
        self.notes.push(format!(
            "To be within {percent:.0}% takes {needed_refills} refills. There are too few for {subject} needs {time} more."
        ));
    }

    fn note_doubtful_pairs(&mut self) {
        self.note_pairs(
            |pair| pair.figures.bound == Some(Bound::Lower),
            "nearly every entry was refilled within a second, so there is only a lower bound",
        );
        self.note_pairs(
            |pair| pair.figures.bound == Some(Bound::Upper),
            "no entry was refilled, so there is only an upper bound",
        );
        self.note_pairs(
            |pair| pair.evictions >= 3 && pair.evictions as u64 > pair.refills / 3,
            "many entries end early, so any estimate is doubtful; there may be several caches behind the address, or a cap on the TTL",
        );
        self.note_pairs(
            PairResult::has_hits_but_no_timed_refill,
            "no refill can be timed; probes must be about one TTL apart, for several TTLs",
        );
    }

    /// Adds one note for all the pairs to which it applies, and names the first of them.
    fn note_pairs(&mut self, applies: fn(&PairResult) -> bool, text: &str) {
        let mut pairs = self.estimates.iter().filter(|pair| applies(pair));
        let Some(first) = pairs.next() else { return };
        let others = match pairs.count() {
            0 => String::new(),
            more => format!(" and {more} more"),
        };
        self.notes.push(format!("{} at {}{others}: {text}.", first.name, first.resolver));
    }
}

impl PairResult {
    fn of(pair: &PairEstimate<'_>, log: &Log, client_rate: Option<f64>, needed_refills: f64) -> Self {
        let estimate = &pair.estimate;
        let Estimate { refills, probes, hits, evictions, habits, ttl, .. } = *estimate;
        let corrections = [
            (estimate.is_by_hour, "by_hour"),
            (habits.lead > 0, "prefetch"),
            (evictions > 0, "evictions"),
            (habits.clock == Clock::Exact, "exact_clock"),
            (habits.lead < 0, "served_at_zero"),
        ];
        let series = &log.series[pair.resolver][pair.name];
        let lookups = log.recording.and_then(|recording| passive::lookups(series, estimate, recording));
        Self {
            resolver: pair.resolver.into(),
            name: pair.name.into(),
            refills: refills.round() as u64,
            figures: Figures::of(estimate.rate, client_rate),
            ttl,
            probes,
            hits,
            evictions,
            corrections: corrections.into_iter().filter_map(|(applies, word)| applies.then_some(word)).collect(),
            more_refills: (needed_refills - refills.round()).max(0.0) as u64,
            more_seconds: seconds_left([estimate].into_iter(), needed_refills),
            lookups: lookups.map(|lookups| lookups.round() as u64),
        }
    }

    fn has_hits_but_no_timed_refill(&self) -> bool {
        self.probes > 2
            && self.evictions == 0
            && !self.figures.is_known()
            && self.hits > 1
            && self.refills == 0
            && self.more_seconds.is_none()
    }
}

impl NameResult {
    /// The result has no ranks yet.
    fn of(name: &str, at_resolvers: &[Weighted<'_>], client_rate: Option<f64>, needed_refills: f64) -> Self {
        let estimates = at_resolvers.iter().map(|weighted| &weighted.estimate);
        let wait = mean_wait(at_resolvers.iter().map(|weighted| (weighted.estimate.rate, weighted.weight)));
        let population = Population::of(estimates.clone());
        Self {
            name: name.into(),
            rank: None,
            rank_by_wait: None,
            rank_by_population: None,
            wait_decided_by: ranking::decider(at_resolvers),
            mean_wait_seconds: wait.map(rounded),
            figures: Figures::of(population.rate, client_rate),
            footprint: population.footprint,
            resolvers: at_resolvers.len(),
            more_seconds: seconds_left(estimates, needed_refills),
            outside_rank: None,
            places_higher: None,
        }
    }
}
