//! Files to cells.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use parquet::column::reader::ColumnReaderImpl;
use parquet::data_type::{BoolType, ByteArray, ByteArrayType, DataType, Int64Type};
use parquet::file::reader::{FileReader, RowGroupReader, SerializedFileReader};
use parquet::schema::parser::parse_message_type;
use rank::{Cell, CellCollector, Counter, Day, Recipe, SetId};
use wire::Name;

use super::format::{HEADER_KEY, Header, Kind, counter_names};
use super::seal::{self, DAMAGED, Extent, MAGIC};

const BATCH_ROWS: usize = 4096;

#[derive(Clone)]
pub struct SavedDay {
    pub path: PathBuf,
    pub header: Header,
}

impl SavedDay {
    /// Whether the file is meant to be a saved day, though it may be damaged at either end or cut to nothing.
    pub fn is_meant(path: &Path) -> bool {
        let has_magic = |file: &File| {
            let mut found = [0; 4];
            file.read_exact_at(&mut found, 0).is_ok() && found == *MAGIC
        };
        let is_parquet = |file: File| has_magic(&file) || seal::check(&file, Extent::Footer).is_ok();
        let named =
            |kind: Kind| path.as_os_str().as_encoded_bytes().ends_with(format!(".{}.parquet", kind.name()).as_bytes());
        named(Kind::Detailed) || named(Kind::Summary) || File::open(path).is_ok_and(is_parquet)
    }

    /// Reads only the header.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let (_, header) = open(path, Extent::Footer).with_context(|| refusal(path))?;
        Ok(Self { path: path.into(), header })
    }

    pub(super) fn verify(&self) -> anyhow::Result<()> {
        open(&self.path, Extent::WholeFile).map(drop).with_context(|| refusal(&self.path))
    }

    /// Added counters that `recipe` lacks count as `other`.
    pub(super) fn load(&self, recipe: &Recipe, collector: &mut CellCollector) -> anyhow::Result<()> {
        let (reader, header) = open(&self.path, Extent::WholeFile).with_context(|| refusal(&self.path))?;
        let mut loader =
            Loader { names: counter_names(&header.recipe), header: &header, recipe, collector, domain: Vec::new() };
        for group in 0..reader.num_row_groups() {
            loader.group(&*reader.get_row_group(group)?).with_context(|| refusal(&self.path))?;
        }
        let facts = collector.facts(header.day);
        facts.absorb(&header.facts);
        facts.summary = (header.kind == Kind::Summary).then(|| Box::new(header.totals()));
        Ok(())
    }
}

pub(super) fn refusal(path: &Path) -> String {
    format!("cannot use the saved day {}", path.display())
}

fn open(path: &Path, extent: Extent) -> anyhow::Result<(SerializedFileReader<File>, Header)> {
    let file = File::open(path)?;
    seal::check(&file, extent)?;
    let reader = SerializedFileReader::new(file).context(DAMAGED)?;
    let metadata = reader.metadata().file_metadata();
    let text = metadata
        .key_value_metadata()
        .and_then(|pairs| pairs.iter().find(|pair| pair.key == HEADER_KEY)?.value.as_ref());
    let header: Header = serde_json::from_str(text.context(DAMAGED)?).context(DAMAGED)?;
    let schema = parse_message_type(&header.kind.schema())?;
    let shape = |column: &parquet::schema::types::TypePtr| {
        (column.name().to_owned(), column.is_primitive().then(|| column.get_physical_type()), column.is_optional())
    };
    ensure!(metadata.schema().get_fields().iter().map(shape).eq(schema.get_fields().iter().map(shape)), DAMAGED);
    ensure!(header.recipe.fault().is_none() && header.day != Day::UNDATED && header.facts.parts.pieces() > 0, DAMAGED);
    Ok((reader, header))
}

struct Loader<'a> {
    header: &'a Header,
    /// The names of the file's counters, by position.
    names: Vec<String>,
    recipe: &'a Recipe,
    collector: &'a mut CellCollector,
    /// The last domain that was read and found valid, so that its further rows need no parsing.
    domain: Vec<u8>,
}

impl Loader<'_> {
    fn group(&mut self, group: &dyn RowGroupReader) -> anyhow::Result<()> {
        let only = |kind, at| (self.header.kind == kind).then_some(at);
        let mut domains = Column::<ByteArrayType>::new(group, Some(1))?;
        let mut counters = Column::<ByteArrayType>::new(group, Some(2))?;
        let mut resolver_sets = Column::<ByteArrayType>::new(group, only(Kind::Detailed, 3))?;
        let mut sets = Column::<Int64Type>::new(group, only(Kind::Summary, 3))?;
        let mut hits = Column::<Int64Type>::new(group, Some(4))?;
        let mut ttl = Column::<Int64Type>::new(group, Some(5))?;
        let mut proven = Column::<BoolType>::new(group, only(Kind::Detailed, 6))?;
        while let domains @ [_, ..] = domains.next_batch()? {
            let counters = counters.next_batch()?;
            let resolver_sets = resolver_sets.next_batch()?;
            let sets = sets.next_batch()?;
            let hits = hits.next_batch()?;
            let ttl = ttl.next_batch()?;
            let proven = proven.next_batch()?;
            for (at, domain) in domains.iter().enumerate() {
                let count = |column: &[i64]| u64::try_from(*column.get(at)?).ok();
                let cell = || {
                    let set = match resolver_sets.get(at) {
                        Some(text) => SetId::parse(text.as_utf8().ok()?, &self.header.recipe)?,
                        None => SetId(count(sets)?.into()),
                    };
                    let counter = self.counter(counters.get(at)?)?;
                    let proven = proven.get(at) == Some(&true);
                    Some(Cell { day: self.header.day, set, counter, proven, hits: count(hits)?, ttl: count(ttl)? })
                };
                let cell = cell().context(DAMAGED)?;
                if domain.data() != self.domain || self.domain.is_empty() {
                    self.domain.clear();
                    wire::name::write_text(Name::parse(domain.as_utf8()?).context(DAMAGED)?.wire(), &mut self.domain);
                }
                self.collector.add(&self.domain, cell)?;
            }
        }
        Ok(())
    }

    fn counter(&self, name: &ByteArray) -> Option<Counter> {
        let counter = Counter(self.names.iter().position(|known| known.as_bytes() == name.data())? as u8);
        let is_dropped = (Counter::extra(self.recipe.counters.len())..Counter::WHOLE).contains(&counter);
        Some(if is_dropped { Counter::OTHER } else { counter })
    }
}

/// One column of a row group, or none if this kind of file lacks it.
struct Column<T: DataType> {
    reader: Option<ColumnReaderImpl<T>>,
    values: Vec<T::T>,
}

impl<T: DataType> Column<T> {
    fn new(group: &dyn RowGroupReader, at: Option<usize>) -> anyhow::Result<Self> {
        let reader = at.map(|at| T::get_column_reader(group.get_column_reader(at)?).context(DAMAGED));
        Ok(Self { reader: reader.transpose()?, values: Vec::new() })
    }

    fn next_batch(&mut self) -> anyhow::Result<&[T::T]> {
        self.values.clear();
        if let Some(reader) = &mut self.reader {
            reader.read_records(BATCH_ROWS, None, None, &mut self.values)?;
        }
        Ok(&self.values)
    }
}
