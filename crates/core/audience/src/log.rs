//! The census log: CSV of `time,resolver,name,ttl,remaining`. Its header is its format's version.

use std::collections::BTreeMap;

use input::sheet::{Sheet, csv_name};
use input::time::doubt_of_time;
use input::{MAX_ERRORS, quote};

use crate::lists::{MAX_ROWS, NAME_HEADINGS, RESOLVER_HEADINGS};
use crate::passive::Recording;
use crate::{Estimate, Observation, ReadError, SECOND, Series, TableText, cells, estimate_all};

pub const HEADER: &str = "time,resolver,name,ttl,remaining";
const COLUMNS: [&[&str]; 5] = [&["time", "timestamp"], RESOLVER_HEADINGS, NAME_HEADINGS, &["ttl"], &["remaining"]];
/// The most pairs of a resolver and a name that one census may have.
pub const MAX_PAIRS: usize = 1_000_000;
/// This many bad rows get a warning each. The others are only counted.
const MAX_NAMED_ROWS: usize = 20;

/// The observations of any number of logs.
#[derive(Default)]
pub struct Log {
    /// The tidy series, by resolver and then by name.
    pub series: BTreeMap<String, BTreeMap<String, Series>>,
    /// Set where the series come from an authority's traffic, and not from probes.
    pub recording: Option<Recording>,
}

/// The estimate for one name at one resolver.
pub struct PairEstimate<'a> {
    pub resolver: &'a str,
    pub name: &'a str,
    pub estimate: Estimate,
}

impl Log {
    /// Adds a log's rows. A bad row is named in `warnings` and left out, which makes it a lost probe.
    pub fn read(&mut self, mut text: TableText, warnings: &mut Vec<String>) -> Result<(), ReadError> {
        let file = text.place.clone();
        let start = text.first_piece()?;
        let sheet = Sheet::with_header(&start, COLUMNS, 3).unwrap_or_else(|| Sheet::bare(&start));
        if let Some(missing) = (0..COLUMNS.len()).find(|column| !sheet.has(*column)) {
            return Err(ReadError::Unreadable(format!(
                "{file}: there is no column `{}`; a census log has {HEADER}",
                COLUMNS[missing][0]
            )));
        }
        let mut good_rows = 0;
        let mut bad_rows = 0;
        let mut first_fault = None;
        let mut pairs: usize = self.series.values().map(BTreeMap::len).sum();
        text.each_row(&sheet, |line, cells| match Row::parse(cells) {
            Ok(row) => {
                if good_rows == 0
                    && let Some(doubt) = doubt_of_time(row.observation.time)
                {
                    warnings.push(format!("{}: {doubt}", file.at(line)));
                }
                good_rows += 1;
                self.add_row(row, &mut pairs).map_err(|why| ReadError::Unreadable(format!("{}: {why}", file.at(line))))
            }
            Err(why) => {
                bad_rows += 1;
                let fault = format!("{}: {why}", file.at(line));
                if bad_rows <= MAX_NAMED_ROWS {
                    warnings.push(format!("{fault}; the row is left out"));
                }
                let first = first_fault.get_or_insert(fault);
                if bad_rows >= MAX_ERRORS.max(good_rows) {
                    return Err(ReadError::Unreadable(format!(
                        "{first}; {bad_rows} rows cannot be read, which is past the limit. A census log has the columns {HEADER}"
                    )));
                }
                Ok(())
            }
        })?;
        if good_rows == 0
            && let Some(fault) = first_fault
        {
            return Err(ReadError::Unreadable(format!(
                "{fault}; no row can be read, and a census log has the columns {HEADER}"
            )));
        }
        if bad_rows > MAX_NAMED_ROWS {
            warnings.push(format!("{file}: {bad_rows} rows are left out in all"));
        }
        self.series.values_mut().flat_map(BTreeMap::values_mut).for_each(Series::tidy);
        Ok(())
    }

    /// `pairs` is the running count of the log's series.
    fn add_row(&mut self, row: Row, pairs: &mut usize) -> Result<(), String> {
        let observations = &mut self.series_mut(row.resolver, row.name).observations;
        if observations.is_empty() {
            *pairs += 1;
        }
        if observations.last() != Some(&row.observation) {
            observations.try_reserve(1).map_err(|error| format!("the log is too long: {error}"))?;
            observations.push(row.observation);
        }
        if *pairs > MAX_PAIRS || self.series.len() > MAX_ROWS {
            return Err(format!("logs may have {MAX_ROWS} resolvers, and {MAX_PAIRS} pairs of resolver and name"));
        }
        Ok(())
    }

    pub fn series_of(&self, resolver: &str, name: &str) -> Option<&Series> {
        self.series.get(resolver)?.get(name)
    }

    /// The series is made if it is not there yet.
    pub fn series_mut(&mut self, resolver: String, name: String) -> &mut Series {
        self.series.entry(resolver).or_default().entry(name).or_default()
    }

    pub fn estimates(&self) -> impl Iterator<Item = PairEstimate<'_>> {
        self.series.iter().flat_map(|(resolver, by_name)| {
            let estimates = estimate_all(&by_name.values().collect::<Vec<_>>());
            by_name.keys().zip(estimates).map(|(name, estimate)| PairEstimate { resolver, name, estimate })
        })
    }

    /// What one pair's estimate was after each of `points` equal parts of its probes. Empty if there is no such pair.
    pub fn convergence(&self, resolver: &str, name: &str, points: usize) -> Vec<Estimate> {
        let Some(by_name) = self.series.get(resolver) else { return Vec::new() };
        let Some(position) = by_name.keys().position(|other| other == name) else { return Vec::new() };
        let habits = estimate_all(&by_name.values().collect::<Vec<_>>())[position].habits;
        let whole = &by_name[name];
        let estimate_at = |point: usize| {
            let observations = whole.observations[..whole.observations.len() * point / points].to_vec();
            Estimate::of(&Series { observations, ..*whole }, habits)
        };
        (1..=points).map(estimate_at).collect()
    }
}

/// One line of a log, with its end. Times are kept to the millisecond.
pub fn format_row(resolver: &str, name: &str, Observation { time, ttl, remaining }: Observation) -> String {
    let remaining = remaining.map(|left| left.to_string()).unwrap_or_default();
    format!("{}.{:03},{resolver},{},{ttl},{remaining}\n", time / SECOND, time % SECOND / 1000, csv_name(name))
}

struct Row {
    resolver: String,
    name: String,
    observation: Observation,
}

impl Row {
    fn parse(row: [Option<String>; 5]) -> Result<Self, String> {
        // A spreadsheet may leave out an empty last cell.
        let [Some(time), Some(resolver), Some(name), Some(ttl), remaining] = row else {
            return Err("the row has too few cells".into());
        };
        let ttl = whole_seconds("the TTL", &ttl)?;
        let remaining = match remaining {
            Some(cell) if !cell.is_empty() => Some(whole_seconds("`remaining`", &cell)?),
            _ => None,
        };
        let time = cells::time(&time)?;
        if resolver.is_empty() {
            return Err("the resolver is empty".into());
        }
        if ttl == 0 {
            return Err("the TTL is 0, so nothing was cached".into());
        }
        if let Some(left) = remaining
            && left > ttl
        {
            return Err(format!("`remaining` is {left}, which is more than the TTL of {ttl}"));
        }
        Ok(Self {
            resolver: cells::resolver_label(&resolver),
            name: cells::name(&name)?.to_string(),
            observation: Observation { time, ttl, remaining },
        })
    }
}

fn whole_seconds(column: &str, cell: &str) -> Result<u32, String> {
    match cells::number(cell) {
        Some(number) if number.fract() == 0.0 && number <= f64::from(i32::MAX) => Ok(number as u32),
        _ => Err(format!("{column} {} must be whole seconds", quote(cell))),
    }
}
