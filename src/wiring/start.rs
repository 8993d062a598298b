//! Starting a node: its configuration, its sockets, its data folder, and then its roles.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use authority::{Authority, KnownHealth, PlanStatus, Unopened};
use bus::Bus;
use bus::memory::Network;
use console::Console;
use edge::Edge;
use history::{Delivery, History, Shipping};
use input::printable;
use net::TaskGroup;
use node::{Canary, Membership, control_socket};
use probe::Probe;
use resolver::Resolver;
use tokio::sync::Mutex;
use traffic::{Analyser, dnstap};

use super::connection::Connection;
use super::data_dir::DataDir;
use super::handover::{self, Predecessor};
use super::roles::{PlanRoles, Reloader};
use super::sockets::{Addresses, Bound};
use super::{RunningNode, data_dir, descriptors, load, log, metrics, privileges, summary};
use crate::config::{Config, Invalid, Settings};
use crate::retained;

/// How long a start waits to catch up with the cluster. What is still being fetched then goes on.
const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(3);

pub enum Start {
    Afresh,
    /// From the node that is running with the same data folder, if one is.
    TakingOver,
    /// In a process whose successor has failed.
    Resuming(Vec<KnownHealth>),
    /// As one of the demo's nodes.
    Demo(DemoPart),
}

#[derive(Clone)]
pub struct DemoPart {
    /// The bus that the demo's nodes share.
    pub network: Network,
    /// The URL of a page that its edges serve.
    pub page: String,
}

/// Returns once every listener is bound and every check has a first result.
pub async fn start(path: &Path, start: Start) -> anyhow::Result<RunningNode> {
    let node = start_beside(path, start).await?;
    node.declare_ready().await;
    Ok(node)
}

/// The node answers, but holds dynamic updates until it is declared ready.
pub async fn start_beside(path: &Path, mut start: Start) -> anyhow::Result<RunningNode> {
    let (config, problems) = load(path, None).await;
    let Some(config) = config else { return Err(Invalid::listing(&problems).into()) };
    if !config.settings.has_role() {
        let way = "add an [authority], [resolver] or [edge] table";
        return Err(Invalid(format!("{}: there is no role to run; {way}", printable(&path.to_string_lossy()))).into());
    }
    log(&problems);
    retained::note_serving(path, config.compile_cache.clone());
    privileges::raise_file_limit();
    let settings = &config.settings;
    let summary = summary(&config);
    let mut predecessor = None;
    if matches!(start, Start::TakingOver) {
        match Predecessor::find(&settings.data_dir).await? {
            Some((found, health)) => {
                predecessor = Some(found);
                start = Start::Resuming(health);
            }
            None => tracing::info!("there is no running node to take over from"),
        }
    }
    // A node that takes over must go on answering. It shows the same refusal as a fault.
    if !matches!(start, Start::Resuming(_)) {
        history::check_replicas(&settings.history).await?;
    }
    let sockets = Bound::new(settings)?;
    descriptors::divide(settings);
    data_dir::create(&settings.data_dir)?;
    give_up_root(&config, &sockets.addresses())?;
    if let Some(predecessor) = &mut predecessor {
        predecessor.release().await;
    }
    let is_demo = matches!(start, Start::Demo(_));
    let node = start_roles(path, config, sockets, start).await?;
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

async fn start_roles(path: &Path, mut config: Config, mut sockets: Bound, start: Start) -> anyhow::Result<RunningNode> {
    let settings = config.settings.clone();
    let outline = std::mem::take(&mut config.outline);
    let data_dir = &settings.data_dir;
    let addresses = sockets.addresses();
    let demo = if let Start::Demo(part) = &start { Some(part.clone()) } else { None };
    let predecessor = match start {
        Start::Resuming(_) => authority::Predecessor::StillAnswers,
        _ => authority::Predecessor::None,
    };
    let handed_over_health = if let Start::Resuming(health) = start { health } else { Vec::new() };

    // First all that is stored is opened, so that a fault there stops the start before anything is served.
    let lock = DataDir::lock(data_dir)?;
    let connection = Connection::open(&settings, demo.as_ref().map(|demo| &demo.network)).await?;
    let bus = &connection.bus;
    let delivery = if bus.can_have_peers() { Delivery::OverBus } else { Delivery::Direct };
    let history = History::open(&settings.history, data_dir, settings.console.is_some(), delivery)?;
    let membership = Membership::open(bus).await?;
    let mut console = open_console(&settings, &sockets, &history, demo.as_ref(), bus)?;
    let commands = control_socket::bind(data_dir, control_socket::NAME)?;

    let shipping = Shipping::start(bus, &history);
    let edge_dispatcher = edge::start_dispatcher(bus)?;
    let analyser = start_analyser(&config, &mut sockets, &history, demo.is_some(), bus)?;
    let dnstap = settings.dnstap.as_ref().map(|to| dnstap::Sender::start(to, sockets.whole_taps(), bus.node_name()));
    let dnstap = dnstap.transpose().context("cannot start the dnstap output")?;
    let metrics = start_metrics(&settings, &mut sockets, dnstap.as_ref(), bus)?;
    let (roles, unopened) = start_plan_roles(config, &mut sockets, handed_over_health, bus).await?;
    let roles = Arc::new(Mutex::new(roles));

    // While the authority awaits its first checks, the node takes commands already. A new plan waits for this lock.
    let mut starting_roles = roles.lock().await;

    let node = node::Node::start(node::Setup {
        bus,
        data_dir,
        membership,
        roles: Reloader {
            path: path.into(),
            settings: settings.clone(),
            roles: roles.clone(),
            bus: bus.clone(),
            last_check: Arc::default(),
        },
        outline,
        canary: if settings.cluster.is_some() { Canary::Required } else { Canary::Skipped },
        job_faults: history.faults.clone(),
        census_logs: settings.cluster.iter().flat_map(|cluster| cluster.census_logs.clone()).collect(),
    })?;
    node.take_commands(commands);
    if let Some((authority, unopened)) = starting_roles.authority.as_mut().zip(unopened) {
        authority.open(unopened, predecessor).await?;
    }
    drop(starting_roles);

    let successors = control_socket::bind(data_dir, handover::SOCKET)?;
    bus.accept_calls_from_peers();
    let _in_time_or_not = tokio::time::timeout(CATCH_UP_TIMEOUT, bus.first_catch_up()).await;
    if let Some((console, sockets)) = console.as_mut().zip(sockets.console) {
        console.start(sockets).await?;
    }
    bus.declare_started();
    shipping.start_sampling();
    Ok(RunningNode {
        addresses,
        console,
        successors,
        node,
        roles,
        analyser,
        dnstap,
        edge_dispatcher,
        metrics,
        shipping,
        history,
        connection,
        data_dir: lock,
    })
}

fn open_console(
    settings: &Settings,
    sockets: &Bound,
    history: &Arc<History>,
    demo: Option<&DemoPart>,
    bus: &Bus,
) -> anyhow::Result<Option<Console>> {
    let Some((config, sockets)) = settings.console.as_ref().zip(sockets.console.as_ref()) else { return Ok(None) };
    let environment = console::Environment {
        data_dir: &settings.data_dir,
        history: history.clone(),
        is_replicated: settings.cluster.is_some(),
        demo: demo.map(|demo| demo.page.clone()),
    };
    Console::open(config, sockets, environment, bus.clone()).map(Some)
}

fn start_analyser(
    Config { settings, plan, .. }: &Config,
    sockets: &mut Bound,
    history: &History,
    is_simulated: bool,
    bus: &Bus,
) -> anyhow::Result<Option<Analyser>> {
    let Some(config) = &settings.traffic else { return Ok(None) };
    let setup = traffic::Setup {
        tap: sockets.tap(),
        data_dir: &settings.data_dir,
        outlet: history.outlet.clone(),
        geography: plan.geography.clone(),
        is_simulated,
        bus,
    };
    Analyser::start(config, setup).map(Some).context("cannot start the traffic analysis")
}

fn start_metrics(
    settings: &Settings,
    sockets: &mut Bound,
    dnstap: Option<&dnstap::Sender>,
    bus: &Bus,
) -> anyhow::Result<TaskGroup> {
    let source = metrics::Source {
        bus: bus.clone(),
        agent: settings.probe.as_ref().map(|_| settings.data_dir.clone()),
        dnstap_lost: dnstap.map(|sender| sender.lost.clone()).unwrap_or_default(),
    };
    let tasks = bus.supervisor().group();
    for listener in sockets.metrics.drain(..) {
        tasks.spawn("metrics", metrics::serve(tokio::net::TcpListener::from_std(listener)?, source.clone()));
    }
    Ok(tasks)
}

async fn start_plan_roles(
    Config { settings, plan, resolver_rules, edge_rules, .. }: Config,
    sockets: &mut Bound,
    handed_over_health: Vec<KnownHealth>,
    bus: &Bus,
) -> anyhow::Result<(PlanRoles, Option<Unopened>)> {
    let data_dir = &settings.data_dir;
    let mut roles = PlanRoles::default();
    let mut site_monitor = None;
    if let Some((config, sockets)) = settings.probe.as_ref().zip(sockets.probe.take()) {
        let (probe, monitor) = Probe::start(config, sockets, plan.batching, bus).context("cannot start the probe")?;
        roles.probe = Some(probe);
        site_monitor = Some(monitor);
    }
    // Before the authority, whose checks may be of this very edge.
    if let (Some(config), Some(sockets), Some(rules)) = (&settings.edge, sockets.edge.take(), edge_rules) {
        roles.edge.insert(Edge::start(config, sockets, rules, data_dir, bus).await?).open()?;
    }
    if let (Some(config), Some(sockets), Some(rules)) = (&settings.resolver, sockets.resolver.take(), resolver_rules) {
        roles.resolver = Some(Resolver::start(config, sockets, rules, data_dir, bus)?);
    }
    // A node without `[cluster]` has nobody else to explain its services or to take their drains.
    let has_use_for_steering = settings.console.is_some()
        || settings.probe.is_some()
        || settings.cluster.is_none() && plan.size().services > 0;
    let setup = authority::Setup { plan, handed_over_health, probe: site_monitor, data_dir, bus };
    if let Some((config, sockets)) = settings.authority.as_ref().zip(sockets.authority.take()) {
        let (authority, unopened) = Authority::start(setup, config, sockets).await?;
        roles.authority = Some(authority);
        return Ok((roles, Some(unopened)));
    }
    if has_use_for_steering {
        roles.authority = Some(Authority::start_steering_only(setup).await?);
    } else {
        roles.plan_status = Some(PlanStatus::start(bus, setup.plan).await);
    }
    Ok((roles, None))
}

fn give_up_root(Config { settings, files, .. }: &Config, addresses: &Addresses) -> anyhow::Result<()> {
    if let Some(user) = &settings.user {
        if settings.authority.is_some() || settings.probe.is_some() {
            check::reserve_ping_sockets(settings.probe.iter().flat_map(probe::Config::sources));
        }
        privileges::become_user(user, &settings.data_dir)?;
        let listeners = settings.authority.iter().map(|role| &role.listeners).chain(&settings.resolver);
        let files = files.present().chain(listeners.flat_map(listen::Config::files));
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
