//! From the spool into the database, and out of it with age.

use std::collections::{BTreeMap, HashMap};

use rusqlite::{Connection, params};

use super::span::{BLOCK_STEPS, LEVELS, Level};
use super::{ACCOUNT_MARK, Batch, Event, HOUR, Key, Point, Records, Seconds};
use crate::Parcel;

const MAX_EVENTS: i64 = 2_000_000;

/// The lock around this is held while the spool is emptied or the database is pruned.
#[derive(Default)]
pub struct Writer {
    last_pruned: Seconds,
}

/// The last batch that is in the database.
pub struct Progress {
    pub serial: i64,
    pub time: Seconds,
}

/// The primary key of the table of points.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct PointId {
    step: Seconds,
    block: i64,
    series: i64,
    time: Seconds,
}

pub fn progress(db: &Connection) -> rusqlite::Result<Progress> {
    db.query_row("SELECT serial, time FROM progress", [], |row| Ok(Progress { serial: row.get(0)?, time: row.get(1)? }))
}

impl Records {
    /// Writes all that the spool has. If this fails, it stays there.
    pub(crate) fn empty_spool(&self) -> anyhow::Result<()> {
        let _turn = self.writer.lock();
        loop {
            let Some(portion) = self.spool.lock().oldest()? else { break };
            self.database.write(|db| {
                let written = progress(db)?.serial;
                db.execute(
                    "UPDATE progress SET serial = ?",
                    [portion.records.last().map_or(0, |last| last.serial).max(written)],
                )?;
                insert(db, portion.records.iter().filter(|batch| batch.serial > written).map(|batch| &batch.record))
            })?;
            self.spool.lock().release(&portion);
        }
        Ok(())
    }

    /// Each origin's parcels come in order, so one serial number says which of them have been written.
    pub(super) fn write_parcels(&self, parcels: &[Parcel]) -> rusqlite::Result<()> {
        self.database.write(|db| {
            let mut advance = db.prepare_cached(
                "INSERT INTO origins VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET serial = ?2, time = ?3 WHERE serial < ?2",
            )?;
            let mut new = Vec::new();
            for parcel in parcels {
                if let Parcel::Figures(figures) = parcel
                    && advance.execute([figures.origin, figures.serial, figures.batch.time])? > 0
                {
                    new.push(&figures.batch);
                }
            }
            insert(db, new)
        })
    }

    pub(crate) fn prune(&self, now: Seconds) -> rusqlite::Result<()> {
        let mut writer = self.writer.lock();
        if (now - writer.last_pruned).abs() >= HOUR {
            self.database.write(|db| prune(db, now, self.retention))?;
            writer.last_pruned = now;
        }
        Ok(())
    }
}

fn insert<'a>(db: &Connection, batches: impl IntoIterator<Item = &'a Batch>) -> rusqlite::Result<()> {
    let mut latest = None;
    let mut ids = HashMap::<&Key, i64>::new();
    let mut points = BTreeMap::<PointId, Point>::new();
    for batch @ &Batch { time, .. } in batches {
        latest = latest.max(Some(time));
        for (key, value) in &batch.samples {
            let id = ids.get(key).map_or_else(|| series_id(db, key), |id| Ok(*id))?;
            ids.insert(key, id);
            for level in LEVELS {
                let block = time / level.step / BLOCK_STEPS;
                let point_id = PointId { step: level.step, block, series: id, time: level.start_of_step(time) };
                points.entry(point_id).or_default().add(Point { sum: *value, count: 1 });
            }
        }
        for Event { time, account, kind, subject, part, state, detail } in &batch.events {
            db.prepare_cached("INSERT INTO events VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)")?
                .execute(params![time, account, kind, subject, part, state, detail])?;
        }
    }
    let mut add = db.prepare_cached(
        "INSERT INTO points VALUES (?, ?, ?, ?, ?, ?)
         ON CONFLICT DO UPDATE SET sum = CAST(sum + excluded.sum AS INTEGER), count = count + excluded.count",
    )?;
    for (PointId { step, block, series, time }, Point { sum, count }) in points {
        add.execute([step, block, series, time, sum, count])?;
    }
    db.execute("UPDATE progress SET time = max(coalesce(?, 0), time)", [latest]).map(drop)
}

fn series_id(db: &Connection, key: &Key) -> rusqlite::Result<i64> {
    let mut find =
        db.prepare_cached("SELECT id FROM series WHERE metric = ? AND subject = ? AND part = ? AND site = ?")?;
    match find.query_row(key.each_ref(), |row| row.get(0)) {
        Err(rusqlite::Error::QueryReturnedNoRows) => {
            db.prepare_cached("INSERT INTO series VALUES (NULL, ?, ?, ?, ?)")?.insert(key.each_ref())
        }
        found => found,
    }
}

fn prune(db: &Connection, now: Seconds, retention: Seconds) -> rusqlite::Result<()> {
    let mut remove = db.prepare(
        "DELETE FROM points WHERE step = ?1 AND block <= ?2 AND time + step <= ?3
         AND (step < 86400 OR series NOT IN (SELECT id FROM series WHERE substr(subject, 1, 1) = ?4))",
    )?;
    for Level { step, kept_for } in LEVELS {
        let before = now - kept_for.min(retention);
        remove.execute(params![step, before / step / BLOCK_STEPS, before, ACCOUNT_MARK.to_string()])?;
    }
    db.execute("DELETE FROM origins WHERE time < ?", [now - retention])?;
    db.execute("DELETE FROM events WHERE time < ?", [now - retention])?;
    trim_largest_accounts(db, "events", MAX_EVENTS)?;
    let past_the_bound = "DELETE FROM events WHERE id <= (SELECT id FROM events ORDER BY id DESC LIMIT 1 OFFSET ?)";
    db.execute(past_the_bound, [MAX_EVENTS]).map(drop)
}

/// If a table has more than `max_rows`, cuts each account that has over a quarter of that down to its newest quarter.
///
/// Done before the table's oldest rows go, this keeps one customer from erasing the records of all the others. The table
/// has the columns `id` and `account`. The provider's rows have no account, and are left alone.
pub fn trim_largest_accounts(db: &Connection, table: &str, max_rows: i64) -> rusqlite::Result<()> {
    let rows: i64 = db.query_row(&format!("SELECT count(*) FROM {table}"), [], |row| row.get(0))?;
    if rows <= max_rows {
        return Ok(());
    }
    let share = max_rows / 4;
    let largest = format!("SELECT account FROM {table} WHERE account IS NOT NULL GROUP BY account HAVING count(*) > ?");
    let largest: Vec<i64> = db.prepare(&largest)?.query_map([share], |row| row.get(0))?.collect::<Result<_, _>>()?;
    let last_to_go = format!("SELECT id FROM {table} WHERE account = ?1 ORDER BY id DESC LIMIT 1 OFFSET ?2");
    for account in largest {
        db.execute(&format!("DELETE FROM {table} WHERE account = ?1 AND id <= ({last_to_go})"), [account, share])?;
    }
    Ok(())
}

#[test]
fn only_an_account_that_fills_a_table_loses_rows_and_those_are_its_oldest() -> rusqlite::Result<()> {
    let db = Connection::open_in_memory()?;
    db.execute("CREATE TABLE log (id INTEGER PRIMARY KEY, account INTEGER)", [])?;
    for account in [[None; 3], [Some(1), Some(2), Some(1)], [Some(2); 3]].concat() {
        db.execute("INSERT INTO log VALUES (NULL, ?)", [account])?;
    }
    let kept = |max_rows| {
        trim_largest_accounts(&db, "log", max_rows)?;
        db.query_row("SELECT group_concat(id, '') FROM log", [], |row| row.get::<_, String>(0))
    };
    assert_eq!([kept(9)?, kept(8)?], ["123456789", "1234689"]);
    Ok(())
}
