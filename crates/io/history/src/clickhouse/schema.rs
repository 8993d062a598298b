//! The tables, and how old rows leave them. A `shelf` is a partition, which is dropped whole.

use std::sync::atomic::Ordering::Relaxed;

use anyhow::ensure;

use super::rows::Reader;
use super::{ClickHouse, list};
use crate::records::{DAY, HOUR, LEVELS, Seconds};

const VERSION: u32 = 1;
/// Days on one shelf, of what is kept for long.
const MONTH: Seconds = 30;
/// A shelf of figures is its level times this, plus its first day.
const LEVEL: u32 = 100_000;
/// Has accounts' days, and is never dropped.
pub const BILLED_SHELF: u32 = 3 * LEVEL;

/// The numbers are stored in parcels.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Table {
    Lookups = 1,
    Days,
    DayFacts,
    Figures,
    Events,
    Progress,
}

const TABLES: [Table; 6] =
    [Table::Lookups, Table::Days, Table::DayFacts, Table::Figures, Table::Events, Table::Progress];

impl Table {
    /// Of those that nodes send rows for.
    pub(crate) fn numbered(number: u8) -> Option<Self> {
        TABLES[..3].iter().copied().find(|table| *table as u8 == number)
    }

    pub(super) fn name(self) -> &'static str {
        self.shape()[0]
    }

    /// Its name, columns, partition, key, and the column of which the highest is kept.
    fn shape(self) -> [&'static str; 5] {
        match self {
            Self::Lookups => [
                "lookups",
                "day Date, time DateTime, microsecond UInt32, batch UInt64, position UInt32, node String, client FixedString(16), \
                 name String, type UInt16, rcode UInt16, ttl UInt32, is_recursive UInt8, is_referral UInt8",
                "toUInt32(toUInt16(day))",
                "day, time, batch, position",
                "",
            ],
            Self::Days => [
                "days",
                "day Date, recipe String, domain String, counter UInt8, resolver_set FixedString(16), piece UInt64, hits UInt64, \
                 ttl_seconds UInt64, proven UInt8",
                "day",
                "day, recipe, domain, counter, resolver_set, piece",
                "hits",
            ],
            Self::DayFacts => [
                "day_facts",
                "day Date, recipe String, piece UInt64, lookups UInt64, counted UInt64, minimised UInt64, unplaced UInt64",
                "toYYYYMM(day)",
                "day, recipe, piece",
                "lookups",
            ],
            Self::Figures => [
                "figures",
                "shelf UInt32, metric String, subject String, part String, site String, step UInt32, time UInt32, origin Int64, \
                 amount Int64, samples UInt64",
                "shelf",
                "metric, subject, step, time, part, site, origin",
                "samples",
            ],
            Self::Events => [
                "events",
                "shelf UInt32, time UInt32, origin Int64, serial Int64, position UInt32, account Int64, kind String, subject String, \
                 part String, state String, detail String",
                "shelf",
                "time, origin, serial, position",
                "",
            ],
            Self::Progress => ["progress", "origin Int64, time UInt32", "tuple()", "origin", "time"],
        }
    }

    /// Whether the bytes are whole rows of it. One bad parcel would otherwise hold up all that follow.
    pub(super) fn fits(self, mut rows: &[u8]) -> bool {
        let width = |column: &str| match column.rsplit(' ').next() {
            Some("String") => None,
            Some("UInt8") => Some(1),
            Some("UInt16" | "Date") => Some(2),
            Some("UInt32" | "DateTime") => Some(4),
            Some("FixedString(16)") => Some(16),
            _ => Some(8),
        };
        let widths: Vec<Option<usize>> = self.shape()[1].split(',').map(width).collect();
        while !rows.is_empty() {
            for width in &widths {
                let width = width.or_else(|| Reader(&mut rows).length().ok().map(|length| length as usize));
                let Some(rest) = width.and_then(|width| rows.get(width..)) else { return false };
                rows = rest;
            }
        }
        true
    }
}

/// Events are on the shelves of the last level.
pub fn shelf(level: usize, time: Seconds) -> u32 {
    let day = time / DAY;
    level as u32 * LEVEL + (if level == 2 { day / MONTH * MONTH } else { day }) as u32
}

impl ClickHouse {
    /// The table that holds a server's own rows.
    fn local(&self, table: Table) -> String {
        self.name(table) + if self.server.cluster.is_some() { "_shard" } else { "" }
    }

    /// On each server. A database of a newer release is refused untouched.
    pub(super) fn make_tables(&self) -> anyhow::Result<()> {
        let database = &self.server.database;
        for url in &self.server.urls {
            let mut names = Vec::new();
            let query = format!("SELECT name FROM system.tables WHERE database = '{database}' FORMAT RowBinary");
            Reader::each(&mut self.post(url, query)?, &mut |row| row.text().map(|name| names.push(name)))?;
            // It is in a table's name, and that table is made last.
            let version =
                names.iter().filter_map(|name| name.strip_prefix("version_")?.parse().ok()).max().unwrap_or(0);
            stored::check_version(format!("the database {database} at {url}"), version, VERSION)?;
            let mut statements = vec![format!("CREATE DATABASE IF NOT EXISTS {database}")];
            for table in TABLES {
                let ([name, columns, partition, key, version], local) = (table.shape(), self.local(table));
                ensure!(
                    self.server.cluster.is_some() == names.contains(&format!("{name}_shard"))
                        || !names.iter().any(|own| own == name),
                    "the database {database} at {url} was made with another `cluster` setting; change that back, or name a new `database`"
                );
                let engine = format!("ReplacingMergeTree({version}) PARTITION BY {partition} ORDER BY ({key})");
                statements.push(format!("CREATE TABLE IF NOT EXISTS {local} ({columns}) ENGINE = {engine}"));
                // Rows of one key go to one shard, where they are merged.
                let spread = if table == Table::Lookups {
                    "batch".into()
                } else {
                    format!("cityHash64({})", list(key.split(", "), String::from))
                };
                statements.extend(self.server.cluster.iter().map(|cluster| {
                    format!("CREATE TABLE IF NOT EXISTS {database}.{name} ({columns}) ENGINE = Distributed({cluster}, {database}, {name}_shard, {spread})")
                }));
            }
            statements
                .push(format!("CREATE TABLE IF NOT EXISTS {database}.version_{VERSION} (nothing UInt8) ENGINE = Log"));
            statements
                .into_iter()
                .filter(|_| version < VERSION)
                .try_for_each(|statement| self.post(url, statement).map(drop))?;
        }
        Ok(())
    }

    pub(super) fn prune(&self, now: Seconds) -> anyhow::Result<()> {
        if (now - self.pruned.load(Relaxed)).abs() < HOUR {
            return Ok(());
        }
        let [retention, lookups] = self.retention;
        let is_old = |table, shelf: i64| {
            let (level, day) = ((shelf / i64::from(LEVEL)) as usize, shelf % i64::from(LEVEL));
            let kept = if table == Table::Lookups {
                Some(lookups)
            } else {
                LEVELS.get(level).map(|(_, kept)| retention.min(*kept))
            };
            kept.is_some_and(|kept| (day + if level == 2 { MONTH } else { 1 }) * DAY <= now - kept)
        };
        self.with_tables(|| {
            for (url, table) in self.server.urls.iter().flat_map(|url| [Table::Figures, Table::Events, Table::Lookups].map(|table| (url, table))) {
                let (local, mut shelves) = (self.local(table), Vec::new());
                let (database, name) = local.split_once('.').unwrap_or_default();
                let query = format!("SELECT DISTINCT toInt64(partition) FROM system.parts WHERE database = '{database}' AND table = '{name}' AND active FORMAT RowBinary");
                Reader::each(&mut self.post(url, query)?, &mut |row| row.number().map(|shelf| shelves.push(shelf)))?;
                for shelf in shelves.into_iter().filter(|shelf| is_old(table, *shelf)) {
                    self.post(url, format!("ALTER TABLE {local} DROP PARTITION {shelf}"))?;
                }
            }
            Ok(())
        })?;
        self.pruned.store(now, Relaxed);
        Ok(())
    }
}
