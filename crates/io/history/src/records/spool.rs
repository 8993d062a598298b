//! Batches that wait for the database: one line of JSON each.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::PathBuf;

use anyhow::{Context, ensure};
use serde::{Deserialize, Serialize};

use super::Batch;

const VERSION: u32 = 1;
const MAX_BYTES: u64 = 4 << 30;
/// In one transaction.
const TAKEN_BYTES: u64 = 32 << 20;

type Numbered = (i64, Batch);

#[derive(Serialize, Deserialize)]
struct Line<B> {
    version: u32,
    serial: i64,
    batch: B,
}

pub struct Spool {
    path: PathBuf,
    file: File,
    /// What is before the first has been written, and what is after the second is torn.
    waiting: [u64; 2],
    serial: i64,
}

impl Spool {
    /// `written` is the last serial that the database has.
    pub fn open(path: PathBuf, written: i64) -> anyhow::Result<Self> {
        let open = || {
            let file = File::options().create(true).truncate(false).read(true).write(true).mode(0o600).open(&path)?;
            let mut reader = BufReader::new(&file);
            let mut bytes = Vec::new();
            let mut end = 0;
            let mut serial = written;
            while reader.read_until(b'\n', &mut bytes)? > 0 && bytes.ends_with(b"\n") {
                let line: serde_json::Value = serde_json::from_slice(&bytes).unwrap_or_default();
                let version = line["version"].as_u64().unwrap_or(0);
                stored::check_version("it", version.try_into().unwrap_or(u32::MAX), VERSION)?;
                end += bytes.len() as u64;
                serial = serial.max(line["serial"].as_i64().unwrap_or(0));
                bytes.clear();
            }
            file.set_len(end)?;
            anyhow::Ok(Self { path: path.clone(), file, waiting: [0, end], serial })
        };
        open().with_context(|| format!("cannot use {}", path.display()))
    }

    pub fn append(&mut self, batch: &Batch) -> anyhow::Result<()> {
        ensure!(self.waiting[1] < MAX_BYTES, "{} is full", self.path.display());
        let mut bytes = serde_json::to_vec(&Line { version: VERSION, serial: self.serial + 1, batch })?;
        bytes.push(b'\n');
        let written = self.file.write_all_at(&bytes, self.waiting[1]).and_then(|()| self.file.sync_data());
        // The caller will give these figures again.
        written
            .inspect_err(|_| _ = self.file.set_len(self.waiting[1]))
            .with_context(|| format!("cannot write {}", self.path.display()))?;
        self.waiting[1] += bytes.len() as u64;
        self.serial += 1;
        Ok(())
    }

    /// The first batches that wait, and where they end. Nothing if none waits.
    pub fn first(&mut self) -> io::Result<Option<(Vec<Numbered>, u64)>> {
        let [start, end] = self.waiting;
        if start == end {
            return Ok(None);
        }
        self.file.seek(SeekFrom::Start(start))?;
        let mut reader = BufReader::new(&self.file);
        let mut batches = Vec::new();
        let mut at = start;
        while at < end.min(start + TAKEN_BYTES) {
            let mut bytes = Vec::new();
            at = match reader.read_until(b'\n', &mut bytes)? {
                0 => end,
                length => at + length as u64,
            };
            match serde_json::from_slice::<Line<Batch>>(&bytes) {
                Ok(line) => batches.push((line.serial, line.batch)),
                Err(error) => tracing::warn!("a line of {} is damaged, and is left out: {error}", self.path.display()),
            }
        }
        Ok(Some((batches, at.min(end))))
    }

    /// Takes note that the database has all before `end`.
    pub fn pass(&mut self, end: u64) {
        self.waiting[0] = end;
        if end == self.waiting[1] && self.file.set_len(0).is_ok() {
            self.waiting = [0, 0];
        }
    }
}
