//! A second copy of a popular body, in a file that is only in memory. `sendfile` sends that without copying it.

use std::fs::File;
use std::io::Write;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use rustix::fs::{MemfdFlags, memfd_create};
use tokio::sync::Semaphore;

use crate::body::{OpenFile, Piece};

/// Below this, a copy costs less than a second system call.
const MIN_BYTES: usize = 48 << 10;
const MIN_HITS: u32 = 32;

#[derive(Default)]
pub struct Hot {
    hits: AtomicU32,
    file: OnceLock<Arc<OpenFile>>,
}

impl Hot {
    /// Counts a hit on a connection without TLS. Each file takes one of `permits`.
    pub fn piece(&self, bytes: &Bytes, permits: &Arc<Semaphore>) -> Piece {
        if let Some(file) = self.file.get() {
            return Piece::File(file.clone(), 0..bytes.len() as u64);
        }
        if bytes.len() >= MIN_BYTES
            && self.hits.fetch_add(1, Relaxed) % MIN_HITS == MIN_HITS - 1
            && let Ok(permit) = permits.clone().try_acquire_owned()
            && let Ok(mut file) = memfd_create("body", MemfdFlags::CLOEXEC).map(File::from)
            && file.write_all(bytes).is_ok()
        {
            // If another thread has made a copy meanwhile, this one is dropped.
            let _ = self.file.set(OpenFile::new(file, permit));
        }
        Piece::Memory(bytes.clone())
    }
}
