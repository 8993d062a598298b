//! Replies that have to wait for something, such as another server. They are finished on another thread.

use std::pin::Pin;
use std::sync::LazyLock;

use tokio::runtime::Handle;

use net::Thread;

/// A future that gives a reply within the transport's limit, or no bytes for silence. The responder that makes these
/// bounds their number and their time.
pub type Deferred = Pin<Box<dyn Future<Output = Vec<u8>> + Send>>;

/// The thread starts with the first deferred reply, so a node that has none goes without it.
static THREAD: LazyLock<Option<Thread>> = LazyLock::new(|| {
    Thread::start("dns-later")
        .inspect_err(|error| tracing::error!("cannot start the thread for forwarded queries: {error}"))
        .ok()
});

/// Where `responder`'s deferred replies are awaited. There is nowhere only if the thread could not be started.
pub fn runtime(responder: &impl crate::Responder) -> Option<&Handle> {
    responder.runtime().or_else(|| THREAD.as_ref().map(|thread| &thread.runtime))
}
