//! `[traffic]`: the analysis of a node's own queries on a thread of its own, and the days that it saves for ranking.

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

use bus::Inbox;
use capture::now;
pub use config::Config;
use days::Days;
use listen::Tap;
use netmap::Geography;

/// The running role. Dropping it saves what has been counted.
pub struct Watch {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

impl Watch {
    /// `simulated` marks the results as being of the demo's clients.
    pub fn start(
        config: &Config,
        (tap, inbox): (Tap, Inbox),
        (data_dir, outlet): (&Path, Option<Arc<history::Outlet>>),
        geography: &Arc<Geography>,
        (node, simulated): (&str, bool),
    ) -> anyhow::Result<Self> {
        let share = if config.days.is_some() { config.memory / 4 } else { 0 };
        let start = |days| {
            Days::start(days, &data_dir.join(history::days::FOLDER), (geography.clone(), outlet.clone()), share, now())
        };
        let lookups =
            outlet.clone().filter(|_| config.send_lookups).map(|outlet| lookups::Lookups::start(outlet, node));
        let runner = run::Runner::new(
            tap,
            config.days.as_ref().map(start).transpose()?,
            lookups.transpose()?,
            config.memory - share,
            simulated,
        );
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = stop.clone();
        let thread = std::thread::Builder::new().name("traffic".into()).spawn(move || runner.run(inbox, &stopped))?;
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        self.thread.take().map(JoinHandle::join);
    }
}
