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
use net::Supervisor;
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
const PAUSE_AFTER_FAULT: Duration = Duration::from_secs(5);
/// A disk that takes longer is failing.
const DISK_TIMEOUT: Duration = Duration::from_secs(5);

/// A record's bytes, in two parts so that a body need not be copied.
pub type Parts = [Bytes; 2];

enum Job {
    /// Write or remove this record's file, so that it agrees with the index.
    Update(Id),
    /// As `Update`, and make the file's folder survive a power cut.
    Sync(Id, oneshot::Sender<io::Result<()>>),
    /// Say when the jobs before this one are done.
    Barrier(oneshot::Sender<()>),
}

struct Index {
    /// Each file, with its bytes for as long as they wait to be written.
    files: Queue<Id, Option<Arc<Parts>>>,
    pending_bytes: u64,
    /// While the folder is first read: what has changed meanwhile, so that the file found is out of date.
    changed: Option<HashSet<Id>>,
    fault: Option<Fault>,
    errors: u64,
}

/// The last failure to write.
struct Fault {
    at: Instant,
    why: String,
}

pub struct DiskStatus {
    pub bytes: u64,
    pub errors: u64,
    /// Why nothing is written for now.
    pub fault: Option<String>,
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
    pub fn open(folder: PathBuf, capacity: u64, supervisor: &Supervisor) -> io::Result<(Self, oneshot::Receiver<()>)> {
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
        // The writer ends when the `Disk` is dropped, and the queue with it.
        supervisor.thread("edge-disk", move || queue.iter().for_each(|job| writer.work(job)))?;
        supervisor.thread("edge-scan", move || {
            scanner.scan(&evictions);
            // Nobody listens if the start has stopped waiting for the scan.
            let _ = scanned.send(());
        })?;
        Ok((Self { shared, jobs, capacity }, is_scanned))
    }

    pub fn status(&self) -> DiskStatus {
        let index = self.shared.index.lock();
        let fault = index.fault.as_ref().map(|fault| fault.why.clone());
        DiskStatus { bytes: index.files.weight(), errors: index.errors, fault }
    }

    /// How much can be put before the first of it may be evicted.
    pub fn guaranteed_room(&self) -> u64 {
        let index = self.shared.index.lock();
        if index.is_paused() { 0 } else { index.files.assured().max(self.capacity - index.files.weight()) }
    }

    pub fn has(&self, id: Id) -> bool {
        self.shared.index.lock().files.peek(&id).is_some()
    }

    /// Counts a use that memory has served.
    pub fn touch(&self, id: Id) {
        self.shared.index.lock().files.get(&id);
    }

    /// Queues a record to be written, and says whether it was taken. Either way, the record's older bytes are gone.
    pub fn put(&self, id: Id, parts: Parts) -> bool {
        let mut index = self.shared.index.lock();
        let size = size(&parts);
        if index.is_paused()
            || index.pending_bytes + size > MAX_PENDING_BYTES
            || size > self.capacity.min(MAX_FILE_BYTES)
        {
            drop(index);
            self.remove(id);
            return false;
        }
        index.note_change(id);
        let older = index.files.peek(&id).and_then(Option::take);
        index.release(older);
        index.pending_bytes += size;
        let evicted = index.files.insert(id, Some(Arc::new(parts)), size.next_multiple_of(BLOCK_BYTES), false);
        index.evict(evicted, &self.jobs);
        self.jobs.send(Job::Update(id)).is_ok()
    }

    pub fn remove(&self, id: Id) {
        let mut index = self.shared.index.lock();
        index.note_change(id);
        let is_scanning = index.changed.is_some();
        match index.files.remove(&id) {
            Some(pending) => index.evict(vec![(id, pending)], &self.jobs),
            // There may be a file that the scan has not come to yet.
            None if is_scanning => index.evict(vec![(id, None)], &self.jobs),
            None => {}
        }
    }

    /// Returns once the removal of this record would survive a power cut.
    pub async fn sync(&self, id: Id) -> io::Result<()> {
        let (done, is_done) = oneshot::channel();
        // If the writer has gone, `done` is dropped, and the wait below fails.
        let _ = self.jobs.send(Job::Sync(id, done));
        tokio::time::timeout(DISK_TIMEOUT, is_done).await?.map_err(io::Error::other)?
    }

    /// Waits until all that has been put is written, or has failed.
    pub async fn wait_until_written(&self) {
        let (done, is_done) = oneshot::channel();
        if self.jobs.send(Job::Barrier(done)).is_ok() && tokio::time::timeout(DISK_TIMEOUT, is_done).await.is_err() {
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
        match tokio::time::timeout(DISK_TIMEOUT, reading).await.map_err(io::Error::from).flatten() {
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
    if read == bytes.len() { checked(id, file, bytes).ok() } else { None }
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
    fn note_change(&mut self, id: Id) {
        if let Some(changed) = &mut self.changed {
            changed.insert(id);
        }
    }

    fn is_paused(&self) -> bool {
        self.fault.as_ref().is_some_and(|fault| fault.at.elapsed() < PAUSE_AFTER_FAULT)
    }

    fn release(&mut self, pending: Option<Arc<Parts>>) {
        self.pending_bytes -= pending.as_deref().map_or(0, size);
    }

    fn evict(&mut self, evicted: Vec<(Id, Option<Arc<Parts>>)>, jobs: &mpsc::Sender<Job>) {
        for (id, pending) in evicted {
            self.release(pending);
            // This fails only if the writer has panicked, which the node's status shows.
            let _ = jobs.send(Job::Update(id));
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
        if index.fault.replace(Fault { at: Instant::now(), why: why.clone() }).is_none() {
            tracing::warn!("cannot write in {}: {why}; what memory cannot hold passes through", self.folder.display());
        }
    }

    fn work(&self, job: Job) {
        // A reply cannot be sent if its caller has timed out, and then nobody needs it.
        match job {
            Job::Update(id) => {
                if let Err(error) = self.update_file(id) {
                    self.fail(&error);
                }
            }
            Job::Sync(id, done) => _ = done.send(self.update_file(id).and_then(|()| self.sync_folder_of(id))),
            Job::Barrier(done) => _ = done.send(()),
        }
    }

    fn sync_folder_of(&self, id: Id) -> io::Result<()> {
        ignore_not_found(File::open(self.path(id).with_file_name(".")).and_then(|folder| folder.sync_all()))
    }

    fn update_file(&self, id: Id) -> io::Result<()> {
        let path = self.path(id);
        let state = self.index.lock().files.peek(&id).cloned();
        let parts = match state {
            None => return ignore_not_found(fs::remove_file(path)),
            Some(None) => return Ok(()),
            Some(Some(parts)) => parts,
        };
        let result = write(&path, id, &parts);
        if result.is_err() {
            // Either file may be absent, and the failure to write is reported already.
            let _ = fs::remove_file(path.with_extension("new"));
            let _ = fs::remove_file(path);
        }
        let mut index = self.index.lock();
        let written = index.files.peek(&id).and_then(|pending| pending.take_if(|pending| Arc::ptr_eq(pending, &parts)));
        if result.is_err() && written.is_some() {
            index.files.remove(&id);
        }
        if result.is_ok() && !index.is_paused() && index.fault.take().is_some() {
            tracing::info!("{} can be written again", self.folder.display());
        }
        index.release(written);
        result
    }

    /// Adds the files from earlier runs to the index. Only their names and sizes are read.
    fn scan(&self, jobs: &mpsc::Sender<Job>) {
        for entry in (0..=255).flat_map(|at| fs::read_dir(self.folder.join(format!("{at:02x}")))).flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            let (Ok(id), Ok(metadata)) = (Id::from_str_radix(name.trim_end_matches(".new"), 16), entry.metadata())
            else {
                continue;
            };
            let mut index = self.index.lock();
            if index.changed.as_ref().is_some_and(|changed| changed.contains(&id)) {
                continue;
            }
            if name.ends_with(".new") {
                // A crash has left this half written. If it cannot be removed, it only takes space.
                let _ = fs::remove_file(entry.path());
            } else {
                let evicted = index.files.insert(id, None, metadata.size().max(1).next_multiple_of(BLOCK_BYTES), true);
                index.evict(evicted, jobs);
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

pub fn ignore_not_found(result: io::Result<()>) -> io::Result<()> {
    result.or_else(|error| match error.kind() {
        io::ErrorKind::NotFound | io::ErrorKind::NotADirectory => Ok(()),
        _ => Err(error),
    })
}
