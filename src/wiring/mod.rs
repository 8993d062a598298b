//! Puts a node together from its roles, and takes it apart again. Only this module knows of all the roles.

mod connection;
mod data_dir;
mod descriptors;
mod free_memory;
pub mod handover;
mod last_check;
mod metrics;
mod privileges;
mod process;
mod roles;
mod sockets;
mod start;
pub mod systemd;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use authority::KnownHealth;
use bus::Bus;
use connection::Connection;
use console::Console;
use data_dir::DataDir;
use handover::Successor;
use history::{History, Pipeline, Shipping};
use input::{Problems, Severity};
use net::{TaskGroup, Thread};
use plan::revision::Revision;
pub use privileges::raise_file_limit;
pub use process::{Signals, run};
use roles::{PlanRoles, Reloader};
pub use start::{DemoPart, Start, start, start_beside};
use tokio::signal::unix::Signal;
use tokio::sync::Mutex;
use tokio::time::timeout;

use crate::config::{self, Config};
use crate::output::count;

/// How long a stop waits for each last step with the history. What does not go waits in the spool for the next start.
const LAST_DELIVERY: Duration = Duration::from_secs(3);

/// Dropping it stops it.
pub struct RunningNode {
    pub addresses: sockets::Addresses,
    pub console: Option<Console>,
    successors: tokio::net::UnixListener,
    node: node::Node<Reloader>,
    roles: Arc<Mutex<PlanRoles>>,
    /// After the roles that answer, so that these two stop later and have the last answers too.
    analyser: Option<traffic::Analyser>,
    dnstap: Option<traffic::dnstap::Sender>,
    edge_dispatcher: TaskGroup,
    metrics: TaskGroup,
    shipping: Shipping,
    history: Arc<History>,
    connection: Connection,
    data_dir: DataDir,
}

/// What is left of a node that has let go of its data folder: it answers DNS, and checks its servers.
pub struct Retired {
    roles: PlanRoles,
    _dnstap: Option<traffic::dnstap::Sender>,
    _bus_thread: Thread,
}

impl RunningNode {
    pub fn bus(&self) -> &Bus {
        &self.connection.bus
    }

    /// For when nothing else answers on its sockets.
    pub async fn declare_ready(&self) {
        if let Some(authority) = &self.roles.lock().await.authority {
            authority.go_live().await;
        }
        tracing::info!("waypost is ready");
    }

    /// Reloads at each SIGHUP, for ever. The signals that come during a reload make one more.
    pub async fn obey(&self, hangups: &mut Signal) {
        loop {
            hangups.recv().await;
            if let Some(edge) = &self.roles.lock().await.edge {
                edge.reopen_log().await;
            }
            self.node.reload().await;
        }
    }

    /// Waits for a new process that is ready to take over.
    pub async fn successor(&self) -> Successor {
        loop {
            let greeting = async {
                let (stream, _) = self.successors.accept().await?;
                let health = self.roles.lock().await.health().await;
                Successor::greet(stream, health).await
            };
            match greeting.await {
                Ok(successor) => return successor,
                Err(error) => tracing::warn!("a new process did not take over: {}", input::cause(&error)),
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    }

    /// As dropping it, but waits until all that it has learnt is on disk.
    pub async fn stop(mut self) {
        let mut roles = self.take_roles().await;
        roles.close_dns().await;
        self.release_data_dir(roles).await.stop().await;
    }

    /// Stops all but the answering of DNS, for a process that takes over.
    pub async fn retire(mut self) -> Retired {
        let roles = self.take_roles().await;
        self.release_data_dir(roles).await
    }

    /// The roles get no further plan, and the edge no further client.
    async fn take_roles(&mut self) -> PlanRoles {
        self.node.freeze_plan().await;
        let roles = std::mem::take(&mut *self.roles.lock().await);
        roles.close_edge().await;
        roles
    }

    async fn release_data_dir(self, mut roles: PlanRoles) -> Retired {
        drop(self.successors);
        // The roles still tell their counts. These are final if the listeners are closed.
        if let Err(error) = self.shipping.sample().await {
            tracing::warn!("the node's last counts are lost: {}", input::printable(&error.to_string()));
        }
        if let Some(console) = self.console {
            console.stop().await;
        }
        if let Some(authority) = &roles.authority {
            authority.stop_keeping_zones().await;
        }
        let _sent_or_not = timeout(LAST_DELIVERY, self.shipping.send_spooled_figures()).await;
        drop(self.shipping);
        self.connection.tasks.shut_down().await;
        if let Some(authority) = &mut roles.authority {
            authority.stop_storing().await;
        }
        roles.edge = None;
        drop(self.analyser);
        let writing = net::blocking(move || Pipeline::ALL.map(|pipeline| self.history.write_spooled(pipeline)));
        let _written_or_not = timeout(LAST_DELIVERY, writing).await;
        self.edge_dispatcher.shut_down().await;
        self.metrics.shut_down().await;
        self.node.stop().await;
        drop(self.data_dir);
        Retired { roles, _dnstap: self.dnstap, _bus_thread: self.connection.thread }
    }
}

impl Retired {
    pub async fn health(&self) -> Vec<KnownHealth> {
        self.roles.health().await
    }

    /// Finishes the queries in hand.
    pub async fn stop(mut self) {
        self.roles.close_dns().await;
        if let Some(authority) = &self.roles.authority {
            authority.finish_deferred().await;
        }
    }
}

/// "1 zone with 12 records, 2 services with 5 servers".
pub fn summary(Config { plan, resolver_rules, edge_rules, .. }: &Config) -> String {
    let size = plan.size();
    let [zones, records, services, servers] =
        [(size.zones, "zone"), (size.records, "record"), (size.services, "service"), (size.servers, "server")]
            .map(|(n, noun)| count(n, noun));
    let edge = edge_rules.as_ref().map(|_| format!("an edge with {}", count(plan.origins.len(), "origin")));
    let resolver = resolver_rules.as_ref().map(|rules| {
        format!(
            "a resolver with {} and {}",
            count(plan.topology.classes.len(), "class"),
            count(rules.listed_names(), "listed name")
        )
    });
    let authority = (size.zones > 0 || resolver_rules.is_none() && edge.is_none())
        .then(|| format!("{zones} with {records}, {services} with {servers}"));
    authority.into_iter().chain(resolver).chain(edge).collect::<Vec<_>>().join(", ")
}

/// On another thread, so that checks and commands go on meanwhile.
async fn load(path: &Path, revision: Option<Arc<Revision>>) -> (Option<Config>, Problems) {
    let path = path.to_owned();
    net::blocking(move || config::load_to_serve(&path, revision.as_deref())).await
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
