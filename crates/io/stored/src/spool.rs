//! Records that wait on disk for somewhere else to take them: one numbered file each.

use std::collections::BTreeMap;
use std::fs::{self, DirBuilder};
use std::ops::RangeInclusive;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use anyhow::Context;

/// It is the files' extension.
const VERSION: u32 = 1;
/// What a small file takes of a disk.
const BLOCK_BYTES: u64 = 4096;

pub struct Spool {
    folder: PathBuf,
    limit: u64,
    held: Mutex<Held>,
    /// The last number that was given. Writers take turns, so that records appear in order.
    last: Mutex<u64>,
}

#[derive(Default)]
struct Held {
    files: BTreeMap<u64, (u64, SystemTime)>,
    bytes: u64,
}

impl Held {
    fn add(&mut self, number: u64, length: u64, time: SystemTime) {
        let bytes = length.next_multiple_of(BLOCK_BYTES);
        self.files.insert(number, (bytes, time));
        self.bytes += bytes;
    }
}

impl Spool {
    pub fn open(folder: &Path, limit: u64) -> anyhow::Result<Self> {
        let open = || {
            DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
            let mut held = Held::default();
            for entry in fs::read_dir(folder)? {
                let (entry, path) = entry.map(|entry| (entry.metadata(), entry.path()))?;
                let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
                let parts =
                    name.split_once(".v").and_then(|(number, version)| number.parse().ok().zip(version.parse().ok()));
                let Some((number, version)) = parts else { continue };
                crate::check_version(path.display(), version, VERSION)?;
                let metadata = entry?;
                held.add(number, metadata.len(), metadata.modified()?);
            }
            let last = held.files.last_key_value().map_or(0, |(number, _)| *number);
            anyhow::Ok(Self { folder: folder.into(), limit, held: held.into(), last: last.into() })
        };
        open().with_context(|| format!("cannot use {}", folder.display()))
    }

    /// Returns once the record would survive a power cut.
    pub fn add(&self, record: &[u8]) -> Result<(), String> {
        let mut last = self.last.lock().unwrap_or_else(PoisonError::into_inner);
        if self.bytes() + record.len() as u64 > self.limit {
            return Err(format!("{} is full", self.folder.display()));
        }
        crate::replace(&self.path(*last + 1), record)?;
        *last += 1;
        self.held().add(*last, record.len() as u64, SystemTime::now());
        Ok(())
    }

    /// The first record after a number. One that is gone is empty; one that cannot be read now is not given.
    pub fn after(&self, number: u64) -> Option<(u64, Vec<u8>)> {
        let next = *self.held().files.range(number + 1..).next()?.0;
        match fs::read(self.path(next)) {
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => Some((next, Vec::new())),
            read => Some((next, read.ok()?)),
        }
    }

    /// How long that record has waited.
    pub fn wait_after(&self, number: u64) -> Option<Duration> {
        self.held().files.range(number + 1..).next().map(|(_, (_, time))| time.elapsed().unwrap_or_default())
    }

    /// Removes all up to this one.
    pub fn release(&self, number: u64) {
        self.remove(0..=number);
    }

    pub fn remove(&self, numbers: RangeInclusive<u64>) {
        let mut held = self.held();
        let gone: Vec<_> = held.files.extract_if(numbers, |_, _| true).collect();
        held.bytes -= gone.iter().map(|(_, (bytes, _))| bytes).sum::<u64>();
        drop(held);
        gone.iter().for_each(|(number, _)| _ = fs::remove_file(self.path(*number)));
    }

    /// The number of the last record that it holds, or 0.
    pub fn last(&self) -> u64 {
        self.held().files.last_key_value().map_or(0, |(number, _)| *number)
    }

    pub fn bytes(&self) -> u64 {
        self.held().bytes
    }

    fn held(&self) -> MutexGuard<'_, Held> {
        self.held.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{number}.v{VERSION}"))
    }
}

#[test]
fn records_outlast_a_restart_in_order_and_within_the_bound() {
    let folder = tempfile::tempdir().unwrap();
    let open = || Spool::open(folder.path(), 3 * BLOCK_BYTES);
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
