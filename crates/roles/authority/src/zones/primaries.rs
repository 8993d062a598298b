//! What all secondary zones share about their primaries: the connections to each, and whether it has fallen silent.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::shares::{Limits, Shares, Slot};

const CONNECTIONS: Limits = Limits { per_party: 16, parties: 64, further: 32 };
/// Zones that have another primary leave a silent one alone for this long. Then one of them tries it again.
const RETRY_SILENT_AFTER: Duration = Duration::from_secs(60);
const MAX_REMEMBERED: usize = 100_000;

pub struct Primaries {
    connections: Shares<SocketAddr>,
    contacts: Mutex<HashMap<SocketAddr, Contact>>,
}

#[derive(Clone, Copy)]
enum Contact {
    HeardAt(Instant),
    /// It holds the time of the last try.
    Silent(Instant),
}

impl Default for Primaries {
    fn default() -> Self {
        Self { connections: Shares::new(CONNECTIONS), contacts: Mutex::default() }
    }
}

impl Primaries {
    pub async fn connection_to(&self, primary: SocketAddr) -> Slot {
        self.connections.acquire(primary).await
    }

    pub fn is_silent(&self, primary: SocketAddr) -> bool {
        matches!(self.contacts.lock().get(&primary), Some(Contact::Silent(_)))
    }

    /// Whether the caller is the one to try a silent primary again.
    pub fn take_retry(&self, primary: SocketAddr) -> bool {
        let mut contacts = self.contacts.lock();
        let Some(Contact::Silent(tried_at)) = contacts.get_mut(&primary) else { return true };
        let is_due = tried_at.elapsed() >= RETRY_SILENT_AFTER;
        if is_due {
            *tried_at = Instant::now();
        }
        is_due
    }

    pub fn note_reply(&self, primary: SocketAddr) {
        self.set(primary, Contact::HeardAt(Instant::now()));
    }

    /// A primary that has answered for another zone since this try `began` is not silent as a whole.
    pub fn note_silence(&self, primary: SocketAddr, began: Instant) {
        let last = self.contacts.lock().get(&primary).copied();
        if !matches!(last, Some(Contact::HeardAt(heard_at)) if heard_at > began) {
            self.set(primary, Contact::Silent(Instant::now()));
        }
    }

    /// Those of a zone's `primaries` that have the notification's `source` as their address are there again.
    pub fn note_notification(&self, source: IpAddr, primaries: &[SocketAddr]) {
        for primary in primaries.iter().filter(|primary| primary.ip() == source) {
            self.note_reply(*primary);
        }
    }

    fn set(&self, primary: SocketAddr, contact: Contact) {
        let mut contacts = self.contacts.lock();
        if contacts.len() >= MAX_REMEMBERED {
            contacts.clear();
        }
        contacts.insert(primary, contact);
    }
}
