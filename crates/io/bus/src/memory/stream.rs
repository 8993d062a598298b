//! One node's handle on a stream in memory.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use protocol::streams::{Position, StreamSpec};
use tokio::sync::Notify;

use super::{Connection, State};
use crate::BusError;
use crate::transport::{Appended, Bounds, Entry, NewEntry, Reading, Stream};

pub struct MemoryStream {
    connection: Connection,
    spec: StreamSpec,
    wake: Arc<Notify>,
}

impl MemoryStream {
    pub(super) fn new(connection: Connection, spec: StreamSpec) -> Self {
        let wake = Arc::new(Notify::new());
        connection.network.0.lock().store.add_reader(spec.name, &wake);
        Self { connection, spec, wake }
    }

    /// Does some work at the store. If the node is cut off on the way back, the work is done and the node is not told.
    async fn round_trip<T>(&self, work: impl FnOnce(&mut State) -> T) -> Result<T, BusError> {
        self.connection.travel().await?;
        let result = {
            let mut state = self.connection.network.0.lock();
            state.add_to_trace(&self.connection.node, self.spec.name);
            work(&mut state)
        };
        self.connection.travel().await?;
        Ok(result)
    }
}

#[async_trait]
impl Stream for MemoryStream {
    async fn bounds(&self) -> Result<Bounds, BusError> {
        self.round_trip(|state| state.store.stream(self.spec).bounds()).await
    }

    async fn time(&self) -> Result<Duration, BusError> {
        self.round_trip(|state| state.clock.unix_time()).await
    }

    async fn read(&self, after: &Position, max_entries: usize) -> Result<Reading, BusError> {
        self.round_trip(|state| state.store.stream(self.spec).read(after, max_entries)).await
    }

    async fn last_of_key(&self, key: &str) -> Result<Option<Entry>, BusError> {
        self.round_trip(|state| state.store.stream(self.spec).last_of_key(key)).await
    }

    async fn still_has(&self, position: &Position) -> Result<bool, BusError> {
        self.round_trip(|state| state.store.stream(self.spec).still_has(position)).await
    }

    async fn append(&self, entry: NewEntry<'_>) -> Result<Appended, BusError> {
        let append = |state: &mut State| {
            let now = state.clock.unix_time();
            let sequence = state.store.stream(self.spec).append(entry, now)?;
            state.store.wake_readers_of(self.spec.name);
            Ok(Appended { first: sequence, last: sequence })
        };
        self.round_trip(append).await?
    }

    async fn append_whole(&self, entry: NewEntry<'_>) -> Result<Appended, BusError> {
        self.append(entry).await
    }

    async fn trim(&self, first_kept: u64) -> Result<(), BusError> {
        self.round_trip(|state| state.store.stream(self.spec).trim(first_kept)).await
    }

    fn trimmable(&self, first_kept: u64) -> u64 {
        first_kept
    }

    async fn changed(&self, timeout: Duration) {
        let _woken_or_not = tokio::time::timeout(timeout, self.wake.notified()).await;
    }

    fn wake_reader(&self) {
        self.wake.notify_one();
    }
}
