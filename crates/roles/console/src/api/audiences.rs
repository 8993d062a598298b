//! Rankings from the node's saved days, and the census.

use std::path::Path;
use std::time::Duration;

use audience::{Audience, TableText};
use history::days::{self, DayFolder};
use history::records::Batch;
use protocol::Role;
use protocol::history::Settle;
use protocol::node::{CensusLogs, GatherCensusLogs};
use protocol::traffic::SaveDays;
use rank::{CellCollector, Day, Period, Place, Ranker, Recipe};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::common::{Listing, Paging, Search, Times, matches_search};
use crate::App;
use crate::cached::Cached;
use crate::caller::{Caller, Permission};
use crate::clock::{self, DAY};
use crate::problem::{Problem, Result};
use history::Metric;

pub const LISTED: usize = 100_000;
const MEMORY_BYTES: u64 = 128 << 20;
/// A result is kept for this long, or for a tenth of that in the demo.
const LIFETIME: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct KeptResults {
    ranking: Cached<Period, Vec<Ranked>>,
    domain: Cached<(Period, String), Vec<Ranked>>,
    census: Cached<(), audience::Census>,
}

#[derive(Clone, Serialize, JsonSchema)]
pub struct Ranked {
    pub rank: u64,
    pub domain: String,
    /// In a domain's history.
    pub day: Option<String>,
    pub score: f64,
    /// From 1 to 100.
    pub bin: u8,
    pub magnitude: f64,
    pub hits: u64,
    /// Its advertising value, from the provider's rate card.
    pub price: Option<String>,
}

fn lifetime(app: &App) -> Duration {
    if app.simulated { LIFETIME / 10 } else { LIFETIME }
}

fn ranked(app: &App, domain: &str, day: Option<Day>, place: &Place) -> Ranked {
    let price = app.config.rates.as_ref().and_then(|rates| rates.price(place)).map(String::from);
    let Place { rank, bin, score } = place;
    let day = day.map(|day| day.to_string());
    Ranked {
        rank: *rank,
        domain: domain.into(),
        day,
        score: score.score,
        bin: *bin,
        magnitude: score.magnitude,
        hits: score.hits,
        price,
    }
}

/// The whole days that the times touch.
fn period(caller: &Caller, times: &Times) -> Result<Period> {
    caller.require(Permission::Read)?;
    if !caller.ranks() {
        return Err(Problem::forbidden(match caller.scope {
            Some(_) => "your role does not allow that",
            None => "the account's terms do not include rankings",
        }));
    }
    let span = times.span()?;
    let [first, last] = [span.from, (span.to - 1).min(clock::now())].map(|time| Day((time / DAY).max(1) as u16));
    Ok(Period { first, last })
}

/// `work` is also given the part of the period from its first saved day to its last, as `waypost rank` would take.
fn with_ranker(
    app: &App,
    period: Period,
    work: impl FnOnce(Ranker, Period) -> std::io::Result<Vec<Ranked>>,
) -> Result<Vec<Ranked>> {
    let Some(ranker) = ranker(app, period)? else { return Ok(Vec::new()) };
    let ends = ranker.days().keys().next().zip(ranker.days().keys().next_back());
    let saved = ends.map_or(period, |(&first, &last)| Period { first, last });
    work(ranker, saved).map_err(Problem::internal)
}

fn ranker(app: &App, period: Period) -> Result<Option<Ranker>> {
    if let Some(clickhouse) = &app.records.clickhouse {
        if let Err(error) = app.node.call(Settle { days: true }) {
            tracing::warn!(
                "the latest lookups are left for the next ranking: {}",
                input::printable(&error.to_string())
            );
        }
        let collector = CellCollector::new(MEMORY_BYTES, history::scratch_in(&std::env::temp_dir()));
        let usual = |newest| Recipe { counters: Vec::new(), ..newest };
        let sorted = clickhouse.days().rank(&[period], Default::default(), usual, collector)?.sorted;
        return (!sorted.days.is_empty())
            .then(|| Ranker::new(sorted, Default::default()))
            .transpose()
            .map_err(Problem::internal);
    }
    let folder = DayFolder { path: app.data_dir.join(days::FOLDER) };
    let status = app.node.status_without_services()?;
    if status.nodes.iter().skip(1).any(|node| node.roles.contains(&Role::Traffic)) {
        return Err(Problem::unavailable(
            "ranking the traffic of several nodes takes ClickHouse; set `clickhouse` in [history]",
        ));
    }
    if app.node.call(SaveDays).is_err() && !folder.path.exists() {
        return Err(Problem::unavailable("the node saves no days to rank; add a [traffic] table and restart it"));
    }
    folder.ranker(period, MEMORY_BYTES).map_err(Problem::internal)
}

/// A customer's request is on disk before it is answered.
fn billed<T>(caller: &Caller, result: T) -> Result<T> {
    if caller.account.is_some() {
        let key = [Metric::RankingRequests.name(), &caller.total_subject()?, "", ""].map(String::from);
        caller
            .app
            .records
            .add(&Batch { time: clock::now(), samples: vec![(key, 1)], events: Vec::new() })
            .map_err(Problem::internal)?;
    }
    Ok(result)
}

pub fn ranking(caller: &Caller, Search { q, times, paging }: Search) -> Result<Listing<Ranked>> {
    let app = &caller.app;
    let period = period(caller, &times)?;
    let list = |mut ranker: Ranker, saved| {
        let mut all = Vec::new();
        ranker.list(saved, LISTED)?.each(|domain, place| {
            all.push(ranked(app, domain, None, &place));
            Ok(true)
        })?;
        Ok(all)
    };
    let all = app.operations.audiences.ranking.get(period, lifetime(app), || with_ranker(app, period, list))?;
    billed(caller, paging.of(all.iter().filter(|it| matches_search(&it.domain, &q))).try_map(|it| Ok(it.clone()))?)
}

#[derive(Deserialize, JsonSchema)]
pub struct OneDomain {
    pub domain: String,
    #[serde(flatten)]
    pub times: Times,
    #[serde(flatten)]
    pub paging: Paging,
}

pub fn domain(caller: &Caller, OneDomain { domain, times, paging }: OneDomain) -> Result<Listing<Ranked>> {
    let app = &caller.app;
    let period = period(caller, &times)?;
    let domain = wire::Name::parse(&domain).map_err(|_| Problem::missing("domain"))?.to_string();
    let history = |mut ranker: Ranker, saved| {
        let days = ranker.history(&domain, saved)?;
        Ok(days
            .iter()
            .rev()
            .filter_map(|(day, place)| Some(ranked(app, &domain, Some(*day), place.as_ref()?)))
            .collect())
    };
    let all = app
        .operations
        .audiences
        .domain
        .get((period, domain.clone()), lifetime(app), || with_ranker(app, period, history))?;
    billed(caller, paging.of(all.iter().cloned()))
}

#[derive(Clone, Copy, PartialEq, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum RankBy {
    Wait,
    Population,
}

#[derive(Deserialize, JsonSchema)]
pub struct CensusQuestion {
    /// This name's estimate at each resolver, in place of each name's at all.
    pub name: Option<String>,
    /// What the names are in the order of: `wait`, if it is left out.
    pub rank_by: Option<RankBy>,
    #[serde(flatten)]
    pub paging: Paging,
}

#[derive(Serialize, JsonSchema)]
pub struct Census {
    #[serde(flatten)]
    pub listing: Listing<Audience>,
    pub notes: Vec<String>,
}

pub fn census(caller: &Caller, CensusQuestion { name, rank_by, paging }: CensusQuestion) -> Result<Census> {
    caller.require(Permission::ReadNetwork)?;
    let app = &caller.app;
    let census = app.operations.audiences.census.get((), lifetime(app), || {
        let CensusLogs { logs, notes } = app.node.ask(GatherCensusLogs)?;
        if app.config.census.is_none() && logs.is_empty() {
            return Err(Problem::unavailable(
                "there is no census log to read; name those of `waypost census probe` in [console.census]",
            ));
        }
        let config = app.config.census.clone().unwrap_or_default();
        let local = config.logs.iter().map(|path| open_census_log(path));
        let remote = logs.into_iter().map(|log| TableText::whole(Path::new(&log.name), log.text));
        let census = audience::census(local.chain(remote), config.client_rate);
        Ok(audience::Census { notes: [notes, census.notes].concat(), ..census })
    })?;
    let rows = if name.is_some() { &census.pairs } else { &census.names };
    let mut wanted: Vec<&Audience> =
        rows.iter().filter(|row| name.as_ref().is_none_or(|name| *name == row.name)).collect();
    if rank_by == Some(RankBy::Population) {
        let size = |row: &Audience| row.rate_per_hour.or(row.rate_low).unwrap_or(0.0);
        wanted.sort_by(|a, b| size(b).total_cmp(&size(a)));
    }
    Ok(Census { listing: paging.of(wanted.into_iter().cloned()), notes: census.notes.clone() })
}

/// A log that cannot be opened fails when it is read, and so becomes a note like any other fault of a log.
fn open_census_log(path: &Path) -> TableText {
    let mut opened = capture::Pieces::open(path, audience::MAX_TABLE_BYTES);
    TableText::in_pieces(path, move || opened.as_mut().map_err(|why| why.clone())?.next_piece())
}
