//! Tables that survive a restart: a file to which changes are added, and which is written anew once it is mostly history.
//!
//! After a heading line come blocks: a count (4 bytes), that many records (24 each), and a checksum (8), little-endian.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Context;
use steer::Record;
use tokio::time::Instant;

pub const LATENCIES: &str = "latencies";
pub const PINS: &str = "pins";
const VERSION: u32 = 1;
const BLOCK_RECORDS: usize = 4096;
const RECORD_BYTES: usize = size_of::<Record>();
/// The queue holds several seconds' worth of jobs. Once it overflows, the whole table is written when the disk has caught up.
const QUEUE: usize = 256;
/// The file is written anew once more records have been added than this, and than twice the table.
const MIN_ADDED_TO_REWRITE: usize = 100_000;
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
    // A heading that cannot be read fails the test below, and so counts as damage.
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
        let Some((records, checksum)) = block.split_last_chunk() else { return Ok(damaged) };
        if wire::digest(1, records) != u64::from_le_bytes(*checksum) {
            return Ok(damaged);
        }
        let (words, _) = records.as_chunks::<8>();
        let (records, _) = words.as_chunks();
        for record in records {
            take(record.map(u64::from_le_bytes));
        }
    }
    Ok(None)
}

impl Journal {
    /// The file is not touched until there is something to add.
    pub fn start(data_dir: &Path, name: &'static str) -> io::Result<Self> {
        let (jobs, queue) = mpsc::sync_channel(QUEUE);
        let is_behind = Arc::new(AtomicBool::new(true));
        let file = Writer { path: data_dir.join(name), name, file: None, is_behind: is_behind.clone() };
        let writer = net::Supervisor::of_process().thread(name, move || file.run(&queue))?;
        Ok(Self { jobs: Some(jobs), writer: Some(writer), is_behind, rewritten: None, added: 0 })
    }

    /// Adds `records` to the file, or writes it anew from `table` if that is due. The table holds `len` records, and
    /// these are among them already.
    pub fn add(&mut self, records: Vec<Record>, len: usize, table: impl FnOnce() -> Source) {
        self.added += records.len();
        let is_due = self.added > 0 && self.is_behind.load(Relaxed) || self.added > MIN_ADDED_TO_REWRITE.max(2 * len);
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
        if let Some(writer) = self.writer.take() {
            // The supervisor catches and reports the thread's panics, so joining cannot fail.
            let _ = writer.join();
        }
    }
}

struct Writer {
    path: PathBuf,
    name: &'static str,
    /// The file is open only once it has been written anew, and until a write fails.
    file: Option<BufWriter<File>>,
    is_behind: Arc<AtomicBool>,
}

impl Writer {
    /// Does the jobs in batches, with one sync for each, until the journal is dropped.
    fn run(mut self, queue: &Receiver<Job>) {
        let mut is_failing = false;
        while let Ok(first) = queue.recv() {
            let mut batch = std::iter::once(first).chain(queue.try_iter().take(QUEUE));
            let written = batch.try_for_each(|job| self.do_job(job)).and_then(|()| self.sync());
            if let Err(error) = written {
                self.file = None;
                self.is_behind.store(true, Relaxed);
                if !is_failing {
                    let path = self.path.display();
                    tracing::error!("cannot write {path}, so a restart would lose recent {}: {error}", self.name);
                }
                is_failing = true;
            } else if self.file.is_some() {
                is_failing = false;
            }
        }
    }

    fn do_job(&mut self, job: Job) -> io::Result<()> {
        match job {
            Job::Add(records) => self.append(&records),
            Job::Rewrite(table) => self.rewrite(table),
        }
    }

    fn append(&mut self, records: &[Record]) -> io::Result<()> {
        // Without a file the journal is behind, and the next rewrite will have these records.
        let Some(file) = &mut self.file else { return Ok(()) };
        records.chunks(BLOCK_RECORDS).try_for_each(|block| write_block(file, block))
    }

    fn rewrite(&mut self, table: Source) -> io::Result<()> {
        let temporary = self.path.with_extension("new");
        let mut block = Vec::new();
        let mut result = Ok(());
        let file = self.file.insert(BufWriter::new(File::create(&temporary)?));
        writeln!(file, "{}{VERSION}", heading(self.name))?;
        table(&mut |record| {
            block.push(record);
            if block.len() == BLOCK_RECORDS {
                if result.is_ok() {
                    result = write_block(file, &block);
                }
                block.clear();
            }
        });
        result?;
        write_block(file, &block)?;
        self.sync()?;
        fs::rename(&temporary, &self.path)?;
        // Some file systems cannot sync a folder.
        let _ = File::open(self.path.with_file_name(".")).and_then(|folder| folder.sync_all());
        Ok(())
    }

    fn sync(&mut self) -> io::Result<()> {
        self.file.as_mut().map_or(Ok(()), |file| file.flush().and_then(|()| file.get_ref().sync_data()))
    }
}

fn write_block(file: &mut impl Write, records: &[Record]) -> io::Result<()> {
    let bytes: Vec<u8> = records.as_flattened().iter().flat_map(|word| word.to_le_bytes()).collect();
    file.write_all(&(records.len() as u32).to_le_bytes())?;
    file.write_all(&bytes)?;
    file.write_all(&wire::digest(1, &bytes).to_le_bytes())
}

fn heading(name: &str) -> String {
    format!("waypost {name}, version ")
}
