//! Work that would hold up other tasks, such as writing a file or compiling a plan.

use std::cell::Cell;
use std::panic::resume_unwind;

thread_local! {
    static RUNS_INLINE: Cell<bool> = const { Cell::new(false) };
}

/// Runs `work` on a thread that may block, and returns its result. If `work` panics, so does the caller.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    if RUNS_INLINE.get() {
        return work();
    }
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => resume_unwind(error.into_panic()),
        // The runtime is shutting down, and is about to drop the caller too.
        Err(_) => std::future::pending().await,
    }
}

/// Starts `work` on a thread that may block, and does not wait for it.
pub fn in_background(work: impl FnOnce() + Send + 'static) {
    if RUNS_INLINE.get() {
        work();
    } else {
        tokio::task::spawn_blocking(work);
    }
}

/// Makes this thread do its own blocking work from now on.
///
/// A simulation calls this, because other threads would finish their work in a different order on every run.
pub fn run_blocking_work_inline() {
    RUNS_INLINE.set(true);
}

pub(crate) fn runs_inline() -> bool {
    RUNS_INLINE.get()
}
