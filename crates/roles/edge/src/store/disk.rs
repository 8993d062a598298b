//! The cache's files: one for each record, named by its id. One thread writes them, in order.
//!
//! Nothing is synced. Each file has a checksum instead, so one that a power cut has torn is dropped when it is read.

use std::fs::{self, File};
use std::io::{self, IoSliceMut, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use bytes::Bytes;
use cache::Queue;
use foldhash::HashSet;
use parking_lot::Mutex;
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2};
use rustix::io::{ReadWriteFlags, preadv2};
use tokio::sync::oneshot;

use super::Id;
use crate::body::blocking;

/// The format's name and version.
const MAGIC: [u8; 4] = *b"WPC1";
/// The magic, then a CRC-32 of the id and the rest.
pub const PREFIX_BYTES: usize = 8;
const MAX_FILE_BYTES: u64 = 4 << 20;
const BLOCK_BYTES: u64 = 4096;
/// What may wait to be written. Past it, a record stays in memory only.
const MAX_PENDING_BYTES: u64 = 64 << 20;
/// After a fault, nothing is written for this long.
const REST: Duration = Duration::from_secs(5);
/// A disk that takes longer is failing.
const PATIENCE: Duration = Duration::from_secs(5);

/// A record's bytes, in two parts so that a body need not be copied.
pub type Parts = [Bytes; 2];

enum Job {
    /// Make this file agree with the index.
    Settle(Id),
    /// As `Settle`, and make its folder survive a power cut.
    Sync(Id, oneshot::Sender<io::Result<()>>),
    Tell(oneshot::Sender<()>),
}

struct Index {
    /// Each file, with its bytes for as long as they wait to be written.
    files: Queue<Id, Option<Arc<Parts>>>,
    pending_bytes: u64,
    /// While the folder is first read: what has changed meanwhile, so that the file found is out of date.
    changed: Option<HashSet<Id>>,
    fault: Option<(Instant, String)>,
    errors: u64,
}

struct Shared {
    folder: PathBuf,
    index: Mutex<Index>,
}

pub struct Disk {
    shared: Arc<Shared>,
    jobs: mpsc::Sender<Job>,
    pub capacity: u64,
}

/// A record that has been checked, and its file if it is in one yet.
pub struct Found {
    pub bytes: Bytes,
    pub file: Option<Arc<File>>,
}

fn size(parts: &Parts) -> u64 {
    (PREFIX_BYTES + parts[0].len() + parts[1].len()) as u64
}

fn prefix(id: Id, parts: [&[u8]; 2]) -> Vec<u8> {
    let mut sum = crc32fast::Hasher::new();
    [&id.to_be_bytes()[..], parts[0], parts[1]].iter().for_each(|part| sum.update(part));
    [MAGIC, sum.finalize().to_be_bytes()].concat()
}

impl Disk {
    /// The receiver hears when all the files that were there are known.
    pub fn open(folder: PathBuf, capacity: u64) -> io::Result<(Self, oneshot::Receiver<()>)> {
        let index = Index {
            files: Queue::new(capacity),
            pending_bytes: 0,
            changed: Some(HashSet::default()),
            fault: None,
            errors: 0,
        };
        let shared = Arc::new(Shared { folder, index: Mutex::new(index) });
        let (jobs, queue) = mpsc::channel();
        let (scanned, is_scanned) = oneshot::channel();
        let writer = shared.clone();
        let scanner = shared.clone();
        let evictions = jobs.clone();
        std::thread::Builder::new()
            .name("edge-disk".into())
            .spawn(move || queue.iter().for_each(|job| writer.work(job)))?;
        std::thread::Builder::new().name("edge-scan".into()).spawn(move || {
            scanner.scan(&evictions);
            scanned.send(())
        })?;
        Ok((Self { shared, jobs, capacity }, is_scanned))
    }

    /// The bytes held, the errors so far, and why nothing is written for now.
    pub fn status(&self) -> (u64, u64, Option<String>) {
        let index = self.shared.index.lock();
        (index.files.weight(), index.errors, index.fault.as_ref().map(|(_, why)| why.clone()))
    }

    /// How much can be put before the first of it may be evicted.
    pub fn assured(&self) -> u64 {
        let index = self.shared.index.lock();
        if index.is_resting() { 0 } else { index.files.assured().max(self.capacity - index.files.weight()) }
    }

    pub fn has(&self, id: Id) -> bool {
        self.shared.index.lock().files.peek(&id).is_some()
    }

    /// Counts a use that memory has served.
    pub fn touch(&self, id: Id) {
        self.shared.index.lock().files.get(&id);
    }

    /// Whatever it says, the record's older bytes are gone.
    pub fn put(&self, id: Id, parts: Parts) -> bool {
        let mut index = self.shared.index.lock();
        let size = size(&parts);
        if index.is_resting()
            || index.pending_bytes + size > MAX_PENDING_BYTES
            || size > self.capacity.min(MAX_FILE_BYTES)
        {
            drop(index);
            self.remove(id);
            return false;
        }
        index.changed.as_mut().map(|changed| changed.insert(id));
        let older = index.files.peek(&id).and_then(Option::take);
        index.release(older);
        index.pending_bytes += size;
        let evicted = index.files.insert(id, Some(Arc::new(parts)), size.next_multiple_of(BLOCK_BYTES), false);
        index.evict(evicted, &self.jobs);
        self.jobs.send(Job::Settle(id)).is_ok()
    }

    pub fn remove(&self, id: Id) {
        let mut index = self.shared.index.lock();
        let may_be_unseen = index.changed.as_mut().map(|changed| changed.insert(id)).is_some();
        if let Some(pending) = index.files.remove(&id).or(may_be_unseen.then_some(None)) {
            index.evict(vec![(id, pending)], &self.jobs);
        }
    }

    /// Returns once the removal of this record would survive a power cut.
    pub async fn sync(&self, id: Id) -> io::Result<()> {
        let (done, is_done) = oneshot::channel();
        let _ = self.jobs.send(Job::Sync(id, done));
        tokio::time::timeout(PATIENCE, is_done).await?.map_err(io::Error::other)?
    }

    /// Waits until all that has been put is written, or has failed.
    pub async fn settled(&self) {
        let (done, is_done) = oneshot::channel();
        if self.jobs.send(Job::Tell(done)).is_ok() && tokio::time::timeout(PATIENCE, is_done).await.is_err() {
            self.shared.fail(&io::Error::other("it has stopped responding"));
        }
    }

    pub async fn read(&self, id: Id) -> Option<Found> {
        let pending = self.shared.index.lock().files.get(&id)?.0.clone();
        if let Some(parts) = pending {
            let bytes = if parts[0].is_empty() { parts[1].clone() } else { parts.concat().into() };
            return Some(Found { bytes, file: None });
        }
        let path = self.shared.path(id);
        if let Some(found) = read_without_waiting(&path, id) {
            return Some(found);
        }
        let reading = blocking(move || read(&path, id));
        match tokio::time::timeout(PATIENCE, reading).await.map_err(io::Error::from).flatten() {
            Ok(found) => return Some(found),
            // The file is not at fault.
            Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => return None,
            Err(error) => self.shared.index.lock().errors += u64::from(error.kind() != io::ErrorKind::NotFound),
        }
        self.remove(id);
        None
    }
}

fn read(path: &Path, id: Id) -> io::Result<Found> {
    let mut file = File::open(path)?;
    let mut bytes = vec![0; file.metadata()?.len().min(MAX_FILE_BYTES) as usize];
    file.read_exact(&mut bytes)?;
    checked(id, file, bytes)
}

/// What the kernel has in memory costs less to read here than to hand to another thread.
fn read_without_waiting(path: &Path, id: Id) -> Option<Found> {
    let file =
        File::from(openat2(CWD, path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty(), ResolveFlags::CACHED).ok()?);
    let mut bytes = vec![0; file.metadata().ok()?.len().min(MAX_FILE_BYTES) as usize];
    let read = preadv2(&file, &mut [IoSliceMut::new(&mut bytes)], 0, ReadWriteFlags::NOWAIT).ok()?;
    (read == bytes.len()).then(|| checked(id, file, bytes).ok())?
}

fn checked(id: Id, file: File, bytes: Vec<u8>) -> io::Result<Found> {
    match bytes.split_at_checked(PREFIX_BYTES) {
        Some((found, rest)) if found == prefix(id, [&[], rest]) => {
            Ok(Found { bytes: Bytes::from(bytes).slice(PREFIX_BYTES..), file: Some(Arc::new(file)) })
        }
        _ => Err(io::ErrorKind::InvalidData.into()),
    }
}

impl Index {
    fn is_resting(&self) -> bool {
        self.fault.as_ref().is_some_and(|(since, _)| since.elapsed() < REST)
    }

    fn release(&mut self, pending: Option<Arc<Parts>>) {
        self.pending_bytes -= pending.as_deref().map_or(0, size);
    }

    fn evict(&mut self, evicted: Vec<(Id, Option<Arc<Parts>>)>, jobs: &mpsc::Sender<Job>) {
        for (id, pending) in evicted {
            self.release(pending);
            let _ = jobs.send(Job::Settle(id));
        }
    }
}

impl Shared {
    fn path(&self, id: Id) -> PathBuf {
        self.folder.join(format!("{:02x}/{id:032x}", id >> 120))
    }

    fn fail(&self, error: &io::Error) {
        let mut index = self.index.lock();
        let why = input::cause(error);
        index.errors += 1;
        if index.fault.replace((Instant::now(), why.clone())).is_none() {
            tracing::warn!("cannot write in {}: {why}; what memory cannot hold passes through", self.folder.display());
        }
    }

    fn work(&self, job: Job) {
        match job {
            Job::Settle(id) => _ = self.settle(id).map_err(|error| self.fail(&error)),
            Job::Sync(id, done) => {
                let sync = |()| {
                    absent_is_fine(File::open(self.path(id).with_file_name(".")).and_then(|folder| folder.sync_all()))
                };
                _ = done.send(self.settle(id).and_then(sync));
            }
            Job::Tell(done) => _ = done.send(()),
        }
    }

    fn settle(&self, id: Id) -> io::Result<()> {
        let path = self.path(id);
        let state = self.index.lock().files.peek(&id).cloned();
        let parts = match state {
            None => return absent_is_fine(fs::remove_file(path)),
            Some(None) => return Ok(()),
            Some(Some(parts)) => parts,
        };
        let result = write(&path, id, &parts);
        if result.is_err() {
            [path.with_extension("new"), path].iter().for_each(|path| _ = fs::remove_file(path));
        }
        let mut index = self.index.lock();
        let written = index.files.peek(&id).and_then(|pending| pending.take_if(|pending| Arc::ptr_eq(pending, &parts)));
        if result.is_err() && written.is_some() {
            index.files.remove(&id);
        }
        if result.is_ok() && !index.is_resting() && index.fault.take().is_some() {
            tracing::info!("{} can be written again", self.folder.display());
        }
        index.release(written);
        result
    }

    /// Only the names and sizes are read.
    fn scan(&self, jobs: &mpsc::Sender<Job>) {
        for entry in (0..=255).flat_map(|at| fs::read_dir(self.folder.join(format!("{at:02x}")))).flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let (Ok(id), Ok(metadata)) = (Id::from_str_radix(name.trim_end_matches(".new"), 16), entry.metadata())
            else {
                continue;
            };
            let mut index = self.index.lock();
            match index.changed.as_ref().is_some_and(|changed| changed.contains(&id)) {
                true => {}
                false if name.ends_with(".new") => _ = fs::remove_file(entry.path()),
                false => {
                    let evicted =
                        index.files.insert(id, None, metadata.size().max(1).next_multiple_of(BLOCK_BYTES), true);
                    index.evict(evicted, jobs);
                }
            }
        }
        self.index.lock().changed = None;
    }
}

fn write(path: &Path, id: Id, [first, second]: &Parts) -> io::Result<()> {
    let temporary = path.with_extension("new");
    let mut file = File::create(&temporary)
        .or_else(|_| fs::create_dir_all(path.with_file_name("")).and_then(|()| File::create(&temporary)))?;
    file.write_all(&[&prefix(id, [first, second])[..], first].concat())?;
    file.write_all(second)?;
    fs::rename(temporary, path)
}

pub fn absent_is_fine(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => Ok(()),
        _ => Err(error),
    })
}
