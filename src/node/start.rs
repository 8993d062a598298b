//! Starting a node: its configuration, its sockets, its data folder, and then its roles.

use std::cell::RefCell;
use std::path::Path;
use std::sync::Arc;

use anyhow::Context;
use authority::{Authority, KnownHealth};
use bus::{Bus, Inbox, NodeStatus};
use cluster::Cluster;
use console::Console;
use edge::Edge;
use history::History;
use input::printable;
use probe::Probe;
use resolver::Resolver;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use traffic::Watch;

use super::audit::Auditor;
use super::data_dir::DataDir;
use super::desk::Desk;
use super::handover::{self, Predecessor};
use super::sockets::{Addresses, Bound};
use super::{Node, control, data_dir, load, log, metrics, privileges, summary};
use crate::config::{Config, Invalid, Settings};

pub enum Start {
    Afresh,
    /// From the node that is running with the same data folder, if one is.
    TakingOver,
    /// In a process whose successor has failed.
    Resuming(Vec<KnownHealth>),
    /// As the demo's steering node.
    Demo {
        /// Those of the edges.
        buses: Vec<Bus>,
        /// The URL of one that they serve.
        page: String,
    },
}

impl Node {
    /// Returns once every listener is bound and every check has a first result.
    pub async fn start(path: &Path, start: Start) -> anyhow::Result<Self> {
        let node = Self::start_beside(path, start).await?;
        node.declare_ready().await;
        Ok(node)
    }

    /// For when nothing else answers on its sockets.
    pub async fn declare_ready(&self) {
        self.authority.go_live().await;
        tracing::info!("waypost is ready");
    }

    /// It answers, but holds dynamic updates until it is declared ready.
    pub async fn start_beside(path: &Path, mut start: Start) -> anyhow::Result<Self> {
        let (config, problems) = load(path, None).await?;
        let Some(config) = config else { return Err(Invalid::listing(&problems).into()) };
        if !config.settings.has_role() {
            let way = "add an [authority], [resolver] or [edge] table";
            return Err(
                Invalid(format!("{}: there is no role to run; {way}", printable(&path.to_string_lossy()))).into()
            );
        }
        log(&problems);
        privileges::raise_file_limit();

        let mut predecessor = None;
        let settings = &config.settings;
        let summary = summary(&config);
        if matches!(start, Start::TakingOver) {
            match Predecessor::find(&settings.data_dir).await? {
                Some((found, health)) => (predecessor, start) = (Some(found), Start::Resuming(health)),
                None => tracing::info!("there is no running node to take over from"),
            }
        }
        // A node that takes over must go on answering. It shows the same refusal as a fault.
        if !matches!(start, Start::Resuming(_)) {
            history::check_replicas(&settings.history).await?;
        }
        let sockets = Bound::new(settings, &settings.authority.clone().unwrap_or_else(authority::Config::idle))?;
        let probing = settings.probe.as_ref().map(probe::Config::bind);
        data_dir::create(&settings.data_dir)?;
        give_up_root(&config, &sockets.addresses())?;
        if let Some(predecessor) = &mut predecessor {
            predecessor.release().await;
        }
        let is_demo = matches!(start, Start::Demo { .. });
        let node = Self::start_roles(path, config, (sockets, probing), start).await?;

        if let Some(console) = &node.console {
            console.urls.iter().for_each(|url| tracing::info!("console on {url}/"));
            if let Some(link) = console.first_link.as_ref().filter(|_| !is_demo) {
                tracing::info!("to create the administrator, open {link} within a day");
            }
        }
        node.addresses.announce();
        if let Some(predecessor) = predecessor {
            predecessor.dismiss().await;
        }
        tracing::info!("serving {summary}");
        Ok(node)
    }

    async fn start_roles(
        path: &Path,
        config: Config,
        (mut sockets, probing): (Bound, Option<probe::Sockets>),
        start: Start,
    ) -> anyhow::Result<Self> {
        let Config { settings, plan, rules, delivery, outline, .. } = config;
        let Settings { data_dir, identity, .. } = &settings;
        let addresses = sockets.addresses();
        let (edges, demo, health) = match start {
            Start::Demo { buses, page } => (buses, Some(page), Vec::new()),
            Start::Resuming(health) => (Vec::new(), None, health),
            Start::Afresh | Start::TakingOver => Default::default(),
        };
        let lock = DataDir::lock(data_dir)?;
        let (local, inboxes) = Bus::in_process(&edges);
        let history =
            History::open(&settings.history, data_dir, settings.console.is_some(), settings.cluster.is_some())?;
        let local = local.reporting(history.faults.clone());
        let (mut cluster, bus) = open_cluster(&settings, &history, local).await?;
        let simulated = demo.is_some();
        let link = cluster.as_ref().map(Cluster::link);
        let setting = console::Setting { data_dir, history: history.clone(), link, demo };
        let console = settings.console.as_ref().zip(sockets.console.as_ref());
        let mut console =
            console.map(|(config, sockets)| Console::open(config, sockets, setting, bus.clone())).transpose()?;

        // An inbox with no role behind it must close, so each is moved whether or not its role runs.
        let bus::Inboxes { authority, traffic, probe, resolver, edge, node: for_node, console: for_console } = inboxes;
        let (watch, dnstap) = start_observers(&settings, (&mut sockets, traffic), (&history, &plan), simulated)?;
        let probe =
            settings.probe.as_ref().zip(probing).map(|probing| Probe::start(probing, &plan, (bus.clone(), probe)));
        let probe = RefCell::new(probe.transpose().context("cannot start the probe")?);

        let mut servers = JoinSet::new();
        let auditor = Auditor::open(data_dir, &bus, &identity.name, settings.console.is_some())?;
        servers.spawn(auditor.clone().send_waiting());
        servers.spawn(control::serve(control::bind(data_dir, control::SOCKET)?, bus.clone(), auditor.clone()));
        let (outline, latest) = tokio::sync::watch::channel(outline);
        let (ordering, orders) = mpsc::channel(1);
        let desk = Desk {
            path: path.into(),
            data_dir: data_dir.clone(),
            bus: bus.clone(),
            outline: latest,
            orders: ordering,
            history: history.clone(),
        };
        servers.spawn(desk.serve(for_node));
        let source = metrics::Source {
            bus: bus.clone(),
            node: identity.name.clone(),
            agent: settings.probe.as_ref().map(|_| data_dir.clone()),
            dnstap_lost: dnstap.as_ref().map(|sender| sender.lost.clone()).unwrap_or_default(),
        };
        for listener in sockets.metrics {
            servers.spawn(metrics::serve(tokio::net::TcpListener::from_std(listener)?, source.clone()));
        }

        // Before the authority, whose checks may be of this very edge.
        let edge = start_edge(&settings, sockets.edge.zip(delivery), (&bus, edge), cluster.as_ref()).await?;
        let resolver = settings
            .resolver
            .as_ref()
            .zip(sockets.resolver)
            .zip(rules)
            .map(|(listening, rules)| Resolver::start(listening, &identity.name, rules, data_dir, resolver));
        let resolver = resolver.transpose()?;
        let role = settings.authority.clone().unwrap_or_else(authority::Config::idle);
        let authority = Authority::start(
            (&role, sockets.authority),
            identity.clone(),
            (plan, health),
            data_dir,
            (bus.clone(), authority),
        )
        .await?;
        let mut node = Self {
            successors: control::bind(data_dir, handover::SOCKET)?,
            bus,
            addresses,
            console: None,
            auditor,
            outline,
            orders: orders.into(),
            edge,
            resolver,
            path: path.into(),
            settings,
            authority,
            probe,
            watch,
            dnstap,
            cluster: None,
            history,
            servers,
            data_dir: lock,
        };
        if let Some(cluster) = &mut cluster {
            node.obeying(cluster.start()).await;
        }
        if let Some((console, sockets)) = console.as_mut().zip(sockets.console) {
            console.start(sockets, for_console).await?;
        }
        node.cluster = cluster;
        node.console = console;
        Ok(node)
    }
}

/// What sees the node's queries without answering them.
fn start_observers(
    Settings { traffic, dnstap, data_dir, identity, .. }: &Settings,
    (sockets, inbox): (&mut Bound, Inbox),
    (history, plan): (&History, &plan::Plan),
    simulated: bool,
) -> anyhow::Result<(Option<Watch>, Option<traffic::dnstap::Sender>)> {
    let watch = traffic.as_ref().map(|config| {
        let keeping = (&**data_dir, history.outlet.clone());
        Watch::start(config, (sockets.tap(), inbox), keeping, &plan.geography, (&identity.name, simulated))
    });
    let watch = watch.transpose().context("cannot start the traffic analysis")?;
    let dnstap = dnstap.as_ref().map(|to| traffic::dnstap::Sender::start(to, sockets.whole_taps(), &identity.name));
    Ok((watch, dnstap.transpose().context("cannot start the dnstap output")?))
}

async fn open_cluster(
    settings: &Settings,
    history: &Arc<History>,
    local: Bus,
) -> anyhow::Result<(Option<Cluster>, Bus)> {
    let Some(config) = &settings.cluster else { return Ok((None, local)) };
    let (cluster, bus) =
        Cluster::open(config, described(settings), (&settings.data_dir, history.clone()), &local).await?;
    Ok((Some(cluster), bus))
}

async fn start_edge(
    settings: &Settings,
    prepared: Option<(edge::Sockets, edge::Rules)>,
    (bus, inbox): (&Bus, Inbox),
    cluster: Option<&Cluster>,
) -> anyhow::Result<Option<Edge>> {
    let Some((config, (sockets, rules))) = settings.edge.as_ref().zip(prepared) else { return Ok(None) };
    let identity = (&*settings.identity.name, settings.identity.site.as_deref());
    let mut edge = Edge::start((config, sockets), rules, identity, &settings.data_dir, (bus.clone(), inbox)).await?;
    if let Some(cluster) = cluster {
        cluster.apply_missed_purges().await;
    }
    edge.open()?;
    Ok(Some(edge))
}

fn give_up_root(Config { settings, files, .. }: &Config, addresses: &Addresses) -> anyhow::Result<()> {
    if let Some(user) = &settings.user {
        privileges::become_user(user, &settings.data_dir)?;
        let listeners = settings.authority.iter().map(|role| &role.listeners).chain(&settings.resolver);
        let files = files.iter().chain(listeners.flat_map(listen::Config::files));
        for path in files
            .filter(|path| path.is_file() && std::fs::File::open(path).is_err() || path.try_exists().is_err())
            .take(10)
        {
            tracing::warn!(
                "user {user} cannot read {}, so a reload will be refused",
                printable(&path.to_string_lossy())
            );
        }
    } else if privileges::is_root()
        && !addresses.public().chain(settings.console.iter().flat_map(|it| &it.listen)).all(|it| it.ip().is_loopback())
    {
        tracing::warn!("running as root; set `user` in [node] to give that up once the ports are bound");
    }
    Ok(())
}

/// What is known of it before its roles run.
fn described(Settings { identity, .. }: &Settings) -> NodeStatus {
    let name = identity.name.clone();
    let site = identity.site.clone();
    let roles = identity.roles.clone();
    let version = env!("CARGO_PKG_VERSION").into();
    let probes = identity.probes.iter().map(ToString::to_string).collect();
    NodeStatus { name, site, roles, version, probes, ..NodeStatus::default() }
}
