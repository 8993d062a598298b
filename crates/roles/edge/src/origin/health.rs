//! How a site's origin and its backup have fared lately.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use cache::Millis;
use net::Clock;
use parking_lot::Mutex;
use plan::WebServer;

/// After the origin could not be reached, its backup is asked first for this long.
const PREFER_BACKUP_FOR: Millis = 5000;
/// An origin that fails for some URLs only would otherwise fill the log with its failing and recovering.
const MAX_WARNINGS_A_MINUTE: u32 = 5;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rank {
    Primary,
    Backup,
}

pub struct Health {
    clock: Clock,
    /// Until this time the backup is asked before the origin.
    prefer_backup_until: AtomicU64,
    primary: Mutex<ServerHealth>,
    backup: Mutex<ServerHealth>,
}

#[derive(Default)]
struct ServerHealth {
    fault: Option<Arc<str>>,
    /// Whether the last line in the log says that it fails.
    is_reported: bool,
    /// The minute since 1970 in which `warnings_in_minute` were counted.
    minute: u64,
    warnings_in_minute: u32,
}

impl Health {
    pub fn new(clock: Clock) -> Self {
        Self { clock, prefer_backup_until: AtomicU64::new(0), primary: Mutex::default(), backup: Mutex::default() }
    }

    /// Why the origin's last request failed, if it did.
    pub fn fault(&self) -> Option<String> {
        self.primary.lock().fault.as_deref().map(String::from)
    }

    pub fn is_shunned(&self) -> bool {
        self.clock.unix_millis() < self.prefer_backup_until.load(Relaxed)
    }

    /// Notes whether the origin took a connection.
    pub fn note_reach(&self, is_reached: bool) {
        self.prefer_backup_until
            .store(if is_reached { 0 } else { self.clock.unix_millis() + PREFER_BACKUP_FOR }, Relaxed);
    }

    /// Notes how a request ended, and logs a server's failing and recovering, once each.
    pub fn note(&self, site: &str, rank: Rank, server: &WebServer, fault: Option<Arc<str>>) {
        let role = if rank == Rank::Primary { "origin" } else { "backup" };
        let mut health = if rank == Rank::Primary { self.primary.lock() } else { self.backup.lock() };
        match &fault {
            Some(why) if !health.is_reported && health.may_warn(self.clock.unix_millis()) => {
                let WebServer { host, port, .. } = server;
                tracing::warn!("the {role} of {site}, {host} port {port}, fails: {}", input::printable(why));
                health.is_reported = true;
            }
            None if health.is_reported => {
                tracing::info!("the {role} of {site} responds again");
                health.is_reported = false;
            }
            _ => {}
        }
        health.fault = fault;
    }
}

impl ServerHealth {
    fn may_warn(&mut self, now: Millis) -> bool {
        let minute = now / 60_000;
        if minute != self.minute {
            self.minute = minute;
            self.warnings_in_minute = 0;
        }
        self.warnings_in_minute = self.warnings_in_minute.saturating_add(1);
        self.warnings_in_minute <= MAX_WARNINGS_A_MINUTE
    }
}
