//! Entries that every reader gets in one order, even a reader that was away when they were written.

use std::marker::PhantomData;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use net::Spawner;
use protocol::streams::{Position, StreamSpec};
use serde::Serialize;
use serde::de::DeserializeOwned;
use stored::Spool;
use stored::space::Writer;
use tokio::sync::Notify;

use crate::frame::{self, Unreadable};
use crate::transport::{Appended, Entry, NewEntry, Reading, Stream};
use crate::{Bus, BusError};

const BOOKMARK_VERSION: u32 = 1;
/// A spooled entry that cannot be read from the disk is tried again after this long.
const LOOK_AT_SPOOL_EVERY: Duration = Duration::from_secs(10);
const RETRY_SENDING_AFTER: Duration = Duration::from_millis(100);

pub struct Log<T> {
    stream: Box<dyn Stream>,
    entry_type: PhantomData<fn(T) -> T>,
}

impl<T: Serialize + DeserializeOwned> Log<T> {
    pub fn new(bus: &Bus, spec: StreamSpec) -> Self {
        Self { stream: bus.stream(spec), entry_type: PhantomData }
    }

    pub fn stream(&self) -> &dyn Stream {
        &*self.stream
    }

    pub async fn append(&self, entry: &T) -> Result<Appended, BusError> {
        self.stream.append(NewEntry::plain(&frame::encode(entry))).await
    }

    /// Up to about `max_entries` entries after a position.
    pub async fn read(&self, after: &Position, max_entries: usize) -> Result<Reading<Result<T, Unreadable>>, BusError> {
        let Reading { has_gap, entries, next, has_more, bounds } = self.stream.read(after, max_entries).await?;
        let decode =
            |entry: Entry| Entry { content: frame::decode(&entry.content), position: entry.position, key: entry.key };
        Ok(Reading { has_gap, entries: entries.into_iter().map(decode).collect(), next, has_more, bounds })
    }
}

/// A reader's place in a log, kept across restarts for as long as the log itself is.
pub struct Bookmark {
    path: Option<PathBuf>,
}

impl Bookmark {
    /// The file has the log's name.
    pub fn new(bus: &Bus, log: StreamSpec) -> Self {
        Self { path: bus.file(&format!("{}.json", log.name)) }
    }

    /// `without` says what removing a damaged file does, as in "read all pins again".
    pub fn load(&self, without: &str) -> anyhow::Result<Position> {
        let Some(path) = &self.path else { return Ok(Position::default()) };
        Ok(stored::read(path, BOOKMARK_VERSION, without)?.unwrap_or_default())
    }

    pub async fn save(&self, position: Position) -> Result<(), BusError> {
        let Some(path) = self.path.clone() else { return Ok(()) };
        net::blocking(move || stored::write(&path, BOOKMARK_VERSION, &position)).await.map_err(BusError::Disk)
    }
}

/// The writing end of a log, for entries that must get there even if the bus is away now. They wait on the node's disk.
pub struct SpooledLog<T> {
    log: Log<T>,
    /// A log that lives in this process is never away, and needs no spool.
    spool: Option<Arc<Spool>>,
    added: Notify,
}

impl<T: Serialize + DeserializeOwned + 'static> SpooledLog<T> {
    /// The spool's folder has the log's name. `job` is the name under which `status` shows that sending fails.
    pub fn start(
        bus: &Bus,
        tasks: &Spawner,
        spec: StreamSpec,
        job: &'static str,
        max_spooled_bytes: u64,
    ) -> anyhow::Result<Arc<Self>> {
        let writer = Writer::of_records(spec.name);
        let spool = bus.file(spec.name).map(|folder| Spool::open(&folder, max_spooled_bytes, writer)).transpose()?;
        let spooled_log = Arc::new(Self { log: Log::new(bus, spec), spool: spool.map(Arc::new), added: Notify::new() });
        let sender = spooled_log.clone();
        let bus = bus.clone();
        tasks.keep_running(job, move || sender.clone().send_spooled(bus.clone(), job));
        Ok(spooled_log)
    }

    /// Once this returns, the entry will reach the log even if the node crashes.
    pub async fn add(&self, entry: &T) -> Result<(), BusError> {
        let Some(spool) = self.spool.clone() else { return self.log.append(entry).await.map(drop) };
        let bytes = frame::encode(entry);
        net::blocking(move || spool.add(&bytes)).await.map_err(BusError::Disk)?;
        self.added.notify_one();
        Ok(())
    }

    async fn send_spooled(self: Arc<Self>, bus: Bus, job: &'static str) -> Result<(), BusError> {
        let Some(spool) = &self.spool else { return Ok(()) };
        loop {
            let Some((number, bytes)) = spool.after(0) else {
                let _woken_or_not = tokio::time::timeout(LOOK_AT_SPOOL_EVERY, self.added.notified()).await;
                continue;
            };
            let sending = async {
                // Asking for the bounds makes the stream if there is none.
                self.log.stream.bounds().await?;
                self.log.stream.append(NewEntry::plain(&bytes)).await
            };
            let sent = sending.await;
            bus.faults().note(job, &sent);
            match sent {
                Ok(_) => spool.release(number),
                Err(_) => tokio::time::sleep(RETRY_SENDING_AFTER).await,
            }
        }
    }
}
