//! Purges and invalidations, and how they overtake the responses that are under way.

use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU32, AtomicU64};

use cache::{Purges, target};
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use super::{Id, Object, Store, id, ignore_not_found};
use crate::body::blocking;

/// This file carries the version of the whole folder.
const FILE: &str = "purges.json";
/// Version 2 has purges of whole domains, and marks the objects that were checked for being personal.
const VERSION: u32 = 2;
const OBJECTS: &str = "objects-";
/// How many counters of invalidations there are. URLs that share a counter can cost each other one store.
const COUNTERS: usize = 1 << 16;

/// What a response is stored under.
#[derive(Clone, Copy)]
pub struct Key<'a> {
    pub host: &'a str,
    pub target: &'a str,
    pub is_secure: bool,
}

impl Key<'_> {
    pub fn id(&self) -> Id {
        id([if self.is_secure { b"https://" } else { b"http://" }, self.host.as_bytes(), &target::decoded(self.target)])
    }
}

/// The state of the purges just before a URL was looked up. It shows later whether the URL has been purged since.
#[derive(Clone, Copy)]
pub struct Ticket {
    pub id: Id,
    /// The number of the latest purge of a prefix.
    pub stamp: u64,
    /// The value of the URL's counter of invalidations.
    invalidations: u32,
}

/// A purge is in force, but a restart would bring back what it removed.
#[derive(Debug, thiserror::Error)]
#[error(
    "the purge holds until the node stops, but cannot be saved ({reason}); remove {} before the next start",
    .folder.display()
)]
pub struct PurgeNotSaved {
    reason: io::Error,
    folder: PathBuf,
}

#[derive(Clone, Default, Serialize, Deserialize)]
struct Saved {
    /// Names the folder of objects to which these purges belong.
    generation: u64,
    purges: Purges,
}

pub struct Purging {
    folder: PathBuf,
    saved: RwLock<Saved>,
    latest: AtomicU64,
    invalidations: Box<[AtomicU32]>,
    saving: tokio::sync::Mutex<()>,
}

impl Purging {
    /// Also gives the folder of objects. Without the record of purges no object can be trusted, so it is then a new one.
    pub fn open(folder: PathBuf) -> anyhow::Result<(Self, PathBuf)> {
        let path = folder.join(FILE);
        let saved = match stored::read::<Saved>(&path, VERSION, "empty the cache") {
            Err(error) if error.is::<stored::Newer>() => return Err(error),
            Err(_) => {
                tracing::warn!("{} cannot be read, so the cache starts empty", path.display());
                None
            }
            Ok(saved) => saved,
        };
        let saved = saved.unwrap_or_else(|| {
            let fresh = Saved { generation: fastrand::u64(..1 << 53), ..Saved::default() };
            // If this fails so will the objects, and that is reported.
            let _ = fs::create_dir_all(&folder).map(|()| stored::write(&path, VERSION, &fresh));
            fresh
        });
        let objects = folder.join(format!("{OBJECTS}{:x}", saved.generation));
        let is_old = |path: &PathBuf| {
            *path != objects && path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(OBJECTS))
        };
        let old: Vec<PathBuf> =
            fs::read_dir(&folder).into_iter().flatten().flatten().map(|entry| entry.path()).filter(is_old).collect();
        net::in_background(move || {
            for path in old {
                // What cannot be removed only takes space, and the next start tries again.
                let _ = fs::remove_dir_all(path);
            }
        });
        let latest = saved.purges.latest().into();
        let invalidations = (0..COUNTERS).map(|_| AtomicU32::new(0)).collect();
        Ok((Self { folder, saved: RwLock::new(saved), latest, invalidations, saving: Default::default() }, objects))
    }

    fn counter(&self, id: Id) -> &AtomicU32 {
        &self.invalidations[(id >> 64) as usize % COUNTERS]
    }
}

impl Store {
    pub fn ticket(&self, key: Key<'_>) -> Ticket {
        let id = key.id();
        Ticket { id, stamp: self.purging.latest.load(SeqCst), invalidations: self.purging.counter(id).load(SeqCst) }
    }

    pub(super) fn is_untouched(&self, ticket: &Ticket) -> bool {
        self.purging.counter(ticket.id).load(SeqCst) == ticket.invalidations
    }

    /// The number of the latest purge, unless one of the purges after `stamp` covers the key.
    fn latest_purge_survived(&self, key: Key<'_>, stamp: u64) -> Option<u64> {
        if stamp == self.purging.latest.load(SeqCst) {
            return Some(stamp);
        }
        let purges = &self.purging.saved.read().purges;
        (!purges.covers(key.host, key.target, stamp)).then(|| purges.latest())
    }

    /// Whether what was asked for with this ticket may still be given to a new request.
    pub fn is_still_valid(&self, ticket: &Ticket, key: Key<'_>) -> bool {
        self.is_untouched(ticket) && self.latest_purge_survived(key, ticket.stamp).is_some()
    }

    pub fn is_purged(&self, object: &Object, key: Key<'_>) -> bool {
        let stamp = object.stamp();
        let Some(latest) = self.latest_purge_survived(key, stamp) else { return true };
        // With the newer stamp, the next hit need not search the same purges again.
        if latest != stamp {
            object.stamp.store(latest, Relaxed);
        }
        false
    }

    /// Drops a URL with all its variants, in both schemes.
    pub fn invalidate(&self, host: &str, target: &str) -> [Id; 2] {
        [false, true].map(|is_secure| {
            let id = Key { host, target, is_secure }.id();
            self.purging.counter(id).fetch_add(1, SeqCst);
            self.remove(id);
            // Again, for whoever took a ticket meanwhile and has found the file.
            self.purging.counter(id).fetch_add(1, SeqCst);
            self.shard(id).remove(&id);
            id
        })
    }

    /// The purge is in force at once, and `Ok` means that it would survive a power cut.
    pub async fn purge(&self, host: &str, target: &str, is_prefix: bool) -> Result<(), PurgeNotSaved> {
        let _saving = self.purging.saving.lock().await;
        let path = self.purging.folder.join(FILE);
        let result = if is_prefix {
            let saved = {
                let mut saved = self.purging.saved.write();
                saved.purges.add(host, target);
                self.purging.latest.store(saved.purges.latest(), SeqCst);
                saved.clone()
            };
            // A file that is gone was removed on purpose, below. Writing it anew would bring back what that ruled out.
            let path = path.clone();
            blocking(move || {
                if path.exists() { stored::write(&path, VERSION, &saved).map_err(io::Error::other) } else { Ok(()) }
            })
            .await
        } else {
            let [plain, secure] = self.invalidate(host, target);
            self.disk.sync(plain).await.and(self.disk.sync(secure).await)
        };
        let Err(error) = result else { return Ok(()) };
        // Removing a file needs no free space.
        match blocking(move || remove_purge_record(&path)).await {
            Ok(()) => {
                tracing::warn!("a purge could not be saved ({error}), so the next start will empty the cache");
                Ok(())
            }
            Err(_) => Err(PurgeNotSaved { reason: error, folder: self.purging.folder.clone() }),
        }
    }
}

/// Removes the record of purges for good, so that the next start trusts none of the objects.
fn remove_purge_record(path: &Path) -> io::Result<()> {
    ignore_not_found(fs::remove_file(path).and_then(|()| fs::File::open(path.with_file_name("."))?.sync_all()))
}
