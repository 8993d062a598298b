//! The census log: CSV of `time,resolver,name,ttl,remaining`. Its header is its format's version.

use std::collections::BTreeMap;
use std::fs::{File, TryLockError};
use std::io::{BufWriter, Write};
use std::net::SocketAddr;
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, bail, ensure};
use audience::{Observation, SECOND, Series};
use input::sheet::Sheet;
use input::{MAX_ERRORS, printable, quote};

use super::files;
use super::table_file::TableFile;
use crate::output::csv_name;

const HEADER: &str = "time,resolver,name,ttl,remaining";
const COLUMNS: [&[&str]; 5] = [&["time", "timestamp"], files::RESOLVER, files::NAME, &["ttl"], &["remaining"]];
pub const MAX_PAIRS: usize = 1_000_000;
const MAX_NAMED_ROWS: usize = 20;
/// Far more than a row.
const TAIL_BYTES: u64 = 4096;

#[derive(Default)]
pub struct Log {
    /// By resolver, then by name. They are tidy.
    pub series: BTreeMap<String, BTreeMap<String, Series>>,
    /// Where the series are an authority's traffic: when its recording began and ended.
    pub recording: Option<[audience::Micros; 2]>,
}

impl Log {
    /// A bad row is named and left out, which makes it a lost probe.
    pub fn read(&mut self, path: &Path, warnings: &mut Vec<String>) -> anyhow::Result<()> {
        let mut rest = TableFile::open(path)?;
        self.add_rows(&rest.start()?, rest, warnings)
    }

    /// The same for a log that another node has sent.
    pub fn take(&mut self, text: &str, name: &Path, warnings: &mut Vec<String>) -> anyhow::Result<()> {
        self.add_rows(text, TableFile::ended(name), warnings)
    }

    fn add_rows(&mut self, start: &str, rest: TableFile, warnings: &mut Vec<String>) -> anyhow::Result<()> {
        let file = rest.place.clone();
        let mut bad = 0;
        let sheet = Sheet::with_header(start, COLUMNS, 3).unwrap_or_else(|| Sheet::bare(start));
        if let Some(missing) = (0..COLUMNS.len()).find(|column| !sheet.has(*column)) {
            bail!("{file}: there is no column `{}`; a census log has {HEADER}", COLUMNS[missing][0]);
        }
        let mut good = 0;
        let mut first_fault = None;
        let mut pairs: usize = self.series.values().map(BTreeMap::len).sum();
        rest.each_row(&sheet, |line, cells| {
            match row(cells) {
                Ok((resolver, name, observation)) => {
                    let doubt = capture::doubt_of_time(observation.time).filter(|_| good == 0);
                    warnings.extend(doubt.map(|doubt| format!("{}: {doubt}", file.at(line))));
                    good += 1;
                    let observations = &mut self.of(resolver, name).observations;
                    pairs += usize::from(observations.is_empty());
                    if observations.last() != Some(&observation) {
                        observations.try_reserve(1).with_context(|| format!("{}: the log is too long", file.at(line)))?;
                        observations.push(observation);
                    }
                    ensure!(
                        pairs <= MAX_PAIRS && self.series.len() <= files::MAX_ROWS,
                        "{}: logs may have {} resolvers, and {MAX_PAIRS} pairs of resolver and name",
                        file.at(line),
                        files::MAX_ROWS
                    );
                }
                Err(why) => {
                    bad += 1;
                    let fault = format!("{}: {why}", file.at(line));
                    warnings.extend((bad <= MAX_NAMED_ROWS).then(|| format!("{fault}; the row is left out")));
                    let first = first_fault.get_or_insert(fault);
                    ensure!(
                        bad < MAX_ERRORS.max(good),
                        "{first}; {bad} rows cannot be read, which is past the limit. A census log has the columns {HEADER}"
                    );
                }
            }
            Ok(())
        })?;
        if let Some(fault) = first_fault.filter(|_| good == 0) {
            bail!("{fault}; no row can be read, and a census log has the columns {HEADER}");
        }
        warnings.extend((bad > MAX_NAMED_ROWS).then(|| format!("{file}: {bad} rows are left out in all")));
        self.series.values_mut().flat_map(BTreeMap::values_mut).for_each(Series::tidy);
        Ok(())
    }

    pub fn of(&mut self, resolver: String, name: String) -> &mut Series {
        self.series.entry(resolver).or_default().entry(name).or_default()
    }
}

/// The usual port is left out.
pub fn spelling(resolver: SocketAddr) -> String {
    if resolver.port() == 53 { resolver.ip().to_string() } else { resolver.to_string() }
}

/// An address, or any other name for a cache.
pub fn label(cell: &str) -> String {
    crate::cli::census::resolver(cell).map_or_else(|_| printable(&cell.to_lowercase()), spelling)
}

/// A spreadsheet may leave out an empty last cell.
fn row([time, resolver, name, ttl, remaining]: [Option<String>; 5]) -> Result<(String, String, Observation), String> {
    let [Some(time), Some(resolver), Some(name), Some(ttl)] = [time, resolver, name, ttl] else {
        return Err("the row has too few cells".into());
    };
    let seconds = |what: &str, cell: &str| {
        let whole = files::number(cell).filter(|number| number.fract() == 0.0 && *number <= f64::from(i32::MAX));
        whole.map(|whole| whole as u32).ok_or_else(|| format!("{what} {} must be whole seconds", quote(cell)))
    };
    let ttl = seconds("the TTL", &ttl)?;
    let remaining = remaining.filter(|cell| !cell.is_empty()).map(|cell| seconds("`remaining`", &cell)).transpose()?;
    let time = moment(&time)?;
    match remaining {
        _ if resolver.is_empty() => Err("the resolver is empty".into()),
        _ if ttl == 0 => Err("the TTL is 0, so nothing was cached".into()),
        Some(left) if left > ttl => Err(format!("`remaining` is {left}, which is more than the TTL of {ttl}")),
        _ => {
            let resolver = label(&resolver);
            Ok((resolver, files::name(&name)?.to_string(), Observation { time, ttl, remaining }))
        }
    }
}

pub fn moment(cell: &str) -> Result<audience::Micros, String> {
    // A spreadsheet shows a large number with an exponent, and may then save no more than it shows.
    let spelt_out = files::number(cell).filter(|_| cell.contains(['e', 'E']));
    match spelt_out {
        Some(_) if cell.chars().take_while(|c| !c.is_alphabetic()).filter(char::is_ascii_digit).count() < 10 => {
            Err(format!("the time {} has lost its seconds; format that column as a number before saving", quote(cell)))
        }
        _ => capture::parse_time(&spelt_out.map_or(cell.into(), |number| format!("{number:.6}")))
            .ok_or_else(|| format!("the time {} must be Unix seconds, or such as 2026-12-21T10:00:00Z", quote(cell))),
    }
}

/// Holds the file against other runs.
pub struct Writer(BufWriter<File>);

impl Writer {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let shown = path.display();
        ensure!(path != Path::new("-"), "the log must be a file, since the run reads it too");
        let file = File::options()
            .read(true)
            .append(true)
            .create(true)
            .open(path)
            .with_context(|| format!("cannot open {shown}"))?;
        match file.try_lock() {
            Err(TryLockError::WouldBlock) => bail!("another run is writing {shown}; give this one a log of its own"),
            locked => locked.with_context(|| format!("cannot lock {shown}"))?,
        }
        let len = file.metadata()?.len();
        let [mut head, mut tail] = [(); 2].map(|()| vec![0; len.min(TAIL_BYTES) as usize]);
        file.read_exact_at(&mut head, 0)
            .and_then(|()| file.read_exact_at(&mut tail, len.saturating_sub(TAIL_BYTES)))?;
        let first =
            String::from_utf8_lossy(&head).lines().next().map(|line| line.trim_start_matches('\u{feff}').to_owned());
        ensure!(
            first.is_none_or(|first| first == HEADER),
            "{shown} does not start with `{HEADER}`; name a new log, and give both to `census estimate`"
        );
        let mut writer = Self(BufWriter::new(file));
        match tail.last() {
            None => writeln!(writer.0, "{HEADER}")?,
            Some(b'\n') => {}
            // A row that was cut off could pass for a miss, or for a shorter time. It stays, but cannot be read as either.
            Some(_) if len > HEADER.len() as u64 + 3 => writeln!(writer.0, "?")?,
            Some(_) => writeln!(writer.0)?,
        }
        writer.flush()?;
        Ok(writer)
    }

    /// Times are kept to the millisecond.
    pub fn add(
        &mut self,
        resolver: &str,
        name: &str,
        Observation { time, ttl, remaining }: Observation,
    ) -> anyhow::Result<()> {
        let remaining = remaining.map(|left| left.to_string()).unwrap_or_default();
        let row =
            format!("{}.{:03},{resolver},{},{ttl},{remaining}\n", time / SECOND, time % SECOND / 1000, csv_name(name));
        self.0.write_all(row.as_bytes()).context("cannot write the log")
    }

    pub fn flush(&mut self) -> anyhow::Result<()> {
        self.0.flush().context("cannot write the log")
    }
}
