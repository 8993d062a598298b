//! The same database on every console of a cluster.
//!
//! A transaction's changed rows are appended to a log before it commits, on condition that nothing has been appended
//! since this console last read. So JetStream decides the order, and a transaction that was overtaken is made again.
//! The log starts with a copy of all rows, and is cut back to a new one now and then.

use std::collections::BTreeMap;
use std::path::PathBuf;

use bus::transport::{LOOK_EVERY, NewEntry, RETRY_AFTER, Stream};
use bus::{Bus, BusError, frame};
use history::Database;
use protocol::streams::{self, Position};
use rusqlite::Connection;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use crate::problem::{Problem, Result};
use crate::store::{self, Json, count, row, rows};

/// Those that are each console's own.
const UNSHARED: [&str; 2] = ["replica", "unshared"];
const MAX_ENTRIES: u64 = 5000;

/// One row that was written or deleted.
#[derive(Clone, Serialize, Deserialize)]
#[serde(from = "StoredChange", into = "StoredChange")]
pub struct Change {
    table: String,
    /// The row as a JSON object. A deleted row has only its primary key.
    row: String,
    /// Whether the row exists after the change.
    exists: bool,
}

/// A [`Change`] as the log and the database hold it: its fields in order, without their names.
type StoredChange = (String, String, bool);

impl From<StoredChange> for Change {
    fn from((table, row, exists): StoredChange) -> Self {
        Self { table, row, exists }
    }
}

impl From<Change> for StoredChange {
    fn from(change: Change) -> Self {
        (change.table, change.row, change.exists)
    }
}

#[derive(Serialize, Deserialize)]
struct Entry {
    schema: usize,
    #[serde(rename = "standing")]
    version: Version,
    is_copy: bool,
    changes: Vec<Change>,
}

/// Which state a database is in. Of two databases, the one that compares higher is kept.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Version {
    has_users: bool,
    /// How many entries have made it.
    serial: u64,
    /// A random name that the first entry gave. Databases with a common history share it.
    lineage: String,
    /// A random name for the last entry that was not a copy.
    last: String,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct State {
    position: Position,
    #[serde(rename = "standing")]
    version: Version,
}

pub struct Replica {
    pub log: Box<dyn Stream>,
    bus: Bus,
    path: PathBuf,
}

/// Why a transaction was rolled back.
pub enum Abort {
    /// Another console wrote first, so it is to be made again.
    Overtaken,
    Failed(Problem),
}

impl<E: Into<Problem>> From<E> for Abort {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

fn away(why: impl std::fmt::Display) -> Problem {
    Problem::unavailable(format!("nothing can be changed while the cluster is out of reach: {why}"))
}

impl Replica {
    pub fn new(bus: &Bus, path: PathBuf) -> Self {
        Self { log: bus.stream(streams::CONSOLE), bus: bus.clone(), path }
    }

    /// Returns when there may be more to read. After a failure that is soon.
    pub fn await_change(&self, has_failed: bool) {
        self.bus.runtime().block_on(self.log.changed(if has_failed { RETRY_AFTER } else { LOOK_EVERY }));
    }

    /// Applies what other consoles have written, and shares what this one could not. Says whether anything changed.
    pub fn catch_up(&self, file: &Database) -> std::result::Result<bool, Abort> {
        let own = file.read(state)?;
        let mut entries = Vec::<Entry>::new();
        let mut position = own.position.clone();
        let mut has_gap = false;
        let mut length = 0;
        for _ in 0.. {
            let reading = self.bus.runtime().block_on(self.log.read(&position, usize::MAX)).map_err(away)?;
            if reading.has_gap {
                entries = Vec::new();
                has_gap = true;
            }
            for entry in &reading.entries {
                let entry: Entry = match frame::decode(&entry.content) {
                    // Anyone who may ask JetStream something can have its JSON reply sent here.
                    Err(_) if entry.content.starts_with(b"{") => continue,
                    decoded => decoded.map_err(away)?,
                };
                if entry.schema > store::MIGRATIONS.len() {
                    return Err(away("another console is of a newer release; upgrade this one").into());
                }
                entries.push(entry);
            }
            position = reading.next;
            length = reading.bounds.messages;
            if !reading.has_more {
                break;
            }
        }
        let start = entries.iter().rposition(|entry| entry.is_copy);
        let head = entries.last().map(|entry| &entry.version);
        if head.is_some_and(|head| head.has_users && own.version.has_users && head.lineage != own.version.lineage) {
            let way =
                format!("to take the cluster's, move {} away and restart", self.path.with_file_name("").display());
            return Err(Problem::unavailable(format!("this console has other accounts than the cluster; {way}")).into());
        }
        // The log is new, or the servers have lost some of it.
        if has_gap && (start.is_none() || head < Some(&own.version)) {
            let after = if entries.is_empty() { position.at(0) } else { position };
            return self.append_copy(file, after).map(|()| false);
        }
        if has_gap && own.version.has_users && entries.iter().all(|entry| entry.version != own.version) {
            let kept = self.path.with_extension(format!("{}.sqlite", crate::clock::now()));
            Database::copy(&self.path, &kept).map_err(Problem::internal)?;
            tracing::warn!(
                "the console takes the cluster's accounts, which differ from its own; those are kept in {}",
                kept.display()
            );
        }
        if position.sequence != own.position.sequence || has_gap {
            let head = head.unwrap_or(&own.version);
            file.write(|db| {
                entries[start.unwrap_or(0)..].iter().try_for_each(|entry| apply(db, &entry.changes, entry.is_copy))?;
                set_state(db, &State { position: position.clone(), version: head.clone() })
            })?;
        }
        if file.read(|db| count(db, "FROM unshared", []))? > 0 {
            file.write(|db| {
                let waiting: Vec<(Json<Vec<Change>>,)> = rows(db, "DELETE FROM unshared RETURNING changes", [])?;
                let changes: Vec<_> = waiting.into_iter().flat_map(|(Json(changes),)| changes).collect();
                // What has been applied since may have undone them here.
                apply(db, &changes, false)?;
                self.append(db, changes, None).map(drop)
            })?;
        } else if length > MAX_ENTRIES {
            self.append_copy(file, position)?;
        }
        Ok(head.is_some())
    }

    /// Within a transaction. `copy_after` is given for a copy of all rows.
    pub fn append(
        &self,
        db: &Connection,
        changes: Vec<Change>,
        copy_after: Option<Position>,
    ) -> std::result::Result<u64, Abort> {
        let State { position, mut version } = state(db)?;
        let is_copy = copy_after.is_some();
        let position = copy_after.unwrap_or(position);
        if changes.is_empty() && !is_copy {
            return Ok(0);
        } else if version.lineage.is_empty() {
            version.lineage = crate::secrets::random()?;
        }
        if !is_copy {
            version.serial += 1;
            version.last = crate::secrets::random()?;
        }
        let entry =
            frame::encode(&Entry { schema: store::MIGRATIONS.len(), version: version.clone(), is_copy, changes });
        let entry = NewEntry { key: None, bytes: &entry, only_after: Some(position.sequence) };
        match self.bus.runtime().block_on(self.log.append(entry)) {
            Ok(appended) => {
                Ok(set_state(db, &State { position: position.at(appended.last), version }).map(|()| appended.first)?)
            }
            Err(BusError::Overtaken) => Err(Abort::Overtaken),
            Err(why) => Err(Problem::unavailable(format!("the change may or may not have been made: {why}")).into()),
        }
    }

    fn append_copy(&self, file: &Database, after: Position) -> std::result::Result<(), Abort> {
        let first = file.write(|db| {
            let mut all = Vec::new();
            for table in tables(db)? {
                let found: Vec<(String,)> =
                    rows(db, &format!("SELECT {} FROM {} AS NEW", table.object("NEW"), table.name), [])?;
                all.extend(found.into_iter().map(|(row,)| Change { table: table.name.clone(), row, exists: true }));
            }
            let counters: Vec<(String,)> = rows(db, "SELECT json_array(name, seq) FROM sqlite_sequence", [])?;
            all.extend(counters.into_iter().map(|(row,)| Change { table: COUNTERS.into(), row, exists: true }));
            self.append(db, all, Some(after))
        })?;
        Ok(self.bus.runtime().block_on(self.log.trim(first)).map_err(away)?)
    }
}

/// By which SQLite gives no id twice.
const COUNTERS: &str = "sqlite_sequence";

fn state(db: &Connection) -> rusqlite::Result<State> {
    let mut state =
        row(db, "SELECT state FROM replica", [])?.map(|(Json(state),): (Json<State>,)| state).unwrap_or_default();
    state.version.has_users = count(
        db,
        "FROM (SELECT 1 FROM users UNION ALL SELECT 1 FROM tokens UNION ALL SELECT 1 FROM revisions LIMIT 1)",
        [],
    )? > 0;
    Ok(state)
}

fn set_state(db: &Connection, state: &State) -> rusqlite::Result<()> {
    db.execute("INSERT OR REPLACE INTO replica (rowid, state) VALUES (1, ?)", [Json(state)]).map(drop)
}

struct Table {
    name: String,
    /// Each with whether it is of the primary key.
    columns: Vec<(String, bool)>,
}

/// Each after those that it refers to.
fn tables(db: &Connection) -> rusqlite::Result<Vec<Table>> {
    let names: Vec<(String,)> =
        rows(db, "SELECT name FROM sqlite_schema WHERE type = 'table' AND name NOT LIKE 'sqlite%' ORDER BY rowid", [])?;
    let shared = names.into_iter().filter(|(name,)| !UNSHARED.contains(&name.as_str()));
    shared
        .map(|(name,)| Ok(Table { columns: rows(db, "SELECT name, pk > 0 FROM pragma_table_info(?)", [&name])?, name }))
        .collect()
}

impl Table {
    fn each(&self, only_key: bool, between: &str, write: impl Fn(&str) -> String) -> String {
        self.columns
            .iter()
            .filter(|(_, is_key)| *is_key || !only_key)
            .map(|(column, _)| write(column))
            .collect::<Vec<_>>()
            .join(between)
    }

    fn object(&self, row: &str) -> String {
        format!("json_object({})", self.each(row == "OLD", ", ", |column| format!("'{column}', {row}.\"{column}\"")))
    }

    /// The statement that adds or replaces a row, which is bound to it as a JSON object. A row from a console of an
    /// older version lacks some columns. Those get their defaults in a new row, and are left alone in a known one.
    fn upsert(&self, row: &str) -> rusqlite::Result<String> {
        let given: BTreeMap<String, IgnoredAny> =
            serde_json::from_str(row).map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))?;
        let columns = self.columns.iter().filter(|(column, _)| given.contains_key(column)).cloned().collect();
        let given = Self { name: self.name.clone(), columns };
        Ok(format!(
            "INSERT INTO {} ({}) SELECT {} WHERE true ON CONFLICT DO UPDATE SET {}",
            self.name,
            given.each(false, ", ", |column| format!("\"{column}\"")),
            given.each(false, ", ", |column| format!("?1 ->> '{column}'")),
            given.each(false, ", ", |column| format!("\"{column}\" = excluded.\"{column}\"")),
        ))
    }
}

/// Does some work, and returns the rows that it has changed too.
pub fn recording<T, E: Into<Problem>>(
    db: &Connection,
    work: impl FnOnce(&Connection) -> std::result::Result<T, E>,
) -> Result<(T, Vec<Change>)> {
    if count(db, "FROM sqlite_temp_schema", [])? == 0 {
        db.execute_batch("CREATE TEMP TABLE changed (name TEXT, row TEXT, is_there INTEGER)")?;
        for table in tables(db)? {
            for (event, row) in [("INSERT", "NEW"), ("UPDATE", "NEW"), ("DELETE", "OLD")] {
                let name = &table.name;
                let values = format!("{}, {}", table.object(row), row == "NEW");
                db.execute_batch(&format!("CREATE TEMP TRIGGER {name}_{event} AFTER {event} ON main.{name} BEGIN INSERT INTO changed VALUES ('{name}', {values}); END"))?;
            }
        }
    }
    db.execute("DELETE FROM changed", [])?;
    let result = work(db).map_err(Into::into)?;
    let changed: Vec<StoredChange> = rows(db, "SELECT * FROM changed ORDER BY rowid", [])?;
    Ok((result, changed.into_iter().map(Change::from).collect()))
}

fn apply(db: &Connection, changes: &[Change], is_copy: bool) -> rusqlite::Result<()> {
    let tables = tables(db)?;
    if is_copy {
        let guards: Vec<(String, String)> = rows(db, "SELECT name, sql FROM sqlite_schema WHERE type = 'trigger'", [])?;
        guards.iter().try_for_each(|(name, _)| db.execute_batch(&format!("DROP TRIGGER main.{name}")))?;
        tables.iter().rev().try_for_each(|table| db.execute_batch(&format!("DELETE FROM {}", table.name)))?;
        guards.iter().try_for_each(|(_, guard)| db.execute_batch(guard))?;
    }
    for Change { table: name, row, exists } in changes {
        let statement = match tables.iter().find(|table| table.name == *name) {
            Some(table) if *exists => table.upsert(row)?,
            Some(table) => format!(
                "DELETE FROM {name} WHERE {}",
                table.each(true, " AND ", |column| format!("\"{column}\" = ?1 ->> '{column}'"))
            ),
            None if name == COUNTERS => format!(
                "INSERT OR REPLACE INTO {name} (rowid, name, seq) VALUES ((SELECT rowid FROM {name} WHERE name = ?1 ->> 0), ?1 ->> 0, ?1 ->> 1)"
            ),
            None => continue,
        };
        match db.prepare_cached(&statement)?.execute([row]) {
            // Such as a session that was opened without the bus, for a user who has been removed since.
            Err(error) if error.sqlite_error_code() == Some(rusqlite::ErrorCode::ConstraintViolation) => {}
            result => drop(result?),
        }
    }
    Ok(())
}

#[test]
fn every_shared_table_has_a_key_and_comes_after_those_that_it_refers_to() {
    let db = Connection::open_in_memory().unwrap();
    db.execute_batch(&store::MIGRATIONS.concat()).unwrap();
    let mut earlier = Vec::new();
    for Table { name, columns } in tables(&db).unwrap() {
        assert!(columns.iter().any(|(_, is_key)| *is_key), "{name} has no primary key");
        let parents: Vec<(String,)> = rows(&db, "SELECT \"table\" FROM pragma_foreign_key_list(?)", [&name]).unwrap();
        assert!(parents.iter().all(|(parent,)| earlier.contains(parent)), "{name} comes before one of {parents:?}");
        earlier.push(name);
    }
}
