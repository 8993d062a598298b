//! The edge: a web cache, published files and live streams.
//!
//! A request goes from `serve` to `route`, and on to `live`, `published` or `caching`. That has the `store` and the
//! `origin` behind it. What may be cached, and for how long, is decided in the `cache` crate.

mod body;
mod caching;
mod config;
mod control;
mod ftp;
pub mod fuzzing;
mod live;
mod log;
mod message;
mod mirror;
mod origin;
mod prefill;
mod published;
mod route;
mod serve;
mod sites;
mod store;
mod tenure;
mod tls;

use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use anyhow::Context;
use arc_swap::ArcSwap;
use bus::{Bus, Inbox, Notice, Outbox};
use cache::Millis;
pub use config::{Config, Rules, read_config};
use log::Log;
use parking_lot::Mutex;
use published::Library;
pub use sites::Address;
use sites::{Builder, Sites};
use store::Store;
use tls::Certificates;
use tokio::runtime::Runtime;
use tokio::sync::watch;
use tokio::task::{AbortHandle, spawn_blocking};
use tokio::time::sleep;

/// What it keeps in the data folder.
pub const FOLDERS: [&str; 4] = [store::FOLDER, published::FOLDER, live::FOLDER, tls::acme::FOLDER];
const MAX_PLAYLIST_BYTES: usize = 4 << 20;
const DISK_THREADS: usize = 64;
/// How often certificates' files and idle connections to origins are looked at.
const TEND_EVERY: Duration = Duration::from_secs(1);
/// How long a stop waits for the replies that are under way.
const DRAIN: Duration = Duration::from_secs(10);

fn now() -> Millis {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).map_or(0, |since| since.as_millis() as Millis)
}

fn rfc3339(time: Millis) -> String {
    input::time_text(time / 1000)
}

/// What all requests share.
struct Engine {
    node: String,
    site: Option<Arc<str>>,
    /// For `Via` and `Cache-Status`.
    name: String,
    /// For `CDN-Loop`. No two edges have the same, so one may be another's origin.
    loop_mark: String,
    data_dir: PathBuf,
    addresses: [Vec<SocketAddr>; 3],
    limits: serve::Limits,
    gate: serve::Gate,
    requests_refused: AtomicU64,
    sites: ArcSwap<Sites>,
    /// Whoever takes both takes the library first.
    library: Mutex<Library>,
    builder: Mutex<Builder>,
    store: Store,
    flights: caching::Flights,
    feeds: caching::Feeds,
    prefills: prefill::Prefills,
    certificates: Arc<Certificates>,
    log: Option<Log>,
    bus: Bus,
    signals: Outbox,
    /// A number that no other run has, and a count.
    ids: (store::Id, AtomicU64),
}

impl Engine {
    fn new_id(&self) -> store::Id {
        self.ids.0.wrapping_add(self.ids.1.fetch_add(1, Relaxed).into())
    }

    fn rebuild(&self, library: &Library, change: impl FnOnce(&mut Builder)) {
        let mut builder = self.builder.lock();
        change(&mut builder);
        self.sites.store(Arc::new(builder.build(library.mounts())));
    }

    /// Returns what is to be ordered by ACME, and whether what was ordered before could be read.
    fn apply(&self, rules: Rules) -> (tls::acme::Wanted, anyhow::Result<()>) {
        self.certificates.set_pairs(rules.pairs);
        let mut library = self.library.lock();
        library.follow(rules.tenures.clone());
        self.rebuild(&library, |builder| {
            builder.shelves.follow(rules.tenures);
            builder.origins = rules.origins;
            builder.measuring_from = self.site.clone().filter(|_| rules.is_measuring);
        });
        drop(library);
        let restored = tls::acme::restore(&self.certificates, &self.data_dir, &rules.acme);
        self.bus.notify(Notice::Certificates);
        (rules.acme, restored)
    }

    async fn tend(self: Arc<Self>) {
        loop {
            sleep(TEND_EVERY).await;
            let engine = self.clone();
            let _ = spawn_blocking(move || {
                if engine.certificates.refresh() {
                    engine.bus.notify(Notice::Certificates);
                }
                engine.builder.lock().pools.values().for_each(|pool| pool.close_idle());
            })
            .await;
        }
    }

    async fn flush_log(self: Arc<Self>) {
        let _ = spawn_blocking(move || self.log.as_ref().map(Log::flush)).await;
    }
}

/// What takes privileges to open, so that they can be dropped before the edge starts.
pub struct Sockets {
    listeners: [Vec<TcpListener>; 3],
    log: Option<Log>,
    /// As [`Config::listen`], with the ports that were chosen.
    pub addresses: [Vec<SocketAddr>; 3],
}

impl Config {
    pub fn bind(&self) -> anyhow::Result<Sockets> {
        let open = |(path, format): &(PathBuf, _)| {
            Log::open(path, *format).with_context(|| format!("cannot open the access log {}", path.display()))
        };
        let mut sockets = Sockets {
            listeners: Default::default(),
            log: self.log.as_ref().map(open).transpose()?,
            addresses: Default::default(),
        };
        for (kind, protocol) in ["HTTP", "HTTPS", "FTP"].into_iter().enumerate() {
            for &address in &self.listen[kind] {
                let listener =
                    listen::bind_tcp(address).map_err(|cause| listen::BindError { address, protocol, cause })?;
                sockets.addresses[kind].push(listener.local_addr()?);
                sockets.listeners[kind].push(listener);
            }
        }
        Ok(sockets)
    }
}

/// The running role. Dropping it stops it.
pub struct Edge {
    engine: Arc<Engine>,
    acme: watch::Sender<tls::acme::Wanted>,
    /// Until it opens.
    waiting: Option<([Vec<TcpListener>; 3], ftp::Passive, watch::Receiver<tls::acme::Wanted>)>,
    accepting: Vec<AbortHandle>,
    runtime: tokio::runtime::Handle,
    _workers: Workers,
}

struct Workers(Option<Runtime>);

impl Drop for Workers {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Edge {
    /// It takes requests from the bus at once, and clients once it is opened.
    pub async fn start(
        (config, sockets): (&Config, Sockets),
        rules: Rules,
        (node, site): (&str, Option<&str>),
        data_dir: &Path,
        (bus, inbox): (Bus, Inbox),
    ) -> anyhow::Result<Self> {
        let library = Library::open(data_dir, rules.tenures.clone())?;
        let shelves = live::Shelves::open(data_dir)?;
        let (signals, sending) = Outbox::new(bus.clone(), rules.batching);
        let plain = |c: char| if c.is_ascii_alphanumeric() { c } else { '-' };
        let run = store::id([&fastrand::u128(..).to_be_bytes(), format!("{:?}", SystemTime::now()).as_bytes()]);
        let engine = Arc::new(Engine {
            node: node.into(),
            site: site.map(Arc::from),
            name: site
                .map_or("Waypost".into(), |site| format!("Waypost-{}", site.chars().map(plain).collect::<String>())),
            loop_mark: format!("waypost; edge={:016x}", fastrand::u64(..)),
            data_dir: data_dir.into(),
            addresses: sockets.addresses,
            limits: config.limits.clone(),
            gate: Default::default(),
            requests_refused: 0.into(),
            sites: Default::default(),
            library: Mutex::new(library),
            builder: Mutex::new(Builder::new(shelves)),
            store: Store::open(data_dir, config.memory, config.disk).await?,
            flights: Default::default(),
            feeds: caching::Feeds::new(config.memory),
            prefills: Default::default(),
            certificates: Default::default(),
            log: sockets.log,
            bus,
            signals,
            ids: (run, 0.into()),
        });
        tenure::purge_moved_domains(&engine.store, data_dir, &rules.tenures).await?;
        let (wanted, restored) = engine.apply(rules);
        let (acme, wanted) = restored.map(|()| watch::channel(wanted))?;

        let mut builder = tokio::runtime::Builder::new_multi_thread();
        builder.worker_threads(config.threads).max_blocking_threads(DISK_THREADS).thread_name("edge").enable_all();
        let runtime = builder.build().context("cannot start the edge's threads")?;
        let handle = runtime.handle().clone();
        let workers = Workers(Some(runtime));
        let _within = handle.enter();
        tokio::spawn(sending);
        tokio::spawn(control::take_requests(engine.clone(), inbox));
        tokio::spawn(engine.clone().tend());
        let logging = engine.clone();
        tokio::spawn(async move {
            while logging.log.is_some() {
                sleep(log::FLUSH_EVERY).await;
                logging.clone().flush_log().await;
            }
        });
        let waiting = Some((sockets.listeners, config.passive.clone(), wanted));
        Ok(Self { engine, acme, waiting, accepting: Vec::new(), runtime: handle.clone(), _workers: workers })
    }

    pub fn open(&mut self) -> anyhow::Result<()> {
        if let (Some((listeners, passive, wanted)), engine, _within) =
            (self.waiting.take(), &self.engine, self.runtime.enter())
        {
            self.accepting = accept(engine, listeners, &passive)?;
            tokio::spawn(tls::acme::keep_ordered(
                engine.certificates.clone(),
                engine.data_dir.clone(),
                engine.bus.clone(),
                wanted,
            ));
        }
        Ok(())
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
            Ok((wanted, Ok(()))) => _ = self.acme.send_replace(wanted),
            Ok((_, Err(error))) => tracing::error!("{error:#}"),
            Err(_) => {}
        }
    }

    /// For a log that has been rotated, whatever becomes of the reload.
    pub async fn reopen_log(&self) {
        let engine = self.engine.clone();
        let _ = spawn_blocking(move || engine.log.as_ref().map(Log::reopen)).await;
    }

    /// Takes no more connections, and returns once the replies in hand are sent and the cache is written.
    pub async fn close(&self) {
        let gate = &self.engine.gate;
        let began = Instant::now();
        self.accepting.iter().for_each(AbortHandle::abort);
        gate.is_closing.store(true, Relaxed);
        loop {
            let is_idle = gate.in_hand.load(Relaxed) == 0;
            // The last frames of an HTTP/2 reply are written after its request has ended.
            sleep(Duration::from_millis(20)).await;
            if is_idle || began.elapsed() > DRAIN {
                break;
            }
        }
        self.engine.store.disk.settled().await;
        self.engine.clone().flush_log().await;
    }
}

fn accept(
    engine: &Arc<Engine>,
    [plain, secure, ftp]: [Vec<TcpListener>; 3],
    passive: &ftp::Passive,
) -> anyhow::Result<Vec<AbortHandle>> {
    let web = engine.certificates.server_config(&[b"h2", b"http/1.1", b"http/1.0"])?;
    let files = engine.certificates.server_config(&[])?;
    let mut tasks = Vec::new();
    for (listener, tls) in plain
        .into_iter()
        .map(|plain| (plain, None))
        .chain(secure.into_iter().map(|secure| (secure, Some(web.clone().into()))))
    {
        tasks.push(tokio::spawn(serve::accept(engine.clone(), listener.try_into()?, tls)).abort_handle());
    }
    for listener in ftp {
        tasks.push(
            tokio::spawn(ftp::accept(engine.clone(), listener.try_into()?, passive.clone(), files.clone()))
                .abort_handle(),
        );
    }
    Ok(tasks)
}
