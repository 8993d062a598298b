//! Work that is done for a zone away from its maintainer's task.
//!
//! Such work handles what other servers have sent. So a panic in it is turned into an ordinary error, which the zone
//! shows as a fault and tries again after, rather than ending the maintainer or leaving it to wait for ever.

use std::any::Any;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use futures_util::FutureExt;
use net::ThreadPool;
use tokio::task::JoinSet;

/// Most of the quick work is waiting for the disk, so it has more threads than there may be cores.
const QUICK_THREADS: usize = 8;
/// Work over more records than this is long. Signing so many takes a tenth of a second.
const MAX_RECORDS_OF_QUICK_WORK: usize = 2000;

/// The threads that all zones share. Long work has its own, so that a large zone never holds up a small one's change.
pub struct Workers {
    quick: ThreadPool,
    long: ThreadPool,
}

impl Workers {
    pub fn new() -> io::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Ok(Self {
            quick: ThreadPool::new("zones", QUICK_THREADS)?,
            long: ThreadPool::new("large-zones", cores.max(2))?,
        })
    }

    /// Runs work that may block, and whose length does not depend on the zone's size.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> Result<T, String> + Send + 'static,
    ) -> Result<T, String> {
        self.run_over(0, work).await
    }

    /// Runs work that goes through about so many records.
    pub async fn run_over<T: Send + 'static>(
        &self,
        records: usize,
        work: impl FnOnce() -> Result<T, String> + Send + 'static,
    ) -> Result<T, String> {
        let pool = if records > MAX_RECORDS_OF_QUICK_WORK { &self.long } else { &self.quick };
        pool.run(move || catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(panic_as_error)).await
    }
}

pub async fn catch_panic<T>(work: impl Future<Output = Result<T, String>>) -> Result<T, String> {
    AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(panic_as_error)
}

fn panic_as_error<T>(panic: Box<dyn Any + Send>) -> Result<T, String> {
    Err(format!("an internal error ({})", net::panics::message(&*panic)))
}

/// Waits for the next of `jobs` to end, which is for ever if there is none. Each job must catch its panics.
pub async fn next_finished<T: 'static>(jobs: &mut JoinSet<T>) -> T {
    match jobs.join_next().await {
        Some(Ok(outcome)) => outcome,
        Some(Err(error)) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // A job is cancelled only when the runtime is shutting down.
        Some(Err(_)) | None => std::future::pending().await,
    }
}

/// Puts a time limit on an exchange with another server, and words its failure.
pub async fn within<T>(limit: Duration, exchange: impl Future<Output = io::Result<T>>) -> Result<T, String> {
    match tokio::time::timeout(limit, exchange).await {
        Ok(Ok(value)) => Ok(value),
        Ok(Err(error)) if error.kind() == io::ErrorKind::UnexpectedEof => {
            Err("the connection was closed before the reply was whole".into())
        }
        Ok(Err(error)) => Err(input::cause(&error)),
        Err(_elapsed) => Err(format!("it was silent for {} s", limit.as_secs())),
    }
}
