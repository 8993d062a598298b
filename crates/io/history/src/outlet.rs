//! What a node has counted, in compressed parcels that wait on its disk.
//!
//! A parcel may be delivered more than once. One of figures has a serial number, and also each figure's running total
//! since its minute, hour and day began; so a store can count it once by either. Rows have keys of their own.

use std::collections::HashMap;
use std::io::Read;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::bail;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use stored::Spool;
use stored::space::Writer;
use tokio::sync::Notify;

use crate::clickhouse::Table;
use crate::records::{Batch, Key, LEVELS, Point, Seconds};

pub const FOLDER: &str = "outlet";
const VERSION: u8 = 1;
/// Stands for figures, where others have their table.
const FIGURES: u8 = 0;
const MAX_BYTES: u64 = 64 << 20;

/// The route by which one kind of data gets from a node to the store. Each has a spool of its own, so that a flood of
/// lookups cannot crowd out what is billed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Pipeline {
    Figures,
    Traffic,
}

impl Pipeline {
    pub const ALL: [Self; 2] = [Self::Figures, Self::Traffic];

    pub fn name(self) -> &'static str {
        match self {
            Self::Figures => "figures",
            Self::Traffic => "traffic",
        }
    }

    /// On a full disk, lookups stop before the figures that are billed.
    pub(crate) fn writer(self) -> Writer {
        match self {
            Self::Figures => Writer::of_records(self.name()),
            Self::Traffic => Writer::of_bulk(self.name()),
        }
    }

    /// The name of the job that takes its parcels to the store.
    pub fn writing_job(self) -> &'static str {
        match self {
            Self::Figures => "writing of figures",
            Self::Traffic => "writing of lookups",
        }
    }
}

pub enum Parcel {
    Figures(Figures),
    /// In ClickHouse's RowBinary, and still compressed.
    Rows(Table, Vec<u8>),
}

#[derive(Serialize, Deserialize)]
pub struct Figures {
    /// One run of one node.
    pub origin: i64,
    pub serial: i64,
    pub batch: Batch,
    /// For each sample, by level: the sum and the count. There are none if the node knew of no ClickHouse.
    pub totals: Vec<[[i64; 2]; 3]>,
}

impl Parcel {
    /// One that is damaged is left out, with a warning. One of a newer release is an error, and must wait.
    pub fn read(bytes: &[u8]) -> anyhow::Result<Option<Self>> {
        let parcel = match *bytes {
            [VERSION, FIGURES, ref packed @ ..] => {
                unpack(packed).and_then(|json| serde_json::from_slice(&json).ok()).map(Self::Figures)
            }
            [VERSION, table, ref packed @ ..] => Table::numbered(table).map(|table| Self::Rows(table, packed.into())),
            [2..32, ..] => bail!("some history is of a newer release; upgrade this node"),
            _ => None,
        };
        if parcel.is_none() {
            tracing::warn!("a parcel of history is damaged, and is left out");
        }
        Ok(parcel)
    }
}

/// `head`, and then the bytes compressed.
pub(crate) fn pack(head: Vec<u8>, bytes: &[u8]) -> std::io::Result<Vec<u8>> {
    let mut packer = zstd::Encoder::new(head, 1)?;
    packer.include_checksum(true)?;
    std::io::Write::write_all(&mut packer, bytes)?;
    packer.finish()
}

pub(crate) fn unpack(packed: &[u8]) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    zstd::Decoder::new(packed).ok()?.take(MAX_BYTES).read_to_end(&mut bytes).ok().map(|_| bytes)
}

pub struct Outlet {
    pipelines: [(Spool, Notify); 2],
    tally: Mutex<Tally>,
    wants_traffic: AtomicBool,
}

struct Tally {
    origin: i64,
    serial: i64,
    time: Seconds,
    /// By level, within the step that `time` lies in.
    totals: [HashMap<Key, Point>; 3],
}

impl Tally {
    fn new() -> Self {
        Self { origin: fastrand::i64(1..), serial: 0, time: 0, totals: Default::default() }
    }
}

impl Outlet {
    pub fn open(data_dir: &Path, limit: u64) -> anyhow::Result<Self> {
        let [figures, traffic] = Pipeline::ALL
            .map(|pipeline| Spool::open(&data_dir.join(FOLDER).join(pipeline.name()), limit, pipeline.writer()));
        let pipelines = [figures?, traffic?].map(|spool| (spool, Notify::new()));
        Ok(Self { pipelines, tally: Tally::new().into(), wants_traffic: false.into() })
    }

    pub fn spool(&self, pipeline: Pipeline) -> &Spool {
        &self.pipelines[pipeline as usize].0
    }

    /// Returns once something has been added.
    pub async fn filled(&self, pipeline: Pipeline) {
        self.pipelines[pipeline as usize].1.notified().await;
    }

    /// Whether there is a ClickHouse to take lookups and days.
    pub fn wants_traffic(&self) -> bool {
        self.wants_traffic.load(Relaxed)
    }

    pub fn want_traffic(&self, is_wanted: bool) {
        // Totals start afresh, since what was counted until now may be migrated from an embedded history.
        if self.wants_traffic() != is_wanted {
            let mut tally = self.tally.lock();
            *tally = Tally::new();
            self.wants_traffic.swap(is_wanted, Relaxed);
        }
    }

    pub fn add(&self, batch: &Batch) -> anyhow::Result<()> {
        let tally = &mut *self.tally.lock();
        if batch.time / LEVELS[0].step < tally.time / LEVELS[0].step {
            *tally = Tally::new();
        }
        let ended =
            tally.totals.iter_mut().zip(LEVELS).filter(|(_, level)| batch.time / level.step != tally.time / level.step);
        ended.for_each(|(totals, _)| totals.clear());
        tally.time = batch.time;
        tally.serial += 1;
        let add = |(key, sum): &(Key, i64)| {
            tally.totals.each_mut().map(|totals| {
                let total = totals.entry(key.clone()).or_default();
                total.add(Point { sum: *sum, count: 1 });
                [total.sum, total.count]
            })
        };
        let totals = batch.samples.iter().filter(|_| self.wants_traffic()).map(add).collect();
        let figures = Figures { origin: tally.origin, serial: tally.serial, batch: batch.clone(), totals };
        // The totals now have what was not stored, so they start afresh.
        self.put(Pipeline::Figures, FIGURES, &serde_json::to_vec(&figures)?).inspect_err(|_| *tally = Tally::new())
    }

    pub(crate) fn add_rows(&self, table: Table, rows: &[u8]) -> anyhow::Result<()> {
        self.put(Pipeline::Traffic, table as u8, rows)
    }

    fn put(&self, pipeline: Pipeline, kind: u8, bytes: &[u8]) -> anyhow::Result<()> {
        let (spool, filled) = &self.pipelines[pipeline as usize];
        spool.add(&pack(vec![VERSION, kind], bytes)?).map(|()| filled.notify_one()).map_err(anyhow::Error::msg)
    }
}
