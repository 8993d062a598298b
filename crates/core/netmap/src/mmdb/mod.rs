//! The MaxMind DB file format: a binary search tree of addresses, a data section of records, and metadata.
//!
//! The `maxminddb` crate needs the whole file in memory, or mapped. The first doubles the memory that a load takes, and
//! the second kills the process if the file is truncated meanwhile. Here the tree, which is four fifths of a city
//! database, passes through a small buffer.

mod data;
mod tree;

use std::io::{self, Read, Seek, SeekFrom};

pub use data::DataSection;
pub use tree::Tree;

const METADATA_MARKER: &[u8] = b"\xab\xcd\xefMaxMind.com";
/// The format's own limit, marker included.
const MAX_METADATA_BYTES: u64 = 128 << 10;
/// The zeros between the tree and the data section.
const SEPARATOR_BYTES: u32 = 16;

/// Why a database cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum DatabaseError {
    #[error("{0}")]
    Unreadable(#[from] io::Error),
    #[error("it has no MaxMind DB metadata at its end")]
    NoMetadata,
    #[error("its metadata has no usable `{0}`")]
    BadMetadata(&'static str),
    #[error("its search tree is damaged")]
    DamagedTree,
    #[error("it has a damaged record")]
    DamagedRecord,
    #[error("it has more than {} networks", tree::MAX_NETWORKS)]
    TooManyNetworks,
}

pub struct Database<F> {
    pub tree: Tree<F>,
    pub data: DataSection,
}

impl<F: Read + Seek> Database<F> {
    pub fn open(mut file: F) -> Result<Self, DatabaseError> {
        let file_len = file.seek(SeekFrom::End(0))?;
        let tail_start = file_len.saturating_sub(MAX_METADATA_BYTES);
        let mut tail = read_part(&mut file, tail_start, file_len - tail_start)?;
        let marker = tail
            .windows(METADATA_MARKER.len())
            .rposition(|window| window == METADATA_MARKER)
            .ok_or(DatabaseError::NoMetadata)?;
        let metadata = Metadata::read(&DataSection(tail.split_off(marker + METADATA_MARKER.len())))?;

        let data_start = u64::from(metadata.node_count) * metadata.node_bytes as u64 + u64::from(SEPARATOR_BYTES);
        let data_end = tail_start + marker as u64;
        let data_len = data_end.checked_sub(data_start).ok_or(DatabaseError::DamagedTree)?;
        let data = DataSection(read_part(&mut file, data_start, data_len)?);
        Ok(Self { tree: Tree::new(file, metadata), data })
    }
}

#[derive(Clone, Copy)]
struct Metadata {
    node_count: u32,
    /// 6, 7 or 8, for two records of 24, 28 or 32 bits.
    node_bytes: usize,
    has_ipv6: bool,
}

impl Metadata {
    fn read(section: &DataSection) -> Result<Self, DatabaseError> {
        let fields = section.record(0, |_| true)?;
        let field = |key: &'static str, is_valid: fn(u32) -> bool| {
            let number = fields.get(key).and_then(|value| u32::try_from(value.number()? as i64).ok());
            number.filter(|number| is_valid(*number)).ok_or(DatabaseError::BadMetadata(key))
        };
        field("binary_format_major_version", |version| version == 2)?;
        Ok(Self {
            node_count: field("node_count", |count| count > 0)?,
            node_bytes: field("record_size", |bits| matches!(bits, 24 | 28 | 32))? as usize / 4,
            has_ipv6: field("ip_version", |version| matches!(version, 4 | 6))? == 6,
        })
    }
}

fn read_part(file: &mut (impl Read + Seek), start: u64, len: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    bytes.try_reserve_exact(len as usize)?;
    file.seek(SeekFrom::Start(start))?;
    if (file.take(len).read_to_end(&mut bytes)? as u64) < len {
        return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it was cut short while it was being read"));
    }
    Ok(bytes)
}
