//! Packet trains from one site to the others.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use bus::Outbox;
use check::route;
use net::Clock;
use plan::Trains;
use protocol::Signal;
use tokio::task::{JoinHandle, JoinSet};

use crate::path::{Path, REPLY_TIMEOUT};

/// The time between a train's packets. They are far enough apart that the train itself fills no queue.
const GAP: Duration = Duration::from_millis(5);

/// ICMP has no ports, but a route is looked up with one. This is the discard service's.
const ANY_PORT: u16 = 9;

/// Measures the loss from one site to the others, by sending each a train of echo requests.
pub struct Trainer {
    from: Arc<str>,
    path: Arc<Path>,
    outbox: Outbox,
    under_way: HashMap<Arc<str>, JoinHandle<()>>,
    has_warned: bool,
    clock: Clock,
}

impl Trainer {
    pub fn new(from: Arc<str>, path: Arc<Path>, outbox: Outbox) -> Self {
        Self { from, path, outbox, under_way: HashMap::new(), has_warned: false, clock: Clock::SYSTEM }
    }

    /// Sends a train, unless one to that site is still under way.
    pub fn send(&mut self, site: Arc<str>, address: IpAddr, Trains { count, size, .. }: Trains) {
        self.under_way.retain(|_, train| !train.is_finished());
        if let Err(why) = self.can_send_to(address) {
            if !self.has_warned {
                self.has_warned = true;
                tracing::warn!("site {} cannot measure other sites' loss: {why}", self.from);
            }
            return;
        }
        let from = self.from.clone();
        let path = self.path.clone();
        let outbox = self.outbox.clone();
        let clock = self.clock;
        let to = site.clone();
        let train = async move {
            let mut packets = JoinSet::new();
            for path in std::iter::repeat_n(path, count as usize) {
                packets.spawn(async move {
                    let echo = path.pinger(address).ok()?.echo(address, size as usize, REPLY_TIMEOUT);
                    echo.await.ok()
                });
                tokio::time::sleep(GAP).await;
            }
            // A packet that never left this node is no loss of the other site's.
            let round_trips: Vec<Option<Duration>> = packets.join_all().await.into_iter().flatten().collect();
            let sent = round_trips.len() as u32;
            let lost = round_trips.iter().filter(|round_trip| round_trip.is_none()).count() as u32;
            if sent > 0 {
                outbox.send(Signal::Loss { from, site, sent, lost, at: clock.now() }).await;
            }
        };
        self.under_way.entry(to).or_insert_with(|| tokio::spawn(train));
    }

    fn can_send_to(&self, address: IpAddr) -> Result<(), String> {
        self.path.pinger(address)?;
        let source = self.path.source(address)?;
        route::verify(SocketAddr::new(address, ANY_PORT), source).map_err(|fault| fault.to_string())
    }
}
