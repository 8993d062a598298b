//! How old rows leave: a whole partition, or shelf, at a time.

use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use anyhow::{Context, ensure};
use url::Url;

use super::Table;
use super::http::Client;
use super::schema::ShelfDays;
use crate::config::{Config, Server};
use crate::records::{DAY, HOUR, LEVELS, Seconds};

const PRUNED_TABLES: [Table; 3] = [Table::Figures, Table::Events, Table::Lookups];
/// A mutation that has run for longer counts as stuck.
const MUTATION_TIMEOUT: Seconds = 6 * HOUR;

pub struct Pruning {
    retention: Seconds,
    keep_lookups: Seconds,
    /// When nothing old was last found to be left.
    finished: AtomicI64,
}

struct Partition {
    shelf: i64,
    rows: i64,
}

#[derive(PartialEq, Eq)]
enum Removal {
    Done,
    /// A mutation is deleting the rows.
    UnderWay,
}

impl Pruning {
    pub fn new(config: &Config) -> Self {
        Self {
            retention: config.retention.as_secs() as Seconds,
            keep_lookups: config.keep_lookups.as_secs() as Seconds,
            finished: 0.into(),
        }
    }

    pub fn is_due(&self, now: Seconds) -> bool {
        (now - self.finished.load(Relaxed)).abs() >= HOUR
    }

    /// A failure at one table or server does not stop the work on the others. The first is returned.
    pub fn run(&self, client: &Client, server: &Server, now: Seconds) -> anyhow::Result<()> {
        let mut outcomes = Vec::new();
        for url in &server.urls {
            for table in PRUNED_TABLES {
                let local = LocalTable { client, server, url, table };
                let outcome = local.remove_each(|shelf| self.is_old(table, shelf, now));
                outcomes.push(outcome.with_context(|| format!("old {} cannot be removed", table.name())));
            }
        }
        let removals = outcomes.into_iter().collect::<anyhow::Result<Vec<_>>>()?;
        if !removals.contains(&Removal::UnderWay) {
            self.finished.store(now, Relaxed);
        }
        Ok(())
    }

    fn is_old(&self, table: Table, shelf: i64, now: Seconds) -> bool {
        let ShelfDays { level, end } = ShelfDays::of(shelf);
        let kept_for = match LEVELS.get(level) {
            _ if table == Table::Lookups => self.keep_lookups,
            Some(level) => self.retention.min(level.kept_for),
            // The shelf of what is billed lies past the last level.
            None => return false,
        };
        end * DAY <= now - kept_for
    }
}

/// One server's own rows of one table.
struct LocalTable<'a> {
    client: &'a Client,
    server: &'a Server,
    url: &'a Url,
    table: Table,
}

impl LocalTable<'_> {
    fn remove_each(&self, is_old: impl Fn(i64) -> bool) -> anyhow::Result<Removal> {
        let query = format!(
            "SELECT toInt64(partition), toInt64(sum(rows)) FROM system.parts WHERE {} AND active GROUP BY partition",
            self.condition()
        );
        let partitions =
            self.client.inspect(self.url, &query, |row| Ok(Partition { shelf: row.number()?, rows: row.number()? }))?;
        let mut outcome = Removal::Done;
        for partition in partitions.iter().filter(|partition| is_old(partition.shelf)) {
            if self.remove(partition)? == Removal::UnderWay {
                outcome = Removal::UnderWay;
            }
        }
        Ok(outcome)
    }

    /// A server refuses to drop more than its `max_partition_size_to_drop`, 50 GB by default, which a day of lookups
    /// can exceed. A newer one lets a query lift that bound. Elsewhere a mutation deletes the rows, at the cost of
    /// reading them.
    fn remove(&self, partition: &Partition) -> anyhow::Result<Removal> {
        let path = self.table.local_path(self.server);
        let statement = format!("ALTER TABLE {path} DROP PARTITION {}", partition.shelf);
        match self.client.execute(self.url, statement.clone()) {
            Err(error) if error.is_too_large_to_drop() => {}
            dropped => return Ok(dropped.map(|()| Removal::Done)?),
        }
        let unbounded = format!("{statement} SETTINGS max_partition_size_to_drop = 0");
        if partition.rows == 0 || self.client.execute(self.url, unbounded).is_ok() {
            return Ok(Removal::Done);
        }
        if !self.is_mutating()? {
            let condition = format!("{} = {}", self.table.partition_key(), partition.shelf);
            self.client.execute(self.url, format!("ALTER TABLE {path} DELETE WHERE {condition}"))?;
        }
        Ok(Removal::UnderWay)
    }

    /// A mutation that is stuck is an error.
    fn is_mutating(&self) -> anyhow::Result<bool> {
        let query = format!(
            "SELECT toInt64(now() - create_time) FROM system.mutations WHERE {} AND NOT is_done",
            self.condition()
        );
        let ages = self.client.inspect(self.url, &query, |row| row.number())?;
        ensure!(
            ages.iter().all(|age| *age < MUTATION_TIMEOUT),
            "a mutation at {} does not finish; see its system.mutations",
            self.url
        );
        Ok(!ages.is_empty())
    }

    /// Selects the table in ClickHouse's system tables.
    fn condition(&self) -> String {
        format!("database = '{}' AND table = '{}'", self.server.database, self.table.local_name(self.server))
    }
}
