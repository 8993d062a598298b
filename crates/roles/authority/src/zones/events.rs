//! Counts of transfers, notifications and updates, for the metrics.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

#[derive(Clone, Copy)]
pub enum Event {
    TransferSent,
    TransferRefused,
    TransferReceived,
    RefreshFailed,
    NotifySent,
    NotifyFailed,
    NotifyReceived,
    NotifyRefused,
    UpdateApplied,
    UpdateRefused,
    TsigRefused,
}

/// The name of each [`Event`], in the same order.
const NAMES: [&str; 11] = [
    "transfer_sent",
    "transfer_refused",
    "transfer_received",
    "refresh_failed",
    "notify_sent",
    "notify_failed",
    "notify_received",
    "notify_refused",
    "update_applied",
    "update_refused",
    "tsig_refused",
];

#[derive(Default)]
pub struct Events {
    counts: [AtomicU64; NAMES.len()],
}

impl Events {
    pub fn count(&self, event: Event) {
        self.counts[event as usize].fetch_add(1, Relaxed);
    }

    pub fn totals(&self) -> BTreeMap<String, u64> {
        NAMES.iter().zip(&self.counts).map(|(name, count)| (name.to_string(), count.load(Relaxed))).collect()
    }
}
