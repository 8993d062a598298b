//! A running node: its roles, and the ways in to them.

mod audit;
pub mod control;
mod data_dir;
pub mod desk;
pub mod handover;
mod metrics;
mod privileges;
mod process;
mod reload;
mod sockets;
mod start;
pub mod systemd;

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use authority::{Authority, KnownHealth};
use bus::{Bus, Outline};
use cluster::Cluster;
use console::Console;
use data_dir::DataDir;
use edge::Edge;
use handover::Successor;
use history::History;
use input::{Problems, Severity};
use plan::revision::Revision;
pub use privileges::raise_file_limit;
use probe::Probe;
pub use process::{Signals, run};
use resolver::Resolver;
pub use start::Start;
use tokio::sync::{Mutex, mpsc};
use tokio::task::{JoinSet, spawn_blocking};
use traffic::Watch;

use crate::config::{self, Config, Settings};
use crate::output::count;

const LAST_DELIVERY: std::time::Duration = std::time::Duration::from_secs(3);

/// Dropping it stops it.
pub struct Node {
    pub bus: Bus,
    pub addresses: sockets::Addresses,
    path: PathBuf,
    settings: Settings,
    pub console: Option<Console>,
    auditor: Arc<audit::Auditor>,
    outline: tokio::sync::watch::Sender<Outline>,
    orders: Mutex<mpsc::Receiver<desk::Order>>,
    successors: tokio::net::UnixListener,
    edge: Option<Edge>,
    resolver: Option<Resolver>,
    authority: Authority,
    probe: RefCell<Option<Probe>>,
    /// After the authority, so that these two stop later and have the last answers too.
    watch: Option<Watch>,
    dnstap: Option<traffic::dnstap::Sender>,
    cluster: Option<Cluster>,
    history: Arc<History>,
    servers: JoinSet<()>,
    data_dir: DataDir,
}

/// What is left of a node that has let go of its data folder: it answers DNS, and checks its servers.
pub struct Retired {
    resolver: Option<Resolver>,
    authority: Authority,
    _probe: Option<Probe>,
    _dnstap: Option<traffic::dnstap::Sender>,
}

impl Node {
    /// As dropping it, but waits until all that it has learnt is on disk.
    pub async fn stop(mut self) {
        self.close_edge().await;
        // The resolver first, since it may be asking the authority.
        if let Some(resolver) = self.resolver.take() {
            resolver.stop().await;
        }
        self.authority.close();
        self.retire().await.stop().await;
    }

    /// Waits for a new process that is ready to take over.
    pub async fn successor(&self) -> Successor {
        loop {
            let greeting =
                async { Successor::greet(self.successors.accept().await?.0, self.authority.health().await).await };
            match greeting.await {
                Ok(successor) => return successor,
                Err(error) => tracing::warn!("a new process did not take over: {}", input::cause(&error)),
            }
            tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        }
    }

    pub async fn retire(mut self) -> Retired {
        self.close_edge().await;
        drop(self.successors);
        // The roles still tell their counts. These are final if the listeners are closed.
        if let Some(console) = self.console {
            console.stop().await;
        }
        self.authority.stop_keeping_zones().await;
        if let Some(cluster) = self.cluster {
            cluster.stop().await;
        }
        self.authority.stop_storing().await;
        drop((self.edge, self.watch));
        // What does not go now waits in the spool for the next start.
        let delivery = spawn_blocking(move || history::Lane::ALL.map(|lane| self.history.deliver(lane)));
        let _ = tokio::time::timeout(LAST_DELIVERY, delivery).await;
        self.servers.shutdown().await;
        drop(self.data_dir);
        Retired {
            resolver: self.resolver,
            authority: self.authority,
            _probe: self.probe.into_inner(),
            _dnstap: self.dnstap,
        }
    }

    async fn close_edge(&mut self) {
        // A revision that is yet to be applied is refused.
        self.orders = mpsc::channel(1).1.into();
        if let Some(edge) = &self.edge {
            edge.close().await;
        }
    }
}

impl Retired {
    pub async fn health(&self) -> Vec<KnownHealth> {
        self.authority.health().await
    }

    /// Finishes the queries in hand.
    pub async fn stop(mut self) {
        self.authority.close();
        if let Some(resolver) = self.resolver {
            resolver.stop().await;
        }
        self.authority.finish_deferred().await;
    }
}

/// "1 zone with 12 records, 2 services with 5 servers".
pub fn summary(Config { plan, rules, delivery, .. }: &Config) -> String {
    let size = plan.size();
    let [zones, records, services, servers] =
        [(size.zones, "zone"), (size.records, "record"), (size.services, "service"), (size.servers, "server")]
            .map(|(n, noun)| count(n, noun));
    let edge = delivery.as_ref().map(|_| format!("an edge with {}", count(plan.origins.len(), "origin")));
    let resolver = rules.as_ref().map(|rules| {
        format!(
            "a resolver with {} and {}",
            count(plan.terrain.classes.len(), "class"),
            count(rules.listed_names(), "listed name")
        )
    });
    let authority = (size.zones > 0 || rules.is_none() && edge.is_none())
        .then(|| format!("{zones} with {records}, {services} with {servers}"));
    authority.into_iter().chain(resolver).chain(edge).collect::<Vec<_>>().join(", ")
}

/// On another thread, so that checks and commands go on meanwhile.
async fn load(path: &Path, revision: Option<Revision>) -> anyhow::Result<(Option<Config>, Problems)> {
    let path = path.to_owned();
    spawn_blocking(move || config::load_to_serve(&path, revision.as_ref()))
        .await
        .context("cannot load the configuration")
}

fn log(problems: &Problems) {
    for problem in problems.sorted() {
        match problem.severity {
            Severity::Error => tracing::error!("{}: {}", problem.place, problem.message),
            Severity::Warning => tracing::warn!("{}: {}", problem.place, problem.message),
        }
    }
    if problems.unlisted() > 0 {
        tracing::warn!("and {} more, not listed", problems.unlisted());
    }
}
