//! Figures and events. A row of figures is one origin's running total for one step, so the latest stands for the rest.

use std::collections::HashMap;
use std::ops::Range;

use super::connection::Connection;
use super::inserts::Inserts;
use super::rows::{Reader, row};
use super::schema::{BILLED_SHELF, shelf};
use super::{Table, any_of, list, quoted};
use crate::outlet::Figures;
use crate::records::{ACCOUNT_MARK, DAY_LEVEL, Event, EventFilter, Key, LEVELS, Point, Seconds, Series, Span, Stretch};

/// A query names at most so many subjects, to stay within the server's usual bound of 256 KiB.
const SUBJECTS_AT_ONCE: usize = 200;
const NO_ACCOUNT: i64 = -1;

/// What tells a row of figures from all others.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct FigureId<'a> {
    pub key: &'a Key,
    /// A position in [`LEVELS`].
    pub level: usize,
    /// The start of the step.
    pub time: Seconds,
    pub origin: i64,
}

impl FigureId<'_> {
    fn shelf(self) -> u32 {
        let [_, subject, ..] = self.key;
        let is_billed = self.level == DAY_LEVEL && subject.starts_with(ACCOUNT_MARK);
        if is_billed { BILLED_SHELF } else { shelf(self.level, self.time) }
    }

    /// Appends one row of the table of figures.
    pub fn write_row(self, point: Point, out: &mut Vec<u8>) {
        let [metric, subject, part, site] = self.key;
        let step = LEVELS[self.level].step as u32;
        row!(out; self.shelf(), metric, subject, part, site, step, self.time as u32, self.origin, point.sum, point.count);
    }
}

/// With its time, this tells a row of events from all others.
pub(super) struct EventId {
    pub origin: i64,
    /// The serial number of the event's parcel.
    pub serial: i64,
    /// The event's position in that parcel.
    pub position: u32,
}

pub(super) fn insert_point(inserts: &mut Inserts<'_>, id: FigureId<'_>, point: Point) -> anyhow::Result<()> {
    inserts.add(Table::Figures, id.shelf(), |out| id.write_row(point, out))
}

pub(super) fn insert_event(inserts: &mut Inserts<'_>, id: EventId, event: &Event) -> anyhow::Result<()> {
    let EventId { origin, serial, position } = id;
    let Event { time, account, kind, subject, part, state, detail } = event;
    let shelf = shelf(DAY_LEVEL, *time);
    let account = account.unwrap_or(NO_ACCOUNT);
    inserts.add(Table::Events, shelf, |out| {
        row!(out; shelf, *time as u32, origin, serial, position, account, kind, subject, part, state, detail);
    })
}

pub(super) fn insert_events(inserts: &mut Inserts<'_>, parcel: &Figures) -> anyhow::Result<()> {
    for (event, position) in parcel.batch.events.iter().zip(0..) {
        insert_event(inserts, EventId { origin: parcel.origin, serial: parcel.serial, position }, event)?;
    }
    Ok(())
}

/// Tells readers that the origin's figures are there up to `time`.
pub(super) fn insert_progress(inserts: &mut Inserts<'_>, origin: i64, time: Seconds) -> anyhow::Result<()> {
    inserts.add(Table::Progress, 0, |out| row!(out; origin, time as u32))
}

/// The latest running totals among some parcels. Only those need to be written.
#[derive(Default)]
pub(super) struct LatestFigures<'a> {
    points: HashMap<FigureId<'a>, Point>,
    /// The time of each origin's last parcel.
    progress: HashMap<i64, Seconds>,
}

impl<'a> LatestFigures<'a> {
    pub fn add(&mut self, parcel: &'a Figures) {
        let Figures { serial, batch, totals, .. } = parcel;
        // A parcel without running totals counts as an origin by itself, whose totals are its samples.
        let origin = if totals.is_empty() { parcel.origin.wrapping_add(*serial) } else { parcel.origin };
        for (position, (key, sample)) in batch.samples.iter().enumerate() {
            let by_level = totals.get(position).copied().unwrap_or([[*sample, 1]; LEVELS.len()]);
            for (level, [sum, count]) in by_level.into_iter().enumerate() {
                let time = LEVELS[level].start_of_step(batch.time);
                let latest = self.points.entry(FigureId { key, level, time, origin }).or_default();
                if count >= latest.count {
                    *latest = Point { sum, count };
                }
            }
        }
        self.progress.insert(parcel.origin, batch.time);
    }

    pub fn insert(self, inserts: &mut Inserts<'_>) -> anyhow::Result<()> {
        for (id, point) in self.points {
            insert_point(inserts, id, point)?;
        }
        for (origin, time) in self.progress {
            insert_progress(inserts, origin, time)?;
        }
        Ok(())
    }
}

/// Reads figures and events, as [`crate::Store`] describes.
pub(super) struct FigureTables<'a> {
    connection: &'a Connection,
}

impl<'a> FigureTables<'a> {
    pub fn new(connection: &'a Connection) -> Self {
        Self { connection }
    }

    pub fn written_until(&self) -> anyhow::Result<Seconds> {
        let table = self.connection.path(Table::Progress);
        self.connection.select_number(&format!("SELECT toInt64(max(time)) FROM {table}"))
    }

    pub fn points(&self, metric: &str, subject: &str, span: Span) -> anyhow::Result<Vec<(Series, Vec<Point>)>> {
        let mut found = Vec::<(Series, Vec<Point>)>::new();
        self.sums(metric, &[subject], &[span.as_stretch()], span, |series, step_number, point| {
            if found.last().is_none_or(|(last, _)| *last != series) {
                found.push((series, vec![Point::default(); span.steps()]));
            }
            if let Some((_, points)) = found.last_mut()
                && let Some(slot) = points.get_mut(step_number as usize)
            {
                *slot = point;
            }
        })?;
        Ok(found)
    }

    pub fn totals(&self, metric: &str, subjects: &[&str], span: Span) -> anyhow::Result<Vec<(Series, Point)>> {
        let mut found = Vec::new();
        let as_one_step = Span { step: span.to - span.from, ..span };
        self.sums(metric, subjects, &span.cover(), as_one_step, |series, _, total| found.push((series, total)))?;
        Ok(found)
    }

    /// Sums the stored points of the `stretches` into the steps of `span`. `take` is given a series, the number of a
    /// step, and the sum. The rows of one series come together.
    fn sums(
        &self,
        metric: &str,
        subjects: &[&str],
        stretches: &[Stretch],
        span: Span,
        mut take: impl FnMut(Series, i64, Point),
    ) -> anyhow::Result<()> {
        if stretches.iter().all(|stretch| stretch.times.is_empty()) {
            return Ok(());
        }
        let Span { from, step, .. } = span;
        let times = any_of(stretches, |Stretch { step, times }| {
            format!("(step = {step} AND time >= {} AND time < {})", times.start, times.end)
        });
        for subjects in subjects.chunks(SUBJECTS_AT_ONCE) {
            let query = format!(
                "SELECT subject, part, site, toInt64(intDiv(time - {from}, {step})) AS place, toInt64(sum(latest)), toInt64(sum(most)) \
                 FROM (SELECT subject, part, site, time, argMax(amount, samples) AS latest, max(samples) AS most FROM {} \
                 WHERE metric = {} AND subject IN ({}) AND ({times}) GROUP BY subject, part, site, step, time, origin) \
                 GROUP BY subject, part, site, place ORDER BY subject, part, site",
                self.connection.path(Table::Figures),
                quoted(metric),
                list(subjects, |subject| quoted(subject)),
            );
            self.connection.select(&query, |row| {
                let series = Series { subject: row.text()?, part: row.text()?, site: row.text()? };
                let step_number = row.number()?;
                let point = Point { sum: row.number()?, count: row.number()? };
                take(series, step_number, point);
                Ok(())
            })?;
        }
        Ok(())
    }

    pub fn events(
        &self,
        span: Span,
        filter: &EventFilter<'_>,
        wanted: Range<usize>,
    ) -> anyhow::Result<(usize, Vec<Event>)> {
        let subject = filter.subject.map(|subject| format!(" AND subject = {}", quoted(subject))).unwrap_or_default();
        let account = filter.account.map(|account| format!(" AND account = {account}")).unwrap_or_default();
        let matching = format!(
            "(SELECT DISTINCT time, origin, serial, position, account, kind, subject, part, state, detail FROM {} \
             WHERE time >= {} AND time < {}{subject}{account})",
            self.connection.path(Table::Events),
            span.from,
            span.to.min(u32::MAX.into()),
        );
        let mut events = Vec::new();
        let order = "ORDER BY time DESC, serial DESC, position DESC, origin";
        let query = format!(
            "SELECT toInt64(time), account, kind, subject, part, state, detail FROM {matching} {order} LIMIT {}, {}",
            wanted.start,
            wanted.len()
        );
        self.connection.select(&query, |row| {
            events.push(read_event(row)?);
            Ok(())
        })?;
        let count = self.connection.select_number(&format!("SELECT toInt64(count()) FROM {matching}"))?;
        Ok((count as usize, events))
    }
}

fn read_event(row: &mut Reader<'_>) -> std::io::Result<Event> {
    Ok(Event {
        time: row.number()?,
        account: Some(row.number()?).filter(|account| *account != NO_ACCOUNT),
        kind: row.text()?,
        subject: row.text()?,
        part: row.text()?,
        state: row.text()?,
        detail: row.text()?,
    })
}
