//! Adds up where queries go under two plans: the live one, and a candidate.

use std::collections::{BTreeMap, HashMap};

use schemars::JsonSchema;
use serde::Serialize;

use crate::{Destination, Part, Spread};

/// Past this, more networks add to the shares, but are neither counted nor listed.
const MAX_NETWORKS: usize = 2_000_000;
const EMPTY: &str = "(empty answer)";
const UNSTEERED: &str = "(no service)";
/// A share that is smaller than this is an error of rounding.
const MIN_SHARE: f64 = 1e-9;

/// Two plans, side by side.
// `--format json` prints this, so fields are only ever added.
#[derive(Serialize, JsonSchema)]
pub struct Comparison {
    pub queries: u64,
    pub live: Totals,
    pub candidate: Totals,
    /// Of the queries that either plan steers, those that would get another address or site.
    pub moved_share: f64,
    pub networks: u64,
    pub networks_moved: u64,
    pub sites: Vec<SiteShare>,
    /// The servers of the services in which most queries move, service by service.
    pub servers: Vec<ServerShare>,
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

/// How many of a service's answers begin with one server. A server whose address changes is listed with each address.
#[derive(Serialize, JsonSchema)]
pub struct ServerShare {
    pub service: String,
    /// `NAME`, or `NAME of SERVICE` for a server that an alias leads to.
    pub server: String,
    pub target: String,
    pub site: Option<String>,
    pub live_share: f64,
    pub candidate_share: f64,
}

#[derive(Serialize, JsonSchema)]
pub struct Move {
    pub network: String,
    pub service: String,
    /// Sites, or servers where the sites' shares stay as they are.
    pub from: String,
    pub to: String,
    pub queries: u64,
    pub live_ms: Option<f64>,
    pub candidate_ms: Option<f64>,
}

/// One value for each of the two plans.
#[derive(Clone, Copy, Default)]
pub struct Sides<T> {
    pub live: T,
    pub candidate: T,
}

#[derive(Clone, Copy)]
enum Side {
    Live,
    Candidate,
}

impl<T> Sides<T> {
    fn on(&mut self, side: Side) -> &mut T {
        match side {
            Side::Live => &mut self.live,
            Side::Candidate => &mut self.candidate,
        }
    }

    fn map<'a, U>(&'a self, change: impl Fn(&'a T) -> U) -> Sides<U> {
        Sides { live: change(&self.live), candidate: change(&self.candidate) }
    }
}

/// Queries are counted in fractions, since one query is shared among the servers that it may be given.
#[derive(Clone, Copy, Default)]
struct Latency {
    queries: f64,
    /// Those of the queries whose round trip is known.
    timed_queries: f64,
    total_ms: f64,
}

impl Latency {
    fn add(&mut self, queries: f64, round_trip_ms: Option<f64>) {
        self.queries += queries;
        if let Some(ms) = round_trip_ms {
            self.timed_queries += queries;
            self.total_ms += queries * ms;
        }
    }

    fn mean_ms(self) -> Option<f64> {
        (self.timed_queries > 0.0).then(|| self.total_ms / self.timed_queries)
    }
}

#[derive(Default)]
struct ServiceTally {
    queries: Sides<u64>,
    moved_queries: f64,
    queries_by_server: BTreeMap<Destination, Sides<f64>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord, Hash)]
struct MoveKey {
    network: String,
    service: String,
    from: String,
    to: String,
}

#[derive(Default)]
struct MoveTally {
    queries: u64,
    latency: Sides<Latency>,
}

/// A [`Comparison`] in the making.
#[derive(Default)]
pub struct Tally {
    queries: u64,
    steered: Sides<u64>,
    steered_by_either: u64,
    moved_queries: f64,
    latency: Sides<Latency>,
    sites: BTreeMap<String, Sides<Latency>>,
    services: BTreeMap<String, ServiceTally>,
    network_has_moved: HashMap<String, bool>,
    moves: HashMap<MoveKey, MoveTally>,
}

impl Tally {
    /// Counts a query that was asked `count` times. A plan in which no service answers it has no spread.
    pub fn add(&mut self, spreads: Sides<Option<&Spread>>, count: u64) {
        self.queries += count;
        let Some(Spread { network, service, .. }) = spreads.candidate.or(spreads.live) else { return };
        self.steered_by_either += count;
        for (side, spread) in steered_sides(spreads) {
            self.add_shares(side, spread, count);
        }

        let moved_share = moved_share(spreads);
        let has_moved = moved_share > MIN_SHARE;
        if self.network_has_moved.len() < MAX_NETWORKS || self.network_has_moved.contains_key(network) {
            *self.network_has_moved.entry(network.clone()).or_default() |= has_moved;
        }
        if !has_moved {
            return;
        }
        let moved_queries = moved_share * count as f64;
        self.moved_queries += moved_queries;
        for (_, spread) in steered_sides(spreads) {
            self.services.entry(spread.service.clone()).or_default().moved_queries += moved_queries;
        }
        if self.moves.len() < MAX_NETWORKS {
            let Sides { live: from, candidate: to } = describe_move(spreads);
            let key = MoveKey { network: network.clone(), service: service.clone(), from, to };
            let tally = self.moves.entry(key).or_default();
            tally.queries += count;
            for (side, spread) in steered_sides(spreads) {
                for part in &spread.parts {
                    tally.latency.on(side).add(part.share * count as f64, part.round_trip_ms);
                }
            }
        }
    }

    fn add_shares(&mut self, side: Side, spread: &Spread, count: u64) {
        *self.steered.on(side) += count;
        let service = self.services.entry(spread.service.clone()).or_default();
        *service.queries.on(side) += count;
        for part in &spread.parts {
            let queries = part.share * count as f64;
            self.latency.on(side).add(queries, part.round_trip_ms);
            self.sites.entry(part.place.clone()).or_default().on(side).add(queries, part.round_trip_ms);
            if let Some(server) = &part.server {
                *service.queries_by_server.entry(server.clone()).or_default().on(side) += queries;
            }
        }
        if let Some(share) = empty_share(spread) {
            self.sites.entry(EMPTY.into()).or_default().on(side).add(share * count as f64, None);
        }
    }

    /// Lists at most `top` moves, and the servers of at most `top` services.
    pub fn finish(self, top: usize) -> Comparison {
        let totals = |steered: u64, latency: Latency| Totals {
            steered,
            latency_ms: latency.mean_ms(),
            latency_known_share: share_of(latency.timed_queries, steered),
        };
        let sites = self.sites.into_iter().map(|(site, Sides { live, candidate })| SiteShare {
            site,
            live_share: share_of(live.queries, self.steered.live),
            candidate_share: share_of(candidate.queries, self.steered.candidate),
            live_ms: live.mean_ms(),
            candidate_ms: candidate.mean_ms(),
        });
        Comparison {
            queries: self.queries,
            live: totals(self.steered.live, self.latency.live),
            candidate: totals(self.steered.candidate, self.latency.candidate),
            moved_share: share_of(self.moved_queries, self.steered_by_either),
            networks: self.network_has_moved.len() as u64,
            networks_moved: self.network_has_moved.values().filter(|has_moved| **has_moved).count() as u64,
            sites: sites.collect(),
            servers: server_shares(self.services, top),
            moves: busiest_moves(self.moves, top),
        }
    }
}

fn share_of(queries: f64, all_queries: u64) -> f64 {
    queries / all_queries.max(1) as f64
}

fn server_shares(services: BTreeMap<String, ServiceTally>, top: usize) -> Vec<ServerShare> {
    let mut services = Vec::from_iter(services);
    services.sort_by(|(_, one), (_, other)| {
        let by_moves = other.moved_queries.total_cmp(&one.moved_queries);
        by_moves.then(other.queries.candidate.cmp(&one.queries.candidate))
    });
    let mut shares = Vec::new();
    for (service, tally) in services.into_iter().take(top) {
        for (server, queries) in tally.queries_by_server {
            let is_own = server.service == service;
            shares.push(ServerShare {
                service: service.clone(),
                server: if is_own { server.name } else { format!("{} of {}", server.name, server.service) },
                target: server.target,
                site: server.site,
                live_share: share_of(queries.live, tally.queries.live),
                candidate_share: share_of(queries.candidate, tally.queries.candidate),
            });
        }
    }
    shares
}

fn busiest_moves(moves: HashMap<MoveKey, MoveTally>, top: usize) -> Vec<Move> {
    let mut moves = Vec::from_iter(moves);
    moves.sort_unstable_by(|(one_key, one), (other_key, other)| {
        other.queries.cmp(&one.queries).then(one_key.cmp(other_key))
    });
    let listed = moves.into_iter().take(top).map(|(MoveKey { network, service, from, to }, tally)| Move {
        network,
        service,
        from,
        to,
        queries: tally.queries,
        live_ms: tally.latency.live.mean_ms(),
        candidate_ms: tally.latency.candidate.mean_ms(),
    });
    listed.collect()
}

fn steered_sides(spreads: Sides<Option<&Spread>>) -> impl Iterator<Item = (Side, &Spread)> {
    let both = [(Side::Live, spreads.live), (Side::Candidate, spreads.candidate)];
    both.into_iter().filter_map(|(side, spread)| Some((side, spread?)))
}

/// The chance of an answer without a server, if there is any.
fn empty_share(spread: &Spread) -> Option<f64> {
    let answered: f64 = spread.parts.iter().map(|part| part.share).sum();
    Some(1.0 - answered).filter(|share| *share > MIN_SHARE)
}

/// The whole of a query, divided by the `label` of each part. The shares add up to 1.
fn shares_by(spread: Option<&Spread>, label: impl Fn(&Part) -> String) -> BTreeMap<String, f64> {
    let Some(spread) = spread else { return BTreeMap::from([(UNSTEERED.into(), 1.0)]) };
    let mut shares = BTreeMap::from_iter(empty_share(spread).map(|share| (EMPTY.into(), share)));
    for part in &spread.parts {
        *shares.entry(label(part)).or_default() += part.share;
    }
    shares
}

/// A query moves when it gets another address, or one at another site. A server's name is not seen by clients, so a
/// server that is only renamed moves nothing.
fn moved_share(spreads: Sides<Option<&Spread>>) -> f64 {
    let knows_servers = steered_sides(spreads).flat_map(|(_, spread)| &spread.parts).all(|part| part.server.is_some());
    let identity = |part: &Part| match &part.server {
        Some(server) if knows_servers => format!("{} {}", server.target, server.site.as_deref().unwrap_or_default()),
        _ => part.place.clone(),
    };
    let Sides { live, candidate } = spreads.map(|spread| shares_by(*spread, identity));
    let lost = |(identity, share): (&String, &f64)| (share - candidate.get(identity).unwrap_or(&0.0)).max(0.0);
    live.iter().map(lost).sum()
}

/// Names the places that a query goes to, or its servers if the places alone would read the same on both sides.
fn describe_move(spreads: Sides<Option<&Spread>>) -> Sides<String> {
    let by_place = spreads.map(|spread| describe(&shares_by(*spread, |part| part.place.clone())));
    if by_place.live != by_place.candidate {
        return by_place;
    }
    let server_label = |part: &Part| match &part.server {
        Some(server) => format!("{} ({})", server.name, server.target),
        None => part.place.clone(),
    };
    spreads.map(|spread| describe(&shares_by(*spread, server_label)))
}

fn describe(shares: &BTreeMap<String, f64>) -> String {
    let labelled = |(label, share): (&String, &f64)| match shares.len() {
        1 => label.clone(),
        _ => format!("{label} {:.0}%", 100.0 * share),
    };
    shares.iter().map(labelled).collect::<Vec<String>>().join(", ")
}
