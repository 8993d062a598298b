//! What happened: kept in the data folder, or in ClickHouse.
//!
//! On a node that is alone and has no ClickHouse, figures go straight to its own [`records`]. Otherwise they leave by
//! the [`Outlet`], as parcels, for a [`Store`]: at once, or by way of the cluster.

pub mod clickhouse;
mod config;
mod database;
pub mod days;
mod metric;
mod outlet;
pub mod records;
mod sampler;
mod scratch;

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use clickhouse::ClickHouse;
pub use config::Config;
pub use database::Database;
pub use metric::{GAUGE_SCALE, Metric};
pub use outlet::{Lane, Outlet, Parcel};
use parking_lot::Mutex;
use records::{Batch, Event, EventFilter, Point, Records, Seconds, Series, Span};
pub use sampler::{Counts, Owners, Sampler, gauges, whole_of};
pub use scratch::scratch_in;

/// What it keeps in the data folder.
pub const FOLDERS: [&str; 3] = [records::FOLDER, days::FOLDER, outlet::FOLDER];
/// In one write, as they are spooled.
const DELIVERY_BYTES: usize = 8 << 20;
const DELIVER_EVERY: Duration = Duration::from_secs(1);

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

/// One node's part in it.
pub struct History {
    embedded: Option<Records>,
    pub clickhouse: Option<ClickHouse>,
    pub outlet: Option<Arc<Outlet>>,
    /// Present if the node takes its own parcels to ClickHouse. By lane, it is held meanwhile.
    delivering: Option<[Mutex<()>; 2]>,
}

pub fn now() -> Seconds {
    UNIX_EPOCH.elapsed().unwrap_or_default().as_secs() as Seconds
}

impl History {
    pub fn open(config: &Config, data_dir: &Path, has_console: bool, is_clustered: bool) -> anyhow::Result<Arc<Self>> {
        let clickhouse = config.clickhouse.as_ref().map(|server| ClickHouse::new(server, config));
        let embedded = (has_console && clickhouse.is_none()).then(|| Records::open(data_dir, config.retention));
        let outlet = (is_clustered || clickhouse.is_some())
            .then(|| Outlet::open(data_dir, config.spool).map(Arc::new))
            .transpose()?;
        outlet.iter().for_each(|outlet| outlet.want_traffic(clickhouse.is_some()));
        let delivering = (clickhouse.is_some() && !is_clustered).then(Default::default);
        let history = Arc::new(Self { embedded: embedded.transpose()?, clickhouse, outlet, delivering });
        if history.delivering.is_some() {
            let history = Arc::downgrade(&history);
            std::thread::Builder::new().name("clickhouse".into()).spawn(move || {
                let mut is_failing = false;
                while let Some(result) =
                    history.upgrade().map(|history| history.write(now()).and_then(|()| history.deliver(Lane::Traffic)))
                {
                    match (std::mem::replace(&mut is_failing, result.is_err()), result) {
                        (false, Err(error)) => tracing::warn!("the history waits in the spool: {error:#}"),
                        (true, Ok(())) => tracing::info!("the history is being written again"),
                        _ => {}
                    }
                    std::thread::sleep(DELIVER_EVERY);
                }
            })?;
        }
        Ok(history)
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

    /// Outside a cluster, what has been added can be read after this.
    pub fn write(&self, now: Seconds) -> anyhow::Result<()> {
        self.deliver(Lane::Figures)?;
        if self.embedded.is_some() || self.delivering.is_some() { self.store()?.tend(now) } else { Ok(()) }
    }

    /// Outside a cluster, takes what waits to ClickHouse.
    pub fn deliver(&self, lane: Lane) -> anyhow::Result<()> {
        let Some((turns, outlet)) = self.delivering.as_ref().zip(self.outlet.as_ref()) else { return Ok(()) };
        let (_turn, spool) = (turns[lane as usize].lock(), outlet.spool(lane));
        loop {
            let (mut parcels, mut last, mut bytes) = (Vec::new(), 0, 0);
            while let Some((number, record)) = spool.after(last).filter(|_| bytes < DELIVERY_BYTES) {
                (last, bytes) = (number, bytes + record.len());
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
