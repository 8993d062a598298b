//! The history in ClickHouse. The SQL keeps to what version 18.16 and the current one both take.
//!
//! ClickHouse has no transactions, so an insert may be made twice. Every row has a key, each table keeps one row of a
//! key when it merges, and each query does the same for rows that have not been merged yet.

mod days;
mod error;
mod figures;
mod http;
mod lookups;
mod moving;
mod pruning;
mod refused;
mod replicas;
mod rows;
mod schema;
mod setup;

use std::collections::BTreeMap;

pub use days::{Ranked, send_days};
use error::Error;
use http::{Client, Reply, Request};
pub use lookups::{LookupRows, Refill};
pub use moving::Moved;
use net::http::Bytes;
use pruning::Pruning;
pub(crate) use refused::RefusedRows;
pub use replicas::UnfitReplicas;
use rows::Reader;
pub use schema::Table;
use setup::Setup;

use crate::config::{Config, Server};

/// In one insert.
const INSERT_BYTES: usize = 32 << 20;
/// An insert is halved at most this often in the search for the rows that are refused.
const MAX_HALVINGS: usize = 64;

pub struct ClickHouse {
    server: Server,
    client: Client,
    setup: Setup,
    pruning: Pruning,
    /// A running node has this. For a command, a refused row is an error.
    refused: Option<RefusedRows>,
}

impl ClickHouse {
    pub fn new(server: &Server, config: &Config) -> Self {
        Self {
            server: server.clone(),
            client: Client::new(server),
            setup: Setup::default(),
            pruning: Pruning::new(config),
            refused: None,
        }
    }

    pub(crate) fn keeping(self, refused: RefusedRows) -> Self {
        Self { refused: Some(refused), ..self }
    }

    /// Makes the tables, if they are not there. A cluster that would give partial figures gives [`UnfitReplicas`].
    pub fn prepare(&self) -> anyhow::Result<()> {
        self.setup.ensure(&self.client, &self.server).map(drop)
    }

    /// It fails while some are left.
    pub(crate) fn retry_refused_rows(&self) -> anyhow::Result<()> {
        self.refused.iter().try_for_each(|refused| refused.retry(|table, rows| self.insert_whole(table, rows)))
    }

    fn name(&self, table: Table) -> String {
        table.path(&self.server)
    }

    /// Gives `take` each row of the result.
    fn select(&self, query: &str, take: impl FnMut(&mut Reader<'_>) -> std::io::Result<()>) -> anyhow::Result<()> {
        self.send(Request::select(query), |reply| reply.each_row(take))
    }

    /// The rows are of one partition. If some are refused for what is in them, halving finds those, and they are set
    /// aside. Rows that invoices rest on never are, so that no invoice is made without them.
    fn insert(&self, table: Table, rows: Bytes) -> anyhow::Result<()> {
        let mut pieces = vec![rows];
        let mut halvings = 0;
        while let Some(mut rows) = pieces.pop() {
            let Err(error) = self.insert_whole(table, rows.clone()) else { continue };
            let Some(refusal) = error.downcast_ref::<Error>().filter(|error| error.is_about_the_rows()) else {
                return Err(error);
            };
            let each_row = table.split_rows(&rows).unwrap_or_default();
            let half: usize = each_row[..each_row.len() / 2].iter().map(|row| row.len()).sum();
            if half > 0 && halvings < MAX_HALVINGS {
                halvings += 1;
                pieces.push(rows.split_off(half));
                pieces.push(rows);
            } else if let Some(refused) = self.refused.as_ref().filter(|_| !table.is_billed(&rows)) {
                refused.add(table, &rows, refusal)?;
            } else {
                return Err(error);
            }
        }
        Ok(())
    }

    fn insert_whole(&self, table: Table, rows: Bytes) -> anyhow::Result<()> {
        self.send(Request::insert(&self.name(table), rows), |reply| Ok(reply.finish()?))
    }

    fn send(&self, request: Request, read: impl FnOnce(Reply) -> anyhow::Result<()>) -> anyhow::Result<()> {
        let request = request.with_settings(self.setup.ensure(&self.client, &self.server)?);
        let result = self.client.send_to_any(&request).map_err(anyhow::Error::from).and_then(read);
        if result.as_ref().is_err_and(|error| !error.downcast_ref().is_some_and(Error::is_about_the_rows)) {
            self.setup.doubt();
        }
        result
    }
}

/// Rows on their way, by table and partition. Each insert is of one partition, as newer servers bound their number.
struct Inserts<'a>(&'a ClickHouse, BTreeMap<(Table, u32), Vec<u8>>);

impl Inserts<'_> {
    fn add(&mut self, table: Table, shelf: u32, write: impl FnOnce(&mut Vec<u8>)) -> anyhow::Result<()> {
        let rows = self.1.entry((table, shelf)).or_default();
        write(rows);
        if rows.len() < INSERT_BYTES { Ok(()) } else { self.0.insert(table, std::mem::take(rows).into()) }
    }

    /// Takes a parcel's rows. Each starts with its day, by which the tables of parcels are partitioned.
    fn add_parcel(&mut self, table: Table, packed: &[u8]) -> anyhow::Result<()> {
        let bytes = crate::outlet::unpack(packed);
        let Some(rows) = bytes.as_ref().and_then(|bytes| table.split_rows(bytes)) else {
            tracing::warn!("a parcel of {} is damaged, and is left out", table.name());
            return Ok(());
        };
        let day_of = |row: &[u8]| row.first_chunk().map_or(0, |day| u16::from_le_bytes(*day));
        for run in rows.chunk_by(|one, other| day_of(one) == day_of(other)) {
            self.add(table, day_of(run[0]).into(), |out| run.iter().for_each(|row| out.extend_from_slice(row)))?;
        }
        Ok(())
    }

    /// In the order of the tables, in which what says that rows are there comes after them.
    fn finish(self) -> anyhow::Result<()> {
        self.1
            .into_iter()
            .filter(|(_, rows)| !rows.is_empty())
            .try_for_each(|((table, _), rows)| self.0.insert(table, rows.into()))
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
