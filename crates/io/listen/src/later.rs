//! Replies that have to wait for something, such as another server. Over UDP they are finished on a thread of their own.

use std::pin::Pin;
use std::sync::LazyLock;

use tokio::runtime::Handle;

/// Gives the reply, which is within the transport's limit. Whoever makes these bounds their number and their time.
pub type Deferred = Pin<Box<dyn Future<Output = Vec<u8>> + Send>>;

/// It starts with the first such reply, so a node that has none has no such thread.
static RUNTIME: LazyLock<Option<Handle>> = LazyLock::new(|| {
    let start = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        std::thread::Builder::new()
            .name("dns-later".into())
            .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        std::io::Result::Ok(handle)
    };
    start().inspect_err(|error| tracing::error!("cannot start the thread for forwarded queries: {error}")).ok()
});

pub fn spawn(task: impl Future<Output = ()> + Send + 'static) {
    RUNTIME.as_ref().map(|runtime| runtime.spawn(task));
}
