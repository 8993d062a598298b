//! A thread for timed work, so that nothing else the node does can make it late.

use std::io;

use tokio::runtime::Handle;
use tokio::sync::oneshot;

/// Dropping it ends all its tasks.
pub struct Thread {
    pub runtime: Handle,
    _stop: oneshot::Sender<()>,
}

impl Thread {
    pub fn start(name: &str) -> io::Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let handle = runtime.handle().clone();
        let (stop, stopped) = oneshot::channel();
        std::thread::Builder::new().name(name.into()).spawn(move || {
            let _ = runtime.block_on(stopped);
            runtime.shutdown_background();
        })?;
        Ok(Self { runtime: handle, _stop: stop })
    }
}
