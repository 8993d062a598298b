//! `[probe]`: takes measurements from a site. It checks the site's servers and switches, and measures what the authority
//! asks it to: latency to client networks, and other sites' loss.

mod config;
mod host;
mod latency;
mod loss;
mod methods;
mod path;
mod targets;

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use bus::{Bus, Outbox};
use check::{Monitor, SiteMonitor, icmp};
pub use config::Config;
pub use host::{Host, Sample};
use latency::Prober;
use loss::Trainer;
pub use methods::{RoundTrip, names as methods};
use net::{TaskGroup, Thread};
use path::Path;
use plan::Batching;
use protocol::{CallError, PageLoad, PageRequest, REPORT_EVERY, Signal, Task, TaskKind};
pub use targets::{ProbeDecision, Targets};
use tokio::sync::mpsc;

/// What needs privileges, opened before they are given up.
pub struct Sockets(Vec<(Arc<str>, Vec<icmp::Unstarted>)>);

/// The running role. Dropping it stops it.
pub struct Probe {
    _tasks: TaskGroup,
    _thread: Thread,
}

impl Config {
    pub fn bind(&self) -> Sockets {
        Sockets(self.sites.iter().map(|(site, sources)| (site.clone(), icmp::open(sources))).collect())
    }
}

impl Probe {
    /// Also returns the monitor of the probe's sites. The node's steering gives that its checks, since only steering
    /// knows each service's present members.
    pub fn start(config: &Config, sockets: Sockets, batching: Batching, bus: &Bus) -> io::Result<(Self, SiteMonitor)> {
        let thread = Thread::start("probe")?;
        let tasks = bus.supervisor().group_on(&thread.runtime);
        let (outbox, sending) = Outbox::new(bus.clone(), batching);
        tasks.spawn("the probe's signals", sending);
        let assigned = bus.signals().take_task_receiver(&tasks);
        tasks.spawn("the probe's measurements", measure(config.clone(), sockets, assigned, outbox.clone()));
        bus.serve(&tasks, &Arc::new(config.clone()), load_page);
        let sources = config.sites.iter().map(|(site, sources)| (site.clone(), sources[..].into())).collect();
        let monitor = SiteMonitor { monitor: Monitor::start(|_| outbox)?, sources };
        Ok((Self { _tasks: tasks, _thread: thread }, monitor))
    }
}

async fn load_page(config: Arc<Config>, page: PageRequest) -> Result<PageLoad, CallError> {
    let Some((_, sources)) = config.sites.iter().find(|(site, _)| **site == *page.site) else {
        return Err(CallError::refused(format!("the probe is not at site {}", page.site)));
    };
    check::page::load(page, sources.clone()).await.map_err(CallError::failed)
}

/// Does the tasks that authorities assign, and reports each second that the probe is alive.
async fn measure(config: Config, sockets: Sockets, mut assigned: mpsc::Receiver<Vec<Task>>, outbox: Outbox) {
    let mut sites: HashMap<Arc<str>, (Arc<Prober>, Trainer)> = HashMap::new();
    for ((site, sockets), (_, sources)) in sockets.0.into_iter().zip(&config.sites) {
        let path = Arc::new(Path::new(sources.clone(), sockets, config.rate));
        let trainer = Trainer::new(site.clone(), path.clone(), outbox.clone());
        sites.insert(site.clone(), (Prober::start(site, path, &config, outbox.clone()), trainer));
    }
    let mut reports = tokio::time::interval(REPORT_EVERY);
    reports.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        let tasks = tokio::select! {
            Some(tasks) = assigned.recv() => tasks,
            _ = reports.tick() => {
                for (prober, _) in sites.values() {
                    outbox.send(Signal::Probe(prober.report())).await;
                }
                continue;
            }
        };
        for task in tasks {
            match (sites.get_mut(&task.probe), task.kind) {
                (Some((prober, _)), TaskKind::Latency { method, refresh }) => {
                    prober.ask(task.address, method.as_deref(), refresh).await
                }
                (Some((_, trainer)), TaskKind::Train { site, trains }) => trainer.send(site, task.address, trains),
                (None, _) => {}
            }
        }
    }
}
