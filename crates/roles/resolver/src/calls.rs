//! Answers the calls about the resolver and its cache.

use std::net::SocketAddr;
use std::sync::Arc;

use bus::Bus;
use net::Spawner;
use protocol::CallError;
use protocol::resolver::{ExplainCache, FlushCache, GetResolverStatus, ListCache};
use tokio::sync::Mutex;
use wire::Rtype;

use crate::Engine;

struct Calls {
    engine: Arc<Engine>,
    addresses: Vec<SocketAddr>,
    /// Going through a large cache takes a while and competes with answers, so one call does it at a time.
    inspecting: Mutex<()>,
}

pub fn serve(bus: &Bus, tasks: &Spawner, engine: &Arc<Engine>, addresses: &[SocketAddr]) {
    let calls = Arc::new(Calls { engine: engine.clone(), addresses: addresses.into(), inspecting: Mutex::default() });
    bus.serve(tasks, &calls, async |calls, GetResolverStatus| Ok(calls.engine.status(&calls.addresses)));
    bus.serve(tasks, &calls, async |calls, ListCache { selection, max_entries }| {
        calls.inspect(move |engine| engine.inspector().list(&selection, max_entries)).await
    });
    bus.serve(tasks, &calls, async |calls, ExplainCache { name, rtype, client, subscriber }| {
        calls
            .inspect(move |engine| engine.inspector().explain(&name, Rtype(rtype), client, subscriber.as_deref()))
            .await
    });
    bus.serve(tasks, &calls, async |calls, FlushCache(selection)| {
        calls.inspect(move |engine| engine.inspector().flush(&selection)).await
    });
}

impl Calls {
    /// The inspector's errors are all about the request: a name or a class that is not one.
    async fn inspect<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Engine) -> Result<T, String> + Send + 'static,
    ) -> Result<T, CallError> {
        let _turn = self.inspecting.lock().await;
        let engine = self.engine.clone();
        net::blocking(move || work(&engine)).await.map_err(CallError::refused)
    }
}
