//! Accepting connections, on a TCP listener or a Unix one.

use std::collections::VecDeque;
use std::io;
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{sleep, timeout};

/// Past this the oldest connection is closed, so idle ones lock nobody out.
const MAX_CONNECTIONS: usize = 256;
/// A failed accept mostly means that no file descriptor is free. Trying again at once would only keep a core busy.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(50);

/// Waits for a connection, through any failures to accept one. `poll_accept` calls the listener's method of that name.
pub async fn next_connection<C>(poll_accept: impl Fn(&mut Context<'_>) -> Poll<io::Result<C>>) -> C {
    loop {
        match std::future::poll_fn(&poll_accept).await {
            Ok(connection) => return connection,
            Err(_) => sleep(PAUSE_AFTER_ERROR).await,
        }
    }
}

/// Runs `serve` for each connection, for at most `time_limit`. Dropping the future closes them all.
pub async fn accept_each<S, A, F>(
    poll_accept: impl Fn(&mut Context<'_>) -> Poll<io::Result<(S, A)>>,
    time_limit: Duration,
    serve: impl Fn(S) -> F,
) where
    F: Future<Output: Send> + Send + 'static,
{
    let mut tasks = JoinSet::new();
    let mut oldest_first = VecDeque::<AbortHandle>::new();
    loop {
        let (stream, _peer) = next_connection(&poll_accept).await;
        // How a connection ended concerns only its client.
        while tasks.try_join_next().is_some() {}
        oldest_first.retain(|task| !task.is_finished());
        if oldest_first.len() >= MAX_CONNECTIONS
            && let Some(oldest) = oldest_first.pop_front()
        {
            oldest.abort();
        }
        oldest_first.push_back(tasks.spawn(timeout(time_limit, serve(stream))));
    }
}
