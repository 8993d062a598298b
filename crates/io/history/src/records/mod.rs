//! Figures by the minute, hour and day, and changes of state.
//!
//! A batch goes to a spool file first, with a serial number. The database takes batches together with the last number,
//! so whatever fails in between, each is counted once.

mod read;
mod span;
mod write;

use std::path::Path;
use std::time::Duration;

use parking_lot::Mutex;
pub use read::{EventFilter, Point, Series};
use serde::{Deserialize, Serialize};
pub use span::{DAY, HOUR, MINUTE, Span};
pub(crate) use span::{DAY_LEVEL, LEVELS, Stretch};
use stored::LineSpool;
pub use write::trim_largest_accounts;

use crate::{Database, Pipeline};

/// The folder of the database and its spool, within the data folder.
pub const FOLDER: &str = "history";
const DATABASE: &str = "history.sqlite";
const SPOOL: &str = "spool";
/// The wait for a lock is short, since batches can stay in the spool meanwhile.
const LOCK_TIMEOUT: Duration = Duration::from_millis(250);
/// A subject that starts with this is an account. Its days are never removed, since invoices rest on them.
pub const ACCOUNT_MARK: char = '@';

/// A block is 60 steps. So new points lie together, and so do those of one series.
const SCHEMA: &str = "
    CREATE TABLE progress (serial INTEGER NOT NULL, time INTEGER NOT NULL);
    INSERT INTO progress VALUES (0, 0);
    CREATE TABLE origins (origin INTEGER PRIMARY KEY, serial INTEGER NOT NULL, time INTEGER NOT NULL);
    CREATE TABLE series (id INTEGER PRIMARY KEY, metric TEXT NOT NULL, subject TEXT NOT NULL, part TEXT NOT NULL,
        site TEXT NOT NULL, UNIQUE (metric, subject, part, site));
    CREATE TABLE points (step INTEGER, block INTEGER, series INTEGER, time INTEGER, sum INTEGER NOT NULL,
        count INTEGER NOT NULL, PRIMARY KEY (step, block, series, time)) WITHOUT ROWID;
    CREATE TABLE events (id INTEGER PRIMARY KEY, time INTEGER NOT NULL, account INTEGER, kind TEXT NOT NULL,
        subject TEXT NOT NULL, part TEXT NOT NULL, state TEXT NOT NULL, detail TEXT NOT NULL);
    CREATE INDEX events_by_time ON events (time);
    CREATE INDEX events_by_subject ON events (subject, time);
    CREATE INDEX events_by_account ON events (account, time);
";

/// A duration, or a time since 1970.
pub type Seconds = i64;

/// The metric, its subject, a part of that, and a site. Any but the first may be empty.
pub type Key = [String; 4];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Batch {
    pub time: Seconds,
    /// What counters have gained, and what gauges read.
    pub samples: Vec<(Key, i64)>,
    pub events: Vec<Event>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    pub time: Seconds,
    pub account: Option<i64>,
    pub kind: String,
    pub subject: String,
    pub part: String,
    pub state: String,
    pub detail: String,
}

pub struct Records {
    database: Database,
    spool: Mutex<LineSpool<Batch>>,
    writer: Mutex<write::Writer>,
    retention: Seconds,
}

impl Records {
    pub fn open(data_dir: &Path, retention: Duration) -> anyhow::Result<Self> {
        let folder = data_dir.join(FOLDER);
        let database = Database::open(&folder.join(DATABASE), &[SCHEMA], LOCK_TIMEOUT)?;
        let last_taken = database.read(write::progress)?.serial;
        let spool = LineSpool::open(&folder.join(SPOOL), last_taken, Pipeline::Figures.writer())?.into();
        Ok(Self { database, spool, writer: Mutex::default(), retention: retention.as_secs() as Seconds })
    }

    /// Opens a data folder's records, if it has any, and writes what their spool holds. Nothing is removed for its age.
    pub fn existing(data_dir: &Path) -> anyhow::Result<Option<Self>> {
        if !data_dir.join(FOLDER).join(DATABASE).try_exists()? {
            return Ok(None);
        }
        let records = Self::open(data_dir, Duration::ZERO)?;
        records.empty_spool()?;
        Ok(Some(records))
    }

    /// Once this returns, the batch would survive a power cut. It can be read after the next [`crate::Store::tend`].
    pub fn add(&self, batch: &Batch) -> anyhow::Result<()> {
        self.spool.lock().add(batch)
    }

    /// Copies the records into another data folder, while they may be in use. Says whether there were any.
    pub fn copy(from: &Path, to: &Path) -> anyhow::Result<bool> {
        let from = from.join(FOLDER);
        let to = to.join(FOLDER);
        if !from.join(DATABASE).try_exists()? {
            return Ok(false);
        }
        // The spool is copied first: what leaves it meanwhile is then in the database.
        std::fs::create_dir_all(&to)?;
        if from.join(SPOOL).exists() {
            std::fs::copy(from.join(SPOOL), to.join(SPOOL))?;
        }
        Database::copy(&from.join(DATABASE), &to.join(DATABASE)).map(|()| true)
    }
}
