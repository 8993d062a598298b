//! The console's database: accounts, logins, revisions, invoices and the audit log.

use std::path::{Path, PathBuf};
use std::time::Duration;

use history::Database;
use rusqlite::types::{Assign, FromSql, FromSqlError, FromSqlResult, ValueRef};
use rusqlite::{Connection, Params, Row, ToSql};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub const FOLDER: &str = "console";
/// A revision holds the lock while its checks get their first results.
const LOCK_TIMEOUT: Duration = Duration::from_secs(10);

/// Secrets are stored as digests. An id is never given twice.
const VERSION_1: &str = "
    CREATE TABLE accounts (id INTEGER PRIMARY KEY AUTOINCREMENT, created INTEGER NOT NULL, details TEXT NOT NULL,
        terms TEXT NOT NULL, billed_until INTEGER);
    CREATE TABLE former (domain TEXT, account INTEGER, until INTEGER NOT NULL, PRIMARY KEY (domain, account));
    CREATE TABLE users (id INTEGER PRIMARY KEY AUTOINCREMENT, email TEXT NOT NULL UNIQUE, role TEXT NOT NULL,
        account INTEGER REFERENCES accounts ON DELETE CASCADE, password TEXT, created INTEGER NOT NULL);
    CREATE TABLE sessions (digest TEXT PRIMARY KEY, user INTEGER NOT NULL REFERENCES users ON DELETE CASCADE,
        expires INTEGER NOT NULL);
    CREATE TABLE links (digest TEXT PRIMARY KEY, user INTEGER REFERENCES users ON DELETE CASCADE,
        expires INTEGER NOT NULL);
    CREATE TABLE tokens (id INTEGER PRIMARY KEY AUTOINCREMENT, digest TEXT NOT NULL UNIQUE, name TEXT NOT NULL,
        role TEXT NOT NULL, account INTEGER REFERENCES accounts ON DELETE CASCADE,
        user INTEGER REFERENCES users ON DELETE CASCADE, created INTEGER NOT NULL);
    CREATE TABLE audit (id INTEGER PRIMARY KEY, time INTEGER NOT NULL, account INTEGER, actor TEXT NOT NULL,
        address TEXT NOT NULL, action TEXT NOT NULL, detail TEXT NOT NULL);
    CREATE INDEX audit_by_account ON audit (account, id);

    CREATE TABLE revisions (number INTEGER PRIMARY KEY, time INTEGER NOT NULL, author TEXT NOT NULL, note TEXT NOT NULL);
    CREATE TABLE changes (revision INTEGER NOT NULL REFERENCES revisions, kind TEXT NOT NULL, name TEXT NOT NULL,
        account INTEGER, old TEXT, new TEXT, PRIMARY KEY (revision, kind, name));
    CREATE INDEX changes_by_entry ON changes (kind, name, revision);
    CREATE INDEX changes_by_account ON changes (account, revision);

    CREATE TABLE price_lists (name TEXT PRIMARY KEY, prices TEXT NOT NULL);
    CREATE TABLE invoices (number INTEGER PRIMARY KEY, account INTEGER NOT NULL REFERENCES accounts,
        start INTEGER NOT NULL, document TEXT NOT NULL, UNIQUE (account, start));
    CREATE TRIGGER invoices_stay BEFORE DELETE ON invoices BEGIN SELECT RAISE(ABORT, 'an invoice is immutable'); END;
    CREATE TRIGGER invoices_stand BEFORE UPDATE ON invoices BEGIN SELECT RAISE(ABORT, 'an invoice is immutable'); END;
    CREATE TABLE payments (invoice INTEGER PRIMARY KEY REFERENCES invoices, time INTEGER NOT NULL,
        reference TEXT NOT NULL);
    CREATE TABLE billed (account INTEGER, metric TEXT, day INTEGER, amount INTEGER NOT NULL,
        PRIMARY KEY (account, metric, day));
    CREATE TABLE outbox (id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT NOT NULL, recipient TEXT NOT NULL,
        subject TEXT NOT NULL, body TEXT NOT NULL, invoice INTEGER, created INTEGER NOT NULL, due INTEGER,
        attempts INTEGER NOT NULL DEFAULT 0, error TEXT, sent INTEGER);
    CREATE INDEX outbox_by_due ON outbox (due) WHERE due IS NOT NULL;
    CREATE INDEX outbox_by_invoice ON outbox (invoice) WHERE invoice IS NOT NULL;

    CREATE TABLE replica (state TEXT NOT NULL);
    CREATE TABLE unshared (changes TEXT NOT NULL);
";

/// Records who made each link and token, and lets an entry of the audit log concern several accounts. Adds a receipt
/// for each form that was sent, each account's tenure of its domains, and what is withheld from one that lost them.
///
/// `links` is made anew, so that it comes after `tokens`. A link whose `maker` is null was made by version 1.
const VERSION_2: &str = "
    ALTER TABLE links RENAME TO old_links;
    CREATE TABLE links (digest TEXT PRIMARY KEY, user INTEGER REFERENCES users ON DELETE CASCADE,
        expires INTEGER NOT NULL, maker TEXT, maker_user INTEGER REFERENCES users ON DELETE CASCADE,
        maker_token INTEGER REFERENCES tokens ON DELETE CASCADE, letter INTEGER);
    INSERT INTO links (digest, user, expires) SELECT digest, user, expires FROM old_links;
    DROP TABLE old_links;
    CREATE TRIGGER dead_links_are_not_mailed AFTER DELETE ON links BEGIN DELETE FROM outbox WHERE id = OLD.letter; END;
    ALTER TABLE tokens ADD COLUMN maker TEXT;
    ALTER TABLE tokens ADD COLUMN maker_token INTEGER;
    CREATE INDEX tokens_by_user ON tokens (user);
    ALTER TABLE users ADD COLUMN password_changes INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE sessions ADD COLUMN password_changes INTEGER NOT NULL DEFAULT 0;

    ALTER TABLE audit ADD COLUMN command TEXT;
    CREATE INDEX audit_by_command ON audit (command) WHERE command IS NOT NULL;
    CREATE TABLE audit_views (entry INTEGER REFERENCES audit ON DELETE CASCADE,
        account INTEGER REFERENCES accounts ON DELETE CASCADE, actor TEXT NOT NULL, detail TEXT NOT NULL,
        PRIMARY KEY (entry, account));
    CREATE INDEX audit_views_by_account ON audit_views (account, entry);

    ALTER TABLE revisions ADD COLUMN public_author TEXT;

    CREATE TABLE receipts (digest TEXT PRIMARY KEY, sender TEXT NOT NULL, created INTEGER NOT NULL, sealed TEXT);
    CREATE INDEX receipts_by_sender ON receipts (sender, created);

    CREATE TABLE tenures (domain TEXT PRIMARY KEY, account INTEGER NOT NULL, tenure TEXT NOT NULL);
    CREATE TABLE tenure_serial (id INTEGER PRIMARY KEY CHECK (id = 1), serial INTEGER NOT NULL);
    CREATE TABLE withheld (account INTEGER NOT NULL, name TEXT NOT NULL, place TEXT NOT NULL, item TEXT NOT NULL,
        PRIMARY KEY (account, name, place));
";

/// Adds the domains and pools of a deploy token. From this version on, a revision's entry may also be a pool.
const VERSION_3: &str = "ALTER TABLE tokens ADD COLUMN scope TEXT;";

/// The migration at position N leads from version N of the database to version N + 1.
///
/// The consoles of a cluster migrate at different moments, and then apply rows that an older console has written. They
/// stay alike only if a migration keeps to these rules:
///
/// - It adds tables and columns, and neither changes nor computes the content of rows.
/// - A new column may be null or has a default, which is what an older console's row gets.
/// - A new table has a primary key, and is made after the tables that it refers to.
pub const MIGRATIONS: [&str; 3] = [VERSION_1, VERSION_2, VERSION_3];

pub fn path(data_dir: &Path) -> PathBuf {
    data_dir.join(FOLDER).join("console.sqlite")
}

pub fn open(data_dir: &Path) -> anyhow::Result<Database> {
    Database::open(&path(data_dir), &MIGRATIONS, LOCK_TIMEOUT)
}

/// A column of JSON.
pub struct Json<T>(pub T);

impl<T: Serialize> ToSql for Json<T> {
    fn to_sql(&self, place: Assign) -> rusqlite::Result<()> {
        serde_json::to_string(&self.0)
            .map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))?
            .to_sql(place)
    }
}

impl<T: DeserializeOwned> FromSql for Json<T> {
    fn column_result(value: ValueRef<'_>) -> FromSqlResult<Self> {
        serde_json::from_str(value.as_str()?).map(Self).map_err(FromSqlError::other)
    }
}

/// Runs a query, and returns each row as a tuple.
pub fn rows<T>(db: &Connection, query: &str, values: impl Params) -> rusqlite::Result<Vec<T>>
where
    T: for<'a> TryFrom<&'a Row<'a>, Error = rusqlite::Error>,
{
    db.prepare_cached(query)?.query_map(values, |row| row.try_into())?.collect()
}

pub fn row<T>(db: &Connection, query: &str, values: impl Params) -> rusqlite::Result<Option<T>>
where
    T: for<'a> TryFrom<&'a Row<'a>, Error = rusqlite::Error>,
{
    Ok(rows(db, query, values)?.into_iter().next())
}

/// A new id for a table that two consoles may add to at once. It is the time in microseconds, or the next number after
/// the last id if that is higher.
pub fn next_id(db: &Connection, table: &str) -> rusqlite::Result<i64> {
    let now = net::Clock::SYSTEM.unix_micros() as i64;
    db.query_row(&format!("SELECT max(?, coalesce(max(id), 0) + 1) FROM {table}"), [now], |row| row.get(0))
}

/// Counts rows. `from_clause` is the SQL from FROM onwards.
pub fn count(db: &Connection, from_clause: &str, values: impl Params) -> rusqlite::Result<usize> {
    db.prepare_cached(&format!("SELECT count(*) {from_clause}"))?
        .query_row(values, |row| row.get(0))
        .map(|count: i64| count as usize)
}
