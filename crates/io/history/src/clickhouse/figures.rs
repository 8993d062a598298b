//! Figures and events. A row of figures is one origin's running total for one step, so the latest stands for the rest.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;

use super::rows::{Reader, row};
use super::schema::{BILLED_SHELF, shelf};
use super::{ClickHouse, Inserts, Table, list, quoted};
use crate::outlet::Figures;
use crate::records::{ACCOUNT_MARK, Event, EventFilter, Key, LEVELS, Point, Seconds, Series, Span};
use crate::{Parcel, Store};

/// So that a query stays within the server's usual bound of 256 KiB.
const SUBJECTS_AT_ONCE: usize = 200;
const NO_ACCOUNT: i64 = -1;

fn shelf_of(key: &Key, level: usize, time: Seconds) -> u32 {
    let [_, subject, ..] = key;
    if level == 2 && subject.starts_with(ACCOUNT_MARK) { BILLED_SHELF } else { shelf(level, time) }
}

/// Appends one row of the table of figures.
pub(super) fn figure_row(out: &mut Vec<u8>, key: &Key, (level, time, origin): (usize, Seconds, i64), point: Point) {
    let [metric, subject, part, site] = key;
    let step = LEVELS[level].0 as u32;
    row!(out; shelf_of(key, level, time), metric, subject, part, site, step, time as u32, origin, point.sum, point.count);
}

impl Inserts<'_> {
    pub(super) fn point(&mut self, key: &Key, place: (usize, Seconds, i64), point: Point) -> anyhow::Result<()> {
        let (level, time, _) = place;
        self.add(Table::Figures, shelf_of(key, level, time), |out| figure_row(out, key, place, point))
    }

    pub(super) fn event(&mut self, (origin, serial, position): (i64, i64, u32), event: &Event) -> anyhow::Result<()> {
        let Event { time, account, kind, subject, part, state, detail } = event;
        let shelf = shelf(2, *time);
        let account = account.unwrap_or(NO_ACCOUNT);
        self.add(
            Table::Events,
            shelf,
            |out| row!(out; shelf, *time as u32, origin, serial, position, account, kind, subject, part, state, detail),
        )
    }
}

impl ClickHouse {
    /// Each row is a series, the number of a step of the span, and its point.
    fn sums(
        &self,
        metric: &str,
        subjects: &[&str],
        pieces: &[(Seconds, Range<Seconds>)],
        (from, step): (Seconds, Seconds),
        mut take: impl FnMut(Series, i64, Point),
    ) -> anyhow::Result<()> {
        let times = list(pieces, |(step, times)| {
            format!("(step = {step} AND time >= {} AND time < {})", times.start, times.end)
        })
        .replace(", ", " OR ");
        for subjects in subjects.chunks(SUBJECTS_AT_ONCE).filter(|_| pieces.iter().any(|(_, times)| !times.is_empty()))
        {
            let query = format!(
                "SELECT subject, part, site, toInt64(intDiv(time - {from}, {step})) AS place, toInt64(sum(latest)), toInt64(sum(most)) \
                 FROM (SELECT subject, part, site, time, argMax(amount, samples) AS latest, max(samples) AS most FROM {} \
                 WHERE metric = {} AND subject IN ({}) AND ({times}) GROUP BY subject, part, site, step, time, origin) \
                 GROUP BY subject, part, site, place ORDER BY subject, part, site",
                self.name(Table::Figures),
                quoted(metric),
                list(subjects, |subject| quoted(subject)),
            );
            self.select(&query, |row| {
                let series = Series { subject: row.text()?, part: row.text()?, site: row.text()? };
                take(series, row.number()?, Point { sum: row.number()?, count: row.number()? });
                Ok(())
            })?;
        }
        Ok(())
    }

    fn number(&self, query: &str) -> anyhow::Result<i64> {
        let mut number = 0;
        self.select(query, |row| row.number().map(|found| number = found)).map(|()| number)
    }
}

impl Store for ClickHouse {
    fn take(&self, parcels: &[Parcel]) -> anyhow::Result<()> {
        let mut inserts = Inserts(self, BTreeMap::new());
        let mut latest = HashMap::new();
        let mut progress = HashMap::new();
        for parcel in parcels {
            match parcel {
                Parcel::Rows(table, packed) => inserts.add_parcel(*table, packed)?,
                Parcel::Figures(Figures { origin, serial, batch, totals }) => {
                    // Without totals, the parcel is an origin by itself.
                    let own = if totals.is_empty() { origin.wrapping_add(*serial) } else { *origin };
                    for (at, (key, gain)) in batch.samples.iter().enumerate() {
                        for (level, [sum, count]) in
                            totals.get(at).copied().unwrap_or([[*gain, 1]; 3]).into_iter().enumerate()
                        {
                            let held: &mut Point = latest
                                .entry((key, (level, batch.time / LEVELS[level].0 * LEVELS[level].0, own)))
                                .or_default();
                            *held = std::cmp::max_by_key(*held, Point { sum, count }, |point| point.count);
                        }
                    }
                    batch
                        .events
                        .iter()
                        .zip(0..)
                        .try_for_each(|(event, at)| inserts.event((*origin, *serial, at), event))?;
                    progress.insert(*origin, batch.time as u32);
                }
            }
        }
        latest.into_iter().try_for_each(|((key, place), point)| inserts.point(key, place, point))?;
        progress
            .into_iter()
            .try_for_each(|(origin, time)| inserts.add(Table::Progress, 0, |out| row!(out; origin, time)))?;
        inserts.finish()
    }

    fn tend(&self, now: Seconds) -> anyhow::Result<()> {
        if self.pruning.is_due(now) {
            self.prepare()?;
            self.pruning.run(&self.client, &self.server, now)?;
        }
        Ok(())
    }

    fn written_until(&self) -> anyhow::Result<Seconds> {
        self.number(&format!("SELECT toInt64(max(time)) FROM {}", self.name(Table::Progress)))
    }

    fn points(&self, metric: &str, subject: &str, span: Span) -> anyhow::Result<Vec<(Series, Vec<Point>)>> {
        let mut found = Vec::<(Series, Vec<Point>)>::new();
        self.sums(
            metric,
            &[subject],
            &[(span.level(), span.from..span.to)],
            (span.from, span.step),
            |series, place, point| {
                if found.last().is_none_or(|(last, _)| *last != series) {
                    found.push((series, vec![Point::default(); span.steps()]));
                }
                found
                    .last_mut()
                    .and_then(|(_, points)| points.get_mut(place as usize))
                    .into_iter()
                    .for_each(|own| *own = point);
            },
        )?;
        Ok(found)
    }

    fn totals(&self, metric: &str, subjects: &[&str], span: Span) -> anyhow::Result<Vec<(Series, Point)>> {
        let mut found = Vec::new();
        self.sums(metric, subjects, &span.cover(), (span.from, span.to - span.from), |series, _, total| {
            found.push((series, total))
        })?;
        Ok(found)
    }

    fn events(
        &self,
        span: Span,
        filter: &EventFilter<'_>,
        wanted: Range<usize>,
    ) -> anyhow::Result<(usize, Vec<Event>)> {
        let subject = filter.subject.map(|subject| format!(" AND subject = {}", quoted(subject))).unwrap_or_default();
        let account = filter.account.map(|account| format!(" AND account = {account}")).unwrap_or_default();
        let all = format!(
            "(SELECT DISTINCT time, origin, serial, position, account, kind, subject, part, state, detail FROM {} \
             WHERE time >= {} AND time < {}{subject}{account})",
            self.name(Table::Events),
            span.from,
            span.to.min(u32::MAX.into()),
        );
        let event = |row: &mut Reader<'_>| {
            let time = row.number()?;
            let account = Some(row.number()?).filter(|account| *account != NO_ACCOUNT);
            Ok(Event {
                time,
                account,
                kind: row.text()?,
                subject: row.text()?,
                part: row.text()?,
                state: row.text()?,
                detail: row.text()?,
            })
        };
        let mut events = Vec::new();
        let order = "ORDER BY time DESC, serial DESC, position DESC, origin";
        let query = format!(
            "SELECT toInt64(time), account, kind, subject, part, state, detail FROM {all} {order} LIMIT {}, {}",
            wanted.start,
            wanted.len()
        );
        self.select(&query, |row| event(row).map(|event| events.push(event)))?;
        Ok((self.number(&format!("SELECT toInt64(count()) FROM {all}"))? as usize, events))
    }
}
