//! Making the servers ready for use: their tables, their settings, and the shape of their cluster.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use anyhow::ensure;
use parking_lot::Mutex;
use url::Url;

use super::error::Error;
use super::http::{Client, Setting};
use super::replicas::ReplicaCheck;
use super::schema::{TABLES, VERSION};
use super::{list, quoted};
use crate::config::Server;

/// A user's profile can make ClickHouse give part of a result, or an old one, with no error; or acknowledge rows that
/// it has not stored. Where a profile differs from these, each query sets them.
const SAFEGUARDS: [Setting; 15] = [
    ("skip_unavailable_shards", "0"),
    ("distributed_group_by_no_merge", "0"),
    ("fallback_to_stale_replicas_for_distributed_queries", "0"),
    ("use_query_cache", "0"),
    ("wait_for_async_insert", "1"),
    ("distinct_overflow_mode", "throw"),
    ("group_by_overflow_mode", "throw"),
    ("read_overflow_mode", "throw"),
    ("read_overflow_mode_leaf", "throw"),
    ("result_overflow_mode", "throw"),
    ("set_overflow_mode", "throw"),
    ("sort_overflow_mode", "throw"),
    ("timeout_overflow_mode", "throw"),
    ("timeout_overflow_mode_leaf", "throw"),
    ("transfer_overflow_mode", "throw"),
];
/// The set-up is repeated this often, since profiles and clusters can be changed while the servers run.
const REPEAT_AFTER: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Setup {
    last_run: Mutex<Option<Instant>>,
    /// The safeguards that some server needs, and every server knows.
    safeguards: Mutex<Vec<Setting>>,
    /// Held while tables are made, since an old server refuses to make one table for two clients at once.
    creating: Mutex<()>,
    replicas: ReplicaCheck,
}

impl Setup {
    /// Returns the settings that each query is to carry.
    pub fn ensure(&self, client: &Client, server: &Server) -> anyhow::Result<Vec<Setting>> {
        if self.last_run.lock().is_none_or(|time| time.elapsed() > REPEAT_AFTER) {
            self.run(client, server)?;
            *self.last_run.lock() = Some(Instant::now());
        }
        Ok(self.safeguards.lock().clone())
    }

    /// Makes the next request set the servers up again. After a failure, a server may be a new one.
    pub fn invalidate(&self) {
        *self.last_run.lock() = None;
    }

    /// A server that is away is passed over, since a replica may stand in for it. If none can, each query fails.
    fn run(&self, client: &Client, server: &Server) -> anyhow::Result<()> {
        let mut profiles = Vec::new();
        let mut reached = None;
        let mut last_failure = None;
        let names = list(SAFEGUARDS, |(name, _)| quoted(name));
        let query = format!("SELECT name, value FROM system.settings WHERE name IN ({names})");
        for url in &server.urls {
            match client.inspect(url, &query, |row| Ok((row.text()?, row.text()?))) {
                Ok(settings) => {
                    // A web server that says 200 to everything would otherwise seem to take every row.
                    ensure!(!settings.is_empty(), "what answers at {url} is not ClickHouse");
                    profiles.push(HashMap::<String, String>::from_iter(settings));
                    self.make_tables(client, server, url)?;
                    reached = Some(url);
                }
                Err(error) if error.downcast_ref().is_some_and(Error::is_about_the_server) => {
                    last_failure = Some(error)
                }
                Err(error) => return Err(error),
            }
        }
        let Some(url) = reached else { return last_failure.map_or(Ok(()), Err) };
        let is_needed = |(name, value): &Setting| {
            let values: Option<Vec<_>> = profiles.iter().map(|profile| profile.get(*name)).collect();
            values.is_some_and(|values| values.iter().any(|found| found != value))
        };
        *self.safeguards.lock() = SAFEGUARDS.into_iter().filter(is_needed).collect();
        self.replicas.run(client, server, url)
    }

    /// A database of a newer release is refused untouched.
    fn make_tables(&self, client: &Client, server: &Server, url: &Url) -> anyhow::Result<()> {
        let database = &server.database;
        let query = format!("SELECT name FROM system.tables WHERE database = '{database}'");
        let names = client.inspect(url, &query, |row| row.text())?;
        // The version is in a table's name, and that table is made last.
        let version = names.iter().filter_map(|name| name.strip_prefix("version_")?.parse().ok()).max().unwrap_or(0);
        stored::check_version(format!("the database {database} at {url}"), version, VERSION)?;
        let exists = |name: &str| names.iter().any(|found| found == name);
        for table in TABLES {
            ensure!(
                !exists(table.name()) || server.cluster.is_some() == exists(&format!("{}_shard", table.name())),
                "the database {database} at {url} was made with another `cluster` setting; change that back, or name a new `database`"
            );
        }
        if version < VERSION {
            let _turn = self.creating.lock();
            client.execute(url, format!("CREATE DATABASE IF NOT EXISTS {database}"))?;
            for statement in TABLES.into_iter().flat_map(|table| table.create_statements(server)) {
                client.execute(url, statement)?;
            }
            let marker = format!("{database}.version_{VERSION}");
            client.execute(url, format!("CREATE TABLE IF NOT EXISTS {marker} (nothing UInt8) ENGINE = Log"))?;
        }
        Ok(())
    }
}
