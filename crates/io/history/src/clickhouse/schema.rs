//! The tables. A `shelf` is a partition, which is dropped whole.

use super::rows::Reader;
use crate::config::Server;
use crate::records::{DAY, DAY_LEVEL, Seconds};

pub const VERSION: u32 = 1;
/// Daily figures and events are kept for long, so one shelf holds this many days of them.
const DAYS_ON_LONG_SHELF: Seconds = 30;
/// A shelf of figures is its level times this, plus its first day.
const SHELVES_PER_LEVEL: u32 = 100_000;
/// This shelf has the daily figures of accounts, and is never dropped.
pub const BILLED_SHELF: u32 = 3 * SHELVES_PER_LEVEL;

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

pub const TABLES: [Table; 6] =
    [Table::Lookups, Table::Days, Table::DayFacts, Table::Figures, Table::Events, Table::Progress];

/// The parts of a `CREATE TABLE`, in SQL.
struct Definition {
    name: &'static str,
    columns: &'static str,
    partition: &'static str,
    key: &'static str,
    /// Of rows with one key, a merge keeps that with the highest value in this column. If it is empty, any row will do.
    version: &'static str,
}

impl Table {
    /// The table with this number, if it is one that nodes send rows for.
    pub(crate) fn numbered(number: u8) -> Option<Self> {
        TABLES[..3].iter().copied().find(|table| *table as u8 == number)
    }

    pub(super) fn name(self) -> &'static str {
        self.definition().name
    }

    pub(super) fn partition_key(self) -> &'static str {
        self.definition().partition
    }

    /// The table's name, with its database.
    pub(super) fn path(self, server: &Server) -> String {
        format!("{}.{}", server.database, self.name())
    }

    /// The name of the table that holds a server's own rows.
    pub(super) fn local_name(self, server: &Server) -> String {
        format!("{}{}", self.name(), if server.cluster.is_some() { "_shard" } else { "" })
    }

    pub(super) fn local_path(self, server: &Server) -> String {
        format!("{}.{}", server.database, self.local_name(server))
    }

    fn definition(self) -> Definition {
        match self {
            Self::Lookups => Definition {
                name: "lookups",
                columns: "day Date, time DateTime, microsecond UInt32, batch UInt64, position UInt32, node String, client FixedString(16), \
                 name String, type UInt16, rcode UInt16, ttl UInt32, is_recursive UInt8, is_referral UInt8",
                partition: "toUInt32(toUInt16(day))",
                key: "day, time, batch, position",
                version: "",
            },
            Self::Days => Definition {
                name: "days",
                columns: "day Date, recipe String, domain String, counter UInt8, resolver_set FixedString(16), piece UInt64, hits UInt64, \
                 ttl_seconds UInt64, proven UInt8",
                partition: "day",
                key: "day, recipe, domain, counter, resolver_set, piece",
                version: "hits",
            },
            Self::DayFacts => Definition {
                name: "day_facts",
                columns: "day Date, recipe String, piece UInt64, lookups UInt64, counted UInt64, minimised UInt64, unplaced UInt64",
                partition: "toYYYYMM(day)",
                key: "day, recipe, piece",
                version: "lookups",
            },
            Self::Figures => Definition {
                name: "figures",
                columns: "shelf UInt32, metric String, subject String, part String, site String, step UInt32, time UInt32, origin Int64, \
                 amount Int64, samples UInt64",
                partition: "shelf",
                key: "metric, subject, step, time, part, site, origin",
                version: "samples",
            },
            Self::Events => Definition {
                name: "events",
                columns: "shelf UInt32, time UInt32, origin Int64, serial Int64, position UInt32, account Int64, kind String, subject String, \
                 part String, state String, detail String",
                partition: "shelf",
                key: "time, origin, serial, position",
                version: "",
            },
            Self::Progress => Definition {
                name: "progress",
                columns: "origin Int64, time UInt32",
                partition: "tuple()",
                key: "origin",
                version: "time",
            },
        }
    }

    pub(super) fn create_statements(self, server: &Server) -> Vec<String> {
        let Definition { name, columns, partition, key, version } = self.definition();
        let create =
            |path: String, engine: String| format!("CREATE TABLE IF NOT EXISTS {path} ({columns}) ENGINE = {engine}");
        let engine = format!("ReplacingMergeTree({version}) PARTITION BY {partition} ORDER BY ({key})");
        let mut statements = vec![create(self.local_path(server), engine)];
        if let Some(cluster) = &server.cluster {
            // Rows of one key go to one shard, where they are merged.
            let spread = if self == Self::Lookups { "batch".into() } else { format!("cityHash64({key})") };
            let engine = format!("Distributed({cluster}, {}, {name}_shard, {spread})", server.database);
            statements.push(create(self.path(server), engine));
        }
        statements
    }

    /// Splits `bytes` into rows. Returns `None` unless they are all whole rows of this table.
    pub(super) fn split_rows(self, mut bytes: &[u8]) -> Option<Vec<&[u8]>> {
        let width = |column: &str| match column.rsplit(' ').next() {
            Some("String") => None,
            Some("UInt8") => Some(1),
            Some("UInt16" | "Date") => Some(2),
            Some("UInt32" | "DateTime") => Some(4),
            Some("FixedString(16)") => Some(16),
            _ => Some(8),
        };
        let widths: Vec<Option<usize>> = self.definition().columns.split(',').map(width).collect();
        let mut rows = Vec::new();
        while !bytes.is_empty() {
            let start = bytes;
            for width in &widths {
                let width = width.or_else(|| Reader(&mut bytes).length().ok().map(|length| length as usize))?;
                bytes = bytes.get(width..)?;
            }
            rows.push(&start[..start.len() - bytes.len()]);
        }
        Some(rows)
    }

    /// Whether invoices rest on these rows, which are all of one partition.
    pub(super) fn is_billed(self, rows: &[u8]) -> bool {
        self == Self::Progress || self == Self::Figures && rows.starts_with(&BILLED_SHELF.to_le_bytes())
    }
}

/// Events are on the shelves of the last level.
pub fn shelf(level: usize, time: Seconds) -> u32 {
    let day = time / DAY;
    level as u32 * SHELVES_PER_LEVEL
        + (if level == DAY_LEVEL { day / DAYS_ON_LONG_SHELF * DAYS_ON_LONG_SHELF } else { day }) as u32
}

/// What a shelf's number says. A shelf of lookups is one day, so it reads as one of the first level.
pub struct ShelfDays {
    pub level: usize,
    /// The first day after it.
    pub end: i64,
}

impl ShelfDays {
    pub fn of(shelf: i64) -> Self {
        let level = (shelf / i64::from(SHELVES_PER_LEVEL)) as usize;
        let first_day = shelf % i64::from(SHELVES_PER_LEVEL);
        Self { level, end: first_day + if level == DAY_LEVEL { DAYS_ON_LONG_SHELF } else { 1 } }
    }
}
