//! Rows on their way into ClickHouse, gathered into few, large inserts.

use std::collections::BTreeMap;

use net::http::Bytes;

use super::connection::Connection;
use super::error::Error;
use super::{RefusedRows, Table};

/// A partition's rows are sent as soon as they take this much.
const INSERT_BYTES: usize = 32 << 20;
/// An insert is halved at most this often in the search for the rows that are refused.
const MAX_HALVINGS: usize = 64;

/// Each insert is of one partition, because newer servers bound the number of partitions in an insert.
pub struct Inserts<'a> {
    connection: &'a Connection,
    /// Where refused rows are set aside. Without it, a refused row is an error.
    refused: Option<&'a RefusedRows>,
    pending: BTreeMap<Partition, Vec<u8>>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Partition {
    table: Table,
    shelf: u32,
}

impl<'a> Inserts<'a> {
    pub fn new(connection: &'a Connection, refused: Option<&'a RefusedRows>) -> Self {
        Self { connection, refused, pending: BTreeMap::new() }
    }

    /// `write` appends whole rows, all of which belong on `shelf`.
    pub fn add(&mut self, table: Table, shelf: u32, write: impl FnOnce(&mut Vec<u8>)) -> anyhow::Result<()> {
        let rows = self.pending.entry(Partition { table, shelf }).or_default();
        write(rows);
        if rows.len() >= INSERT_BYTES {
            let rows = std::mem::take(rows);
            self.insert(table, rows.into())?;
        }
        Ok(())
    }

    /// Takes a parcel's rows. Each starts with its day, by which the tables of parcels are partitioned.
    pub fn add_parcel(&mut self, table: Table, packed: &[u8]) -> anyhow::Result<()> {
        let bytes = crate::outlet::unpack(packed);
        let Some(rows) = bytes.as_ref().and_then(|bytes| table.split_rows(bytes)) else {
            tracing::warn!("a parcel of {} is damaged, and is left out", table.name());
            return Ok(());
        };
        let day_of = |row: &[u8]| row.first_chunk().map_or(0, |day| u16::from_le_bytes(*day));
        for run in rows.chunk_by(|row, next| day_of(row) == day_of(next)) {
            self.add(table, day_of(run[0]).into(), |out| run.iter().for_each(|row| out.extend_from_slice(row)))?;
        }
        Ok(())
    }

    /// Sends all that is pending, in the order of [`Table`]. So a row that tells readers that others are there, such as
    /// one of [`Table::Progress`], arrives after those others.
    pub fn flush(&mut self) -> anyhow::Result<()> {
        for (partition, rows) in std::mem::take(&mut self.pending) {
            if !rows.is_empty() {
                self.insert(partition.table, rows.into())?;
            }
        }
        Ok(())
    }

    /// The rows are of one partition. If some are refused for what is in them, halving finds those, and they are set
    /// aside. Rows that invoices rest on never are, so that no invoice is made without them.
    fn insert(&self, table: Table, rows: Bytes) -> anyhow::Result<()> {
        let mut pieces = vec![rows];
        let mut halvings = 0;
        while let Some(mut rows) = pieces.pop() {
            let Err(error) = self.connection.insert(table, rows.clone()) else { continue };
            let Some(refusal) = error.downcast_ref::<Error>().filter(|error| error.is_about_the_rows()) else {
                return Err(error);
            };
            let each_row = table.split_rows(&rows).unwrap_or_default();
            let first_half_bytes: usize = each_row[..each_row.len() / 2].iter().map(|row| row.len()).sum();
            if first_half_bytes > 0 && halvings < MAX_HALVINGS {
                halvings += 1;
                pieces.push(rows.split_off(first_half_bytes));
                pieces.push(rows);
            } else if let Some(refused) = self.refused
                && !table.is_billed(&rows)
            {
                refused.add(table, &rows, refusal)?;
            } else {
                return Err(error);
            }
        }
        Ok(())
    }
}
