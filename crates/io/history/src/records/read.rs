//! Questions to the database.

use std::ops::Range;

use rusqlite::{Connection, ToSql, params_from_iter};

use super::span::BLOCK_STEPS;
use super::{Event, Key, Records, Seconds, Span, Stretch, write};
use crate::{Parcel, Store};

const EVENT_COLUMNS: &str = "time, account, kind, subject, part, state, detail";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Series {
    pub subject: String,
    pub part: String,
    pub site: String,
}

/// The samples of one step.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Point {
    pub sum: i64,
    pub count: i64,
}

#[derive(Default)]
pub struct EventFilter<'a> {
    pub subject: Option<&'a str>,
    pub account: Option<i64>,
}

impl Point {
    pub fn add(&mut self, other: Self) {
        *self = Self { sum: self.sum.saturating_add(other.sum), count: self.count + other.count };
    }
}

impl Records {
    /// Gives `take` each stored point, with its series, its step and its time.
    pub(crate) fn each_point(
        &self,
        mut take: impl FnMut(&Key, Seconds, Seconds, Point) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        self.database.read(|db| {
            let mut select = db.prepare("SELECT metric, subject, part, site, step, time, sum, count FROM points CROSS JOIN series ON id = series")?;
            let mut rows = select.query([])?;
            while let Some(row) = rows.next()? {
                let (metric, subject, part, site, step, time, sum, count) = row.try_into()?;
                take(&[metric, subject, part, site], step, time, Point { sum, count })?;
            }
            Ok(())
        })
    }

    /// Gives `take` each event, the oldest first.
    pub(crate) fn each_event(&self, mut take: impl FnMut(&Event) -> anyhow::Result<()>) -> anyhow::Result<()> {
        self.database.read(|db| {
            let mut select = db.prepare(&format!("SELECT {EVENT_COLUMNS} FROM events ORDER BY time, id"))?;
            select.query_map([], event)?.try_for_each(|event| take(&event?))
        })
    }
}

impl Store for Records {
    fn take(&self, parcels: &[Parcel]) -> anyhow::Result<()> {
        Ok(self.write_parcels(parcels)?)
    }

    fn tend(&self, now: Seconds) -> anyhow::Result<()> {
        self.empty_spool().and_then(|()| Ok(self.prune(now)?))
    }

    fn written_until(&self) -> anyhow::Result<Seconds> {
        Ok(self.database.read(write::progress)?.time)
    }

    fn points(&self, metric: &str, subject: &str, span: Span) -> anyhow::Result<Vec<(Series, Vec<Point>)>> {
        let mut found = Vec::new();
        self.database.read(|db| {
            for (id, series) in series(db, metric, subject)? {
                let mut points = vec![Point::default(); span.steps()];
                let add = |time: Seconds, point| points[((time - span.from) / span.step) as usize].add(point);
                scan(db, id, span.as_stretch(), add)?;
                if points.iter().any(|point| point.count > 0) {
                    found.push((series, points));
                }
            }
            Ok(found)
        })
    }

    fn totals(&self, metric: &str, subjects: &[&str], span: Span) -> anyhow::Result<Vec<(Series, Point)>> {
        let mut found = Vec::new();
        self.database.read(|db| {
            for subject in subjects {
                for (id, series) in series(db, metric, subject)? {
                    let mut total = Point::default();
                    for stretch in span.cover() {
                        scan(db, id, stretch, |_, point| total.add(point))?;
                    }
                    if total.count > 0 {
                        found.push((series, total));
                    }
                }
            }
            Ok(found)
        })
    }

    fn events(
        &self,
        span: Span,
        filter: &EventFilter<'_>,
        wanted: Range<usize>,
    ) -> anyhow::Result<(usize, Vec<Event>)> {
        let mut matching = "FROM events WHERE time >= ? AND time < ?".to_owned();
        let mut values = vec![&span.from as &dyn ToSql, &span.to];
        if let Some(subject) = &filter.subject {
            matching += " AND subject = ?";
            values.push(subject);
        }
        if let Some(account) = &filter.account {
            matching += " AND account = ?";
            values.push(account);
        }

        self.database.read(|db| {
            let count: i64 =
                db.query_row(&format!("SELECT count(*) {matching}"), params_from_iter(&values), |row| row.get(0))?;
            let limit = wanted.len();
            let skipped = wanted.start;
            let mut list = db.prepare(&format!(
                "SELECT {EVENT_COLUMNS} {matching} ORDER BY time DESC, id DESC LIMIT {limit} OFFSET {skipped}"
            ))?;
            Ok((count as usize, list.query_map(params_from_iter(&values), event)?.collect::<Result<_, _>>()?))
        })
    }
}

fn event(row: &rusqlite::Row<'_>) -> rusqlite::Result<Event> {
    let (time, account, kind, subject, part, state, detail) = row.try_into()?;
    Ok(Event { time, account, kind, subject, part, state, detail })
}

/// The series of one metric and subject, each with its ID.
fn series(db: &Connection, metric: &str, subject: &str) -> rusqlite::Result<Vec<(i64, Series)>> {
    let read_row = |row: &rusqlite::Row<'_>| {
        Ok((row.get(0)?, Series { subject: subject.into(), part: row.get(1)?, site: row.get(2)? }))
    };
    db.prepare_cached("SELECT id, part, site FROM series WHERE metric = ? AND subject = ? ORDER BY part, site")?
        .query_map([metric, subject], read_row)?
        .collect()
}

/// Gives `take` each stored point of one series in the stretch, with its time.
fn scan(
    db: &Connection,
    series: i64,
    Stretch { step, times }: Stretch,
    mut take: impl FnMut(Seconds, Point),
) -> rusqlite::Result<()> {
    let mut select = db.prepare_cached(
        "SELECT time, sum, count FROM points WHERE step = ? AND block = ? AND series = ? AND time >= ? AND time < ?",
    )?;
    for block in times.start / step / BLOCK_STEPS..=(times.end - 1) / step / BLOCK_STEPS {
        let mut rows = select.query([step, block, series, times.start, times.end])?;
        while let Some(row) = rows.next()? {
            take(row.get(0)?, Point { sum: row.get(1)?, count: row.get(2)? });
        }
    }
    Ok(())
}
