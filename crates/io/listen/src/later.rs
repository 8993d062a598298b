//! Replies that have to wait for something, such as another server. They are finished on another thread.

use std::pin::Pin;
use std::sync::LazyLock;

use tokio::runtime::Handle;

use net::Thread;

/// Gives the reply, which is within the transport's limit, or empty for silence. Whoever makes these bounds their number and their time.
pub type Deferred = Pin<Box<dyn Future<Output = Vec<u8>> + Send>>;

/// It starts with the first such reply, so a node that has none has no such thread.
static THREAD: LazyLock<Option<Thread>> = LazyLock::new(|| {
    Thread::start("dns-later")
        .inspect_err(|error| tracing::error!("cannot start the thread for forwarded queries: {error}"))
        .ok()
});

pub fn runtime(responder: &impl crate::Responder) -> Option<&Handle> {
    responder.runtime().or_else(|| THREAD.as_ref().map(|thread| &thread.runtime))
}
