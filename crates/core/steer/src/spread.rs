//! Adds up where queries go under two plans.

use std::collections::{BTreeMap, HashMap};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// Past this, more networks add to the shares, but are neither counted nor listed.
const MAX_NETWORKS: usize = 2_000_000;
const EMPTY: &str = "(empty answer)";
const UNSTEERED: &str = "(no service)";
/// Less than this is rounding.
const LEAST_MOVE: f64 = 1e-9;

/// Where one query's answers go.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spread {
    pub service: String,
    pub network: String,
    /// Empty for an empty answer.
    pub parts: Vec<Part>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    /// A site, or a server that is at none.
    pub place: String,
    pub share: f64,
    /// Absent if nothing is known of it.
    pub round_trip_ms: Option<f64>,
}

/// Two plans, side by side.
// `--format json` prints this, so fields are only ever added.
#[derive(Serialize, JsonSchema)]
pub struct Comparison {
    pub queries: u64,
    pub live: Totals,
    pub candidate: Totals,
    /// Of the queries that either plan steers.
    pub moved_share: f64,
    pub networks: u64,
    pub networks_moved: u64,
    pub sites: Vec<SiteShare>,
    pub moves: Vec<Move>,
}

#[derive(Serialize, JsonSchema)]
pub struct Totals {
    /// The queries that a service answers.
    pub steered: u64,
    /// The mean, over those whose latency is known.
    pub latency_ms: Option<f64>,
    pub latency_known_share: f64,
}

#[derive(Serialize, JsonSchema)]
pub struct SiteShare {
    pub site: String,
    pub live_share: f64,
    pub candidate_share: f64,
    pub live_ms: Option<f64>,
    pub candidate_ms: Option<f64>,
}

#[derive(Serialize, JsonSchema)]
pub struct Move {
    pub network: String,
    pub service: String,
    pub from: String,
    pub to: String,
    pub queries: u64,
    pub live_ms: Option<f64>,
    pub candidate_ms: Option<f64>,
}

/// Each pair is of the live plan and the candidate.
#[derive(Default)]
pub struct Tally {
    queries: u64,
    steered: [u64; 2],
    either: u64,
    moved: f64,
    sites: BTreeMap<String, [Sum; 2]>,
    /// Whether each has moved.
    networks: HashMap<String, bool>,
    /// By network, service, from and to.
    moves: HashMap<[String; 4], (u64, [Sum; 2])>,
}

#[derive(Clone, Copy, Default)]
struct Sum {
    queries: f64,
    timed: f64,
    ms: f64,
}

impl Sum {
    fn add(&mut self, other: Self) {
        *self = Self { queries: self.queries + other.queries, timed: self.timed + other.timed, ms: self.ms + other.ms };
    }

    fn mean(self) -> Option<f64> {
        (self.timed > 0.0).then(|| self.ms / self.timed)
    }
}

impl Tally {
    pub fn add(&mut self, spreads: [Option<Spread>; 2], count: u64) {
        self.queries += count;
        let Some(Spread { network, service, .. }) = spreads.iter().flatten().next_back() else { return };
        let places = spreads.each_ref().map(|spread| places(spread.as_ref(), count as f64));
        for (side, places) in places.iter().enumerate().filter(|(side, _)| spreads[*side].is_some()) {
            self.steered[side] += count;
            places.iter().for_each(|(place, sum)| self.sites.entry((*place).into()).or_default()[side].add(*sum));
        }
        let left =
            |(place, sum): (&&str, &Sum)| (sum.queries - places[1].get(place).map_or(0.0, |now| now.queries)).max(0.0);
        let moved = Some(places[0].iter().map(left).sum::<f64>()).filter(|moved| *moved > LEAST_MOVE * count as f64);
        (self.either, self.moved) = (self.either + count, self.moved + moved.unwrap_or(0.0));
        if self.networks.len() < MAX_NETWORKS || self.networks.contains_key(network) {
            *self.networks.entry(network.clone()).or_default() |= moved.is_some();
        }
        if moved.is_some() && self.moves.len() < MAX_NETWORKS {
            let [from, to] = places.each_ref().map(|places| describe(places, count as f64));
            let (queries, sums) = self.moves.entry([network.clone(), service.clone(), from, to]).or_default();
            *queries += count;
            sums.iter_mut().zip(&places).for_each(|(sum, places)| places.values().for_each(|more| sum.add(*more)));
        }
    }

    pub fn finish(self, top: usize) -> Comparison {
        let share = |part: f64, whole: u64| part / whole.max(1) as f64;
        let [live, candidate] = [0, 1].map(|side| {
            let mut all = Sum::default();
            self.sites.values().for_each(|sums| all.add(sums[side]));
            Totals {
                steered: self.steered[side],
                latency_ms: all.mean(),
                latency_known_share: share(all.timed, self.steered[side]),
            }
        });
        let sites = self.sites.into_iter().map(|(site, [before, after])| SiteShare {
            site,
            live_share: share(before.queries, live.steered),
            candidate_share: share(after.queries, candidate.steered),
            live_ms: before.mean(),
            candidate_ms: after.mean(),
        });
        let mut moves: Vec<_> = self.moves.into_iter().collect();
        moves.sort_unstable_by(|(a, (ours, _)), (b, (theirs, _))| theirs.cmp(ours).then(a.cmp(b)));
        let moves = moves.into_iter().take(top).map(|([network, service, from, to], (queries, [before, after]))| {
            Move { network, service, from, to, queries, live_ms: before.mean(), candidate_ms: after.mean() }
        });
        let (networks, networks_moved) =
            (self.networks.len() as u64, self.networks.values().filter(|moved| **moved).count() as u64);
        Comparison {
            queries: self.queries,
            moved_share: share(self.moved, self.either),
            networks,
            networks_moved,
            sites: sites.collect(),
            moves: moves.collect(),
            live,
            candidate,
        }
    }
}

fn places(spread: Option<&Spread>, queries: f64) -> BTreeMap<&str, Sum> {
    let mut places = BTreeMap::<&str, Sum>::new();
    for part in spread.iter().flat_map(|spread| &spread.parts) {
        let queries = queries * part.share;
        let (timed, ms) = part.round_trip_ms.map_or((0.0, 0.0), |ms| (queries, queries * ms));
        places.entry(&part.place).or_default().add(Sum { queries, timed, ms });
    }
    if places.is_empty() {
        places.insert(if spread.is_some() { EMPTY } else { UNSTEERED }, Sum { queries, ..Sum::default() });
    }
    places
}

fn describe(places: &BTreeMap<&str, Sum>, queries: f64) -> String {
    let one = |(place, sum): (&&str, &Sum)| {
        if places.len() == 1 { (*place).into() } else { format!("{place} {:.0}%", 100.0 * sum.queries / queries) }
    };
    places.iter().map(one).collect::<Vec<String>>().join(", ")
}
