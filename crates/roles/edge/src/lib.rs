//! The edge: a web cache, published files and live streams.
//!
//! A request goes from `serve` to `route`, and on to `live`, `published` or `caching`. The cache has the `store` and the
//! `origin` behind it. What may be cached, and for how long, is decided in the `cache` crate. `sharing` keeps purges,
//! published files, certificates and live events alike with the other edges. `budget` shares connections, buffers and
//! file descriptors among the clients.

mod body;
mod budget;
mod caching;
mod calls;
mod config;
mod ftp;
pub mod fuzzing;
mod live;
mod log;
mod message;
mod origin;
mod prefill;
mod published;
mod purge;
mod route;
mod serve;
mod sharing;
mod sites;
mod store;
mod tenure;
mod tls;

use std::convert::Infallible;
use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Context;
use budget::Budget;
use bus::{Bus, Outbox};
use cache::Millis;
use caching::HttpCache;
pub use config::{ByProtocol, Config, Rules, read_config};
use live::EventFolders;
use log::Log;
use net::descriptors::{self, Use};
use net::{Clock, Spawner, TaskGroup, blocking};
use origin::Gateway;
use parking_lot::Mutex;
use prefill::Prefiller;
use published::{Library, PublishedFiles};
use purge::CachePurger;
use route::Router;
use serve::Connections;
use sharing::content::ContentSharing;
pub use sharing::dispatch::start_dispatcher;
use sharing::live::LiveSharing;
pub use sharing::purges::{PurgeFollower, Purgeable};
pub use sites::Address;
use sites::SiteTable;
use store::Store;
use tls::Certificates;
use tls::acme::{self, Wanted};
use tokio::runtime::{Handle, Runtime};
use tokio::sync::watch;
use tokio::task::spawn_blocking;
use tokio::time::sleep;
use tokio_rustls::TlsAcceptor;

/// The folders that the edge keeps in the data folder.
pub const FOLDERS: [&str; 4] = [store::FOLDER, published::FOLDER, live::FOLDER, acme::FOLDER];
const MAX_PLAYLIST_BYTES: usize = 4 << 20;
/// How often certificates' files and idle connections to origins are looked at.
const HOUSEKEEPING_EVERY: Duration = Duration::from_secs(1);
/// How long a stop waits for the replies that are under way.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(10);

fn rfc3339(time: Millis) -> String {
    input::time_text(time / 1000)
}

/// The parts of a running edge. Clients' connections and calls from the bus reach them through this.
struct Engine {
    site: Option<Arc<str>>,
    /// What the edge calls itself in `Via` and `Cache-Status`.
    name: String,
    data_dir: PathBuf,
    addresses: ByProtocol<SocketAddr>,
    limits: serve::Limits,
    budget: Arc<Budget>,
    connections: Connections,
    router: Arc<Router>,
    sites: Arc<SiteTable>,
    published: Arc<PublishedFiles>,
    store: Arc<Store>,
    prefiller: Prefiller,
    certificates: Arc<Certificates>,
    log: Option<Log>,
    bus: Bus,
    signals: Outbox,
    clock: Clock,
}

impl Engine {
    /// Puts new rules in force, and returns what is to be ordered by ACME. An error means that the certificates that
    /// were ordered before cannot be read; the other rules are in force even then.
    fn apply(&self, rules: Rules) -> anyhow::Result<Wanted> {
        self.certificates.set_pairs(rules.pairs);
        self.published.follow_plan(sites::Planned {
            origins: rules.origins,
            tenures: rules.tenures,
            measuring_from: if rules.is_measuring { self.site.clone() } else { None },
        });
        let restored = acme::restore(&self.certificates, &self.data_dir, &rules.acme);
        self.certificates.note_change();
        restored.map(|()| rules.acme)
    }

    /// Picks up certificates whose files have changed, and closes the connections to origins that have long been idle.
    async fn keep_house(self: Arc<Self>) -> Result<(), Infallible> {
        loop {
            sleep(HOUSEKEEPING_EVERY).await;
            let engine = self.clone();
            blocking(move || {
                if engine.certificates.refresh() {
                    engine.certificates.note_change();
                }
                engine.sites.close_idle_connections();
            })
            .await;
        }
    }

    async fn keep_log_flushed(self: Arc<Self>) -> Result<(), Infallible> {
        loop {
            sleep(log::FLUSH_EVERY).await;
            self.with_log(Log::flush).await;
        }
    }

    /// Does `work` on the access log, if there is one, on a thread that may wait for the disk.
    async fn with_log(self: &Arc<Self>, work: fn(&Log)) {
        let engine = self.clone();
        blocking(move || {
            if let Some(log) = &engine.log {
                work(log);
            }
        })
        .await;
    }
}

/// What takes privileges to open, so that they can be dropped before the edge starts.
pub struct Sockets {
    listeners: ByProtocol<TcpListener>,
    log: Option<Log>,
    /// As [`Config::listen`], with the ports that were chosen.
    pub addresses: ByProtocol<SocketAddr>,
}

impl Config {
    fn budget_limits(&self) -> budget::Limits {
        let limits = budget::Limits::new(&self.limits, descriptors::share(Use::Edge));
        if limits.connections < self.limits.connections {
            tracing::info!(
                "the limit on open files lets the edge take {} connections; raise it (`ulimit -n`) for more",
                limits.connections
            );
        }
        limits
    }

    pub fn bind(&self) -> anyhow::Result<Sockets> {
        let open_log = |config::AccessLog { path, format }: &config::AccessLog| {
            Log::open(path, *format).with_context(|| format!("cannot open the access log {}", path.display()))
        };
        let log = self.log.as_ref().map(open_log).transpose()?;
        let listeners = self.listen.try_map(|protocol, &address| {
            listen::bind_tcp(address).map_err(|cause| listen::BindError { address, protocol, cause })
        })?;
        let addresses = listeners.try_map(|_, listener| listener.local_addr())?;
        Ok(Sockets { listeners, log, addresses })
    }
}

/// The running role. Dropping it stops it.
pub struct Edge {
    engine: Arc<Engine>,
    wanted_certificates: watch::Sender<Wanted>,
    /// The listeners, until [`Edge::open`] starts to accept on them.
    unopened: Option<ByProtocol<TcpListener>>,
    ftp_passive: ftp::Passive,
    /// The accept loops have a group of their own, because [`Edge::close`] ends them before the other tasks.
    accept_loops: Mutex<Option<TaskGroup>>,
    tasks: TaskGroup,
    _sharing_tasks: TaskGroup,
    workers: Workers,
}

/// The edge's own threads. Dropping a bare `Runtime` would block, which a task of another runtime must not do.
struct Workers {
    handle: Handle,
    runtime: Option<Runtime>,
}

impl Workers {
    fn start(threads: usize, disk_threads: usize) -> anyhow::Result<Self> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        builder.worker_threads(threads).max_blocking_threads(disk_threads).thread_name("edge").enable_all();
        let runtime = builder.build().context("cannot start the edge's threads")?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime) })
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.take() {
            runtime.shutdown_background();
        }
    }
}

/// What an edge at this site calls itself in HTTP fields.
fn name_in_fields(site: Option<&str>) -> String {
    match site {
        Some(site) => format!("Waypost-{}", site.replace(|c: char| !c.is_ascii_alphanumeric(), "-")),
        None => "Waypost".into(),
    }
}

impl Edge {
    /// Returns once the edge has applied the purges that it has missed. It takes clients once it is opened.
    pub async fn start(
        config: &Config,
        sockets: Sockets,
        rules: Rules,
        data_dir: &Path,
        bus: &Bus,
    ) -> anyhow::Result<Self> {
        let clock = bus.clock();
        let supervisor = bus.supervisor();
        let site = bus.identity().site.as_deref();
        let library = Library::open(data_dir, rules.tenures.clone(), clock)?;
        let sites = Arc::new(SiteTable::new(EventFolders::open(data_dir, clock)?, clock));
        let budget = Budget::new(config.budget_limits());
        let sizes = store::Sizes { memory: config.memory, disk: config.disk, hot_files: budget.limits.hot_files };
        let store = Arc::new(Store::open(data_dir, sizes, supervisor).await?);
        let workers = Workers::start(config.threads, budget.limits.disk_threads)?;
        let tasks = supervisor.group_on(&workers.handle);

        let sharing_tasks = bus.task_group();

        let name = name_in_fields(site);
        let loop_mark = format!("waypost; edge={:016x}", fastrand::u64(..));
        let gateway = Gateway { name: name.clone(), loop_mark, store: store.clone(), clock };
        let published = Arc::new(PublishedFiles::new(data_dir, library, sites.clone(), store.clone()));
        let certificates = Arc::new(Certificates::new(clock));
        let router = Arc::new(Router {
            sites: sites.clone(),
            cache: Arc::new(HttpCache::new(store.clone(), gateway, config.memory, clock)),
            published: published.clone(),
            certificates: certificates.clone(),
            live_sharing: LiveSharing::start(bus, &sharing_tasks, &sites),
            requests_refused: 0.into(),
        });
        let prefiller = Prefiller::new(router.clone(), &sockets.addresses, budget.clone(), Spawner::clone(&tasks));
        let (signals, send_signals) = Outbox::new(bus.clone(), rules.batching);
        let engine = Arc::new(Engine {
            site: site.map(Arc::from),
            name,
            data_dir: data_dir.into(),
            addresses: sockets.addresses,
            limits: config.limits.clone(),
            budget: budget.clone(),
            connections: Connections::default(),
            router,
            sites,
            published,
            store,
            prefiller,
            certificates,
            log: sockets.log,
            bus: bus.clone(),
            signals,
            clock,
        });
        tenure::purge_moved_domains(&engine.store, data_dir, &rules.tenures).await?;
        let wanted_certificates = watch::Sender::new(engine.apply(rules)?);

        tasks.spawn("the edge's signals", send_signals);
        tasks.keep_running("the edge's limits", move || budget.clone().keep_within_limits());
        calls::serve(&engine, &tasks);
        let purger = CachePurger { sites: engine.sites.clone(), store: engine.store.clone() };
        let purges = PurgeFollower::start(bus, &sharing_tasks, purger).await?;
        ContentSharing::start(bus, &sharing_tasks, &engine.published, &engine.certificates, purges)?;
        tasks.keep_running("the edge's housekeeping", {
            let engine = engine.clone();
            move || engine.clone().keep_house()
        });
        if engine.log.is_some() {
            let engine = engine.clone();
            tasks.keep_running("the edge's access log", move || engine.clone().keep_log_flushed());
        }
        Ok(Self {
            engine,
            wanted_certificates,
            unopened: Some(sockets.listeners),
            ftp_passive: config.passive.clone(),
            accept_loops: Mutex::new(None),
            tasks,
            _sharing_tasks: sharing_tasks,
            workers,
        })
    }

    /// Starts to take clients, and to order certificates. A second call does nothing.
    pub fn open(&mut self) -> anyhow::Result<()> {
        let Some(listeners) = self.unopened.take() else { return Ok(()) };
        let accept_loops = self.start_accept_loops(listeners)?;
        *self.accept_loops.get_mut() = Some(accept_loops);
        // This task is not started again after a panic, since it may know of waits that it could not save. Without them
        // it could run into the authority's rate limits.
        let ordering = acme::keep_ordered(
            self.engine.certificates.clone(),
            self.engine.data_dir.clone(),
            self.engine.bus.clone(),
            self.wanted_certificates.subscribe(),
        );
        self.tasks.spawn("ordering certificates", ordering);
        Ok(())
    }

    fn start_accept_loops(&self, listeners: ByProtocol<TcpListener>) -> anyhow::Result<TaskGroup> {
        // A listener belongs to the runtime within which it is converted.
        let _within_runtime = self.workers.handle.enter();
        let accept_loops = self.tasks.supervisor().group_on(&self.workers.handle);
        let https = self.engine.certificates.server_config(&[b"h2", b"http/1.1", b"http/1.0"])?;
        let ftps = self.engine.certificates.server_config(&[])?;

        let accept_http = |name, listener: TcpListener, tls: Option<TlsAcceptor>| {
            let listener = Arc::new(tokio::net::TcpListener::from_std(listener)?);
            let engine = self.engine.clone();
            accept_loops.keep_running(name, move || serve::accept(engine.clone(), listener.clone(), tls.clone()));
            anyhow::Ok(())
        };
        for listener in listeners.http {
            accept_http("the edge's HTTP listener", listener, None)?;
        }
        for listener in listeners.https {
            accept_http("the edge's HTTPS listener", listener, Some(https.clone().into()))?;
        }
        for listener in listeners.ftp {
            let listener = Arc::new(tokio::net::TcpListener::from_std(listener)?);
            let engine = self.engine.clone();
            let passive = self.ftp_passive.clone();
            let tls = ftps.clone();
            accept_loops.keep_running("the edge's FTP listener", move || {
                ftp::accept(engine.clone(), listener.clone(), passive.clone(), tls.clone())
            });
        }
        Ok(accept_loops)
    }

    pub async fn reload(&self, rules: Rules) {
        let engine = self.engine.clone();
        let tenures = rules.tenures.clone();
        let applied = spawn_blocking(move || engine.apply(rules)).await;
        // Until the new rules were in place, the last holder's origin could still fill the cache.
        if let Err(error) = tenure::purge_moved_domains(&self.engine.store, &self.engine.data_dir, &tenures).await {
            tracing::error!("cannot purge the domains that have changed hands: {error:#}");
        }
        match applied {
            Ok(Ok(wanted)) => _ = self.wanted_certificates.send_replace(wanted),
            Ok(Err(error)) => tracing::error!("{error:#}"),
            Err(_panic) => self.tasks.supervisor().count_failure("reloading the edge"),
        }
    }

    /// Opens the access log again, in case it has been rotated. This is done whatever becomes of the reload.
    pub async fn reopen_log(&self) {
        self.engine.with_log(Log::reopen).await;
    }

    /// Takes no more connections, and returns once the replies under way are sent and the cache is written.
    pub async fn close(&self) {
        let connections = &self.engine.connections;
        let began = Instant::now();
        *self.accept_loops.lock() = None;
        connections.begin_closing();
        loop {
            let is_idle = !connections.has_requests_in_progress();
            // The last frames of an HTTP/2 reply are written after its request has ended.
            sleep(Duration::from_millis(20)).await;
            if is_idle || began.elapsed() > DRAIN_TIMEOUT {
                break;
            }
        }
        self.engine.store.disk.wait_until_written().await;
        self.engine.with_log(Log::flush).await;
    }
}
