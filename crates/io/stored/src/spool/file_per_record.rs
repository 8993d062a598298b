//! A spool that is a folder, with one numbered file for each record: `17.v1`.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::ops::RangeInclusive;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::Context;
use net::Clock;
use parking_lot::Mutex;

use crate::space::Writer;

/// The format version, which is in each file's extension.
const VERSION: u32 = 1;
/// A file takes a whole number of these of a disk, however small it is.
const BLOCK_BYTES: u64 = 4096;

/// A spool with a file for each record. Records are numbered from 1.
pub struct Spool {
    folder: PathBuf,
    limit: u64,
    writer: Writer,
    index: Mutex<Index>,
    /// The last number that was given out. A writer holds this lock while it writes, so that records appear in order.
    last_number: Mutex<u64>,
}

/// What is in the folder.
#[derive(Default)]
struct Index {
    files: BTreeMap<u64, RecordFile>,
    disk_bytes: u64,
}

struct RecordFile {
    disk_bytes: u64,
    written: SystemTime,
}

impl Index {
    /// Creates the folder if there is none. Files that are not named as records are left alone.
    fn of_folder(folder: &Path) -> anyhow::Result<Self> {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        let mut index = Self::default();
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let name = entry.file_name();
            let Some((number, version)) = name.to_str().and_then(|name| name.split_once(".v")) else { continue };
            let Ok(number) = number.parse() else { continue };
            let Ok(version) = version.parse() else { continue };
            crate::check_version(entry.path().display(), version, VERSION)?;
            let metadata = entry.metadata()?;
            index.add(number, metadata.len(), metadata.modified()?);
        }
        Ok(index)
    }

    fn add(&mut self, number: u64, length: u64, written: SystemTime) {
        let disk_bytes = length.next_multiple_of(BLOCK_BYTES);
        self.files.insert(number, RecordFile { disk_bytes, written });
        self.disk_bytes += disk_bytes;
    }

    /// Returns those of `numbers` that it had.
    fn remove(&mut self, numbers: RangeInclusive<u64>) -> Vec<u64> {
        let mut removed = Vec::new();
        for (number, file) in self.files.extract_if(numbers, |_, _| true) {
            self.disk_bytes -= file.disk_bytes;
            removed.push(number);
        }
        removed
    }

    fn last(&self) -> u64 {
        self.files.last_key_value().map_or(0, |(number, _)| *number)
    }
}

impl Spool {
    /// `limit` bounds the bytes that the records take on disk. `writer` says how much of the disk they must leave free.
    pub fn open(folder: &Path, limit: u64, writer: Writer) -> anyhow::Result<Self> {
        let index = Index::of_folder(folder).with_context(|| super::cannot_use(folder))?;
        Ok(Self {
            folder: folder.into(),
            limit,
            writer,
            last_number: Mutex::new(index.last()),
            index: Mutex::new(index),
        })
    }

    /// Returns once the record would survive a power cut.
    pub fn add(&self, record: &[u8]) -> Result<(), String> {
        let mut last_number = self.last_number.lock();
        if self.bytes() + record.len() as u64 > self.limit {
            return Err(super::full(&self.folder));
        }
        self.writer.claim(&self.folder, record.len() as u64).map_err(|error| error.to_string())?;
        crate::replace(&self.path(*last_number + 1), record)?;
        *last_number += 1;
        self.index.lock().add(*last_number, record.len() as u64, Clock::SYSTEM.now());
        Ok(())
    }

    /// The first record after `number`, with its own number.
    ///
    /// A record whose file is gone is given as empty, so that the reader gets past it. One that cannot be read for now is
    /// not given, so that the reader tries it again.
    pub fn after(&self, number: u64) -> Option<(u64, Vec<u8>)> {
        let next = *self.index.lock().files.range(number + 1..).next()?.0;
        match fs::read(self.path(next)) {
            Ok(record) => Some((next, record)),
            Err(error) if error.kind() == ErrorKind::NotFound => Some((next, Vec::new())),
            Err(_) => None,
        }
    }

    /// How long the first record after `number` has waited.
    pub fn wait_after(&self, number: u64) -> Option<Duration> {
        let written = self.index.lock().files.range(number + 1..).next()?.1.written;
        Some(Clock::SYSTEM.now().duration_since(written).unwrap_or_default())
    }

    /// Removes all records up to and including `number`.
    pub fn release(&self, number: u64) {
        self.remove(0..=number);
    }

    pub fn remove(&self, numbers: RangeInclusive<u64>) {
        let removed = self.index.lock().remove(numbers);
        for number in removed {
            // A file that stays is given out again after a restart, as it would be after a crash just before this.
            let _ = fs::remove_file(self.path(number));
        }
    }

    /// The number of the last record that the spool holds, or 0 if it is empty.
    pub fn last(&self) -> u64 {
        self.index.lock().last()
    }

    /// How much the records take on disk.
    pub fn bytes(&self) -> u64 {
        self.index.lock().disk_bytes
    }

    fn path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{number}.v{VERSION}"))
    }
}

#[test]
fn records_outlast_a_restart_in_order_and_within_the_bound() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Spool::open(folder.path(), 3 * BLOCK_BYTES, Writer::of_records("test"));
    let spool = open().unwrap();
    assert_eq!([b"a", b"b", b"c", b"d"].map(|record| spool.add(record).is_ok()), [true, true, true, false]);
    spool.release(1);
    let spool = open().unwrap();
    spool.add(b"e").unwrap();
    let records = std::iter::successors(spool.after(0), |(number, _)| spool.after(*number));
    assert_eq!(records.flat_map(|(_, record)| record).collect::<Vec<_>>(), b"bce");
    fs::write(folder.path().join("9.v2"), "").unwrap();
    assert!(format!("{:#}", open().err().unwrap()).contains("use a newer release"));
}
