//! Packet trains from one site to the others.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bus::{Outbox, Signal};
use plan::Trains;
use tokio::task::{JoinHandle, JoinSet};

use crate::path::{PATIENCE, Path};

/// Far enough apart that the train itself fills no queue.
const GAP: Duration = Duration::from_millis(5);

pub struct Trainer {
    from: Arc<str>,
    path: Arc<Path>,
    outbox: Outbox,
    under_way: HashMap<Arc<str>, JoinHandle<()>>,
    has_warned: bool,
}

impl Trainer {
    pub fn new(from: Arc<str>, path: Arc<Path>, outbox: Outbox) -> Self {
        Self { from, path, outbox, under_way: HashMap::new(), has_warned: false }
    }

    /// One train to a site at a time.
    pub fn send(&mut self, site: Arc<str>, address: IpAddr, Trains { count, size, .. }: Trains) {
        self.under_way.retain(|_, train| !train.is_finished());
        if let Err(why) = self.path.pinger(address) {
            if !std::mem::replace(&mut self.has_warned, true) {
                tracing::warn!("site {} cannot measure other sites' loss: {why}", self.from);
            }
            return;
        }
        let (from, path, outbox, to) = (self.from.clone(), self.path.clone(), self.outbox.clone(), site.clone());
        let train = async move {
            let mut packets = JoinSet::new();
            for path in std::iter::repeat_n(path, count as usize) {
                packets.spawn(async move { path.pinger(address).ok()?.echo(address, size as usize, PATIENCE).await });
                tokio::time::sleep(GAP).await;
            }
            let lost = packets.join_all().await.iter().filter(|reply| reply.is_none()).count() as u32;
            outbox.send(Signal::Loss { from, site, sent: count, lost, at: SystemTime::now() }).await;
        };
        self.under_way.entry(to).or_insert_with(|| tokio::spawn(train));
    }
}
