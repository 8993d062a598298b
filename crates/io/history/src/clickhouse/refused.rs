//! Rows that ClickHouse refuses for what is in them. They wait apart, so that they hold up no others.

use std::path::{Path, PathBuf};

use net::http::Bytes;
use parking_lot::Mutex;
use stored::Spool;
use stored::space::Writer;

use super::Table;
use super::error::Error;
use super::schema::TABLES;
use crate::outlet::{self, unpack};

const FOLDER: &str = "refused";
/// So many records are tried again in one turn. The next turn goes on after them.
const RETRIED_AT_ONCE: usize = 16;

/// Each record is a table's number, and then compressed rows of it.
pub struct RefusedRows {
    spool: Spool,
    folder: PathBuf,
    last_reason: Mutex<String>,
    /// The number of the record that was tried last.
    last_tried: Mutex<u64>,
}

impl RefusedRows {
    pub fn open(data_dir: &Path, limit: u64) -> anyhow::Result<Self> {
        let folder = data_dir.join(outlet::FOLDER).join(FOLDER);
        Ok(Self {
            spool: Spool::open(&folder, limit, Writer::of_bulk("refused_rows"))?,
            folder,
            last_reason: Mutex::default(),
            last_tried: Mutex::default(),
        })
    }

    pub(super) fn add(&self, table: Table, rows: &[u8], reason: &Error) -> anyhow::Result<()> {
        *self.last_reason.lock() = reason.to_string();
        self.spool.add(&outlet::pack(vec![table as u8], rows)?).map_err(anyhow::Error::msg)
    }

    /// Gives the next few records to `insert`, each whole, and keeps those that are refused again. It fails while any
    /// are left.
    pub(super) fn retry(&self, insert: impl Fn(Table, Bytes) -> anyhow::Result<()>) -> anyhow::Result<()> {
        let mut last_tried = self.last_tried.lock();
        if *last_tried >= self.spool.last() {
            *last_tried = 0;
        }
        for _ in 0..RETRIED_AT_ONCE {
            let Some((number, record)) = self.spool.after(*last_tried) else { break };
            *last_tried = number;
            match parse_record(&record).map(|(table, rows)| insert(table, rows.into())) {
                Some(Ok(())) => {}
                Some(Err(error)) if error.downcast_ref().is_some_and(Error::is_about_the_rows) => {
                    *self.last_reason.lock() = error.to_string();
                    continue;
                }
                Some(Err(error)) => return Err(error),
                None => tracing::warn!("a file of {} is damaged, and is left out", self.folder.display()),
            }
            self.spool.remove(number..=number);
        }
        anyhow::ensure!(
            self.spool.bytes() == 0,
            "the history lacks some rows, which wait in {}: {}",
            self.folder.display(),
            self.last_reason.lock()
        );
        Ok(())
    }
}

fn parse_record(record: &[u8]) -> Option<(Table, Vec<u8>)> {
    let (number, packed) = record.split_first()?;
    let table = TABLES.into_iter().find(|table| *table as u8 == *number)?;
    Some((table, unpack(packed)?))
}
