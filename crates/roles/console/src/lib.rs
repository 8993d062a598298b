//! The console: an API, and pages over it.
//!
//! A request goes from `server` to `api` or `pages`. Each action is one function in `api`, which checks who calls it;
//! the pages and the command line call the same. `jobs` record the history, send alerts and make invoices.

mod account;
mod api;
mod cached;
mod caller;
mod clock;
mod conditions;
mod config;
mod control;
mod db;
mod domain_holders;
mod editing;
mod jobs;
mod node;
mod pages;
mod problem;
mod replica;
mod scope;
mod secrets;
mod server;
mod store;
mod throttle;

use std::net::{SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Context;
use bus::{Bus, Lease, Turn};
pub use config::{CensusConfig, Config};
use history::records::Records;
use history::{Database, History, Owners, Store};
use net::{Spawner, TaskGroup};
use parking_lot::Mutex;
use tokio::runtime::Runtime;

/// What it keeps in the data folder.
pub const FOLDER: &str = store::FOLDER;
/// So many requests are worked on at once.
const THREADS: usize = 32;

/// What all requests and jobs share.
struct App {
    config: Config,
    /// How browsers reach it, without a final slash.
    url: String,
    data_dir: PathBuf,
    /// It is the demo's.
    simulated: bool,
    example_page: Option<String>,
    node: node::Node,
    db: db::Db,
    records: Arc<History>,
    /// The console that holds it does the periodic work.
    lease: Lease,
    /// Its tasks run on the console's own threads.
    tasks: Spawner,
    /// As of so many changes from other consoles.
    owners: Mutex<Option<(u64, Arc<Owners>)>>,
    throttle: throttle::Throttle,
    /// Held while a revision is tried or made.
    editing: Mutex<()>,
    last_push: editing::LastPush,
    invoicing: Mutex<()>,
    /// Held through all the steps of a change to an account's terms.
    granting: Mutex<()>,
    operations: api::OperationState,
    audit_backlog: api::audit::Backlog,
    jobs: jobs::Shared,
}

impl App {
    fn history(&self) -> anyhow::Result<&dyn Store> {
        self.records.store()
    }

    fn turn(&self) -> Turn {
        self.lease.turn()
    }

    fn owners(&self) -> rusqlite::Result<Arc<Owners>> {
        let mut kept = self.owners.lock();
        let changes = self.db.changes();
        match &*kept {
            Some((since, owners)) if *since == changes => Ok(owners.clone()),
            _ => Ok(kept.insert((changes, self.db.read(account::owners)?.into())).1.clone()),
        }
    }
}

/// A unit variant as JSON spells it.
fn word(value: impl serde::Serialize) -> String {
    serde_json::to_value(value).ok().and_then(|value| value.as_str().map(String::from)).unwrap_or_default()
}

/// What takes privileges to open, so that they can be dropped before the console starts.
pub struct Sockets(Vec<TcpListener>);

impl Config {
    pub fn bind(&self) -> Result<Sockets, listen::BindError> {
        let bind = |&address| {
            listen::bind_tcp(address).map_err(|cause| listen::BindError { address, protocol: "the console", cause })
        };
        self.listen.iter().map(bind).collect::<Result<_, _>>().map(Sockets)
    }
}

/// Where the console runs.
pub struct Environment<'a> {
    pub data_dir: &'a Path,
    pub history: Arc<History>,
    /// Other consoles may share the accounts, so every change to them goes through a log on the bus.
    pub is_replicated: bool,
    /// In the demo: a page to check.
    pub demo: Option<String>,
}

/// The running role. Dropping it stops it.
pub struct Console {
    pub urls: Vec<String>,
    /// Makes the first administrator, if there is none; in the demo, it logs in.
    pub first_link: Option<String>,
    app: Arc<App>,
    jobs: Option<jobs::Jobs>,
    _tasks: TaskGroup,
    runtime: Option<Runtime>,
}

impl Console {
    /// Opens what is stored, and takes no request yet.
    pub fn open(config: &Config, sockets: &Sockets, environment: Environment<'_>, bus: Bus) -> anyhow::Result<Self> {
        let Environment { data_dir, history: records, is_replicated, demo } = environment;
        let db = db::Db::open(data_dir, is_replicated.then_some(&bus))?;
        let scheme = if config.certificate.is_some() { "https" } else { "http" };
        let addresses = sockets.0.iter().map(TcpListener::local_addr).collect::<Result<Vec<SocketAddr>, _>>()?;
        let urls: Vec<_> =
            addresses.iter().map(|address| format!("{scheme}://{}", node::reachable(*address))).collect();
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        builder.worker_threads(1).max_blocking_threads(THREADS).thread_name("console").enable_all();
        let runtime = builder.build().context("cannot start the console's threads")?;
        let tasks = bus.supervisor().group_on(runtime.handle());
        let app = Arc::new(App {
            config: config.clone(),
            url: config.url.clone().unwrap_or_else(|| urls[0].clone()),
            data_dir: data_dir.into(),
            simulated: demo.is_some(),
            example_page: demo,
            lease: Lease::seek(&bus, "console_lease"),
            tasks: tasks.clone(),
            node: node::Node::new(bus),
            db,
            records,
            owners: Mutex::default(),
            throttle: Default::default(),
            editing: Mutex::default(),
            last_push: Default::default(),
            invoicing: Mutex::default(),
            granting: Mutex::default(),
            operations: Default::default(),
            audit_backlog: Default::default(),
            jobs: Default::default(),
        });
        Ok(Self { urls, first_link: None, app, jobs: None, _tasks: tasks, runtime: Some(runtime) })
    }

    /// For when the other roles answer.
    pub async fn start(&mut self, sockets: Sockets) -> anyhow::Result<()> {
        let app = self.app.clone();
        match net::blocking(move || pages::first_link(&app)).await {
            Ok(link) => self.first_link = link,
            Err(problem) if self.app.db.replica.is_none() => anyhow::bail!(problem.detail),
            Err(problem) => tracing::warn!("{}; `waypost invite` makes a first administrator later", problem.detail),
        }
        // The node begins to count usage after this, and must know whose each domain is. A replica's own list may be
        // out of date, so there the "plan" job shares it once the replica has caught up.
        if self.app.db.replica.is_none() {
            let app = self.app.clone();
            net::blocking(move || jobs::share_owners(&app)).await.map_err(|problem| anyhow::anyhow!(problem.detail))?;
        }
        let _within = self.runtime.as_ref().map(Runtime::enter);
        for listener in sockets.0 {
            let accepting = server::accept(self.app.clone(), listener.try_into()?, server::tls(&self.app.config)?);
            self.app.tasks.spawn("console", accepting);
        }
        control::serve(&self.app, &self.app.tasks);
        self.jobs = Some(jobs::Jobs::start(&self.app).context("cannot start the console's jobs")?);
        Ok(())
    }

    /// Returns once the last counts are on disk. The other roles must still answer.
    pub async fn stop(mut self) {
        if let Some(jobs) = self.jobs.take() {
            net::blocking(move || jobs.finish()).await;
        }
    }
}

impl Drop for Console {
    fn drop(&mut self) {
        self.app.jobs.stop();
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// Copies what it keeps into another data folder, while it may be running. Says whether there was anything.
pub fn back_up(data_dir: &Path, to: &Path) -> anyhow::Result<bool> {
    // The accounts first, so that the history has all that they say was billed.
    let has_accounts = store::path(data_dir).try_exists()?;
    if has_accounts {
        Database::copy(&store::path(data_dir), &store::path(to))?;
    }
    Ok(Records::copy(data_dir, to)? || has_accounts)
}
