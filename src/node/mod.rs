//! A running node: its roles, and the ways in to them.

pub mod control;
mod data_dir;
pub mod desk;
pub mod http;
mod metrics;
mod privileges;
mod reload;

use std::cell::RefCell;
use std::io;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use authority::Authority;
use bus::{Bus, NodeStatus, Outline};
use cluster::Cluster;
use console::Console;
use data_dir::DataDir;
use desk::Desk;
use edge::Edge;
use history::History;
use input::{Problems, Severity, printable};
use plan::revision::Revision;
pub use privileges::raise_file_limit;
use probe::Probe;
use resolver::Resolver;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{Mutex, mpsc};
use tokio::task::JoinSet;
use tracing::Level;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::prelude::*;
use watch::Watch;

use crate::config::{self, Config, Invalid, Settings};
use crate::output::count;

const LAST_DELIVERY: std::time::Duration = std::time::Duration::from_secs(3);

/// What only the demo's steering node has.
pub struct Demo {
    /// Those of the edges.
    pub buses: Vec<Bus>,
    /// The URL of one that they serve.
    pub page: String,
}

/// Dropping it stops it.
pub struct Node {
    pub bus: Bus,
    pub dns: Vec<SocketAddr>,
    pub resolving: Vec<SocketAddr>,
    pub metrics: Vec<SocketAddr>,
    path: PathBuf,
    settings: Settings,
    pub console: Option<Console>,
    outline: tokio::sync::watch::Sender<Outline>,
    orders: Mutex<mpsc::Receiver<desk::Order>>,
    edge: Option<Edge>,
    resolver: Option<Resolver>,
    authority: Authority,
    probe: RefCell<Option<Probe>>,
    /// After the authority, so that it stops later and saves the last answers too.
    _watch: Option<Watch>,
    cluster: Option<Cluster>,
    history: Arc<History>,
    _servers: JoinSet<()>,
    _data_dir: DataDir,
}

impl Node {
    /// Returns once every listener is bound and every check has a first result.
    pub async fn start(path: &Path, demo: Option<Demo>) -> anyhow::Result<Self> {
        let (config, problems) = load(path, None).await?;
        let Some(config) = config else { return Err(Invalid::listing(&problems).into()) };
        let (summary, Config { settings, plan, rules, delivery, outline }) = (summary(&config), config);
        if !settings.has_role() {
            return Err(Invalid(no_role(path)).into());
        }
        let role = &settings.authority.clone().unwrap_or_else(authority::Config::idle);
        log(&problems);

        privileges::raise_file_limit();
        let (mut sockets, probing) =
            (role.listeners.bind()?, settings.probe.as_ref().map(|config| (config, config.bind())));
        let mut resolver_sockets = settings.resolver.as_ref().map(listen::Config::bind).transpose()?;
        let resolving: Vec<_> = resolver_sockets.iter().flat_map(|sockets| sockets.addresses()).copied().collect();
        let encrypted =
            [sockets.encrypted(), resolver_sockets.as_ref().map(listen::Sockets::encrypted).unwrap_or_default()];
        let edge_sockets = settings.edge.as_ref().map(edge::Config::bind).transpose()?;
        let delivering = edge_sockets.as_ref().map(|sockets| sockets.addresses.clone()).unwrap_or_default();
        let console_sockets = settings.console.as_ref().map(console::Config::bind).transpose()?;
        let listeners =
            settings.metrics.iter().map(|address| metrics::bind(*address)).collect::<anyhow::Result<Vec<_>>>()?;
        let (dns, metrics) =
            (sockets.addresses().to_vec(), listeners.iter().map(|l| l.local_addr()).collect::<io::Result<Vec<_>>>()?);
        data_dir::create(&settings.data_dir)?;
        if let Some(user) = &settings.user {
            privileges::become_user(user, &settings.data_dir)?;
            let keys = role.listeners.files().chain(settings.resolver.iter().flat_map(listen::Config::files));
            let files = keys.chain(&role.cookie_secret_file).map(PathBuf::as_path).chain([path]);
            for path in files.filter(|path| *path != Path::new("-") && std::fs::File::open(path).is_err()) {
                tracing::warn!(
                    "user {user} cannot read {}, so a reload will be refused",
                    printable(&path.to_string_lossy())
                );
            }
        } else if privileges::is_root()
            && !dns
                .iter()
                .chain(&resolving)
                .chain(encrypted.iter().flatten().flatten())
                .chain(delivering.iter().flatten())
                .chain(settings.console.iter().flat_map(|console| &console.listen))
                .all(|address| address.ip().is_loopback())
        {
            tracing::warn!("running as root; set `user` in [node] to give that up once the ports are bound");
        }
        let data_dir = DataDir::lock(&settings.data_dir)?;

        let (local, inboxes) = Bus::in_process(demo.as_ref().map_or(&[], |demo| &demo.buses));
        let history = History::open(
            &settings.history,
            &settings.data_dir,
            settings.console.is_some(),
            settings.cluster.is_some(),
        )?;
        let (mut cluster, bus) = match &settings.cluster {
            Some(config) => {
                let opening =
                    Cluster::open(config, described(&settings), (&settings.data_dir, history.clone()), &local);
                opening.await.map(|(cluster, bus)| (Some(cluster), bus))?
            }
            None => (None, local.clone()),
        };
        let bus::Inboxes {
            authority: inbox,
            traffic: traffic_inbox,
            probe: probe_inbox,
            resolver: resolver_inbox,
            edge: edge_inbox,
            node: node_inbox,
            console: console_inbox,
        } = inboxes;
        let (simulated, link) = (demo.is_some(), cluster.as_ref().map(Cluster::link));
        let setting = console::Setting {
            data_dir: &settings.data_dir,
            history: history.clone(),
            link,
            demo: demo.map(|demo| demo.page),
        };
        let console = settings.console.as_ref().zip(console_sockets.as_ref());
        let mut console =
            console.map(|(config, sockets)| Console::open(config, sockets, setting, bus.clone())).transpose()?;
        let watch = settings.traffic.as_ref().map(|config| {
            let mut tap = listen::Tap::default();
            resolver_sockets.iter_mut().chain([&mut sockets]).for_each(|sockets| sockets.feed(&mut tap));
            Watch::start(
                config,
                (tap, traffic_inbox),
                (&settings.data_dir, history.outlet.clone()),
                &plan.geography,
                (&settings.identity.name, simulated),
            )
        });
        let watch = watch.transpose().context("cannot start the traffic analysis")?;
        let probe = probing.map(|probing| Probe::start(probing, &plan, (bus.clone(), probe_inbox)));
        let probe = RefCell::new(probe.transpose().context("cannot start the probe")?);
        let mut servers = JoinSet::new();
        servers.spawn(control::serve(control::bind(&settings.data_dir)?, bus.clone()));
        let ((outline, latest), (ordering, orders)) = (tokio::sync::watch::channel(outline), mpsc::channel(1));
        let census = settings.console.as_ref().and_then(|console| console.census.clone());
        let desk = Desk {
            path: path.into(),
            data_dir: settings.data_dir.clone(),
            bus: bus.clone(),
            outline: latest,
            orders: ordering,
            census,
            history: history.clone(),
        };
        servers.spawn(desk.serve(node_inbox));
        for listener in listeners {
            servers.spawn(metrics::serve(
                listener,
                (bus.clone(), settings.identity.name.clone()),
                settings.probe.as_ref().map(|_| settings.data_dir.clone()),
            ));
        }
        // Before the authority, whose checks may be of this very edge. An inbox with no role behind it must close.
        let mut edge = match (settings.edge.as_ref().zip(edge_sockets).zip(delivery), edge_inbox) {
            (Some((listening, rules)), inbox) => Some(
                Edge::start(
                    listening,
                    rules,
                    (&settings.identity.name, settings.identity.site.as_deref()),
                    &settings.data_dir,
                    (bus.clone(), inbox),
                )
                .await?,
            ),
            (None, _) => None,
        };
        if let Some(edge) = &mut edge {
            if let Some(cluster) = &cluster {
                cluster.apply_missed_purges().await;
            }
            edge.open()?;
        }
        let resolver = settings.resolver.as_ref().zip(resolver_sockets).zip(rules).map(|(listening, rules)| {
            Resolver::start(listening, &settings.identity.name, rules, &settings.data_dir, resolver_inbox)
        });
        let resolver = resolver.transpose()?;
        let authority = Authority::start(
            (role, sockets),
            settings.identity.clone(),
            plan,
            &settings.data_dir,
            (bus.clone(), inbox),
        )
        .await?;
        let mut node = Self {
            bus,
            dns,
            resolving,
            console: None,
            outline,
            orders: orders.into(),
            edge,
            resolver,
            metrics,
            path: path.into(),
            settings,
            authority,
            probe,
            _watch: watch,
            cluster: None,
            history,
            _servers: servers,
            _data_dir: data_dir,
        };
        if let Some(cluster) = &mut cluster {
            node.obeying(cluster.start()).await;
        }
        if let Some((console, sockets)) = console.as_mut().zip(console_sockets) {
            console.start(sockets, console_inbox).await?;
        }
        (node.cluster, node.console) = (cluster, console);
        node.announce(delivering, encrypted, simulated);
        tracing::info!("serving {summary}");
        tracing::info!("waypost is ready");
        Ok(node)
    }

    fn announce(&self, delivering: [Vec<SocketAddr>; 3], encrypted: [[Vec<SocketAddr>; 2]; 2], simulated: bool) {
        if let Some(console) = &self.console {
            console.urls.iter().for_each(|url| tracing::info!("console on {url}/"));
            if let Some(link) = console.first_link.as_ref().filter(|_| !simulated) {
                tracing::info!("to create the administrator, open {link} within a day");
            }
        }
        self.dns.iter().for_each(|address| tracing::info!("answering DNS on {address}"));
        self.resolving.iter().for_each(|address| tracing::info!("resolving on {address}"));
        for (work, [tls, https]) in ["answering", "resolving"].iter().zip(encrypted) {
            tls.iter().for_each(|address| tracing::info!("{work} over TLS on {address}"));
            https.iter().for_each(|address| tracing::info!("{work} over HTTPS on {address}{}", listen::HTTPS_PATH));
        }
        for (protocol, addresses) in ["HTTP", "HTTPS", "FTP"].iter().zip(delivering) {
            addresses.iter().for_each(|address| tracing::info!("delivering {protocol} on {address}"));
        }
        self.metrics.iter().for_each(|address| tracing::info!("metrics on http://{address}/metrics"));
    }

    /// As dropping it, but waits until all that it has learnt is on disk.
    pub async fn stop(mut self) {
        // A revision that is yet to be applied is refused.
        drop(self.orders);
        if let Some(edge) = &self.edge {
            edge.close().await;
        }
        // The resolver first, since it may be asking the authority.
        if let Some(resolver) = self.resolver {
            resolver.stop().await;
        }
        self.authority.close();
        // Now the counts are final, and the roles still tell them.
        if let Some(console) = self.console {
            console.stop().await;
        }
        if let Some(cluster) = self.cluster {
            cluster.stop().await;
        }
        self.authority.stop().await;
        drop(self._watch);
        // What does not go now waits in the spool for the next start.
        let delivery = tokio::task::spawn_blocking(move || history::Lane::ALL.map(|lane| self.history.deliver(lane)));
        let _ = tokio::time::timeout(LAST_DELIVERY, delivery).await;
    }
}

/// What is known of it before its roles run.
fn described(Settings { identity, .. }: &Settings) -> NodeStatus {
    let (name, site, roles) = (identity.name.clone(), identity.site.clone(), identity.roles.clone());
    let (version, probes) =
        (env!("CARGO_PKG_VERSION").into(), identity.probes.iter().map(ToString::to_string).collect());
    NodeStatus { name, site, roles, version, probes, ..NodeStatus::default() }
}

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
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(async {
        let stop = Stop([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]);
        command(Signals { hangups: signal(SignalKind::hangup())?, stop }).await
    });
    // A plan that is still loading is not work in hand.
    runtime.shutdown_background();
    result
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
    tokio::task::spawn_blocking(move || config::load_to_serve(&path, revision.as_ref()))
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

fn no_role(path: &Path) -> String {
    format!(
        "{}: there is no role to run; add an [authority], [resolver] or [edge] table",
        printable(&path.to_string_lossy())
    )
}
