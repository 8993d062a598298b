//! A spool that is one file, with a line of JSON for each record: `{"version":1,"serial":17,"batch":...}`.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek, SeekFrom};
use std::marker::PhantomData;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::space::Writer;

const VERSION: u32 = 1;
const MAX_FILE_BYTES: u64 = 4 << 30;
/// A portion ends with the line that takes it past this size.
const PORTION_BYTES: u64 = 32 << 20;

#[derive(Serialize, Deserialize)]
struct Line<T> {
    version: u32,
    serial: i64,
    #[serde(rename = "batch")]
    record: T,
}

/// A spool with a line for each record.
///
/// How far it has been read is not stored, so after a restart it gives out all that its file has. The reader skips what
/// it already has by the serial numbers.
pub struct LineSpool<T> {
    path: PathBuf,
    file: File,
    writer: Writer,
    /// The offset of the first line that has not been released.
    start: u64,
    /// The offset after the last whole line.
    end: u64,
    last_serial: i64,
    record_type: PhantomData<fn(T) -> T>,
}

pub struct Numbered<T> {
    pub serial: i64,
    pub record: T,
}

/// The oldest records of a [`LineSpool`].
pub struct Portion<T> {
    /// There may be none, if the lines were damaged.
    pub records: Vec<Numbered<T>>,
    /// The offset after their lines.
    end: u64,
}

impl<T: Serialize + DeserializeOwned> LineSpool<T> {
    /// `last_taken` is the last serial number that the reader has. New records are numbered after it.
    pub fn open(path: &Path, last_taken: i64, writer: Writer) -> anyhow::Result<Self> {
        Self::recover(path, last_taken, writer).with_context(|| super::cannot_use(path))
    }

    /// Finds the last serial number, and cuts off a last line that a crash has left unfinished.
    fn recover(path: &Path, mut last_serial: i64, writer: Writer) -> anyhow::Result<Self> {
        let file = File::options().create(true).truncate(false).read(true).write(true).mode(0o600).open(path)?;
        let mut reader = BufReader::new(&file);
        let mut bytes = Vec::new();
        let mut end = 0;
        while reader.read_until(b'\n', &mut bytes)? > 0 && bytes.ends_with(b"\n") {
            // A damaged line is reported when its turn comes.
            let line: serde_json::Value = serde_json::from_slice(&bytes).unwrap_or_default();
            let version = line["version"].as_u64().unwrap_or(0);
            crate::check_version("it", version.try_into().unwrap_or(u32::MAX), VERSION)?;
            end += bytes.len() as u64;
            last_serial = last_serial.max(line["serial"].as_i64().unwrap_or(0));
            bytes.clear();
        }
        file.set_len(end)?;
        Ok(Self { path: path.into(), file, writer, start: 0, end, last_serial, record_type: PhantomData })
    }

    /// Returns once the record would survive a power cut.
    pub fn add(&mut self, record: &T) -> anyhow::Result<()> {
        ensure!(self.end < MAX_FILE_BYTES, super::full(&self.path));
        let mut bytes = serde_json::to_vec(&Line { version: VERSION, serial: self.last_serial + 1, record })?;
        bytes.push(b'\n');
        self.writer.claim(&self.path, bytes.len() as u64)?;
        if let Err(error) = self.file.write_all_at(&bytes, self.end).and_then(|()| self.file.sync_data()) {
            // The caller will give this record again, so what was written of it is cut off. If that fails too, the next
            // record is written over it.
            let _ = self.file.set_len(self.end);
            return Err(error).with_context(|| format!("cannot write {}", self.path.display()));
        }
        self.end += bytes.len() as u64;
        self.last_serial += 1;
        Ok(())
    }

    /// The oldest records that have not been released, if there are any.
    pub fn oldest(&mut self) -> io::Result<Option<Portion<T>>> {
        if self.start == self.end {
            return Ok(None);
        }
        self.file.seek(SeekFrom::Start(self.start))?;
        let mut reader = BufReader::new(&self.file);
        let mut records = Vec::new();
        let mut offset = self.start;
        while offset < self.end.min(self.start + PORTION_BYTES) {
            let mut bytes = Vec::new();
            offset = match reader.read_until(b'\n', &mut bytes)? {
                // Somebody else has cut the file short.
                0 => self.end,
                length => offset + length as u64,
            };
            match serde_json::from_slice::<Line<T>>(&bytes) {
                Ok(Line { serial, record, .. }) => records.push(Numbered { serial, record }),
                Err(error) => tracing::warn!("a line of {} is damaged, and is left out: {error}", self.path.display()),
            }
        }
        Ok(Some(Portion { records, end: offset.min(self.end) }))
    }

    /// Notes that the reader has `portion` for good. Once nothing waits, the file is emptied.
    pub fn release(&mut self, portion: &Portion<T>) {
        self.start = portion.end;
        // A file that cannot be emptied now only grows on until the next release.
        if self.start == self.end && self.file.set_len(0).is_ok() {
            self.start = 0;
            self.end = 0;
        }
    }
}

#[test]
fn lines_keep_their_stored_form_and_a_torn_one_is_cut_off() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("spool");
    let first = "{\"version\":1,\"serial\":7,\"batch\":70}\n";
    std::fs::write(&path, format!("{first}{{\"vers")).unwrap();
    let mut spool = LineSpool::<u32>::open(&path, 3, Writer::of_records("test")).unwrap();
    spool.add(&80).unwrap();
    assert_eq!(
        std::fs::read_to_string(&path).unwrap(),
        format!("{first}{{\"version\":1,\"serial\":8,\"batch\":80}}\n")
    );
    let portion = spool.oldest().unwrap().unwrap();
    assert_eq!(portion.records.iter().map(|line| line.record).collect::<Vec<_>>(), [70, 80]);
    spool.release(&portion);
    assert_eq!(std::fs::read(&path).unwrap(), b"");
}
