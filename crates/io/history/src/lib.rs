//! What happened: kept in the data folder, or in ClickHouse.
//!
//! On a node that is alone and has no ClickHouse, figures go straight to its own [`records`]. Otherwise they leave by
//! the [`Outlet`], as parcels, for a [`Store`]: at once, or by way of the cluster.

mod backoff;
pub mod clickhouse;
mod config;
mod database;
pub mod days;
mod metric;
mod outlet;
pub mod records;
mod sampler;
mod scratch;
mod shipping;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

pub use backoff::Backoff;
use clickhouse::{ClickHouse, RefusedRows, UnfitReplicas};
pub use config::Config;
pub use database::Database;
pub use metric::{GAUGE_SCALE, Metric};
use net::{Clock, JobFaults, Supervisor};
pub use outlet::{Outlet, Parcel, Pipeline};
use parking_lot::Mutex;
use records::{Batch, Event, EventFilter, Point, Records, Seconds, Series, Span};
pub use sampler::{Counts, Owners, Sampler, gauges, whole_of};
pub use scratch::scratch_in;
pub use shipping::Shipping;

/// What it keeps in the data folder.
pub const FOLDERS: [&str; 3] = [records::FOLDER, days::FOLDER, outlet::FOLDER];
/// In one write, as they are spooled.
const DELIVERY_BYTES: usize = 8 << 20;
const DELIVER_EVERY: Duration = Duration::from_secs(1);
/// How often it is seen whether ClickHouse needs pruning, and refused rows are tried again.
const HOUSEKEEPING_EVERY: Duration = Duration::from_secs(5);
/// A node's start waits this long to learn whether its ClickHouse cluster is fit.
const CHECK_PATIENCE: Duration = Duration::from_secs(5);
const PRUNING_JOB: &str = "pruning";

pub trait Store: Send + Sync {
    /// A parcel that it has had before changes nothing.
    fn take(&self, parcels: &[Parcel]) -> anyhow::Result<()>;

    /// Does what is due: writes what waits, and removes what is too old.
    fn tend(&self, now: Seconds) -> anyhow::Result<()>;

    /// The time of the last batch that can be read.
    fn written_until(&self) -> anyhow::Result<Seconds>;

    /// Each series that has samples in the span, with a point for each step.
    fn points(&self, metric: &str, subject: &str, span: Span) -> anyhow::Result<Vec<(Series, Vec<Point>)>>;

    /// The same of many subjects, with one point for the whole span.
    fn totals(&self, metric: &str, subjects: &[&str], span: Span) -> anyhow::Result<Vec<(Series, Point)>>;

    /// How many there are, and those at the positions `wanted`, counted from the newest.
    fn events(
        &self,
        span: Span,
        filter: &EventFilter<'_>,
        wanted: std::ops::Range<usize>,
    ) -> anyhow::Result<(usize, Vec<Event>)>;
}

/// How a node's figures come to a store.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Delivery {
    /// The node writes them to its own store.
    Direct,
    /// They go through a log on the bus, to whichever nodes have a store.
    OverBus,
}

/// One node's part in the history.
pub struct History {
    embedded: Option<Records>,
    pub clickhouse: Option<ClickHouse>,
    pub outlet: Option<Arc<Outlet>>,
    /// Present if the node takes its own parcels to ClickHouse. Each pipeline has a lock, held meanwhile.
    delivering: Option<[Mutex<()>; 2]>,
    /// In a cluster only the node that writes the figures does.
    prunes_clickhouse: AtomicBool,
    pub faults: JobFaults,
}

pub fn now() -> Seconds {
    Clock::SYSTEM.unix_seconds() as Seconds
}

/// For a node's start. A ClickHouse that does not reply now is no error, and is checked before its first use.
pub async fn check_replicas(config: &Config) -> Result<(), UnfitReplicas> {
    let Some(server) = config.clickhouse.as_ref().filter(|server| server.cluster.is_some()) else { return Ok(()) };
    let clickhouse = ClickHouse::new(server, config);
    let (sender, prepared) = tokio::sync::oneshot::channel();
    // A runtime's own blocking thread would hold up the node's stop while the server hangs.
    let check = move || drop(sender.send(clickhouse.prepare()));
    if let Err(error) = Supervisor::of_process().thread("replica check", check) {
        tracing::warn!("ClickHouse's replicas are checked at their first use, since no thread can be started: {error}");
    }
    match tokio::time::timeout(CHECK_PATIENCE, prepared).await {
        Ok(Ok(Err(error))) => error.downcast().map_or(Ok(()), Err),
        _ => Ok(()),
    }
}

fn fault_of(result: anyhow::Result<()>) -> Option<String> {
    result.err().map(|error| format!("{error:#}"))
}

impl History {
    pub fn open(config: &Config, data_dir: &Path, has_console: bool, delivery: Delivery) -> anyhow::Result<Arc<Self>> {
        let is_over_bus = delivery == Delivery::OverBus;
        let clickhouse = match &config.clickhouse {
            Some(server) => Some(ClickHouse::new(server, config).keeping(RefusedRows::open(data_dir, config.spool)?)),
            None => None,
        };
        let embedded = (has_console && clickhouse.is_none()).then(|| Records::open(data_dir, config.retention));
        let outlet = (is_over_bus || clickhouse.is_some())
            .then(|| Outlet::open(data_dir, config.spool).map(Arc::new))
            .transpose()?;
        outlet.iter().for_each(|outlet| outlet.want_traffic(clickhouse.is_some()));
        let history = Arc::new(Self {
            embedded: embedded.transpose()?,
            delivering: (clickhouse.is_some() && !is_over_bus).then(Default::default),
            prunes_clickhouse: (!is_over_bus).into(),
            faults: JobFaults::default(),
            clickhouse,
            outlet,
        });
        // Each job has a thread of its own, so that one which fails or hangs holds up no other.
        if history.clickhouse.is_some() {
            history.repeat("housekeeping", Self::keep_house)?;
        }
        for pipeline in Pipeline::ALL.into_iter().filter(|_| history.delivering.is_some()) {
            let mut backoff = Backoff::default();
            history.repeat(pipeline.name(), move |history| {
                let delivered = history.deliver(pipeline).map_err(|error| error.context("they wait in the spool"));
                let pause = backoff.pause_after(delivered.is_err()).max(DELIVER_EVERY);
                history.faults.note(pipeline.writing_job(), fault_of(delivered));
                pause
            })?;
        }
        Ok(history)
    }

    /// Runs `turn` until the history is dropped. It returns the pause before its next run.
    fn repeat(
        self: &Arc<Self>,
        name: &'static str,
        mut turn: impl FnMut(&Self) -> Duration + Send + 'static,
    ) -> std::io::Result<()> {
        let history = Arc::downgrade(self);
        let work = move || {
            while let Some(pause) = history.upgrade().map(|history| turn(&history)) {
                std::thread::sleep(pause);
            }
        };
        Supervisor::of_process().thread(name, work).map(drop)
    }

    fn keep_house(&self) -> Duration {
        if let Some(clickhouse) = &self.clickhouse {
            self.faults.note("refused rows", fault_of(clickhouse.retry_refused_rows()));
            let pruned = if self.prunes_clickhouse.load(Relaxed) { clickhouse.tend(now()) } else { Ok(()) };
            self.faults.note(PRUNING_JOB, fault_of(pruned));
        }
        HOUSEKEEPING_EVERY
    }

    pub fn set_prunes_clickhouse(&self, prunes: bool) {
        self.prunes_clickhouse.store(prunes, Relaxed);
    }

    /// A node that has neither a console nor ClickHouse has none.
    pub fn store(&self) -> anyhow::Result<&dyn Store> {
        let embedded = self.embedded.as_ref().map(|records| records as &dyn Store);
        embedded
            .or(self.clickhouse.as_ref().map(|it| it as _))
            .ok_or_else(|| anyhow::anyhow!("this node keeps no history"))
    }

    /// Once this returns, the batch would survive a power cut.
    pub fn add(&self, batch: &Batch) -> anyhow::Result<()> {
        match (&self.outlet, &self.embedded) {
            (Some(outlet), _) => outlet.add(batch),
            (None, records) => records.as_ref().map_or(Ok(()), |records| records.add(batch)),
        }
    }

    /// Writes what waits for the embedded database, if there is one, and prunes that. Pruning that fails is a fault
    /// of its own, and no error here.
    pub fn tend_embedded(&self, now: Seconds) -> anyhow::Result<()> {
        let Some(records) = &self.embedded else { return Ok(()) };
        records.empty_spool()?;
        self.faults.note(PRUNING_JOB, fault_of(records.prune(now).map_err(Into::into)));
        Ok(())
    }

    /// The spools, if their parcels go over the bus.
    fn outlet_to_bus(&self) -> Option<&Arc<Outlet>> {
        self.outlet.as_ref().filter(|_| self.delivering.is_none())
    }

    /// With [`Delivery::Direct`], returns once all that is spooled can be read from the store.
    pub fn write_spooled(&self, pipeline: Pipeline) -> anyhow::Result<()> {
        let written = self.deliver(pipeline).and_then(|()| self.tend_embedded(now()));
        written.map_err(|error| error.context("its database cannot be written, so new figures wait in the spool"))
    }

    /// With [`Delivery::Direct`], takes what waits to ClickHouse.
    fn deliver(&self, pipeline: Pipeline) -> anyhow::Result<()> {
        let Some((turns, outlet)) = self.delivering.as_ref().zip(self.outlet.as_ref()) else { return Ok(()) };
        let _turn = turns[pipeline as usize].lock();
        let spool = outlet.spool(pipeline);
        loop {
            let mut parcels = Vec::new();
            let mut last = 0;
            let mut bytes = 0;
            while let Some((number, record)) = spool.after(last).filter(|_| bytes < DELIVERY_BYTES) {
                last = number;
                bytes += record.len();
                parcels.extend(Parcel::read(&record)?);
            }
            self.store()?.take(&parcels)?;
            spool.release(last);
            if bytes < DELIVERY_BYTES {
                return Ok(());
            }
        }
    }
}
