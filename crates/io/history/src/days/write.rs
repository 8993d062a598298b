//! Sorted cells to files. Each is written under a hidden name, and gets its own only when it is whole and on disk.

use std::fs::{File, Permissions};
use std::io;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parquet::basic::{Compression, ZstdLevel};
use parquet::data_type::{BoolType, ByteArray, ByteArrayType, DataType, Int32Type, Int64Type};
use parquet::file::metadata::KeyValue;
use parquet::file::properties::{EnabledStatistics, WriterProperties};
use parquet::file::writer::{SerializedFileWriter, SerializedRowGroupWriter};
use parquet::schema::parser::parse_message_type;
use rank::{Counter, Day, Recipe, SortedCells, Survey};
use tempfile::NamedTempFile;

use super::format::{HEADER_KEY, Header, Kind, counter_names, summary_rows};
use super::seal;

pub const UNFINISHED: &str = ".saving-";
/// A group takes about 15 MB while it is gathered.
const GROUP_ROWS: usize = 1 << 16;

/// Writes one kind of file for each of the `days`, which are in order, in one reading of the cells.
pub fn write(
    folder: &Path,
    kind: Kind,
    days: &[Day],
    recipe: &Recipe,
    sorted: &mut SortedCells,
    survey: &Survey,
) -> anyhow::Result<Vec<PathBuf>> {
    let header = |day: &Day| Header::new(kind, recipe, &sorted.days[day], &survey.totals[day]);
    let mut files = days.iter().map(|day| Writer::new(folder, header(day))).collect::<anyhow::Result<Vec<_>>>()?;
    match kind {
        Kind::Detailed => sorted.cells(|domain, cell| {
            let Ok(at) = days.binary_search(&cell.day) else { return Ok(()) };
            files[at].rows.resolver_sets.push(cell.set.text(recipe).into_bytes().into());
            files[at].rows.proven.push(cell.proven);
            files[at].push(domain, cell.counter, cell.hits, cell.ttl)
        }),
        Kind::Summary => sorted.domains(survey, |domain, by_day| {
            for figures in by_day {
                let Ok(at) = days.binary_search(&figures.day) else { continue };
                let day_totals = &survey.totals[&figures.day];
                for (counter, total) in summary_rows(figures) {
                    let all_sets = day_totals.sets.get(counter.at()).copied().unwrap_or(day_totals.whole);
                    files[at].rows.sets.push(signed(total.sets));
                    files[at].rows.all_sets.push(signed(all_sets));
                    files[at].push(domain, counter, total.hits, total.ttl_seconds)?;
                }
            }
            Ok(())
        }),
    }?;
    let paths = files.into_iter().map(|file| file.finish(folder)).collect();
    File::open(folder)?.sync_all()?;
    paths
}

struct Writer {
    header: Header,
    file: NamedTempFile,
    parquet: SerializedFileWriter<File>,
    counters: Vec<ByteArray>,
    rows: Rows,
}

/// The columns of both kinds of file.
#[derive(Default)]
struct Rows {
    domains: Vec<ByteArray>,
    counters: Vec<ByteArray>,
    resolver_sets: Vec<ByteArray>,
    sets: Vec<i64>,
    hits: Vec<i64>,
    ttl: Vec<i64>,
    proven: Vec<bool>,
    all_sets: Vec<i64>,
}

impl Writer {
    fn new(folder: &Path, header: Header) -> anyhow::Result<Self> {
        let file = tempfile::Builder::new()
            .prefix(UNFINISHED)
            .permissions(Permissions::from_mode(0o666))
            .tempfile_in(folder)?;
        // The lock tells a file that is being written from one that a crash has left. Where locks do not work,
        // pruning cannot take one either, and so removes nothing.
        let _ = file.as_file().try_lock();
        let metadata = [(HEADER_KEY, serde_json::to_string(&header)?), (seal::KEY, seal::blank())];
        let properties = WriterProperties::builder()
            .set_compression(Compression::ZSTD(ZstdLevel::default()))
            .set_statistics_enabled(EnabledStatistics::Chunk)
            .set_offset_index_disabled(true)
            .set_key_value_metadata(Some(metadata.map(|(key, value)| KeyValue::new(key.into(), value)).into()));
        let schema = Arc::new(parse_message_type(&header.kind.schema())?);
        let parquet = SerializedFileWriter::new(file.as_file().try_clone()?, schema, Arc::new(properties.build()))?;
        let counters = counter_names(&header.recipe).into_iter().map(|name| name.into_bytes().into()).collect();
        Ok(Self { header, file, parquet, counters, rows: Rows::default() })
    }

    /// Ends a row with the columns that both kinds have.
    fn push(&mut self, domain: &[u8], counter: Counter, hits: u64, ttl: u64) -> io::Result<()> {
        let rows = &mut self.rows;
        let same = rows.domains.last().filter(|last| last.data() == domain).cloned();
        rows.domains.push(same.unwrap_or_else(|| domain.to_vec().into()));
        rows.counters.push(self.counters[counter.at()].clone());
        rows.hits.push(signed(hits));
        rows.ttl.push(signed(ttl));
        if rows.hits.len() == GROUP_ROWS { self.write_group().map_err(io::Error::other) } else { Ok(()) }
    }

    fn write_group(&mut self) -> parquet::errors::Result<()> {
        let mut group = self.parquet.next_row_group()?;
        let rows = &mut self.rows;
        column::<Int32Type>(&mut group, &mut vec![self.header.day.0.into(); rows.hits.len()])?;
        column::<ByteArrayType>(&mut group, &mut rows.domains)?;
        column::<ByteArrayType>(&mut group, &mut rows.counters)?;
        column::<ByteArrayType>(&mut group, &mut rows.resolver_sets)?;
        column::<Int64Type>(&mut group, &mut rows.sets)?;
        column::<Int64Type>(&mut group, &mut rows.hits)?;
        column::<Int64Type>(&mut group, &mut rows.ttl)?;
        column::<BoolType>(&mut group, &mut rows.proven)?;
        column::<Int64Type>(&mut group, &mut rows.all_sets)?;
        group.close().map(drop)
    }

    fn finish(mut self, folder: &Path) -> anyhow::Result<PathBuf> {
        if !self.rows.hits.is_empty() {
            self.write_group()?;
        }
        self.parquet.close()?;
        seal::close(self.file.as_file())?;
        self.file.as_file().sync_all()?;
        let path = folder.join(self.header.file_name());
        self.file.persist(&path).map_err(|error| error.error)?;
        Ok(path)
    }
}

/// Writes and empties the values. There are none if this kind of file lacks the column.
fn column<T: DataType>(
    group: &mut SerializedRowGroupWriter<'_, File>,
    values: &mut Vec<T::T>,
) -> parquet::errors::Result<()> {
    if !values.is_empty()
        && let Some(mut column) = group.next_column()?
    {
        column.typed::<T>().write_batch(values, None, None)?;
        column.close()?;
    }
    values.clear();
    Ok(())
}

fn signed(count: u64) -> i64 {
    count.try_into().unwrap_or(i64::MAX)
}
