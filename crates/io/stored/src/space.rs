//! The room that is kept free on a file system, so that drains, pushes and zone updates can always be written.
//!
//! The reserve is a sixteenth of the file system, and at most 512 MiB; its inodes have one too. Whatever grows by itself
//! asks here before it writes, and stops earlier the less it matters. A cache stops first, and gives room back.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Weak;

use nix::sys::statvfs::{Statvfs, statvfs};
use parking_lot::Mutex;

const MAX_RESERVE_BYTES: u64 = 512 << 20;
const MAX_RESERVE_INODES: u64 = 4096;
/// What the smallest file takes, and so what an inode is reckoned as.
const BLOCK_BYTES: i64 = 4096;
/// With more inodes than this to spare, only the bytes are looked at.
const FEW_INODES: i64 = 16;

static CACHES: Mutex<Vec<Weak<dyn Cache>>> = Mutex::new(Vec::new());
static REFUSALS: Mutex<BTreeMap<&'static str, Refusals>> = Mutex::new(BTreeMap::new());

/// How much a kind of data matters, which decides how much room it must leave.
#[derive(Clone, Copy)]
pub enum Priority {
    /// It can be fetched again. It leaves twice the reserve.
    Cache,
    /// Logs, uploads and recorded traffic. They leave the reserve.
    Bulk,
    /// Figures for invoices, the audit log and purges. They leave half of the reserve.
    Records,
}

impl Priority {
    fn must_leave(self, reserve: u64) -> u64 {
        match self {
            Self::Cache => 2 * reserve,
            Self::Bulk => reserve,
            Self::Records => reserve / 2,
        }
    }
}

/// Files that can be removed when something else needs their room.
pub trait Cache: Send + Sync {
    /// Evicts what it takes for `bytes` more to be written, as far as it can, and returns once the files are removed.
    fn make_room(&self, bytes: u64);
}

/// Has `cache` asked for room before any write is refused, for as long as it exists.
pub fn register(cache: Weak<dyn Cache>) {
    let mut caches = CACHES.lock();
    caches.retain(|cache| cache.strong_count() > 0);
    caches.push(cache);
}

/// Has the caches evict, and says whether there are any.
pub fn ask_caches_for(bytes: u64) -> bool {
    let caches: Vec<_> = CACHES.lock().iter().filter_map(Weak::upgrade).collect();
    caches.iter().for_each(|cache| cache.make_room(bytes));
    !caches.is_empty()
}

/// How many more bytes data of this priority may take at `path`, which need not exist yet. Below zero, that many should
/// be freed. There is no figure if the file system does not tell its size.
pub fn spare_bytes(path: &Path, priority: Priority) -> Option<i64> {
    spare_bytes_after_release(path, priority, 0)
}

/// As [`spare_bytes`], once the file system has released so many bytes of files that have been removed.
pub fn spare_bytes_after_release(path: &Path, priority: Priority, released: u64) -> Option<i64> {
    let disk = file_system_of(path)?;
    let spare = |free: u64, whole: u64, max_reserve: u64| {
        let free = i64::try_from(free).unwrap_or(i64::MAX);
        (whole > 0).then(|| free - priority.must_leave(max_reserve.min(whole / 16)) as i64)
    };
    let in_bytes = |blocks: u64| blocks.saturating_mul(disk.fragment_size());
    let free = in_bytes(disk.blocks_available()).saturating_add(released);
    let bytes = spare(free, in_bytes(disk.blocks()), MAX_RESERVE_BYTES)?;
    Some(match spare(disk.files_available(), disk.files(), MAX_RESERVE_INODES) {
        Some(inodes) if inodes <= FEW_INODES => bytes.min(inodes * BLOCK_BYTES),
        _ => bytes,
    })
}

/// The bytes that are free at `path`, the reserve included.
pub fn free_bytes(path: &Path) -> Option<u64> {
    file_system_of(path).map(|disk| disk.blocks_available().saturating_mul(disk.fragment_size()))
}

fn file_system_of(path: &Path) -> Option<Statvfs> {
    path.ancestors().chain([Path::new(".")]).find_map(|path| statvfs(path).ok())
}

/// Something that grows on disk.
#[derive(Clone, Copy)]
pub struct Writer {
    /// What it is called in the node's status and metrics.
    name: &'static str,
    priority: Priority,
}

struct Refusals {
    count: u64,
    /// The last write that was refused, until another succeeds.
    last_refused: Option<RefusedWrite>,
}

struct RefusedWrite {
    path: PathBuf,
    priority: Priority,
    bytes: u64,
}

impl RefusedWrite {
    fn would_fit(&self) -> bool {
        fits(&self.path, self.priority, self.bytes)
    }

    fn reason(&self) -> String {
        format!("the disk of {} is down to its reserve; free some room there", self.path.display())
    }
}

fn fits(path: &Path, priority: Priority, bytes: u64) -> bool {
    spare_bytes(path, priority).is_none_or(|spare| u64::try_from(spare).is_ok_and(|spare| spare >= bytes))
}

impl Writer {
    pub const fn of_bulk(name: &'static str) -> Self {
        Self { name, priority: Priority::Bulk }
    }

    pub const fn of_records(name: &'static str) -> Self {
        Self { name, priority: Priority::Records }
    }

    /// Whether `bytes` more fit at `path` as the disk is now.
    pub fn has_room(self, path: &Path, bytes: u64) -> bool {
        fits(path, self.priority, bytes)
    }

    /// Says whether `bytes` more may be written at `path`. This may wait for a cache to evict. A refusal is counted, and
    /// is a fault in the node's status for as long as the room is lacking.
    pub fn claim(self, path: &Path, bytes: u64) -> io::Result<()> {
        let is_allowed = || self.has_room(path, bytes);
        if is_allowed() || ask_caches_for(bytes) && is_allowed() {
            if let Some(refusals) = REFUSALS.lock().get_mut(self.name) {
                refusals.last_refused = None;
            }
            return Ok(());
        }
        let write = RefusedWrite { path: path.into(), priority: self.priority, bytes };
        let error = io::Error::new(io::ErrorKind::StorageFull, write.reason());
        let mut all = REFUSALS.lock();
        let refusals = all.entry(self.name).or_insert(Refusals { count: 0, last_refused: None });
        refusals.count += 1;
        refusals.last_refused = Some(write);
        Err(error)
    }
}

/// How many writes have been refused, by the name of their writer.
pub fn refusals() -> BTreeMap<String, u64> {
    REFUSALS.lock().iter().map(|(name, refusals)| (name.to_string(), refusals.count)).collect()
}

/// The writers that still lack the room for their last write, each with the reason.
pub fn faults() -> BTreeMap<String, String> {
    let mut faults = BTreeMap::new();
    for (name, refusals) in REFUSALS.lock().iter_mut() {
        refusals.last_refused.take_if(|write| write.would_fit());
        if let Some(write) = &refusals.last_refused {
            faults.insert(format!("room for {}", name.replace('_', " ")), write.reason());
        }
    }
    faults
}
