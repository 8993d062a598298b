//! Questions to the database.

use std::ops::Range;

use rusqlite::{Connection, ToSql, params_from_iter};

use super::span::BLOCK_STEPS;
use super::{Event, Records, Seconds, Span, write};

#[derive(Clone, Debug)]
pub struct Series {
    id: i64,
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
    /// The time of the last batch that can be read.
    pub fn written_until(&self) -> rusqlite::Result<Seconds> {
        Ok(self.database.read(write::progress)?.1)
    }

    pub fn series(&self, metric: &str, subject: &str) -> rusqlite::Result<Vec<Series>> {
        self.database.read(|db| {
            db.prepare_cached("SELECT id, part, site FROM series WHERE metric = ? AND subject = ? ORDER BY part, site")?
                .query_map([metric, subject], |row| {
                    Ok(Series { id: row.get(0)?, part: row.get(1)?, site: row.get(2)? })
                })?
                .collect()
        })
    }

    /// One for each step.
    pub fn points(&self, series: &Series, span: Span) -> rusqlite::Result<Vec<Point>> {
        let mut points = vec![Point::default(); span.steps()];
        let add = |time: Seconds, point| points[((time - span.from) / span.step) as usize].add(point);
        self.database.read(|db| scan(db, series, (span.level(), span.from..span.to), add))?;
        Ok(points)
    }

    pub fn total(&self, series: &Series, span: Span) -> rusqlite::Result<Point> {
        let mut total = Point::default();
        self.database.read(|db| {
            span.cover().into_iter().try_for_each(|piece| scan(db, series, piece, |_, point| total.add(point)))
        })?;
        Ok(total)
    }

    /// How many there are, and those at the positions `wanted`, counted from the newest.
    pub fn events(
        &self,
        span: Span,
        filter: &EventFilter<'_>,
        wanted: Range<usize>,
    ) -> rusqlite::Result<(usize, Vec<Event>)> {
        let (mut rest, mut values) =
            ("FROM events WHERE time >= ? AND time < ?".to_owned(), vec![&span.from as &dyn ToSql, &span.to]);
        for (column, value) in [
            ("subject", filter.subject.as_ref().map(|it| it as &dyn ToSql)),
            ("account", filter.account.as_ref().map(|it| it as _)),
        ] {
            rest.extend(value.map(|_| format!(" AND {column} = ?")));
            values.extend(value);
        }
        let event = |row: &rusqlite::Row<'_>| {
            let (time, account, kind, subject, part, state, detail) = row.try_into()?;
            Ok(Event { time, account, kind, subject, part, state, detail })
        };
        self.database.read(|db| {
            let count: i64 =
                db.query_row(&format!("SELECT count(*) {rest}"), params_from_iter(&values), |row| row.get(0))?;
            let (columns, most, skipped) =
                ("time, account, kind, subject, part, state, detail", wanted.len(), wanted.start);
            let mut list = db.prepare(&format!(
                "SELECT {columns} {rest} ORDER BY time DESC, id DESC LIMIT {most} OFFSET {skipped}"
            ))?;
            Ok((count as usize, list.query_map(params_from_iter(&values), event)?.collect::<Result<_, _>>()?))
        })
    }
}

fn scan(
    db: &Connection,
    series: &Series,
    (step, times): (Seconds, Range<Seconds>),
    mut take: impl FnMut(Seconds, Point),
) -> rusqlite::Result<()> {
    let mut select = db.prepare_cached(
        "SELECT time, sum, count FROM points WHERE step = ? AND block = ? AND series = ? AND time >= ? AND time < ?",
    )?;
    for block in times.start / step / BLOCK_STEPS..=(times.end - 1) / step / BLOCK_STEPS {
        let mut rows = select.query([step, block, series.id, times.start, times.end])?;
        while let Some(row) = rows.next()? {
            take(row.get(0)?, Point { sum: row.get(1)?, count: row.get(2)? });
        }
    }
    Ok(())
}
