//! One SQLite file with a schema version, for many threads.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;
use rusqlite::{Connection, OpenFlags, TransactionBehavior};

const IDLE_CONNECTIONS: usize = 8;

pub struct Database {
    path: PathBuf,
    lock_timeout: Duration,
    idle: Mutex<Vec<Connection>>,
}

impl Database {
    /// Each of `migrations` leads from the version that is its position to the next. A connection waits
    /// for a lock for `lock_timeout`.
    pub fn open(path: &Path, migrations: &[&str], lock_timeout: Duration) -> anyhow::Result<Self> {
        let database = Self { path: path.into(), lock_timeout, idle: Mutex::default() };
        let prepare = || {
            fs::create_dir_all(path.with_file_name(""))?;
            File::options().create(true).append(true).mode(0o600).open(path)?;
            let version: u32 = database.read(|db| db.pragma_query_value(None, "user_version", |row| row.get(0)))?;
            stored::check_version("it", version, migrations.len() as u32)?;
            database.read(|db| db.pragma_update(None, "journal_mode", "wal"))?;
            for (migration, version) in migrations.iter().zip(1..).skip(version as usize) {
                database.write(|db| {
                    db.execute_batch(migration).and_then(|()| db.pragma_update(None, "user_version", version))
                })?;
            }
            anyhow::Ok(())
        };
        prepare().with_context(|| format!("cannot use {}", path.display()))?;
        Ok(database)
    }

    pub fn read<T, E: From<rusqlite::Error>>(&self, work: impl FnOnce(&Connection) -> Result<T, E>) -> Result<T, E> {
        self.with_connection(|connection| work(connection))
    }

    /// Runs `work` in a transaction. When this returns, all of its changes are on disk, or none.
    pub fn write<T, E: From<rusqlite::Error>>(&self, work: impl FnOnce(&Connection) -> Result<T, E>) -> Result<T, E> {
        self.with_connection(|connection| {
            let transaction = connection.transaction_with_behavior(TransactionBehavior::Immediate)?;
            let result = work(&transaction)?;
            transaction.commit()?;
            Ok(result)
        })
    }

    fn with_connection<T, E: From<rusqlite::Error>>(
        &self,
        work: impl FnOnce(&mut Connection) -> Result<T, E>,
    ) -> Result<T, E> {
        let connect = || {
            let connection = open_existing(&self.path)?;
            connection.busy_timeout(self.lock_timeout)?;
            connection.set_prepared_statement_cache_capacity(64);
            connection.execute_batch("PRAGMA synchronous = full; PRAGMA foreign_keys = on").map(|()| connection)
        };
        let kept = self.idle.lock().pop();
        let mut connection = kept.map_or_else(connect, Ok)?;
        let result = work(&mut connection);
        let mut idle = self.idle.lock();
        if idle.len() < IDLE_CONNECTIONS {
            idle.push(connection);
        }
        result
    }

    /// Copies a database as it is at one moment, while it may be in use.
    pub fn copy(from: &Path, to: &Path) -> anyhow::Result<()> {
        let copy = || {
            fs::create_dir_all(to.with_file_name(""))?;
            let file = File::options().create_new(true).write(true).mode(0o600).open(to)?;
            open_existing(from)?.execute("VACUUM INTO ?1", [std::path::absolute(to)?.to_string_lossy()])?;
            anyhow::Ok(file.sync_all()?)
        };
        copy().with_context(|| format!("cannot copy {} to {}", from.display(), to.display()))
    }
}

fn open_existing(path: &Path) -> rusqlite::Result<Connection> {
    Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE | OpenFlags::SQLITE_OPEN_NO_MUTEX)
}
