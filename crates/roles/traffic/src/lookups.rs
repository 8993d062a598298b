//! Each lookup as a row for ClickHouse. A second thread compresses and spools them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread::JoinHandle;

use analysis::{Lookup, Micros, SECOND};
use history::Outlet;
use history::clickhouse::LookupRows;
use net::Supervisor;

const WAITING_PARCELS: usize = 8;

pub struct Lookups {
    outlet: Arc<Outlet>,
    rows: LookupRows,
    last_sent: Micros,
    parcels: SyncSender<LookupRows>,
    counts: Arc<RowCounts>,
    spooler: JoinHandle<()>,
}

#[derive(Default)]
struct RowCounts {
    /// Rows that have been handed over, and are neither spooled nor given up yet.
    waiting: AtomicU64,
    /// Rows that there was no room for.
    left_out: AtomicU64,
}

impl Lookups {
    pub fn start(outlet: Arc<Outlet>, node: &str) -> std::io::Result<Self> {
        let (parcels, waiting) = mpsc::sync_channel::<LookupRows>(WAITING_PARCELS);
        let counts = Arc::<RowCounts>::default();
        let spooler = Supervisor::of_process().thread("lookups", {
            let outlet = outlet.clone();
            let counts = counts.clone();
            move || spool(waiting, &outlet, &counts)
        })?;
        Ok(Self { outlet, rows: LookupRows::new(node), last_sent: 0, parcels, counts, spooler })
    }

    #[inline]
    pub fn take(&mut self, lookup: &Lookup<'_>, is_recursive: bool) {
        if self.outlet.wants_traffic() {
            self.rows.add(lookup, is_recursive);
        }
        if self.rows.is_full() {
            self.hand_over();
        }
    }

    pub fn advance(&mut self, now: Micros) {
        if now.abs_diff(self.last_sent) >= SECOND {
            self.last_sent = now;
            self.hand_over();
        }
    }

    pub fn hand_over(&mut self) {
        let count = u64::from(self.rows.count);
        if count == 0 {
            return;
        }
        self.counts.waiting.fetch_add(count, Relaxed);
        if self.parcels.try_send(self.rows.take()).is_err() {
            self.counts.waiting.fetch_sub(count, Relaxed);
            self.counts.left_out.fetch_add(count, Relaxed);
        }
    }

    /// Whether all that has been handed over is dealt with.
    pub fn is_idle(&self) -> bool {
        self.counts.waiting.load(Relaxed) == 0
    }

    pub fn left_out(&self) -> u64 {
        self.counts.left_out.load(Relaxed)
    }

    pub fn finish(mut self) {
        self.hand_over();
        drop(self.parcels);
        // The supervisor has caught and reported any panic of the thread.
        let _ = self.spooler.join();
    }
}

/// Of several failures in a row, only the first is logged.
fn spool(parcels: Receiver<LookupRows>, outlet: &Outlet, counts: &RowCounts) {
    let mut was_failing = false;
    for rows in parcels {
        let result = rows.send(outlet);
        if let Err(error) = &result {
            counts.left_out.fetch_add(rows.count.into(), Relaxed);
            if !was_failing {
                tracing::error!("lookups are being left out of the history: {error:#}");
            }
        }
        was_failing = result.is_err();
        counts.waiting.fetch_sub(rows.count.into(), Relaxed);
    }
}
