//! What a long-lived command needs of its process: a runtime, a log, and signals.

use std::io;

use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;

/// The signals that a node obeys. They are caught from the start, so that an early SIGHUP does not kill it.
pub struct Signals {
    pub hangups: Signal,
    pub stop: Stop,
}

pub struct Stop([Signal; 2]);

impl Stop {
    pub async fn requested(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

/// Runs a long-lived command, with logging to standard error.
pub fn run(command: impl AsyncFnOnce(Signals) -> anyhow::Result<()>) -> anyhow::Result<()> {
    // The client of NATS would log each try to connect.
    let own = Targets::new().with_default(Level::INFO).with_target("async_nats", LevelFilter::OFF);
    tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_target(false)
        .log_internal_errors(false)
        .finish()
        .with(own)
        .init();
    net::panics::start_counting();
    super::free_memory::keep_returning()?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        let stop = Stop([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]);
        command(Signals { hangups: signal(SignalKind::hangup())?, stop }).await
    });
    // A plan that is still loading is not work in hand.
    runtime.shutdown_background();
    result
}
