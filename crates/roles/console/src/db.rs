//! The way to the console's database, which in a cluster is one of several that are kept alike.

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bus::Bus;
use history::Database;
use parking_lot::Mutex;
use rusqlite::Connection;

use crate::problem::{Problem, Result};
use crate::replica::{Abort, Replica, recording};
use crate::store::{self, Json};

/// How often a transaction may be overtaken by another console's.
const ATTEMPTS: u64 = 20;

pub struct Db {
    file: Database,
    pub replica: Option<Replica>,
    /// Held for all dealings with the log.
    turn: Mutex<()>,
    changes: AtomicU64,
}

impl Db {
    /// With a bus, the database is a replica.
    pub fn open(data_dir: &Path, bus: Option<&Bus>) -> anyhow::Result<Self> {
        let replica = bus.map(|bus| Replica::new(bus, store::path(data_dir)));
        Ok(Self { file: store::open(data_dir)?, replica, turn: Mutex::default(), changes: 0.into() })
    }

    pub fn read<T, E: From<rusqlite::Error>>(
        &self,
        work: impl FnOnce(&Connection) -> std::result::Result<T, E>,
    ) -> std::result::Result<T, E> {
        self.file.read(work)
    }

    /// It rises whenever another console's changes have been applied.
    pub fn changes(&self) -> u64 {
        self.changes.load(Relaxed)
    }

    /// All of it is stored when this returns, or none. In a cluster `work` may be done more than once.
    pub fn write<T, E: Into<Problem>>(&self, work: impl Fn(&Connection) -> std::result::Result<T, E>) -> Result<T> {
        let Some(replica) = &self.replica else {
            // It is no longer the database of any cluster that it has been in.
            return self.file.write(|db| {
                db.execute("DELETE FROM replica", []).map_err(Problem::from).and_then(|_| work(db).map_err(Into::into))
            });
        };
        self.in_turn(replica, || {
            self.file.write(|db| {
                let (result, changes) = recording(db, &work)?;
                replica.append(db, changes, None).map(|_| result)
            })
        })
    }

    /// For rows that no other console's can contradict: sessions, the audit log and letters. It needs no bus.
    pub fn write_loosely<T, E: Into<Problem>>(
        &self,
        work: impl FnOnce(&Connection) -> std::result::Result<T, E>,
    ) -> Result<T> {
        let Some(replica) = &self.replica else { return self.file.write(|db| work(db).map_err(Into::into)) };
        let result = self.file.write(|db| {
            let (result, changes) = recording(db, work)?;
            db.execute("INSERT INTO unshared SELECT ?1 WHERE ?1 != '[]'", [Json(changes)])?;
            Result::Ok(result)
        })?;
        replica.log.wake_reader();
        Ok(result)
    }

    /// Outside a cluster there is nothing to do.
    pub fn catch_up(&self) -> Result<()> {
        self.replica.as_ref().map_or(Ok(()), |replica| self.in_turn(replica, || Ok(())))
    }

    fn in_turn<T>(&self, replica: &Replica, then: impl Fn() -> std::result::Result<T, Abort>) -> Result<T> {
        let _turn = self.turn.lock();
        for attempt in 0..ATTEMPTS {
            let caught_up =
                replica.catch_up(&self.file).map(|has_changed| self.changes.fetch_add(has_changed.into(), Relaxed));
            match caught_up.and_then(|_| then()) {
                Ok(result) => return Ok(result),
                Err(Abort::Failed(problem)) => return Err(problem),
                Err(Abort::Overtaken) => std::thread::sleep(Duration::from_millis(attempt * 3)),
            }
        }
        Err(Problem::busy("other consoles keep writing first; try again"))
    }
}
