//! The history in ClickHouse. The SQL keeps to what version 18.16 and the current one both take.
//!
//! ClickHouse has no transactions, so an insert may be made twice. Every row has a key, each table keeps one row of a
//! key when it merges, and each query does the same for rows that have not been merged yet.

mod connection;
mod days;
mod error;
mod figures;
mod http;
mod inserts;
mod lookups;
mod migration;
mod pruning;
mod refused;
mod replicas;
mod rows;
mod schema;
mod setup;

use std::ops::Range;
use std::path::Path;

use connection::Connection;
pub use days::{DayTables, Ranked, send_days};
use figures::{FigureTables, LatestFigures};
use inserts::Inserts;
pub use lookups::{LookupRows, LookupTable, NodeSpan, Refill};
pub use migration::Moved;
use pruning::Pruning;
pub(crate) use refused::RefusedRows;
pub use replicas::UnfitReplicas;
pub use schema::Table;

use crate::config::{Config, Server};
use crate::records::{Event, EventFilter, Point, Seconds, Series, Span};
use crate::{Parcel, Store};

/// The history in ClickHouse. Figures and events are read through [`Store`], and the rest through [`Self::days`] and
/// [`Self::lookups`].
pub struct ClickHouse {
    connection: Connection,
    pruning: Pruning,
    /// A running node sets refused rows aside here. For a command, a refused row is an error.
    refused: Option<RefusedRows>,
}

impl ClickHouse {
    pub fn new(server: &Server, config: &Config) -> Self {
        Self { connection: Connection::new(server), pruning: Pruning::new(config), refused: None }
    }

    pub(crate) fn keeping(self, refused: RefusedRows) -> Self {
        Self { refused: Some(refused), ..self }
    }

    /// Makes the tables, if they are not there. A cluster that would give partial figures gives [`UnfitReplicas`].
    pub fn prepare(&self) -> anyhow::Result<()> {
        self.connection.prepare()
    }

    pub fn days(&self) -> DayTables<'_> {
        DayTables::new(&self.connection)
    }

    pub fn lookups(&self) -> LookupTable<'_> {
        LookupTable::new(&self.connection)
    }

    /// Copies a data folder's history into ClickHouse. The folder keeps what it has.
    pub fn copy_from(&self, data_dir: &Path, node: &str) -> anyhow::Result<Moved> {
        self.prepare()?;
        migration::copy(data_dir, node, self.inserts())
    }

    /// Tries some of the refused rows again, and fails for as long as any are left.
    pub(crate) fn retry_refused_rows(&self) -> anyhow::Result<()> {
        let Some(refused) = &self.refused else { return Ok(()) };
        refused.retry(|table, rows| self.connection.insert(table, rows))
    }

    fn figures(&self) -> FigureTables<'_> {
        FigureTables::new(&self.connection)
    }

    fn inserts(&self) -> Inserts<'_> {
        Inserts::new(&self.connection, self.refused.as_ref())
    }
}

impl Store for ClickHouse {
    fn take(&self, parcels: &[Parcel]) -> anyhow::Result<()> {
        let mut inserts = self.inserts();
        let mut latest = LatestFigures::default();
        for parcel in parcels {
            match parcel {
                Parcel::Rows(table, packed) => inserts.add_parcel(*table, packed)?,
                Parcel::Figures(figures) => {
                    latest.add(figures);
                    figures::insert_events(&mut inserts, figures)?;
                }
            }
        }
        latest.insert(&mut inserts)?;
        inserts.flush()
    }

    fn tend(&self, now: Seconds) -> anyhow::Result<()> {
        if self.pruning.is_due(now) {
            self.prepare()?;
            self.pruning.run(&self.connection.client, &self.connection.server, now)?;
        }
        Ok(())
    }

    fn written_until(&self) -> anyhow::Result<Seconds> {
        self.figures().written_until()
    }

    fn points(&self, metric: &str, subject: &str, span: Span) -> anyhow::Result<Vec<(Series, Vec<Point>)>> {
        self.figures().points(metric, subject, span)
    }

    fn totals(&self, metric: &str, subjects: &[&str], span: Span) -> anyhow::Result<Vec<(Series, Point)>> {
        self.figures().totals(metric, subjects, span)
    }

    fn events(
        &self,
        span: Span,
        filter: &EventFilter<'_>,
        wanted: Range<usize>,
    ) -> anyhow::Result<(usize, Vec<Event>)> {
        self.figures().events(span, filter, wanted)
    }
}

/// The text as an SQL literal, in which nothing can be taken for SQL.
fn quoted(text: &str) -> String {
    let escaped = |byte: u8| {
        if byte.is_ascii_alphanumeric() || b"._-".contains(&byte) {
            char::from(byte).into()
        } else {
            format!("\\x{byte:02X}")
        }
    };
    format!("'{}'", text.bytes().map(escaped).collect::<String>())
}

/// The items with commas between them.
fn list<T>(items: impl IntoIterator<Item = T>, write: impl Fn(T) -> String) -> String {
    items.into_iter().map(write).collect::<Vec<_>>().join(", ")
}

/// A condition that holds if that of any item does.
fn any_of<T>(items: impl IntoIterator<Item = T>, condition: impl Fn(T) -> String) -> String {
    items.into_iter().map(condition).collect::<Vec<_>>().join(" OR ")
}
