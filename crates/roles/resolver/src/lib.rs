//! The resolver: recursion, and a cache that classes of clients share.
//!
//! Workers answer from the cache themselves. What is missing is resolved on other threads, one for each worker, so that
//! nothing upstream can delay a hit.

mod anchors;
mod cache;
mod calls;
mod chain;
mod classes;
mod counters;
mod domains;
mod engine;
mod inspect;
mod limits;
mod link;
mod network;
mod outages;
mod pending;
mod policy;
mod resolve;
mod responder;
mod routes;
mod rules;

use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

pub use anchors::{Anchors, FILES};
use anyhow::Context;
use bus::Bus;
pub use engine::Engine;
use futures_util::FutureExt;
pub use inspect::CacheInspector;
use listen::{Activity, Listeners, Sockets};
use net::{Supervisor, TaskGroup};
pub use network::{Network, Server};
pub use responder::Responder;
pub use rules::{Rules, read_config};
use tokio::task::spawn_blocking;

/// The running role. Dropping it stops it.
pub struct Resolver {
    engine: Arc<Engine>,
    _listeners: Listeners,
    _threads: Vec<net::Thread>,
    _tasks: TaskGroup,
}

impl Resolver {
    pub fn start(
        config: &listen::Config,
        sockets: Sockets,
        rules: Rules,
        data_dir: &Path,
        bus: &Bus,
    ) -> anyhow::Result<Self> {
        let internet = Arc::new(network::Internet::within_descriptor_share());
        let engine = Engine::new(bus.node_name(), rules, Anchors::open(data_dir)?, internet);
        let threads = (0..config.threads).map(|_| net::Thread::start("dns-resolve")).collect::<Result<Vec<_>, _>>();
        let threads = threads.context("cannot start the resolver's threads")?;
        let tasks = bus.supervisor().group();
        calls::serve(bus, &tasks, &engine, sockets.addresses());
        tasks.keep_running("the resolver's trust anchors", {
            let engine = engine.clone();
            move || engine.clone().keep_anchors().map(Ok::<(), Infallible>)
        });
        let responders = threads.iter().cycle().map(|thread| Responder::new(engine.clone(), thread.runtime.clone()));
        let listeners =
            sockets.serve(Activity::new(config.tcp), responders).context("cannot start the resolver's listeners")?;
        Ok(Self { engine, _listeners: listeners, _threads: threads, _tasks: tasks })
    }

    pub async fn reload(&self, rules: Rules) {
        let engine = self.engine.clone();
        match spawn_blocking(move || engine.reload(rules)).await {
            Ok(keeps_cache) if keeps_cache => {}
            Ok(_) => tracing::info!(
                "the resolver's cache starts empty, since its size, servers, anchors or subnet_domains changed"
            ),
            Err(_panic) => Supervisor::of_process().count_failure("reloading the resolver"),
        }
    }

    /// Takes no more queries, and returns once those under way have their replies.
    pub async fn stop(self) {
        let Self { engine, _listeners: listeners, _threads, _tasks } = self;
        net::blocking(move || drop(listeners)).await;
        while engine.limits.waiting() > 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
}
