//! The cache's files: one for each record, named by its id. One thread writes them, in order.
//!
//! Nothing is synced. Each file has a checksum instead, so one that a power cut has torn is dropped when it is read.
//!
//! The cache is only as large as its file system has room for, beside the reserve that [`stored::space`] describes. The
//! writing thread looks at that before each write, and several times a second in case something else fills the disk.

use std::fs::{self, File};
use std::io::{self, Read, Write};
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
use stored::space::{self, Priority};
use tokio::sync::oneshot;

use super::Id;
use super::unreleased::Unreleased;
use crate::body::{blocking, read_if_cached};

/// The format's name and version.
const MAGIC: [u8; 4] = *b"WPC1";
/// The magic, then a CRC-32 of the id and the rest.
pub const PREFIX_BYTES: usize = 8;
const MAX_FILE_BYTES: u64 = 4 << 20;
const BLOCK_BYTES: u64 = 4096;
/// The unit in which the kernel tells how much room a file takes.
const SECTOR_BYTES: u64 = 512;
/// What may wait to be written. Past it, a record stays in memory only.
const MAX_PENDING_BYTES: u64 = 64 << 20;
/// After a fault, nothing is written for this long.
const PAUSE_AFTER_FAULT: Duration = Duration::from_secs(5);
/// A disk that takes longer is failing.
const DISK_TIMEOUT: Duration = Duration::from_secs(5);

const LOOK_AT_ROOM_EVERY: Duration = Duration::from_millis(200);
/// How long another writer waits for the cache to give up room.
const EVICTION_TIMEOUT: Duration = Duration::from_secs(1);
/// With less room than this, the cache counts as one that cannot be written.
const MIN_USEFUL_BYTES: u64 = 1 << 20;

/// A record's bytes, in two parts so that a body need not be copied.
pub type Parts = [Bytes; 2];

enum Job {
    /// Write or remove this record's file, so that it agrees with the index.
    Update(Id),
    /// Remove the files of the records that have been evicted.
    Remove,
    /// Evict so that this many more bytes of something else fit on the disk, and say when that is done.
    MakeRoom(u64, mpsc::Sender<()>),
    /// As `Update`, and make the file's folder survive a power cut.
    Sync(Id, oneshot::Sender<io::Result<()>>),
    /// Say when the jobs before this one are done.
    Barrier(oneshot::Sender<()>),
}

struct Index {
    /// Each file, with its bytes for as long as they wait to be written.
    files: Queue<Id, Option<Arc<Parts>>>,
    pending_bytes: u64,
    /// The records that have left `files`, and whose files may still be there.
    evicted: Vec<Id>,
    /// How many records have been evicted because the disk had less room than the cache had taken.
    evicted_for_reserve: u64,
    has_warned_of_room: bool,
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
    /// The configured size, or less if the disk has no room for that.
    pub limit: u64,
    pub evicted_for_reserve: u64,
    pub errors: u64,
    /// Why nothing is written for now.
    pub fault: Option<String>,
}

struct Shared {
    folder: PathBuf,
    configured_capacity: u64,
    index: Mutex<Index>,
    /// Only the writing thread uses this.
    unreleased: Mutex<Unreleased>,
}

pub struct Disk {
    shared: Arc<Shared>,
    jobs: mpsc::Sender<Job>,
    _evictor: Arc<dyn space::Cache>,
}

/// The way by which the node's other writers ask the cache for room.
struct Evictor(mpsc::Sender<Job>);

impl space::Cache for Evictor {
    fn make_room(&self, bytes: u64) {
        let (done, is_done) = mpsc::channel();
        // The caller looks at the disk again, whether or not this has worked.
        if self.0.send(Job::MakeRoom(bytes, done)).is_ok() {
            let _ = is_done.recv_timeout(EVICTION_TIMEOUT);
        }
    }
}

/// What a reader wants of a record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reading {
    Bytes,
    /// The caller has a descriptor for the file.
    BytesAndFile,
}

/// A record that has been checked, and its file if that was wanted and has been written.
pub struct Found {
    pub bytes: Bytes,
    pub file: Option<File>,
}

/// What the record's file takes on disk.
fn size(parts: &Parts) -> u64 {
    ((PREFIX_BYTES + parts[0].len() + parts[1].len()) as u64).next_multiple_of(BLOCK_BYTES)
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
            evicted: Vec::new(),
            evicted_for_reserve: 0,
            has_warned_of_room: false,
            changed: Some(HashSet::default()),
            fault: None,
            errors: 0,
        };
        let shared = Arc::new(Shared {
            folder,
            configured_capacity: capacity,
            index: Mutex::new(index),
            unreleased: Mutex::default(),
        });
        let (jobs, queue) = mpsc::channel();
        let (scanned, is_scanned) = oneshot::channel();
        let writer = shared.clone();
        let scanner = shared.clone();
        let evictions = jobs.clone();
        // The writer ends when the `Disk` is dropped, and the queue with it.
        supervisor.thread("edge-disk", move || writer.keep_working(&queue))?;
        supervisor.thread("edge-scan", move || {
            scanner.scan(&evictions);
            // Nobody listens if the start has stopped waiting for the scan.
            let _ = scanned.send(());
        })?;
        let evictor: Arc<dyn space::Cache> = Arc::new(Evictor(jobs.clone()));
        space::register(Arc::downgrade(&evictor));
        Ok((Self { shared, jobs, _evictor: evictor }, is_scanned))
    }

    /// The most that the cache can hold at present.
    pub fn capacity(&self) -> u64 {
        self.shared.index.lock().files.capacity()
    }

    pub fn status(&self) -> DiskStatus {
        let index = self.shared.index.lock();
        let fault = index.fault.as_ref().map(|fault| fault.why.clone());
        let limit = index.files.capacity();
        let lacks_room = limit < self.shared.configured_capacity.min(MIN_USEFUL_BYTES);
        DiskStatus {
            bytes: index.files.weight(),
            limit,
            evicted_for_reserve: index.evicted_for_reserve,
            errors: index.errors,
            fault: fault.or_else(|| lacks_room.then(|| "the disk is down to its reserve".into())),
        }
    }

    /// How much can be put before the first of it may be evicted.
    pub fn guaranteed_room(&self) -> u64 {
        let index = self.shared.index.lock();
        if index.is_paused() { 0 } else { index.files.assured().max(index.files.capacity() - index.files.weight()) }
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
            || size > index.files.capacity().min(MAX_FILE_BYTES)
        {
            drop(index);
            self.remove(id);
            return false;
        }
        index.note_change(id);
        let older = index.files.peek(&id).and_then(Option::take);
        index.release(older);
        index.pending_bytes += size;
        let evicted = index.files.insert(id, Some(Arc::new(parts)), size, false);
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

    pub async fn read(&self, id: Id, reading: Reading) -> Option<Found> {
        let pending = self.shared.index.lock().files.get(&id)?.0.clone();
        if let Some(parts) = pending {
            let bytes = if parts[0].is_empty() { parts[1].clone() } else { parts.concat().into() };
            return Some(Found { bytes, file: None });
        }
        let path = self.shared.path(id);
        if let Some(found) = read_without_waiting(&path, id, reading) {
            return Some(found);
        }
        let read_on_thread = blocking(move || read(&path, id, reading));
        match tokio::time::timeout(DISK_TIMEOUT, read_on_thread).await.map_err(io::Error::from).flatten() {
            Ok(found) => return Some(found),
            // The file is not at fault.
            Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => return None,
            Err(error) => self.shared.index.lock().errors += u64::from(error.kind() != io::ErrorKind::NotFound),
        }
        self.remove(id);
        None
    }
}

fn read(path: &Path, id: Id, reading: Reading) -> io::Result<Found> {
    let mut file = File::open(path)?;
    let mut bytes = vec![0; file.metadata()?.len().min(MAX_FILE_BYTES) as usize];
    file.read_exact(&mut bytes)?;
    checked(id, file, bytes, reading)
}

/// What the kernel has in memory costs less to read here than to hand to another thread.
fn read_without_waiting(path: &Path, id: Id, reading: Reading) -> Option<Found> {
    let file =
        File::from(openat2(CWD, path, OFlags::RDONLY | OFlags::CLOEXEC, Mode::empty(), ResolveFlags::CACHED).ok()?);
    let mut bytes = vec![0; file.metadata().ok()?.len().min(MAX_FILE_BYTES) as usize];
    if read_if_cached(&file, &mut bytes, 0) { checked(id, file, bytes, reading).ok() } else { None }
}

fn checked(id: Id, file: File, bytes: Vec<u8>, reading: Reading) -> io::Result<Found> {
    match bytes.split_at_checked(PREFIX_BYTES) {
        Some((found, rest)) if found == prefix(id, [&[], rest]) => {
            let file = (reading == Reading::BytesAndFile).then_some(file);
            Ok(Found { bytes: Bytes::from(bytes).slice(PREFIX_BYTES..), file })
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
        if !evicted.is_empty() {
            self.note_evicted(evicted);
            // This fails only if the writer has panicked, which the node's status shows.
            let _ = jobs.send(Job::Remove);
        }
    }

    fn note_evicted(&mut self, evicted: Vec<(Id, Option<Arc<Parts>>)>) {
        for (id, pending) in evicted {
            self.release(pending);
            self.evicted.push(id);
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

    fn keep_working(&self, queue: &mpsc::Receiver<Job>) {
        let mut last_look = Instant::now();
        loop {
            match queue.recv_timeout(LOOK_AT_ROOM_EVERY) {
                Ok(job) => self.work(job),
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
            if last_look.elapsed() >= LOOK_AT_ROOM_EVERY {
                self.fit_to_disk(0);
                last_look = Instant::now();
            }
        }
    }

    /// Sets the capacity to what the disk has room for, with `wanted` more bytes left free, and evicts down to that.
    fn fit_to_disk(&self, wanted: u64) {
        // Only this thread changes the files, so `written` still holds when the disk is measured.
        let written = self.remove_evicted_files();
        let spare = space::spare_bytes_after_release(&self.folder, Priority::Cache, self.unreleased_bytes());
        let spare = spare.unwrap_or(i64::MAX).saturating_sub_unsigned(wanted);
        let mut index = self.index.lock();
        // The files that the scan has yet to find would be taken for somebody else's.
        if index.changed.is_some() {
            return;
        }
        let capacity = written.saturating_add_signed(spare).min(self.configured_capacity);
        let evicted = index.files.set_capacity(capacity);
        index.evicted_for_reserve += evicted.len() as u64;
        index.note_evicted(evicted);
        let has_taken_room = written > 0 || capacity < MIN_USEFUL_BYTES;
        let is_cramped = has_taken_room && capacity < self.configured_capacity && spare < MAX_FILE_BYTES as i64;
        let must_warn = is_cramped && !std::mem::replace(&mut index.has_warned_of_room, true);
        drop(index);
        if must_warn {
            let folder = self.folder.display();
            tracing::warn!(
                "the disk of {folder} is nearly full, so the cache shrinks; what it cannot hold passes through"
            );
        }
        self.remove_evicted_files();
    }

    /// The room of removed files that the disk has yet to show as free.
    fn unreleased_bytes(&self) -> u64 {
        if self.unreleased.lock().bytes() > 0 {
            self.note_free_room();
        }
        self.unreleased.lock().bytes()
    }

    fn note_free_room(&self) {
        let free = space::free_bytes(&self.folder).unwrap_or(0);
        self.unreleased.lock().note_free(free, Instant::now());
    }

    /// Returns the bytes of the cache's files that are left on disk.
    fn remove_evicted_files(&self) -> u64 {
        let mut index = self.index.lock();
        let mut evicted = std::mem::take(&mut index.evicted);
        // A record that has been put again has a job of its own, which replaces the file.
        evicted.retain(|id| index.files.peek(id).is_none());
        let written = index.files.weight() - index.pending_bytes;
        drop(index);
        if !evicted.is_empty() {
            self.remove_files(&evicted);
        }
        written
    }

    fn remove_files(&self, ids: &[Id]) {
        self.note_free_room();
        let mut removed_bytes = 0;
        for id in ids {
            let path = self.path(*id);
            // A record may be evicted before its file is written.
            let bytes = fs::metadata(&path).map_or(0, |metadata| metadata.blocks() * SECTOR_BYTES);
            match ignore_not_found(fs::remove_file(path)) {
                Ok(()) => removed_bytes += bytes,
                Err(error) => self.fail(&error),
            }
        }
        self.unreleased.lock().note_removed(removed_bytes, Instant::now());
        self.note_free_room();
    }

    /// Drops a record that there is no room to write, at the times when the capacity does not ensure that there is.
    fn drop_unless_it_fits(&self, id: Id) {
        let is_scanning = self.index.lock().changed.is_some();
        let priority = if is_scanning {
            Priority::Cache
        } else if self.unreleased.lock().bytes() > 0 {
            // The capacity counts on room that is still to come. Until then the cache may borrow, but not from the reserve.
            Priority::Bulk
        } else {
            return;
        };
        let spare = space::spare_bytes(&self.folder, priority).unwrap_or(i64::MAX);
        let mut index = self.index.lock();
        let is_too_large = |parts: &Arc<Parts>| size(parts) as i64 > spare;
        if index.files.peek(&id).is_some_and(|pending| pending.as_ref().is_some_and(is_too_large)) {
            let pending = index.files.remove(&id).flatten();
            index.release(pending);
        }
    }

    fn work(&self, job: Job) {
        // A reply cannot be sent if its caller has timed out, and then nobody needs it.
        match job {
            Job::Update(id) => {
                self.fit_to_disk(0);
                self.drop_unless_it_fits(id);
                if let Err(error) = self.update_file(id) {
                    self.fail(&error);
                }
            }
            Job::Remove => _ = self.remove_evicted_files(),
            Job::MakeRoom(bytes, done) => {
                self.fit_to_disk(bytes);
                let _ = done.send(());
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
