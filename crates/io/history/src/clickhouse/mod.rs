//! The history in ClickHouse. The SQL keeps to what version 18.16 and the current one both take.
//!
//! ClickHouse has no transactions, so an insert may be made twice. Every row has a key, each table keeps one row of a
//! key when it merges, and each query does the same for rows that have not been merged yet.

mod days;
mod figures;
mod http;
mod lookups;
mod moving;
mod rows;
mod schema;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicUsize, Ordering::Relaxed};

pub use days::{Ranked, send_days};
pub use lookups::{LookupRows, Refill};
pub use moving::Moved;
use rows::Reader;
pub use schema::Table;

use crate::config::{Config, Server};
use crate::records::Seconds;

/// In one insert.
const INSERT_BYTES: usize = 32 << 20;

pub struct ClickHouse {
    server: Server,
    /// Of figures and events, and of lookups.
    retention: [Seconds; 2],
    tls: Result<ask::Connector, String>,
    /// Which of the servers last responded.
    preferred: AtomicUsize,
    has_tables: AtomicBool,
    pruned: AtomicI64,
}

impl ClickHouse {
    pub fn new(server: &Server, config: &Config) -> Self {
        let is_secure = server.urls.iter().any(|url| url.scheme() == "https");
        Self {
            server: server.clone(),
            retention: [config.retention, config.keep_lookups].map(|time| time.as_secs() as Seconds),
            tls: if is_secure { ask::Connector::new(&server.trust, b"http/1.1") } else { Err(String::new()) },
            preferred: 0.into(),
            has_tables: false.into(),
            pruned: 0.into(),
        }
    }

    fn name(&self, table: Table) -> String {
        format!("{}.{}", self.server.database, table.name())
    }

    /// Gives `take` each row of the result.
    fn select(&self, query: &str, mut take: impl FnMut(&mut Reader<'_>) -> std::io::Result<()>) -> anyhow::Result<()> {
        self.with_tables(|| {
            Reader::each(&mut self.post_to_any("", format!("{query} FORMAT RowBinary").into_bytes().into())?, &mut take)
        })
    }

    fn insert(&self, table: Table, rows: Vec<u8>) -> anyhow::Result<()> {
        let statement = format!("INSERT INTO {} FORMAT RowBinary", self.name(table));
        self.with_tables(|| self.post_to_any(&statement, rows.into()).map(drop))
    }

    /// After a failure the tables are looked for again, since the server may be a new one.
    fn with_tables(&self, work: impl FnOnce() -> anyhow::Result<()>) -> anyhow::Result<()> {
        if !self.has_tables.load(Relaxed) {
            self.make_tables()?;
        }
        let result = work();
        self.has_tables.store(result.is_ok(), Relaxed);
        result
    }
}

/// Rows on their way, by table and partition. Each insert is of one partition, as newer servers bound their number.
struct Inserts<'a>(&'a ClickHouse, BTreeMap<(Table, u32), Vec<u8>>);

impl Inserts<'_> {
    fn add(&mut self, table: Table, shelf: u32, write: impl FnOnce(&mut Vec<u8>)) -> anyhow::Result<()> {
        let rows = self.1.entry((table, shelf)).or_default();
        write(rows);
        if rows.len() < INSERT_BYTES { Ok(()) } else { self.0.insert(table, std::mem::take(rows)) }
    }

    /// In the order of the tables, in which what says that rows are there comes after them.
    fn finish(self) -> anyhow::Result<()> {
        self.1
            .into_iter()
            .filter(|(_, rows)| !rows.is_empty())
            .try_for_each(|((table, _), rows)| self.0.insert(table, rows))
    }
}

/// As a literal, in which nothing can be taken for SQL.
fn quoted(text: &str) -> String {
    let plain = |byte: u8| {
        if byte.is_ascii_alphanumeric() || b"._-".contains(&byte) {
            char::from(byte).into()
        } else {
            format!("\\x{byte:02X}")
        }
    };
    format!("'{}'", text.bytes().map(plain).collect::<String>())
}

fn list<T>(items: impl IntoIterator<Item = T>, write: impl Fn(T) -> String) -> String {
    items.into_iter().map(write).collect::<Vec<_>>().join(", ")
}
