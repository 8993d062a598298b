//! `[traffic]`: the analysis of a node's own queries on a thread of its own, and the days that it saves for ranking.

mod calls;
mod config;
mod days;
pub mod dnstap;
mod lookups;
mod recent;
mod run;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::JoinHandle;

use bus::Bus;
use capture::now;
pub use config::Config;
use days::Days;
use history::Outlet;
use listen::Tap;
use lookups::Lookups;
use net::TaskGroup;
use netmap::Geography;

/// What the role needs of the rest of the node.
pub struct Setup<'a> {
    /// Copies of the replies that the node sends.
    pub tap: Tap,
    pub data_dir: &'a Path,
    /// The way to ClickHouse, if there can be one.
    pub outlet: Option<Arc<Outlet>>,
    pub geography: Arc<Geography>,
    /// The clients are the demo's, and all results say so.
    pub is_simulated: bool,
    pub bus: &'a Bus,
}

/// The running role. Dropping it saves what has been counted.
pub struct Analyser {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
    _calls: TaskGroup,
}

impl Analyser {
    pub fn start(config: &Config, setup: Setup<'_>) -> anyhow::Result<Self> {
        let Setup { tap, data_dir, outlet, geography, is_simulated, bus } = setup;
        let days_memory = if config.days.is_some() { config.memory / 4 } else { 0 };
        let days_folder = data_dir.join(history::days::FOLDER);
        let start_days = |days| Days::start(days, &days_folder, geography, outlet.clone(), days_memory, now());
        let days = config.days.as_ref().map(start_days).transpose()?;
        let outlet = outlet.filter(|_| config.send_lookups);
        let lookups = outlet.map(|outlet| Lookups::start(outlet, bus.node_name())).transpose()?;
        let runner = run::Runner::new(tap, days, lookups, config.memory - days_memory, is_simulated);

        let calls = bus.task_group();
        let questions = calls::serve(bus, &calls);
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = bus.supervisor().thread("traffic", move || runner.run(&questions, &stopped))?;
        Ok(Self { stop, thread: Some(thread), _calls: calls })
    }
}

impl Drop for Analyser {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}
