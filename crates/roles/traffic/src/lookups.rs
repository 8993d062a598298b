//! Each lookup as a row for ClickHouse. A second thread compresses and spools them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, SyncSender, TrySendError};
use std::thread::JoinHandle;

use analysis::{Lookup, Micros, SECOND};
use history::Outlet;
use history::clickhouse::LookupRows;

const WAITING_PARCELS: usize = 8;

pub struct Lookups {
    outlet: Arc<Outlet>,
    rows: LookupRows,
    last_sent: Micros,
    parcels: SyncSender<LookupRows>,
    /// Rows that are neither spooled nor given up yet, and those that there was no room for.
    counts: Arc<[AtomicU64; 2]>,
    sender: JoinHandle<()>,
}

impl Lookups {
    pub fn start(outlet: Arc<Outlet>, node: &str) -> std::io::Result<Self> {
        let (parcels, waiting) = mpsc::sync_channel::<LookupRows>(WAITING_PARCELS);
        let counts = Arc::<[AtomicU64; 2]>::default();
        let spool = outlet.clone();
        let told = counts.clone();
        let mut is_failing = false;
        let sender = std::thread::Builder::new().name("lookups".into()).spawn(move || {
            for rows in waiting {
                let result = rows.send(&spool).inspect_err(|_| _ = told[1].fetch_add(rows.count.into(), Relaxed));
                told[0].fetch_sub(rows.count.into(), Relaxed);
                if let (false, Err(error)) = (std::mem::replace(&mut is_failing, result.is_err()), result) {
                    tracing::error!("lookups are being left out of the history: {error:#}");
                }
            }
        })?;
        Ok(Self { outlet, rows: LookupRows::new(node), last_sent: 0, parcels, counts, sender })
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
        let count = self.rows.count.into();
        self.counts[0].fetch_add(count, Relaxed);
        if let Some(Err(TrySendError::Full(_) | TrySendError::Disconnected(_))) =
            (count > 0).then(|| self.parcels.try_send(self.rows.take()))
        {
            self.counts[0].fetch_sub(count, Relaxed);
            self.counts[1].fetch_add(count, Relaxed);
        }
    }

    /// Whether all that has been handed over is dealt with.
    pub fn is_idle(&self) -> bool {
        self.counts[0].load(Relaxed) == 0
    }

    pub fn left_out(&self) -> u64 {
        self.counts[1].load(Relaxed)
    }

    pub fn finish(mut self) {
        self.hand_over();
        drop(self.parcels);
        let _ = self.sender.join();
    }
}
