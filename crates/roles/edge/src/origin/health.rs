//! How a site's origin and its backup have fared lately.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use cache::Millis;
use parking_lot::Mutex;
use plan::WebServer;

use crate::now;

/// After the origin could not be reached, its backup is asked first for this long.
const SHUN: Millis = 5000;
/// An origin that fails for some URLs only would otherwise fill the log with its failing and recovering.
const MAX_WARNINGS_A_MINUTE: u32 = 5;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Rank {
    Primary,
    Backup,
}

#[derive(Default)]
pub struct Health {
    shunned_until: AtomicU64,
    primary: Mutex<Standing>,
    backup: Mutex<Standing>,
}

#[derive(Default)]
struct Standing {
    fault: Option<Arc<str>>,
    /// Whether the last line in the log says that it fails.
    is_reported: bool,
    minute: u64,
    warnings_in_minute: u32,
}

impl Health {
    /// Why the origin's last request failed, if it did.
    pub fn fault(&self) -> Option<String> {
        self.primary.lock().fault.as_deref().map(String::from)
    }

    pub fn is_shunned(&self) -> bool {
        now() < self.shunned_until.load(Relaxed)
    }

    /// Notes whether the origin took a connection.
    pub fn note_reach(&self, is_reached: bool) {
        self.shunned_until.store(if is_reached { 0 } else { now() + SHUN }, Relaxed);
    }

    /// Notes how a request ended, and logs a server's failing and recovering, once each.
    pub fn note(&self, site: &str, rank: Rank, server: &WebServer, fault: Option<Arc<str>>) {
        let (role, mut standing) = match rank {
            Rank::Primary => ("origin", self.primary.lock()),
            Rank::Backup => ("backup", self.backup.lock()),
        };
        match &fault {
            Some(why) if !standing.is_reported && standing.may_warn() => {
                let WebServer { host, port, .. } = server;
                tracing::warn!("the {role} of {site}, {host} port {port}, fails: {}", input::printable(why));
                standing.is_reported = true;
            }
            None if standing.is_reported => {
                tracing::info!("the {role} of {site} responds again");
                standing.is_reported = false;
            }
            _ => {}
        }
        standing.fault = fault;
    }
}

impl Standing {
    fn may_warn(&mut self) -> bool {
        let minute = now() / 60_000;
        if minute != self.minute {
            self.minute = minute;
            self.warnings_in_minute = 0;
        }
        self.warnings_in_minute = self.warnings_in_minute.saturating_add(1);
        self.warnings_in_minute <= MAX_WARNINGS_A_MINUTE
    }
}
