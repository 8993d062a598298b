//! Whether every replica of a shard gets every row.
//!
//! With `internal_replication`, a Distributed table writes each insert to one replica and leaves the copying to the
//! table beneath it. Waypost's tables do not copy, and a query reads one replica, so it would see a part of the rows.
//! Old servers do not tell of that setting. So a few rows are written, and each server is asked whether any arrived.

use std::fmt;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use url::Url;

use super::Table;
use super::figures::FigureId;
use super::http::{Client, Request};
use crate::config::Server;
use crate::records::Point;

/// The lightest shard gets this many rows on average, so the chance that it gets none is about e⁻³⁰.
const ROWS_FOR_A_SHARD: i64 = 30;
const MAX_ROWS: i64 = 100_000;
/// A cluster that was found unfit is tried again after this long.
const RECHECK_AFTER: Duration = Duration::from_secs(60);

/// The cluster's replicas would each hold a part of the rows.
#[derive(Clone, Debug)]
pub struct UnfitReplicas {
    cluster: String,
}

impl fmt::Display for UnfitReplicas {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "not every replica of the ClickHouse cluster `{}` gets every row, so figures would be partial; list every \
             server in `clickhouse`, and in its remote_servers either make each a shard of its own, which keeps what \
             has been written, or turn internal_replication off and name a new `database`",
            self.cluster
        )
    }
}

impl std::error::Error for UnfitReplicas {}

#[derive(PartialEq, Eq)]
struct Shard {
    replicas: i64,
    weight: i64,
}

struct Verdict {
    shards: Vec<Shard>,
    is_fit: bool,
    made_at: Instant,
}

/// Remembers its last verdict, so that figures can be read while a replica is away.
#[derive(Default)]
pub struct ReplicaCheck(Mutex<Option<Verdict>>);

impl ReplicaCheck {
    /// `url` is a server that can be reached. A cluster that is unfit gives [`UnfitReplicas`].
    pub fn run(&self, client: &Client, server: &Server, url: &Url) -> anyhow::Result<()> {
        let Some(cluster) = &server.cluster else { return Ok(()) };
        let query = format!(
            "SELECT toInt64(count()), toInt64(max(shard_weight)) FROM system.clusters WHERE cluster = '{cluster}' \
             GROUP BY shard_num ORDER BY shard_num"
        );
        let shards = client.inspect(url, &query, |row| Ok(Shard { replicas: row.number()?, weight: row.number()? }))?;
        if shards.iter().all(|shard| shard.replicas == 1) || has_replicated_tables(client, server, url)? {
            return Ok(());
        }
        let is_current =
            |last: &&Verdict| last.shards == shards && (last.is_fit || last.made_at.elapsed() < RECHECK_AFTER);
        let known = self.0.lock().as_ref().filter(is_current).map(|last| last.is_fit);
        let is_fit = match known {
            Some(is_fit) => is_fit,
            None => {
                let is_fit = rows_reach_every_replica(client, server, &shards)?;
                *self.0.lock() = Some(Verdict { shards, is_fit, made_at: Instant::now() });
                is_fit
            }
        };
        if is_fit { Ok(()) } else { Err(UnfitReplicas { cluster: cluster.clone() }.into()) }
    }
}

/// An operator may have made the tables beforehand, with an engine that copies rows by itself.
fn has_replicated_tables(client: &Client, server: &Server, url: &Url) -> anyhow::Result<bool> {
    let query =
        format!("SELECT engine FROM system.tables WHERE database = '{}' AND name LIKE '%shard'", server.database);
    let engines = client.inspect(url, &query, |row| row.text())?;
    Ok(engines.iter().all(|engine| engine.starts_with("Replicated") || engine.starts_with("Shared")))
}

/// The rows are figures of a metric without a name. Nothing reads those, and they are pruned with the other minutes.
fn rows_reach_every_replica(client: &Client, server: &Server, shards: &[Shard]) -> anyhow::Result<bool> {
    let written_to = || shards.iter().filter(|shard| shard.weight > 0);
    let replicas: i64 = written_to().map(|shard| shard.replicas).sum();
    if (server.urls.len() as i64) < replicas {
        return Ok(false);
    }
    let total_weight: i64 = written_to().map(|shard| shard.weight).sum();
    let least_weight = written_to().map(|shard| shard.weight).min().unwrap_or(1);
    let subject = fastrand::u64(..).to_string();
    let key = [String::new(), subject.clone(), String::new(), String::new()];
    let now = crate::now();
    let mut rows = Vec::new();
    for origin in 0..MAX_ROWS.min(ROWS_FOR_A_SHARD * total_weight / least_weight) {
        FigureId { key: &key, level: 0, time: now, origin }.write_row(Point::default(), &mut rows);
    }
    client.send_to_any(&Request::insert(&Table::Figures.path(server), rows.into()))?.finish()?;

    let local = Table::Figures.local_path(server);
    let query = format!("SELECT origin FROM {local} WHERE metric = '' AND subject = '{subject}' LIMIT 1");
    let mut reached = 0;
    for url in &server.urls {
        reached += client.inspect(url, &query, |row| row.number())?.len() as i64;
    }
    Ok(reached >= replicas)
}
