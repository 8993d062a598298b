//! Bringing the zones' maintainers what other authorities have changed: sealed keys, dynamic updates and serials.

use std::collections::BTreeMap;
use std::sync::Arc;

use bus::transport::Stream;
use bus::{Bus, SharedState};
use net::Spawner;
use protocol::CallError;
use protocol::authority::CatchUpOnZones;
use tokio::sync::Mutex;

use crate::zones::{Document, Zones};

pub struct ZoneSharing {
    zones: Arc<Zones>,
    /// For each document's key, the change of the table in which its maintainer last took it.
    delivered: Mutex<BTreeMap<String, u64>>,
}

impl ZoneSharing {
    pub fn start(bus: &Bus, tasks: &Spawner, zones: &Arc<Zones>) {
        let sharing = Arc::new(Self { zones: zones.clone(), delivered: Mutex::default() });
        bus.serve(tasks, &sharing, async |sharing, CatchUpOnZones| sharing.catch_up().await);
        bus.follow(tasks, &sharing);
    }
}

impl SharedState for ZoneSharing {
    const JOB: &str = "zones";

    fn stream(&self) -> &dyn Stream {
        self.zones.table().stream()
    }

    async fn catch_up(&self) -> Result<(), CallError> {
        let table = self.zones.table();
        let exchanged = table.exchange().await;
        let mut delivered = self.delivered.lock().await;
        let news = table.rows_where(|key, change| delivered.get(key) != Some(&change));
        let mut changes: BTreeMap<String, u64> = news.iter().map(|row| (row.key.clone(), row.change)).collect();
        let rejected = self.zones.take(news.into_iter().map(Document::from).collect()).await;
        for document in &rejected {
            changes.remove(&document.key);
        }
        delivered.extend(changes);
        if let Some(document) = rejected.first() {
            let what = document.key.replacen(' ', " of ", 1);
            return Err(CallError::Failed(format!("it cannot take the {what}: {}", document.reason)));
        }
        Ok(exchanged?)
    }
}
