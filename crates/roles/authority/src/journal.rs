//! Tables that survive a restart: a file to which changes are added, and which is written anew once it is mostly history.
//!
//! After a heading line come blocks: a count (4 bytes), that many records (24 each), and a checksum (8), little-endian.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Context;
use steer::Record;

pub const LATENCIES: &str = "latencies";
pub const PINS: &str = "pins";
const VERSION: u32 = 1;
const BLOCK_RECORDS: usize = 4096;
const RECORD_BYTES: usize = size_of::<Record>();
/// Several seconds' worth. Past it, the whole table is written when the disk has caught up.
const QUEUE: usize = 256;
const LEAST_TO_REWRITE: usize = 100_000;
const RETRY_AFTER: Duration = Duration::from_secs(10);

/// Gives its argument each record of a table.
type Source = Box<dyn FnOnce(&mut dyn FnMut(Record)) + Send>;

enum Job {
    Add(Vec<Record>),
    Rewrite(Source),
}

/// Dropping it waits until all is on disk.
pub struct Journal {
    jobs: Option<SyncSender<Job>>,
    writer: Option<JoinHandle<()>>,
    /// The file lacks something, or has not been written by this run.
    is_behind: Arc<AtomicBool>,
    rewritten: Option<Instant>,
    added: usize,
}

/// Gives `take` each record in order. The table can be learnt again, so what follows any damage is only passed over.
pub fn read(data_dir: &Path, name: &str, mut take: impl FnMut(Record)) -> anyhow::Result<Option<String>> {
    let path = data_dir.join(name);
    let mut file = match File::open(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        result => BufReader::new(result.with_context(|| format!("cannot read {}", path.display()))?),
    };
    let mut line = String::new();
    let damaged = Some(format!("{} is damaged; what follows the damage is passed over", path.display()));
    let _ = (&mut file).take(64).read_line(&mut line);
    let Some(version) = line.strip_prefix(&heading(name)).and_then(|rest| rest.trim().parse::<u32>().ok()) else {
        return Ok(damaged);
    };
    stored::check_version(path.display(), version, VERSION)?;
    let mut count = [0; 4];
    let mut block = Vec::new();
    // A block that is cut off was being written when the node stopped.
    while file.read_exact(&mut count).is_ok() {
        let count = u32::from_le_bytes(count) as usize;
        block.resize(count.min(BLOCK_RECORDS) * RECORD_BYTES + 8, 0);
        if count <= BLOCK_RECORDS && file.read_exact(&mut block).is_err() {
            break;
        }
        let Some((records, _)) =
            block.split_last_chunk().filter(|(records, sum)| wire::digest(1, records) == u64::from_le_bytes(**sum))
        else {
            return Ok(damaged);
        };
        records.as_chunks::<8>().0.as_chunks().0.iter().for_each(|words| take(words.map(u64::from_le_bytes)));
    }
    Ok(None)
}

impl Journal {
    /// The file is not touched until there is something to add.
    pub fn start(data_dir: &Path, name: &'static str) -> io::Result<Self> {
        let (jobs, queue) = mpsc::sync_channel(QUEUE);
        let is_behind = Arc::new(AtomicBool::new(true));
        let mut file = Writer { path: data_dir.join(name), name, file: None };
        let behind = is_behind.clone();
        let writer = std::thread::Builder::new().name(name.into()).spawn(move || {
            let mut is_failing = false;
            while let Ok(first) = queue.recv() {
                let written = [first]
                    .into_iter()
                    .chain(queue.try_iter().take(QUEUE))
                    .try_for_each(|job| file.take(job))
                    .and_then(|()| file.sync());
                if let Err(error) = &written {
                    file.file = None;
                    behind.swap(true, Relaxed);
                    if !is_failing {
                        tracing::error!(
                            "cannot write {}, so a restart would lose recent {name}: {error}",
                            file.path.display()
                        );
                    }
                }
                is_failing = written.is_err() || is_failing && file.file.is_none();
            }
        })?;
        Ok(Self { jobs: Some(jobs), writer: Some(writer), is_behind, rewritten: None, added: 0 })
    }

    /// `table` has the records already, among its `len`.
    pub fn add(&mut self, records: Vec<Record>, len: usize, table: impl FnOnce() -> Source) {
        self.added += records.len();
        let is_due = self.added > 0 && self.is_behind.load(Relaxed) || self.added > LEAST_TO_REWRITE.max(2 * len);
        let job = if is_due && self.rewritten.is_none_or(|last| last.elapsed() > RETRY_AFTER) {
            self.is_behind.store(false, Relaxed);
            self.rewritten = Some(Instant::now());
            self.added = 1;
            Job::Rewrite(table())
        } else if records.is_empty() {
            return;
        } else {
            Job::Add(records)
        };
        if self.jobs.as_ref().is_none_or(|jobs| jobs.try_send(job).is_err()) {
            self.is_behind.store(true, Relaxed);
        }
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        self.jobs = None;
        self.writer.take().map(JoinHandle::join);
    }
}

struct Writer {
    path: PathBuf,
    name: &'static str,
    /// Absent until it has been written anew.
    file: Option<BufWriter<File>>,
}

impl Writer {
    fn take(&mut self, job: Job) -> io::Result<()> {
        let table = match job {
            Job::Add(records) => {
                return self
                    .file
                    .as_mut()
                    .map_or(Ok(()), |file| records.chunks(BLOCK_RECORDS).try_for_each(|block| write(file, block)));
            }
            Job::Rewrite(table) => table,
        };
        let temporary = self.path.with_extension("new");
        let mut block = Vec::new();
        let mut result = Ok(());
        let file = self.file.insert(BufWriter::new(File::create(&temporary)?));
        writeln!(file, "{}{VERSION}", heading(self.name))?;
        table(&mut |record| {
            block.push(record);
            if block.len() == BLOCK_RECORDS {
                result = std::mem::replace(&mut result, Ok(())).and_then(|()| write(file, &block));
                block.clear();
            }
        });
        result
            .and_then(|()| write(file, &block))
            .and_then(|()| self.sync())
            .and_then(|()| fs::rename(&temporary, &self.path))?;
        // Some file systems cannot sync a folder.
        let _ = File::open(self.path.with_file_name(".")).and_then(|folder| folder.sync_all());
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.file.as_mut().map_or(Ok(()), |file| file.flush().and_then(|()| file.get_ref().sync_data()))
    }
}

fn write(file: &mut impl Write, records: &[Record]) -> io::Result<()> {
    let bytes: Vec<u8> = records.as_flattened().iter().flat_map(|word| word.to_le_bytes()).collect();
    [&(records.len() as u32).to_le_bytes()[..], &bytes, &wire::digest(1, &bytes).to_le_bytes()]
        .iter()
        .try_for_each(|part| file.write_all(part))
}

fn heading(name: &str) -> String {
    format!("waypost {name}, version ")
}
