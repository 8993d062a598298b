//! The way out of one site: its source addresses, its ICMP sockets and its rate.

use std::net::IpAddr;
use std::time::Duration;

use check::icmp::{Pinger, Unstarted};
use tokio::sync::Mutex;
use tokio::time::{Interval, MissedTickBehavior};

/// How long any one packet's reply is waited for.
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Path {
    sources: Vec<IpAddr>,
    pingers: Vec<FamilyPinger>,
    pace: Mutex<Interval>,
}

struct FamilyPinger {
    is_ipv4: bool,
    /// The pinger, or why there is none.
    pinger: Result<Pinger, String>,
}

impl Path {
    pub fn new(sources: Vec<IpAddr>, sockets: Vec<Unstarted>, rate: u32) -> Self {
        let start = |socket| Pinger::start(socket).map_err(|error| error.to_string());
        let mut pace = tokio::time::interval(Duration::from_secs(1) / rate);
        // Time without packets earns no burst.
        pace.set_missed_tick_behavior(MissedTickBehavior::Skip);
        Self {
            sources,
            pingers: sockets
                .into_iter()
                .map(|Unstarted { is_ipv4, socket }| FamilyPinger { is_ipv4, pinger: socket.and_then(start) })
                .collect(),
            pace: pace.into(),
        }
    }

    /// Every packet to a client's network waits here for its turn.
    pub async fn wait_to_send(&self) {
        self.pace.lock().await.tick().await;
    }

    /// The address to send from, or `None` if any will do. With sources, but none of that family, the packet would leave through another site.
    pub fn source(&self, to: IpAddr) -> Result<Option<IpAddr>, String> {
        match self.sources.iter().find(|source| source.is_ipv4() == to.is_ipv4()) {
            None if !self.sources.is_empty() => Err(no_source(to)),
            found => Ok(found.copied()),
        }
    }

    pub fn pinger(&self, to: IpAddr) -> Result<&Pinger, String> {
        let family = self.pingers.iter().find(|family| family.is_ipv4 == to.is_ipv4()).ok_or_else(|| no_source(to))?;
        family.pinger.as_ref().map_err(Clone::clone)
    }
}

fn no_source(to: IpAddr) -> String {
    format!("`sources` has no {} address for the site", if to.is_ipv4() { "IPv4" } else { "IPv6" })
}
