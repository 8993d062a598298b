//! A thread for timed work, so that nothing else the node does can make it late.

use std::io;

use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::Supervisor;

/// A thread with a runtime of its own. Dropping it ends all its tasks.
pub struct Thread {
    pub runtime: Handle,
    _stop: oneshot::Sender<()>,
}

impl Thread {
    pub fn start(name: &'static str) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        let (stop, stopped) = oneshot::channel();
        Supervisor::of_process().thread(name, move || {
            // Nothing is ever sent: the wait ends, with an error, when the sender is dropped.
            let _ = runtime.block_on(stopped);
            runtime.shutdown_background();
        })?;
        Ok(Self { runtime: handle, _stop: stop })
    }
}
