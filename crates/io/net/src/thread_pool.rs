//! A fixed number of threads for work that would hold up other tasks.

use std::io;
use std::panic::resume_unwind;

use tokio::runtime::{Builder, Handle, Runtime};

/// Threads start when there is work for them, and end when they have been idle for a while. Work waits its turn in the
/// order in which it came, so its owner must bound how much there can be.
pub struct ThreadPool {
    /// It runs no tasks, and is here only for its threads. It is absent only while the pool is dropped.
    runtime: Option<Runtime>,
    handle: Handle,
}

impl ThreadPool {
    pub fn new(name: &str, threads: usize) -> io::Result<Self> {
        let runtime = Builder::new_current_thread().thread_name(name).max_blocking_threads(threads).build()?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime) })
    }

    /// As [`blocking`](crate::blocking), on one of the pool's threads.
    pub async fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> T {
        if crate::blocking::runs_inline() {
            return work();
        }
        match self.handle.spawn_blocking(work).await {
            Ok(result) => result,
            Err(error) if error.is_panic() => resume_unwind(error.into_panic()),
            // Work is cancelled only by dropping the pool, which the caller is still borrowing.
            Err(_) => std::future::pending().await,
        }
    }
}

impl Drop for ThreadPool {
    fn drop(&mut self) {
        // A task may be dropping the pool, and must not wait for its threads.
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}
