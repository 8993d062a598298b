//! Files, interfaces, dnstap and logs, to batches of events. A format is known by its content, never by its name.

mod cdns;
pub mod dnstap;
mod find;
mod live;
mod merge;
mod notes;
mod open;
mod origins;
mod packets;
mod pcap;
mod pieces;
mod stream;
mod text;

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use analysis::Batch;
pub use find::files;
pub use live::is_interface;
pub use merge::Reader;
pub use notes::Notes;
pub use open::{read_start, read_text};
pub use origins::Origins;
pub use pieces::Pieces;
pub use text::{doubt_of_time, parse_time};

#[derive(Clone, Default)]
pub struct Settings {
    /// DNS ports besides 53.
    pub ports: Vec<u16>,
    /// A libpcap filter expression, which packets must pass.
    pub expression: Option<String>,
    pub promiscuous: bool,
    /// Files that are not to be read, because the caller has seen to them.
    pub skipped: HashSet<PathBuf>,
    /// Whether [`Notes::origins`] are wanted.
    pub origins: bool,
    /// Whether a query that BIND logs is held back for some seconds of the log, and given the response code of its failure
    /// if one follows. Only ranking asks for that: a count of response codes would be of nothing but failures.
    pub awaits_failures: bool,
    pub meter: Arc<Meter>,
}

/// What other threads may watch while the input is read.
#[derive(Default)]
pub struct Meter {
    /// The bytes that have been read, as they are stored: before any decompression.
    read: AtomicU64,
    dropped: AtomicU64,
}

impl Meter {
    pub fn bytes_read(&self) -> u64 {
        self.read.load(Relaxed)
    }

    /// Packets that the kernel had no room for.
    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }
}

/// One input.
trait Source: Send {
    /// Adds some events, perhaps none, and says whether there may be more. An error ends the whole run.
    fn fill(&mut self, batch: &mut Batch, notes: &mut Notes) -> Result<bool, String>;
}

/// The clock by which live sources stamp their events.
pub fn now() -> analysis::Micros {
    net::Clock::SYSTEM.unix_micros()
}
