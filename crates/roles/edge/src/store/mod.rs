//! Where cached responses are kept: a tier in memory over a tier on disk, each with a limit on its size.

mod disk;
mod hot;
mod purging;
mod record;
mod unreleased;

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use cache::Queue;
pub use disk::ignore_not_found;
use disk::{Disk, PREFIX_BYTES, Reading};
use net::Supervisor;
use parking_lot::{Mutex, MutexGuard};
use purging::Purging;
pub use purging::{Key, PurgeNotSaved, Ticket};
pub use record::{Content, Object, Record, Varies, decode_fields};
use tokio::sync::Semaphore;

use crate::body::{OpenFile, Piece};
use crate::budget::Account;

pub const FOLDER: &str = "cache";
/// Part of the stored format.
pub const SLICE_BYTES: u64 = 1 << 20;
/// A body up to this size is stored with its head.
pub const INLINE_BYTES: u64 = 256 << 10;
const SHARD_BYTES: u64 = 32 << 20;
/// The most bodies that have a copy for `sendfile`. Each takes a file descriptor.
const MAX_HOT: u64 = 1024;
const MAX_SHARDS: u64 = 32;
/// A start waits this long for the disk's files to be listed. Those not listed by then are misses until they are.
const SCAN_WAIT: Duration = Duration::from_secs(3);

pub type Id = u128;

pub fn id<const N: usize>(parts: [&[u8]; N]) -> Id {
    let mut hasher = blake3::Hasher::new();
    for part in parts {
        hasher.update(part);
    }
    Id::from_be_bytes(hasher.finalize().as_bytes().first_chunk().copied().unwrap_or_default())
}

fn slice_id(body: Id, slice: u64) -> Id {
    id([b"slice", &body.to_be_bytes(), &slice.to_be_bytes()])
}

/// The most that the store may take.
pub struct Sizes {
    pub memory: u64,
    pub disk: u64,
    /// The descriptors that there are for copies of popular bodies.
    pub hot_files: usize,
}

pub struct Store {
    shards: Vec<Mutex<Queue<Id, Record>>>,
    memory: u64,
    pub disk: Disk,
    purging: Purging,
    /// Limits how many bodies have a copy for `sendfile`.
    pub hot_file_permits: Arc<Semaphore>,
}

impl Store {
    pub async fn open(data_dir: &Path, sizes: Sizes, supervisor: &Supervisor) -> anyhow::Result<Self> {
        let Sizes { memory, disk, hot_files } = sizes;
        let (purging, objects) = Purging::open(data_dir.join(FOLDER))?;
        let (disk, is_scanned) = Disk::open(objects, disk, supervisor)?;
        // A scan that takes longer goes on in the background.
        let _ = tokio::time::timeout(SCAN_WAIT, is_scanned).await;
        let count = (memory / SHARD_BYTES).clamp(1, MAX_SHARDS);
        let hot_file_permits =
            Arc::new(Semaphore::new((memory / 8 / INLINE_BYTES).min(MAX_HOT).min(hot_files as u64) as usize));
        Ok(Self {
            hot_file_permits,
            shards: (0..count).map(|_| Mutex::new(Queue::new(memory / count))).collect(),
            memory,
            disk,
            purging,
        })
    }

    fn shard(&self, id: Id) -> MutexGuard<'_, Queue<Id, Record>> {
        self.shards[id as usize % self.shards.len()].lock()
    }

    pub fn memory_bytes(&self) -> u64 {
        self.shards.iter().map(|shard| shard.lock().weight()).sum()
    }

    /// Looks in memory only.
    pub fn get_from_memory(&self, id: Id) -> Option<Record> {
        let (record, is_news) = self.shard(id).get(&id).map(|(record, is_news)| (record.clone(), is_news))?;
        if is_news {
            self.disk.touch(id);
        }
        Some(record)
    }

    /// Stores a record in memory only.
    pub fn put_in_memory(&self, id: Id, record: Record) {
        let weight = record.weight();
        // What is evicted is freed after the lock is.
        let _evicted = self.shard(id).insert(id, record, weight, false);
    }

    pub async fn get(&self, id: Id, ticket: &Ticket) -> Option<Record> {
        match self.get_from_memory(id) {
            Some(record) => Some(record),
            None => Box::pin(self.load(id, ticket)).await,
        }
    }

    async fn load(&self, id: Id, ticket: &Ticket) -> Option<Record> {
        let record = Record::decode(self.disk.read(id, Reading::Bytes).await?.bytes)?;
        let mut shard = self.shard(id);
        // A newer one may have come while this was read, or a purge.
        if shard.peek(&id).is_none() && self.is_untouched(ticket) {
            shard.insert(id, record.clone(), record.weight(), false);
        }
        Some(record)
    }

    /// Does nothing if the URL has been invalidated since the ticket was taken.
    pub fn put(&self, id: Id, record: Record, ticket: &Ticket) {
        let parts = record.encode();
        let weight = record.weight();
        let mut shard = self.shard(id);
        // An invalidation spoils tickets first, and then takes this lock. So it either stops this, or undoes it.
        if self.is_untouched(ticket) {
            match parts {
                Some(parts) => _ = self.disk.put(id, parts),
                None => self.disk.remove(id),
            }
            shard.insert(id, record, weight, false);
        }
    }

    pub fn remove(&self, id: Id) {
        let mut shard = self.shard(id);
        shard.remove(&id);
        self.disk.remove(id);
    }

    /// The length of the longest body whose slices are held in memory. The kernel's own cache serves longer ones as well.
    fn memory_share(&self) -> u64 {
        self.memory / if self.disk.guaranteed_room() == 0 { 4 } else { 16 }
    }

    pub fn can_ever_hold(&self, bytes: u64) -> bool {
        bytes <= self.disk.capacity().max(self.memory_share()).max(INLINE_BYTES)
    }

    /// How much of a new body is sure to be there still when it is complete.
    pub fn guaranteed_room(&self) -> u64 {
        self.disk.guaranteed_room().max(self.memory_share())
    }

    /// `extent` is the body's length, as far as that is known.
    pub fn put_slice(&self, body: Id, slice: u64, bytes: Bytes, extent: u64) {
        if extent <= self.memory_share() {
            self.put_in_memory(slice_id(body, slice), Record::Bytes(bytes.clone()));
        }
        self.disk.put(slice_id(body, slice), [Bytes::new(), bytes]);
    }

    pub fn has_slice(&self, body: Id, slice: u64) -> bool {
        let id = slice_id(body, slice);
        self.disk.has(id) || self.shard(id).peek(&id).is_some()
    }

    /// Reads into memory the slices of a body that belongs there. False if one proves torn.
    pub async fn is_sound(&self, body: Id, slices: Range<u64>, extent: u64, account: &Arc<Account>) -> bool {
        if extent > self.memory_share() {
            return true;
        }
        for slice in slices {
            if self.slice(body, slice, extent, account).await.is_none() {
                return false;
            }
        }
        true
    }

    /// A slow client keeps the piece for as long as it likes, even after the cache has let go of it. So a slice of a long
    /// body comes as a file, and so does any for a heavy client while memory is scarce, as far as there are descriptors.
    pub async fn slice(&self, body: Id, slice: u64, extent: u64, account: &Arc<Account>) -> Option<Piece> {
        let id = slice_id(body, slice);
        let belongs_in_memory = extent <= self.memory_share();
        let in_memory = match self.get_from_memory(id) {
            Some(Record::Bytes(bytes)) => Some(Piece::Memory(bytes)),
            _ => None,
        };
        let prefers_file = account.is_heavy_while_over_half() || !belongs_in_memory && in_memory.is_none();
        let descriptor = if prefers_file { account.try_descriptor() } else { None };
        if in_memory.is_some() && descriptor.is_none() {
            return in_memory;
        }
        let reading = if descriptor.is_some() { Reading::BytesAndFile } else { Reading::Bytes };
        let Some(found) = self.disk.read(id, reading).await else { return in_memory };
        if let Some((file, descriptor)) = found.file.zip(descriptor) {
            let range = PREFIX_BYTES as u64..(PREFIX_BYTES + found.bytes.len()) as u64;
            return Some(Piece::File(OpenFile::new(file, descriptor), range));
        }
        if belongs_in_memory {
            self.put_in_memory(id, Record::Bytes(found.bytes.clone()));
        }
        Some(Piece::Memory(found.bytes))
    }
}
